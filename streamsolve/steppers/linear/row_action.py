"""The stepper behind the methods that take one row at a time: step, watch the window, confirm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Outcome, Problem, Report, Stepper
from streamsolve.steppers.linear.confirmation import Confirmation, Confirmer, Finding
from streamsolve.steppers.linear.judge import DistanceJudge
from streamsolve.steppers.robust.scale import core_scale
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.window import Window

_ROWS_PER_LOOK = 8192
_NORM_SAMPLE = 64
_OUTLIER_SCALES = 4.685


@dataclass(frozen=True)
class Rule:
    sweep: Callable[[Block, Array, Array, Window], None]
    """Steps x in place through the given rows of the block."""
    quantile: float
    window: int
    advice: str
    """What to try after a stall."""


@dataclass
class RowActionState:
    x: Array
    window: Window
    rows: int = 0
    row_norm: float = np.nan
    """A typical ‖a‖, which turns distances into the units of b."""
    best_level: float = np.inf
    best_at: int = 0
    """`rows` when the window's quantile last fell markedly."""
    confirmation: Confirmation | None = None
    failed_confirmations: int = 0
    confirm_after: int = 0
    finding: Finding | None = None
    """Of the latest confirmation."""
    claim: Claim | None = None


class RowAction(Stepper):
    state: RowActionState

    def __init__(self, problem: Problem, rule: Rule) -> None:
        super().__init__(problem)
        shape = problem.shape
        self._rule = rule
        self._tol = max(1e-11, 100 * shape.precision) if problem.tol is None else problem.tol
        self._confirmer = Confirmer(problem, self._tol)
        x = np.zeros(shape.columns) if problem.x0 is None else problem.x0[:, 0]
        self.state = RowActionState(x.astype(shape.x_dtype), Window.empty(rule.window))

    def step(self, block: Block) -> None:
        state = self.state
        if not state.row_norm > 0:
            norms = row_norms(block.A[block.order[:_NORM_SAMPLE]])
            usable = norms[np.isfinite(norms) & (norms > 0)]
            state.row_norm = float(np.median(usable)) if len(usable) else np.nan
        for start in range(0, len(block), _ROWS_PER_LOOK):
            rows = block.order[start : start + _ROWS_PER_LOOK]
            state.rows += len(rows)
            if state.confirmation is None:
                self._rule.sweep(block, rows, state.x, state.window)
                self._look()
            elif finding := self._confirmer.examine(
                state.confirmation, state.x, block, rows, start
            ):
                self._conclude(finding)
            if state.claim:
                return

    def _look(self) -> None:
        state = self.state
        if not np.isfinite(state.x).all():
            state.claim = Claim(Outcome.UNRELIABLE, f"The iteration diverged. {self._rule.advice}")
            return
        if self._tol == 0:
            return
        level = state.window.quantile(self._rule.quantile) if state.window.full else np.inf
        if level < 0.8 * state.best_level:
            state.best_level, state.best_at = level, state.rows
        if level <= self._solved_level() and state.rows >= state.confirm_after:
            state.confirmation = self._confirmer.begin(state.x, state.failed_confirmations)
        elif state.rows - state.best_at > self._patience():
            state.claim = Claim(Outcome.STALLED, self._stall_message())

    def _solved_level(self) -> float:
        """An error e puts a typical row at a distance of ‖e‖ / √n."""
        return self._tol * float(np.linalg.norm(self.state.x)) / np.sqrt(len(self.state.x))

    def _patience(self) -> int:
        return max(
            100_000, 1500 * len(self.state.x), 50 * self._rule.window, self.state.best_at // 2
        )

    def _conclude(self, finding: Finding) -> None:
        state = self.state
        state.confirmation, state.finding = None, finding
        if finding.outcome is not None:
            state.claim = Claim(finding.outcome, finding.message)
        else:
            state.failed_confirmations += 1
            state.confirm_after = state.rows + state.rows // 4

    def _stall_message(self) -> str:
        state = self.state
        if not state.window.full:
            return "Too few rows are usable: nearly all are zero or hold NaN or infinity."
        if state.finding and state.window.quantile(self._rule.quantile) <= self._solved_level():
            return f"Stalled: most rows fit, but {state.finding.message}. Try the method auto."
        return f"Stalled at a residual of {self.residual:.3g}. {self._rule.advice}"

    @property
    def x(self) -> Array:
        return self.state.x[:, None]

    @property
    def residual(self) -> float:
        return self.state.window.quantile(min(self._rule.quantile, 0.5)) * self.state.row_norm

    @property
    def claim(self) -> Claim | None:
        return self.state.claim

    @property
    def stage(self) -> str:
        return "solving" if self.state.confirmation is None else "confirming"

    @property
    def rows_left(self) -> int | None:
        state = self.state
        target, start = self._solved_level(), float(np.linalg.norm(state.x))
        if not 0 < target < state.best_level < start:
            return None
        # The error falls geometrically.
        return int(
            state.rows * np.log(state.best_level / target) / np.log(start / state.best_level)
        )

    def report(self) -> Report:
        state = self.state
        distances = state.window.recorded()
        spread = core_scale(distances, self.problem.shape.x_dtype.kind == "c")
        finding = state.finding if state.claim and state.finding and state.finding.outcome else None
        if finding:
            judge = DistanceJudge(state.x.copy(), self._confirmer.cut(state.x))
            fraction, warnings = finding.outlier_fraction, finding.warnings
        else:
            cut = float(np.fmax(_OUTLIER_SCALES * spread, self._confirmer.cut(state.x)))
            judge, warnings = DistanceJudge(state.x.copy(), cut), []
            fraction = float(np.mean(distances > cut)) if len(distances) else np.nan
        return Report(judge, [spread * state.row_norm], [fraction], warnings=list(warnings))

"""The stochastic form of the dense methods: a row or a small batch a step, judged by the window.

Full steps fit exact data geometrically fast, but stop at the noise of a single row. So once the
residual stops falling the steps shrink like 1/t, which averages the noise over all the rows.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit.evidence import TYPICAL_SUM, noise_in_window
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.legs import NO_USABLE_ROWS, Leg, Misfit, Work
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.steps.flow import DIVERGED
from streamsolve.steppers.rows import kernel_rows
from streamsolve.steppers.window import Window

WINDOW = 256

HOPELESS_LEVEL = 0.3
_CLOSE = 0.05
_SMALLEST_ENDLESS_STEP = 0.05
_ANNEALING_ROWS_PER_UNKNOWN = 10


@dataclass(frozen=True)
class SweepRule:
    rule: int
    step: float
    threshold: float
    least_rows_per_unknown: int = 0
    """It goes on for this long even if most rows fit, for the sake of rare columns."""


@dataclass
class SweepState:
    window: Window
    x: Array
    """z over the columns' scales, or whitened: what the rows are multiplied by as they come."""
    pending: Array
    """The steps of a batch that is not yet full."""
    length: float
    rows: int = 0
    best_level: float = np.inf
    best_at: int = 0
    settling_since: int | None = None
    closing_in: bool = False
    """The residual is small, and still falling fast."""
    pace: float = 1.0


class Sweep(Leg):
    """It looks up at fixed counts of rows, so how they are cut into blocks changes no bit."""

    def __init__(
        self, problem: Problem, work: Work, rule: SweepRule, batch: int = 1, settle: bool = True
    ) -> None:
        super().__init__(problem, work)
        self._rule, self._batch, self._settle = rule, batch, settle
        self._rows_per_look = batch * -(-max(WINDOW, 2 * self.unknowns) // batch)
        if work.cholesky is None:
            x, self._weights = work.z / work.units.columns, work.units.columns**-2
        else:
            x, self._weights = work.cholesky.conj().T @ work.z, np.ones(len(work.z))
        length = float(np.linalg.norm(work.z))
        self.state = SweepState(Window.empty(WINDOW), x, np.zeros_like(x), length)

    def feed(self, block: Block, rows: Array) -> int:
        state, work, rule = self.state, self.work, self._rule
        stretch = self._rows_per_look if self._batch == 1 else self._batch
        rows = picked = rows[: stretch - state.rows % stretch]
        A = block.A
        if work.cholesky is not None:
            rows = rows[: self.dense_rows_at_once(self.shape.columns)]
            scaled = work.units.dense(block, rows, np.ones(len(rows)))
            A = np.ascontiguousarray(whitened_gradient(work.cholesky, scaled.conj().T).conj().T)
            picked = np.arange(len(rows))
        # A tight threshold finds x among many outliers, but drops the most telling clean rows too.
        threshold = rule.threshold * (2 if state.closing_in or state.settling_since else 1)
        state.window.seen = rules.sweep(
            kernel_rows(A),
            picked,
            work.units.amplitudes(block, rows),
            self._weights,
            state.x,
            state.x if self._batch == 1 else state.pending,
            state.window.values,
            state.window.seen,
            rule.rule,
            threshold,
            rule.step * state.pace / (1 + (self._batch - 1) / self.shape.columns),
            state.length,
            self._dial(),
        )
        state.rows += len(rows)
        if self._batch > 1 and state.rows % self._batch == 0:
            state.x += state.pending
            state.pending[:] = 0
        white = work.cholesky is not None
        work.z = unwhitened(work.cholesky, state.x) if white else state.x * work.units.columns
        if state.rows % self._rows_per_look == 0:
            self._look()
        return len(rows)

    def _dial(self) -> float:
        looks = self.state.rows // self._rows_per_look + 1
        return float(
            np.exp(-looks * self._rows_per_look / (_ANNEALING_ROWS_PER_UNKNOWN * self.unknowns))
        )

    def noise(self) -> Misfit | None:
        if not self.state.window.full:
            return self.work.noise
        return noise_in_window(self.state.window.values / self._typical_factor())

    def _typical_factor(self) -> float:
        """Between the window's residuals and the amplitudes'."""
        return TYPICAL_SUM if self._rule.rule == rules.TWF else 1.0

    def _look(self) -> None:
        state, work = self.state, self.work
        state.length = float(np.linalg.norm(work.z))
        if not state.length < np.inf:
            work.z = np.zeros_like(work.z)
            self.give_up(DIVERGED)
            return
        if not state.window.full:
            if state.rows > 100 * WINDOW:
                self.give_up(NO_USABLE_ROWS)
            return
        work.level = level = state.window.quantile(0.5) / self._typical_factor()
        if state.rows < self._rule.least_rows_per_unknown * self.unknowns:
            return
        if level <= work.target > 0:
            self.done = True
        elif state.settling_since is None:
            self._watch_for_a_plateau(level)
        elif not 0.3 * state.best_level <= level <= 3 * state.best_level:
            # That was no noise floor, or the signal has changed.
            state.settling_since, state.pace = None, 1.0
            state.best_level, state.best_at = level, state.rows
        else:
            self._slow_down(state.rows - state.settling_since)

    def _watch_for_a_plateau(self, level: float) -> None:
        state = self.state
        if level < 0.8 * state.best_level:
            state.best_level, state.best_at = level, state.rows
        state.closing_in = level < _CLOSE and state.rows - state.best_at <= self._rows_per_look
        patience = max(60 * self.unknowns, 8 * self._rows_per_look, state.best_at // 2)
        if state.rows - state.best_at <= patience:
            return
        if self._settle and level < HOPELESS_LEVEL:
            state.settling_since, state.best_level = state.rows, level
        else:
            self.done = True

    def _slow_down(self, rows: int) -> None:
        state, work, total = self.state, self.work, self.shape.rows
        state.pace = 1 / (1 + rows / (3 * self.unknowns))
        if work.target == 0:
            state.pace = max(state.pace, _SMALLEST_ENDLESS_STEP)
            return
        work.rows_averaged = rows
        enough = 2000 * self.unknowns if total is None else max(2 * total, 200 * self.unknowns)
        self.done = rows >= enough

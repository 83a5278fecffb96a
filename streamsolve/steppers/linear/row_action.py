"""The loop of the methods that take one row at a time: step until most rows fit, then confirm.

They seek the x that satisfies `a·x = b` for most rows. `quantile` has the steps and their source.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._state import Tree, from_tree
from streamsolve.steppers.base import Claim, Outcome, Problem, Report
from streamsolve.steppers.linear.confirmation import Finding, confirm, fitting_distance, tolerance
from streamsolve.steppers.linear.judge import DistanceJudge
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.replay.lockstep import each_rhs
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.loss import BISQUARE_C
from streamsolve.steppers.robust.scale import core_scale
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.window import Window

_ROWS_PER_LOOK = 8192
"""A look at the window then costs a twentieth of the steps, even on rows of 10 columns."""
_NORM_SAMPLE = 64
"""Rows, for a norm that only scales what is reported."""
_GAIN = 0.2
"""The quantile of a window of 400 has a standard error of 6%, so such a fall is seldom chance."""
_PATIENCE_ROWS = 100_000
_PATIENCE_ROWS_PER_UNKNOWN = 1500
"""A gain takes about κ² n rows, so this allows for a condition number κ of about 40."""
_PATIENCE_WINDOWS = 50


@dataclass(frozen=True)
class Rule:
    sweep: Callable[[Block, Array, Array, Window], None]
    """Steps x in place through the given rows of the block."""
    quantile: float
    window: int
    advice: str
    """What to try after a stall."""


@dataclass
class Iterate:
    x: Array
    window: Window
    row_norm: float = np.nan
    """A typical ‖a‖, which turns distances into the units of b."""
    plateau: Plateau = field(default_factory=Plateau)
    """Of the window's quantile."""
    gained_at: int = 0
    """The rows that had been read at the plateau's last gain."""


@dataclass(frozen=True)
class _Progress:
    """Where a run begins. Only the checkpoint of an earlier release holds more than `it`."""

    it: Iterate
    failures: int = 0
    sums: Tree = None
    """Of a confirmation that is under way."""
    finding: Finding | None = None
    claim: Claim | None = None


def row_action(run: Run, problem: Problem, rule: Rule) -> Steps[Claim | None]:
    migrated = run.kept("row action", lambda: [None] * problem.shape.rhs_count)
    solvers = [partial(_solve, rule=rule, begun=from_tree(_Progress, own)) for own in migrated]
    return (yield from each_rhs(run, problem, solvers))


def _solve(run: Run, problem: Problem, rule: Rule, begun: _Progress | None) -> Steps[Claim]:
    x = problem.first_x()[:, 0].astype(problem.shape.x_dtype)
    begun = begun or _Progress(Iterate(x, Window.empty(rule.window)))
    if begun.claim:
        run.best = _Shown(problem, rule, begun.it, begun.finding)
        return begun.claim

    for s in run.loop(it=begun.it, failures=begun.failures, objection="", sums=begun.sums):
        # A failed confirmation is not repeated before a quarter more rows have been read.
        stepping = _step(run, problem, rule, deepcopy(s.it), earliest=run.rows_read * 5 // 4)
        it, fits = (s.it, True) if s.sums else (yield from run.call(stepping))
        run.best = shown = _Shown(problem, rule, it)
        if not fits:
            break
        finding = yield from run.call(confirm(run, problem, it.x, s.failures, s.sums))
        if finding.outcome:
            run.best = _Shown(problem, rule, it, finding)
            return Claim(finding.outcome, finding.message)
        s.it, s.failures, s.objection, s.sums = it, s.failures + 1, finding.message, None
    if not np.isfinite(it.x).all():
        return Claim(Outcome.UNRELIABLE, f"The iteration diverged. {rule.advice}")
    return Claim(Outcome.STALLED, shown.stall_message(s.objection))


def _step(
    run: Run, problem: Problem, rule: Rule, it: Iterate, earliest: int
) -> Steps[tuple[Iterate, bool]]:
    """Until most rows fit (True), or the steps stall or diverge. With `tol = 0`, without end."""
    patience = max(
        _PATIENCE_ROWS, _PATIENCE_ROWS_PER_UNKNOWN * len(it.x), _PATIENCE_WINDOWS * rule.window
    )
    for s in run.loop(it=it):
        run.best = _Shown(problem, rule, it := s.it)
        batch = yield from run.rows("solving", _ROWS_PER_LOOK, _rows_left(run, problem, it))
        if not it.row_norm > 0:
            norms = row_norms(batch.block.A[batch.rows[:_NORM_SAMPLE]])
            usable = norms[np.isfinite(norms) & (norms > 0)]
            it.row_norm = float(np.median(usable)) if len(usable) else np.nan
        rule.sweep(batch.block, batch.rows, it.x, it.window)
        if not np.isfinite(it.x).all():
            break
        if problem.tol == 0:
            continue
        level, rows = it.window.quantile(rule.quantile) if it.window.full else np.inf, run.rows_read
        it.plateau = it.plateau.after(level, _GAIN)
        it.gained_at = it.gained_at if it.plateau.idle else rows
        if level <= _solved_level(problem, it.x) and rows >= earliest:
            return it, True
        if rows - it.gained_at > max(patience, it.gained_at // 2):
            break
    return it, False


def _solved_level(problem: Problem, x: Array) -> float:
    """An error e puts a typical row at a distance of ‖e‖ / √n."""
    return float(tolerance(problem) * np.linalg.norm(x) / np.sqrt(len(x)))


def _rows_left(run: Run, problem: Problem, it: Iterate) -> int | None:
    """The error falls geometrically, from about ‖x‖."""
    if not 0 < it.plateau.best < np.inf:
        return None
    target, level, start = _solved_level(problem, it.x), it.plateau.best, np.linalg.norm(it.x)
    if not 0 < target < level < start:
        return None
    return int(run.rows_read * np.log(level / target) / np.log(start / level))


@dataclass
class _Shown:
    problem: Problem
    rule: Rule
    it: Iterate
    finding: Finding | None = None
    """Of the confirmation that ended the run."""

    @property
    def x(self) -> Array:
        return self.it.x[:, None]

    @property
    def residual(self) -> float:
        return self.it.window.quantile(min(self.rule.quantile, 0.5)) * self.it.row_norm

    def report(self) -> Report:
        it, distances = self.it, self.it.window.recorded()
        scale = core_scale(distances, it.x.dtype.kind == "c")
        cut = fitting_distance(self.problem, it.x)
        if self.finding:
            fraction, warnings = self.finding.outlier_fraction, list(self.finding.warnings)
        else:
            cut, warnings = float(np.fmax(BISQUARE_C * scale, cut)), []
            fraction = np.count_nonzero(distances > cut) / (len(distances) or np.nan)
        judge = DistanceJudge(it.x.copy(), cut)
        return Report(judge, [scale * it.row_norm], [fraction], warnings=warnings)

    def stall_message(self, objection: str) -> str:
        window = self.it.window
        if not window.full:
            return "Too few rows are usable: nearly all are zero or hold NaN or infinity."
        level = window.quantile(self.rule.quantile)
        if objection and level <= _solved_level(self.problem, self.it.x):
            return f"Stalled: most rows fit, but {objection}. Try the method auto."
        return f"Stalled at a residual of {self.residual:.3g}. {self.rule.advice}"

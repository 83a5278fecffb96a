"""The stochastic form of the dense methods: a row or a small batch a step, judged by the window.

Full steps fit exact data geometrically fast, but stop at the noise of a single row. So once the
residual stops falling the steps shrink like 1/t, which averages the noise over all the rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.attempt import DIVERGED, NO_USABLE_ROWS, Attempt, Refused, stage
from streamsolve.steppers.phase.audit.evidence import TYPICAL_SUM
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.iterate import HOPELESS, Iterate
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.rows import Rows, kernel_rows
from streamsolve.steppers.window import Window

WINDOW = 256
"""Its median has a standard error of 7%, so a fall by `_GAIN` is seldom chance."""

_GAIN = 0.2
_CLOSE = 0.05
"""A median residual at which most rows have the right sign."""
_SMALLEST_ENDLESS_PACE = 0.05
"""A run without end must be able to follow a signal that drifts."""
_ANNEALING_ROWS_PER_UNKNOWN = 10


@dataclass(frozen=True)
class SweepRule:
    rule: int
    step: float
    threshold: float
    least_rows_per_unknown: int = 0
    """It goes on for this long even if most rows fit, for the sake of rare columns."""


@stage
def sweep(
    attempt: Attempt, it: Iterate, rule: SweepRule, batch: int = 1, settle: bool = True
) -> Steps[Iterate]:
    """Unless it is to `settle`, it ends where the residual stops falling.

    It looks up at fixed counts of rows, so how they are cut into blocks changes no bit.
    """
    n, total, units, cholesky = it.unknowns, attempt.problem.shape.rows, it.units, it.cholesky
    per_look = batch * -(-max(WINDOW, 2 * n) // batch)
    stretch = per_look if batch == 1 else batch
    at_once = stretch if cholesky is None else attempt.dense_rows(len(it.z))
    enough = 2000 * n if total is None else max(2 * total, 200 * n)
    to_amplitudes = TYPICAL_SUM if rule.rule == rules.TWF else 1.0
    # x is what the rows are multiplied by as they come: z over the columns' scales, or whitened.
    x = it.z / units.columns if cholesky is None else cholesky.conj().T @ it.z
    weights = units.columns**-2 if cholesky is None else np.ones(len(x))

    for s in attempt.run.loop(
        it=it,
        x=x,
        pending=np.zeros_like(x),  # The steps of a batch that is not yet full.
        window=first_window(it, to_amplitudes),
        length=float(np.linalg.norm(it.z)),
        rows=0,
        plateau=Plateau(it.residual) if it.rows_averaged else Plateau(),
        closing_in=False,
        averaged=it.rows_averaged or None,  # The rows since the steps began to shrink.
    ):
        attempt.show(s.it)
        taken = yield from attempt.run.rows("solving", min(stretch - s.rows % stretch, at_once))
        pace = max(
            1 / (1 + (s.averaged or 0) / (3 * n)), 0 if it.target else _SMALLEST_ENDLESS_PACE
        )
        temperature = math.exp(
            -(s.rows // per_look + 1) * per_look / (_ANNEALING_ROWS_PER_UNKNOWN * n)
        )
        s.window.seen = rules.sweep(
            *_rows_of(it, taken.block, taken.rows),
            weights,
            s.x,
            s.x if batch == 1 else s.pending,
            s.window.values,
            s.window.seen,
            rule.rule,
            # A tight threshold finds x among many outliers, but drops the most telling rows too.
            rule.threshold * (2 if s.closing_in or s.averaged is not None else 1),
            rule.step * pace / (1 + (batch - 1) / len(x)),
            s.length,
            temperature,
        )
        s.rows += len(taken.rows)
        if batch > 1 and s.rows % batch == 0:
            s.x += s.pending
            s.pending[:] = 0
        z = s.x * units.columns if cholesky is None else unwhitened(cholesky, s.x)
        recent = s.window.values / to_amplitudes if to_amplitudes != 1 else s.window.values
        s.it = s.it.having(z=z, recent=recent if s.window.full else it.recent)
        if s.rows % per_look:
            continue

        s.length = math.sqrt(np.vdot(z, z).real)
        if not s.length < np.inf:
            raise Refused(s.it.having(z=np.zeros_like(z)), DIVERGED)
        if not s.window.full:
            if s.rows > 100 * WINDOW:
                raise Refused(s.it, NO_USABLE_ROWS)
            continue
        residual = s.window.quantile(0.5) / to_amplitudes
        s.it = s.it.having(residual=residual)
        if s.rows < rule.least_rows_per_unknown * n:
            continue
        if s.it.on_target:
            break
        if s.averaged is None:
            s.plateau = s.plateau.after(residual, _GAIN)
            s.closing_in = residual < _CLOSE and s.plateau.idle <= 1
            idle = s.plateau.idle * per_look
            if idle > max(60 * n, 8 * per_look, (s.rows - idle) // 2):
                if not (settle and residual < HOPELESS):
                    break
                s.averaged, s.plateau = 0, Plateau(residual)
        elif 0.3 * s.plateau.best <= residual <= 3 * s.plateau.best:
            s.averaged += per_look
            s.it = s.it.having(rows_averaged=s.averaged)
            if it.target and s.averaged >= enough:
                break
        else:
            # That was no noise floor, or the signal has changed.
            s.averaged, s.plateau = None, Plateau(residual)
    return s.it


def first_window(it: Iterate, factor: float = 1.0) -> Window:
    """An average that is under way, as in an earlier release's checkpoint, keeps its residuals."""
    if it.rows_averaged and it.recent is not None:
        return Window(it.recent * factor, WINDOW)
    return Window.empty(WINDOW)


def _rows_of(it: Iterate, block: Block, rows: Array) -> tuple[Rows, Array, Array]:
    """The kernel's first arguments: the matrix, which of its rows to take, and their amplitudes."""
    amplitudes = it.units.amplitudes(block, rows)
    if it.cholesky is None:
        return kernel_rows(block.A), rows, amplitudes
    scaled = it.units.dense(block, rows, np.ones(len(rows)))
    white = whitened_gradient(it.cholesky, scaled.conj().T).conj().T
    return np.ascontiguousarray(white), np.arange(len(rows)), amplitudes

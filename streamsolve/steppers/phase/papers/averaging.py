"""The stochastic form of the sparse methods.

Thresholding after each small batch would drown small entries in that batch's noise. So each batch
gives a one-step estimate of z, these are averaged by their precision, and the average is
thresholded at its own noise level, which falls as rows come in.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.phase.attempt import NO_USABLE_ROWS, Attempt, Refused, stage
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.steps.sweep import WINDOW, first_window
from streamsolve.steppers.phase.units import Measured
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.window import Window

DEFAULT_BATCH = 64
NOTHING_STANDS_OUT = "No column stands out from the noise."


def noise_ceiling(columns: int, is_complex: bool) -> float:
    """In standard errors: about the largest of this many entries that are truly zero."""
    return float(np.sqrt((np.log(columns) + 1) * (1.2 if is_complex else 2)))


@dataclass(frozen=True)
class AveragingRule:
    steps: Callable[[Iterate, Array, Measured, Window], tuple[Array, Array]]
    """From b: each row's Newton step over `ā`, and its residual's size, NaN if it is unusable."""
    threshold: Callable[[Iterate, Array, float], Array]
    """Of the average, at a cut."""
    hopeless: float = np.inf
    """A median residual. A signal that has moved to other columns needs a new start."""


@dataclass
class _Batch:
    step: Array
    energy: float = 0.0
    rows: int = 0


@stage
def average(attempt: Attempt, it: Iterate, rule: AveragingRule, batch: int) -> Steps[Iterate]:
    total, ceiling = attempt.problem.shape.rows, noise_ceiling(len(it.z), it.is_complex)
    stream_rows = max(20_000, 200 * len(it.z))
    enough = stream_rows if total is None else max(3 * total, 5000)
    for s in attempt.run.loop(
        it=it,
        average=it.z,
        variance=min(it.variance, 1e-3 * float(np.vdot(it.z, it.z).real)),  # Of one entry.
        energy=None,  # The recent mean of a row's squared step.
        window=first_window(it),
        sums=_Batch(np.zeros_like(it.z)),
        rows=it.rows_averaged,
        lost_rows=0,
    ):
        attempt.show(it := s.it)
        taken = yield from attempt.run.rows("solving", min(batch - s.rows % batch, WINDOW))
        seen = it.units.measure(taken.block, taken.rows, it.z)
        steps, residuals = rule.steps(it, taken.block.b[taken.rows, 0], seen, s.window)
        usable = np.isfinite(residuals)
        if s.window.full:
            steps = np.where(usable, steps * seen.weight, 0)
            s.sums.step += it.units.combined(taken.block, taken.rows, steps * seen.gain)
            s.sums.energy += float(np.vdot(steps, steps).real)
            s.sums.rows += int(usable.sum())
        s.window.record(residuals[usable])
        s.rows += len(taken.rows)
        if s.rows % batch:
            continue

        z, median = it.z, s.window.quantile(0.5)
        if rows := s.sums.rows:
            energy, share = s.sums.energy / rows, min(1, rows / WINDOW)
            s.energy = (1 - share) * (energy if s.energy is None else s.energy) + share * energy
            variance = max(s.energy / rows, 1e-300)
            # Kalman's gain. A run without end forgets, so that it can follow a changing signal.
            gain = max(s.variance / (s.variance + variance), 0 if it.target else rows / stream_rows)
            gain = min(gain, 0.4 * rows / (rows + 4 * np.count_nonzero(z)))
            s.average = s.average + gain * (z + s.sums.step / rows - s.average)
            s.variance = (1 - gain) ** 2 * s.variance + gain**2 * variance
            # Meeting the same rows again takes nothing off their noise.
            error = np.sqrt(max(s.variance, s.energy / (total or np.inf)))
            z, s.sums = rule.threshold(it, s.average, ceiling * error), _Batch(np.zeros_like(z))
        residual = median if rows else it.residual
        recent = s.window.values if s.window.full else it.recent
        s.it = it = it.having(z=z, residual=residual, recent=recent, rows_averaged=s.rows)
        if not (z.any() and np.isfinite(z).all()):
            raise Refused(it.having(z=np.zeros_like(z)), NOTHING_STANDS_OUT)
        s.lost_rows = s.lost_rows + batch if residual > rule.hopeless else 0
        is_exact = s.window.full and median <= it.target
        if (it.target and (is_exact or s.rows >= enough)) or s.lost_rows > enough // 4:
            break
    if not s.window.full:
        raise Refused(it, NO_USABLE_ROWS)
    return it

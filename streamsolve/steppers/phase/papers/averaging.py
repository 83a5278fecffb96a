"""The stochastic form of the sparse methods.

Thresholding after each small batch would drown small entries in that batch's noise. So each batch
gives a one-step estimate of z, these are averaged by their precision, and the average is
thresholded at its own noise level, which falls as rows come in.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.legs import NO_USABLE_ROWS, Leg, Work
from streamsolve.steppers.phase.steps.sweep import WINDOW
from streamsolve.steppers.phase.units import Measured
from streamsolve.steppers.window import Window

DEFAULT_BATCH = 64
NOTHING_STANDS_OUT = "No column stands out from the noise."


def noise_ceiling(columns: int, is_complex: bool) -> float:
    """In standard errors: about the largest of this many entries that are truly zero."""
    return float(np.sqrt((np.log(columns) + 1) * (1.2 if is_complex else 2)))


@dataclass
class AveragingState:
    window: Window
    average: Array
    variance: float
    """Of one entry of `average`."""
    pending: Array
    """The sum of the steps of a batch that is not yet full."""
    pending_rows: int = 0
    pending_energy: float = 0.0
    energy: float = np.nan
    """The recent mean of a row's squared step."""
    rows: int = 0
    lost_rows: int = 0


class Averaging(Leg):
    hopeless_level: ClassVar[float] = np.inf

    def __init__(self, problem: Problem, work: Work, batch: int) -> None:
        super().__init__(problem, work)
        self._batch = batch
        variance = min(work.variance, 1e-3 * float(np.vdot(work.z, work.z).real))
        self.state = AveragingState(
            Window.empty(WINDOW), work.z.copy(), variance, np.zeros_like(work.z)
        )

    @abstractmethod
    def steps(self, b: Array, seen: Measured) -> tuple[Array, Array]:
        """Each row's Newton step over `ā`, and the size of its residual: NaN if it is unusable."""

    @abstractmethod
    def threshold(self, values: Array, cut: float) -> Array: ...

    def feed(self, block: Block, rows: Array) -> int:
        state, work = self.state, self.work
        rows = rows[: min(self._batch - state.rows % self._batch, WINDOW)]
        seen = work.units.measure(block, rows, work.z)
        steps, residuals = self.steps(block.b[rows, 0], seen)
        usable = np.isfinite(residuals)
        if state.window.full:
            steps = np.where(usable, steps * seen.trust, 0)
            state.pending += work.units.combined(block, rows, steps * seen.gain)
            state.pending_energy += float(np.vdot(steps, steps).real)
            state.pending_rows += int(usable.sum())
        slots = (state.window.seen + np.arange(usable.sum())) % WINDOW
        state.window.values[slots] = residuals[usable]
        state.window.seen += len(slots)
        state.rows += len(rows)
        if state.rows % self._batch == 0:
            self._end_batch()
        return len(rows)

    def _end_batch(self) -> None:
        state, work, total = self.state, self.work, self.shape.rows
        if state.pending_rows:
            self._step()
            work.level = state.window.quantile(0.5)
        work.rows_averaged = state.rows
        enough = max(20_000, 200 * self.shape.columns) if total is None else max(3 * total, 5000)
        exact = state.window.full and state.window.quantile(0.5) <= work.target
        self.done = work.target > 0 and (exact or state.rows >= enough)
        # A signal that has moved to other columns is found only by a new start.
        state.lost_rows = state.lost_rows + self._batch if work.level > self.hopeless_level else 0
        self.done |= state.lost_rows > enough // 4
        if not work.z.any() or not np.isfinite(work.z).all():
            work.z = np.zeros_like(work.z)
            self.give_up(NOTHING_STANDS_OUT)
        elif self.done and not state.window.full:
            self.give_up(NO_USABLE_ROWS)

    def _step(self) -> None:
        state, work, rows = self.state, self.work, self.state.pending_rows
        energy, share = state.pending_energy / rows, min(1, rows / WINDOW)
        known = energy if np.isnan(state.energy) else state.energy
        state.energy = (1 - share) * known + share * energy
        variance = max(state.energy / rows, 1e-300)
        gain = state.variance / (state.variance + variance)
        if work.target == 0:
            # A run without end forgets, so that it can follow a signal that changes.
            gain = max(gain, rows / max(20_000, 200 * self.shape.columns))
        gain = min(gain, 0.4 * rows / (rows + 4 * np.count_nonzero(work.z)))
        state.average += gain * (work.z + state.pending / rows - state.average)
        state.variance = (1 - gain) ** 2 * state.variance + gain**2 * variance
        # Meeting the same rows again takes nothing off their noise.
        floor = state.energy / (self.shape.rows or np.inf)
        ceiling = noise_ceiling(self.shape.columns, self.is_complex)
        work.z = self.threshold(state.average, ceiling * np.sqrt(max(state.variance, floor)))
        state.pending[:], state.pending_rows, state.pending_energy = 0, 0, 0.0

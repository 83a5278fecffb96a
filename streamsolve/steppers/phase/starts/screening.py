"""For sparse signals: the columns whose size goes with b, on which a spectral start is then run."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.legs import OneRound, Question, Rounds, Tally, Work
from streamsolve.steppers.phase.starts.spectral import Weighting
from streamsolve.steppers.phase.units import squared_sizes

_LEAST_COLUMNS = 2


@dataclass(frozen=True)
class _Marginals(Question):
    weighting: Weighting

    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen = self.units.measure(block, rows, np.zeros(block.A.shape[1], block.A.dtype))
        rows, gain = rows[seen.gain > 0], seen.gain[seen.gain > 0]
        weights = self.weighting(block.b[rows, 0], seen.amplitude[seen.gain > 0])
        squares = squared_sizes(block.A[rows]).T
        sums = [squares @ (w * gain**2) / self.units.columns**2 for w in (weights, 1)]
        return Tally(len(rows), [*sums, weights.sum(), weights @ weights], np.ones((1, 0)))


class Screening(Rounds):
    """Leaves z zero on the other columns, and each kept column's score in its place."""

    stage = "starting"

    def __init__(
        self, problem: Problem, work: Work, weighting: Weighting, cut: float, signed: bool = True
    ) -> None:
        """`cut` is in standard errors. Unless `signed`, a column may also go against b."""
        super().__init__(problem, work)
        self._weighting, self._cut, self._signed = weighting, cut, signed
        self.state = OneRound()

    def round_rows(self) -> int:
        return self.at_most(max(20_000, 50 * self.shape.columns))

    def question(self) -> Question:
        extent = self.extent(self.dense_rows_at_once(self.shape.columns))
        return _Marginals(extent, self.work.units, self._weighting)

    def advance(self, tally: Tally) -> None:
        weighted, plain, total, energy = (part / tally.count for part in tally.sums)
        variance = (energy - total**2) * (1 if self.is_complex else 2) / tally.count
        scores = np.nan_to_num((weighted - total * plain) / np.sqrt(variance), posinf=0, neginf=0)
        strength = scores if self._signed else np.abs(scores)
        kept = strength >= min(self._cut, np.sort(strength)[-_LEAST_COLUMNS:][0])
        scores = np.where(kept, np.where(scores == 0, 1, scores), 0)
        self.work.z = (scores / np.linalg.norm(scores)).astype(self.shape.x_dtype)
        self.done = True

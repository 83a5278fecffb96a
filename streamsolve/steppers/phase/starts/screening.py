"""For sparse signals: the columns whose size goes with b, on which a spectral start is then run."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.phase.attempt import Attempt, stage
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.questions import Question, Sums
from streamsolve.steppers.phase.starts.spectral import Weighting
from streamsolve.steppers.phase.units import squared_sizes
from streamsolve.steppers.replay.run import Steps

_LEAST_COLUMNS = 2


@dataclass(frozen=True)
class _Marginals(Question):
    weighting: Weighting

    def of_piece(self, block: Block, rows: Array) -> Sums:
        seen = self.units.measure(block, rows, np.zeros(block.A.shape[1], block.A.dtype))
        rows, gain = rows[seen.gain > 0], seen.gain[seen.gain > 0]
        weights = self.weighting(block.b[rows, 0], seen.amplitude[seen.gain > 0])
        squares = squared_sizes(block.A[rows]).T
        sums = [squares @ (w * gain**2) / self.units.columns**2 for w in (weights, 1)]
        return Sums(len(rows), [*sums, weights.sum(), weights @ weights])


@stage
def screen(
    attempt: Attempt, it: Iterate, weighting: Weighting, cut: float, signed: bool = True
) -> Steps[Iterate]:
    """Leave z zero on the other columns, and each kept column's score in its place.

    `cut` is in standard errors. Unless `signed`, a column may also go against b.
    """
    extent = attempt.extent(max(20_000, 50 * len(it.z)), dense=True)
    sums = yield from attempt.ask("starting", it, _Marginals(extent, it.units, weighting))
    weighted, plain, total, energy = sums.means()
    variance = (energy - total**2) * (1 if it.is_complex else 2) / sums.count
    scores = np.nan_to_num((weighted - total * plain) / np.sqrt(variance), posinf=0, neginf=0)
    strength = scores if signed else np.abs(scores)
    kept = strength >= min(cut, np.sort(strength)[-_LEAST_COLUMNS:][0])
    scores = np.where(kept, np.where(scores == 0, 1, scores), 0)
    return it.having(z=(scores / np.linalg.norm(scores)).astype(it.z.dtype))

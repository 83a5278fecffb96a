"""Whether the residuals still hold a signal.

At the right z they are noise, which knows nothing of the rows, so `Σ r ā aᵀ` has no direction that
stands out. At a false minimum, or with a second source of light, it has one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, eigh

from streamsolve._block import Array
from streamsolve.steppers.base import Problem

_COPIES = 16
"""Three sums, and the room that a generalised `eigh` works in."""
_MOST_COLUMNS = 1000
_CLIP = 2.5
"""In noise levels. It leaves 99% of Gaussian noise as it is, and bounds an outlier."""
_BEYOND_CHANCE = 1.4
"""Times the edge of the spectrum, which holds for Gaussian rows and only roughly for others."""


@dataclass
class Leftover:
    sums: Array
    """`Σ ā aᵀ` over the rows, weighted by 1, by r and by r²."""
    totals: Array
    """The same sums of the weights alone."""

    @classmethod
    def empty(cls, problem: Problem, columns: int) -> "Leftover | None":
        """None where there is no room."""
        dtype = problem.shape.a_dtype
        if columns > _MOST_COLUMNS or _COPIES * dtype.itemsize * columns**2 > problem.memory:
            return None
        return cls(np.zeros((3, columns, columns), dtype), np.zeros(3))

    def add(self, rows: Array, ratios: Array) -> None:
        """`ratios` are the rows' residuals in noise levels."""
        weights = np.clip(ratios, -_CLIP, _CLIP) ** np.arange(3)[:, None]
        for total, own in zip(self.sums, weights, strict=True):
            total += (rows.conj().T * own) @ rows
        self.totals += weights.sum(axis=1)

    def signs(self) -> tuple[bool, bool]:
        """Whether a direction hints at a signal, and whether one proves it."""
        (rows, total, _), (plain, weighted, squared) = self.totals, self.sums
        n, mean = len(plain), total / max(rows, 1)
        ridge = 1e-9 * np.eye(n) * np.trace(squared).real / n
        try:
            # Against each direction's own noise, which may differ from column to column.
            variance = squared - 2 * mean * weighted + mean**2 * plain + ridge
            values, vectors = eigh(weighted - mean * plain, variance)
        except (LinAlgError, ValueError):
            return False, False
        leading = vectors[:, -1]
        score = values[-1] / np.sqrt((leading.conj() @ plain @ leading).real)
        # The edge of a random matrix's spectrum, with room for that of a small one to wander.
        edge = (2 * np.sqrt(n) + 3) / np.sqrt(rows) + 2 * n / rows
        return bool(score > 2 * np.sqrt(n / rows)), bool(score > _BEYOND_CHANCE * edge)

"""Telling corrupt rows of a linear system from clean ones."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.rows import row_norms


@dataclass(frozen=True)
class DistanceJudge:
    """A row is corrupt if its hyperplane is farther from x than `cut`, or is not finite."""

    x: Array
    cut: float

    def __call__(self, block: Block) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            residual = block.b - (block.A @ self.x)[:, None]
            allowed = self.cut * row_norms(block.A)[:, None]
            return residual, ~((np.abs(residual) <= allowed) & np.isfinite(allowed))

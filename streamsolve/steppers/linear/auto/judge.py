"""Telling a linear system's corrupt rows from its clean ones, by the noise model."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.scale import spread
from streamsolve.steppers.rows import Rows, dot_and_magnitude, kernel_rows

ROUNDINGS = 8
"""A row's cut is widened by this many rounding units of `|a|·|x|`."""
SCALE_FLOOR = 16 * float(np.finfo(float).eps)
"""Of `|a|·|x|`: the least scale that arithmetic can resolve."""
_PRINTED = 1e-6


@dataclass(frozen=True)
class NoiseJudge:
    x: Array
    noise: Noise
    precision: float
    stuck: Array | None = None
    """One value of b that marks its rows as corrupt, however well they fit."""

    def __call__(self, block: Block) -> tuple[Array, Array]:
        residual, levels = self.measure(block)
        corrupt = self.noise.is_corrupt(residual, levels)
        corrupt |= False if self.stuck is None else block.b[:, 0] == self.stuck
        corrupt &= True if block.weights is None else block.weights > 0
        return residual[:, None], corrupt[:, None]

    def measure(self, block: Block) -> tuple[Array, Array]:
        """Each row's residual, and its level with rounding allowed for."""
        b = np.ascontiguousarray(block.b[:, 0])
        with np.errstate(all="ignore"):
            residual, magnitude = residuals(block.A, b, self.x)
            levels = self.noise.levels(b - residual, block.A, block.weights)
            return residual, levels + ROUNDINGS * self.precision / self.noise.cut * magnitude


def is_rounding(scale: float, magnitude: float, b: Array, precision: float) -> bool:
    """Whether noise comes from arithmetic on `|a|·|x|` of this magnitude, or from printing b."""
    return scale <= max(2 * max(SCALE_FLOOR, precision) * magnitude, _PRINTED * spread(b))


def rounding_noise(scale: float) -> Noise:
    """Its tails are far from Gaussian."""
    return Noise(scale, cut=20 * CUT)


def residuals(A: Matrix, b: Array, x: Array) -> tuple[Array, Array]:
    """`b - A @ x`, and `|A| @ |x|`, which sets the size of its rounding error."""
    if hasattr(A, "rmatvec"):
        return b - (predicted := A @ x), np.abs(predicted)
    return _residuals(kernel_rows(A), b, x, np.abs(x))


@kernel
def _residuals(A: Rows, b: Array, x: Array, sizes: Array) -> tuple[Array, Array]:
    residual, magnitude = np.empty(len(b), x.dtype), np.empty(len(b))
    for i in range(len(b)):
        u, magnitude[i] = dot_and_magnitude(A, i, x, sizes)
        residual[i] = b[i] - u
    return residual, magnitude

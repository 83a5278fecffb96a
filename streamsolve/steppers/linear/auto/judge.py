"""Telling a linear system's corrupt rows from its clean ones, by the noise model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.rounding import DOUBLE, Precision
from streamsolve.steppers.robust.scale import spread
from streamsolve.steppers.rows import Rows, dot_and_magnitude, kernel_rows

ROUNDINGS = 8
"""A row's cut is widened by this many of its rounding errors."""
SCALE_FLOOR = 16 * DOUBLE
"""Of `|a|·|x|`: the least scale that arithmetic can resolve."""
_PRINTED = 1e-6
"""Of the spread of b: the noise that printing it to six or seven digits leaves."""


@dataclass(frozen=True)
class NoiseJudge:
    x: Array
    noise: Noise
    precision: Precision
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
            residual, rounding = residuals(block.A, b, self.x, self.precision)
            levels = self.noise.levels(b - residual, block.A, block.weights)
            return residual, levels + ROUNDINGS / self.noise.cut * rounding


def is_rounding(scale: float, magnitude: float, rounding: float, b: Array) -> bool:
    return bool(scale <= rounding_level(magnitude, rounding, spread(b)))


def rounding_level(magnitude: Any, rounding: Any, signal: Any) -> Any:
    """The most noise that can come from arithmetic, from the data's types, or from printing b.

    `magnitude` is a typical `|a|·|x|`, `rounding` a typical row's error, and `signal` b's spread.
    """
    return np.maximum(2 * np.maximum(SCALE_FLOOR * magnitude, rounding), _PRINTED * signal)


def rounding_noise(scale: float) -> Noise:
    """Its tails are far from Gaussian."""
    return Noise(scale, cut=20 * CUT)


def residuals(A: Matrix, b: Array, x: Array, precision: Precision = 1.0) -> tuple[Array, Array]:
    """`b - A @ x`, and the size of its rounding error. By default that is `|A| @ |x|`."""
    if hasattr(A, "rmatvec"):
        return b - (predicted := A @ x), np.max(precision) * np.abs(predicted)
    if not isinstance(precision, np.ndarray):
        return _residuals(kernel_rows(A), b, x, precision * np.abs(x))
    residual, rounding = _residuals(kernel_rows(A), b, x, precision[:-1] * np.abs(x))
    return residual, np.fmax(rounding, precision[-1] * np.abs(b - residual))


@kernel
def _residuals(A: Rows, b: Array, x: Array, sizes: Array) -> tuple[Array, Array]:
    residual, magnitude = np.empty(len(b), x.dtype), np.empty(len(b))
    for i in range(len(b)):
        u, magnitude[i] = dot_and_magnitude(A, i, x, sizes)
        residual[i] = b[i] - u
    return residual, magnitude

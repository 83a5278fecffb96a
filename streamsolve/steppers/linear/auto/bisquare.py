"""How much a row counts: by its residual (Tukey's bisquare), and by its length."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.rows import Rows, dot_and_magnitude, kernel_rows

CUT = 4.685
"""In noise scales. It costs 5% of least squares' efficiency on Gaussian noise."""
ROUNDINGS = 8
"""A row's cut is widened by this many rounding units of `|a|·|x|`."""
_TRUSTED_LENGTH = 1e6


def cut_for(spare_rows: int) -> float:
    """A scale from few spare rows may be far too small, which Student's t allows for."""
    return max(CUT, float(stdtrit(max(spare_rows, 1), 1 - 5e-5)))


def bisquare(sizes: Array, widths: Array | float) -> Array:
    """Weights for |residuals|: 1 at zero, and 0 from `widths` on."""
    ratio = np.minimum(sizes, widths) / np.maximum(widths, 1e-300)
    return np.asarray((1 - ratio**2) ** 2)


@kernel
def length_weight(length: Any, far: float, trusted: bool) -> Any:
    """For a whitened row's squared length, or an array of them.

    A far row that fits by chance would steer x alone, so far rows fade unless they have earned
    trust. Even then they are capped, to keep the normal equations well conditioned.
    """
    if trusted:
        return _TRUSTED_LENGTH * far / np.maximum(length, _TRUSTED_LENGTH * far)
    return (far / np.maximum(length, far)) ** 2


def unstuck(b: Array, stuck_value: Array | None) -> Array:
    """With NaN where a sensor was stuck."""
    return b if stuck_value is None else np.where(b == stuck_value, np.nan, b)


def residuals(A: Matrix, b: Array, x: Array) -> tuple[Array, Array]:
    """`b - A @ x`, and `|A| @ |x|`, which sets the size of its rounding error."""
    return _residuals(kernel_rows(A), b, x, np.abs(x))


@kernel
def _residuals(A: Rows, b: Array, x: Array, sizes: Array) -> tuple[Array, Array]:
    residual, magnitude = np.empty(len(b), x.dtype), np.empty(len(b))
    for i in range(len(b)):
        u, magnitude[i] = dot_and_magnitude(A, i, x, sizes)
        residual[i] = b[i] - u
    return residual, magnitude


@dataclass(frozen=True)
class WidthJudge:
    """A row is corrupt if its residual exceeds `width` plus rounding, or is not finite."""

    x: Array
    width: float
    precision: float
    stuck_value: Array | None = None

    def __call__(self, block: Block) -> tuple[Array, Array]:
        residual, magnitude = residuals(block.A, np.ascontiguousarray(block.b[:, 0]), self.x)
        allowed = self.width + ROUNDINGS * self.precision * magnitude
        fits = (np.abs(residual) <= allowed) & np.isfinite(residual)
        fits &= np.isfinite(unstuck(block.b, self.stuck_value)[:, 0])
        return residual[:, None], ~fits[:, None]

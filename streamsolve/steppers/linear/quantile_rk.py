"""QuantileRK: project onto a row only if it is no farther away than most recent rows were."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.quantile import QuantileMethod, measure
from streamsolve.steppers.rows import Rows, add_conjugate, prefetch_ahead
from streamsolve.steppers.window import count_below


class QuantileRK(QuantileMethod):
    """Settings of the method `quantile-rk`: `quantile`, `window` and `sample`."""

    name: ClassVar[str] = "quantile-rk"
    _always_steps: ClassVar[bool] = False

    quantile: float = Field(default=0.7, gt=0, le=1)

    def _windowed_kernel(self) -> Any:
        return quantile_rk


@kernel
def quantile_rk(
    A: Rows, b: Array, order: Array, x: Array, window: Array, seen: int, rank: int
) -> int:
    """Step `x` (n,) in place through the rows `order` of `A` (m, n) and `b` (m, 1)."""
    size, slot = len(window), seen % len(window)
    for at, i in enumerate(order):
        prefetch_ahead(A, b, order, at)
        residual, norm2, distance = measure(A, b, i, x)
        if not distance < np.inf:
            continue
        if seen >= size and count_below(window, distance) < rank:
            add_conjugate(A, i, -residual / norm2, x)
        window[slot] = distance
        slot = slot + 1 if slot + 1 < size else 0
        seen += 1
    return seen

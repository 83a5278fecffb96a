"""QuantileSGD: step towards every row, by the quantile of recent distances."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.quantile import QuantileMethod, measure
from streamsolve.steppers.rows import Rows, add_conjugate, prefetch_ahead
from streamsolve.steppers.window import ranked, replace_and_track


class QuantileSGD(QuantileMethod):
    """Settings of the method `quantile-sgd`: `quantile`, `window` and `sample`."""

    name: ClassVar[str] = "quantile-sgd"
    _always_steps: ClassVar[bool] = True

    quantile: float = Field(default=0.5, gt=0, le=1)

    def _windowed_kernel(self) -> Any:
        return quantile_sgd


@kernel
def quantile_sgd(
    A: Rows, b: Array, order: Array, x: Array, window: Array, seen: int, rank: int
) -> int:
    """Step `x` (n,) in place through the rows `order` of `A` (m, n) and `b` (m, 1)."""
    size, slot = len(window), seen % len(window)
    level = ranked(window, rank)
    for at, i in enumerate(order):
        prefetch_ahead(A, b, order, at)
        residual, norm2, distance = measure(A, b, i, x)
        if not distance < np.inf:
            continue
        if seen >= size and distance > 0:
            add_conjugate(A, i, -(level / distance) * residual / norm2, x)
        level = replace_and_track(window, slot, distance, rank, level)
        slot = slot + 1 if slot + 1 < size else 0
        seen += 1
    return seen

"""QuantileSGD: step towards every row, by the quantile of recent distances."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.quantile import QuantileMethod, measure
from streamsolve.steppers.rows import Rows, add_conjugate, prefetch_ahead
from streamsolve.steppers.window import (
    fill_band,
    insert_sorted,
    ranked,
    remove_sorted,
    replace_and_track,
)


class QuantileSGD(QuantileMethod):
    """Settings of the method `quantile-sgd`: `quantile`, `window` and `sample`."""

    name: ClassVar[str] = "quantile-sgd"
    _always_steps: ClassVar[bool] = True

    quantile: float = Field(default=0.5, gt=0, le=1)

    def _windowed_kernel(self) -> Any:
        return quantile_sgd


@kernel
def quantile_sgd(
    A: Rows,
    b: Array,
    order: Array,
    x: Array,
    window: Array,
    seen: int,
    rank: int,
    coming: Array | None,
) -> int:
    """Step `x` (n,) in place through the rows `order` of `A` (m, n) and `b` (m, 1).

    The window's values near Q are kept sorted, and Q is read off them until it leaves their band.
    """
    size, slot = len(window), seen % len(window)
    level, band = ranked(window, rank), np.empty(size)
    low, high, under, count = fill_band(band, window, level)
    for at, i in enumerate(order):
        residual, norm2, distance = measure(A, b, i, x, coming, at)
        prefetch_ahead(A, b, order, at)
        if not distance < np.inf:
            continue
        if seen >= size and distance > 0:
            add_conjugate(A, i, -(level / distance) * residual / norm2, x)
        old = window[slot]
        under += int(distance < low) - int(old < low)
        if (low <= old) & (old <= high):
            count = remove_sorted(band, count, old)
        if (low <= distance) & (distance <= high):
            count = insert_sorted(band, count, distance)
        if 0 < rank - under <= count:
            level, window[slot] = band[rank - under - 1], distance
        else:
            level = replace_and_track(window, slot, distance, rank, level)
            low, high, under, count = fill_band(band, window, level)
        slot = slot + 1 if slot + 1 < size else 0
        seen += 1
    return seen

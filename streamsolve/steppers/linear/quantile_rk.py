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

    The window is counted only for a distance near Q. Two earlier ones, on either side of Q and with
    their ranks kept up to date, decide the others.
    """
    size, slot = len(window), seen % len(window)
    low, high, under_low, under_high = 0.0, np.inf, 0, 0
    # A rank wanders by about this much, so Q seldom passes either.
    margin = int(np.sqrt(size) / 2)
    for at, i in enumerate(order):
        residual, norm2, distance = measure(A, b, i, x, coming, at)
        prefetch_ahead(A, b, order, at)
        if not distance < np.inf:
            continue
        accepted = (distance <= low) & (under_low < rank)
        if not (accepted | ((distance >= high) & (under_high >= rank))):
            under = count_below(window, distance)
            accepted = under < rank
            if under < rank - margin:
                low, under_low = distance, under
            elif under >= rank + margin:
                high, under_high = distance, under
        if accepted and seen >= size:
            add_conjugate(A, i, -residual / norm2, x)
        old, window[slot] = window[slot], distance
        under_low += int(distance < low) - int(old < low)
        under_high += int(distance < high) - int(old < high)
        slot = slot + 1 if slot + 1 < size else 0
        seen += 1
    return seen

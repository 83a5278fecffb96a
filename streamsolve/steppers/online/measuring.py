"""Each row's residual, size and leverage, worked out for several rows side by side.

These kernels round every operation as written, with no fusing or reordering. So a row gets the
same bits in any lane of a tile of any width, and batching changes nothing.
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import exact_kernel

LANES = 32
"""A multiple of what any processor does in one turn of a vectorised loop."""
SIZE, MAGNITUDE, ZEROS, LEVERAGE = range(4)
"""The rows of `measures`: ‖a‖², |a|·|x|, how many entries are zero, and ‖a R⁻¹‖²."""

_OUTSIDE = 1e-18
"""A row reaches into a free direction if this share of its square is left over there."""


@exact_kernel
def measure(
    A: Array, b: Array, start: int, stop: int, x: Array, R: Array, tile: Array, measures: Array
) -> None:
    """Rows `start` to `stop` get a column each. The last row of `tile` gets their residuals."""
    n, lanes = len(x), tile.shape[1]
    clear(tile, stop - start, lanes)
    clear(measures, 0, lanes)
    for i in range(stop - start):
        row = np.uint64(start + i)
        for j in range(n):
            tile[j, i] = A[row, j]
        tile[n, i] = b[row]
    for j in range(n):
        entry, entry_size = x[j], abs(x[j])
        for i in range(lanes):
            tile[n, i] -= tile[j, i] * entry
        for i in range(lanes):
            measures[SIZE, i] += _square(tile[j, i])
            measures[MAGNITUDE, i] += abs(tile[j, i]) * entry_size
            measures[ZEROS, i] += tile[j, i] == 0
    whiten(R, tile, measures[LEVERAGE])


def leverages(R: Array, rows: Array) -> Array:
    """Of `rows` (m, n + 1), which have b last. Infinite for a row that R cannot predict."""
    found = np.zeros(len(rows))
    whiten(R, np.array(rows.T, order="C"), found)
    return np.where(found < np.inf, found, np.inf)


@exact_kernel
def whiten(R: Array, tile: Array, leverage: Array) -> None:
    """Turn each column a of `tile` into a R⁻¹, and add its square to `leverage`."""
    n, lanes = len(R), len(leverage)
    for j in range(n):
        if R[j, j].real == 0:
            allowed = 0.0
            for k in range(j):
                allowed += _OUTSIDE * _square(R[k, j])
            for i in range(lanes):
                if _square(tile[j, i]) > allowed * leverage[i]:
                    leverage[i] = np.inf
            continue
        inverse = 1 / R[j, j].real
        for i in range(lanes):
            tile[j, i] *= inverse
            leverage[i] += _square(tile[j, i])
        if lanes == 1:
            entry = tile[j, 0]
            for k in range(np.uint64(j + 1), np.uint64(n)):
                tile[k, 0] -= R[j, k] * entry
        else:
            for k in range(np.uint64(j + 1), np.uint64(n)):
                factor = R[j, k]
                for i in range(lanes):
                    tile[k, i] -= factor * tile[j, i]


@exact_kernel
def clear(array: Array, start: int, stop: int) -> None:
    """`array[:, start:stop] = 0`, which Numba itself does not vectorise."""
    for j in range(len(array)):
        for i in range(np.uint64(start), np.uint64(stop)):
            array[j, i] = 0


@exact_kernel
def _square(value: Any) -> Any:
    return (value * value.conjugate()).real

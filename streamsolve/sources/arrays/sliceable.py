"""Arrays that are read by slicing."""

from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, Place
from streamsolve.sources.arrays.contract import Span, Stored


class Sliceable(Stored):
    """Anything with a shape, a dtype and NumPy's slicing."""

    def __init__(self, label: str, array: Any, chunks: tuple[int, ...] | None = None) -> None:
        super().__init__(label, array.shape, np.dtype(array.dtype), chunks)
        self.array = array

    def read(self, start: int, stop: int) -> Matrix:
        rows = (*(0,) * self.row_axis, slice(start, stop))
        return unmasked(self.array[rows]).reshape(stop - start, self.columns)

    def read_part(self, rows: Span, columns: Span) -> Array | None:
        if len(self.full_shape) < self.row_axis + 2:
            return None
        # Where later axes are flattened, whole slices of the first of them are read.
        unit = self.columns // self.full_shape[self.row_axis + 1]
        first, last = columns[0] // unit, -(-columns[1] // unit)
        part = self.array[(*(0,) * self.row_axis, slice(*rows), slice(first, last))]
        values = unmasked(part).reshape(rows[1] - rows[0], -1)
        return values[:, columns[0] - first * unit : columns[1] - first * unit]

    def place(self) -> Place | None:
        return Place.in_memory(self.array) if self.row_axis == 0 else None

    def __getitem__(self, rows: slice) -> Array:
        """Of a vector, as the parts of a sparse matrix are read."""
        return np.asarray(self.array[rows])


def unmasked(values: Any) -> Array:
    """A masked number is a missing value, so it becomes NaN. Records keep their mask."""
    if hasattr(values, "compute") and not hasattr(values, "dims"):
        values = values.compute()
    elif isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    if not np.ma.isMaskedArray(values):
        return np.asarray(values)
    if values.dtype.names:
        return values
    if not np.ma.is_masked(values):
        return np.asarray(values.data)
    return np.where(values.mask, np.nan, values.data)

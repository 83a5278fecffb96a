"""Arrays that are read by slicing."""

from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve.sources.arrays.contract import Stored


class Sliceable(Stored):
    """Anything with a shape, a dtype and NumPy's slicing."""

    def __init__(self, label: str, array: Any, chunks: tuple[int, ...] | None = None) -> None:
        super().__init__(label, array.shape, np.dtype(array.dtype), chunks)
        self.array = array

    def read(self, start: int, stop: int) -> Matrix:
        return np.asarray(self.array[start:stop]).reshape(stop - start, self.columns)

    def read_along(self, start: int, stop: int) -> Array | None:
        return np.asarray(self.array[0, start:stop]).ravel()

    def __getitem__(self, rows: slice) -> Array:
        """Of a vector, as the parts of a sparse matrix are read."""
        return np.asarray(self.array[rows])


class Masked(Sliceable):
    """A masked entry is a missing value, so its row is corrupt."""

    def read(self, start: int, stop: int) -> Matrix:
        mask = np.ma.getmaskarray(self.array[start:stop]).reshape(stop - start, self.columns)
        return np.where(mask, np.nan, super().read(start, stop))

    def read_along(self, start: int, stop: int) -> Array | None:
        return None

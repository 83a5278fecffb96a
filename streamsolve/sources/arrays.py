"""Arrays that the caller already holds: NumPy, memory maps, SciPy sparse, h5py and Zarr."""

import sys
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.csr import CsrRows
from streamsolve.sources.stored import Stored, unusable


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


def as_stored(label: str, value: Any) -> Stored:
    """Wrap a caller's array without copying or changing it."""
    if is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        return CsrRows.from_scipy(label, value)
    if not isinstance(getattr(value, "dtype", None), np.dtype):
        with explained(f"{label} is not an array of numbers"):
            value = np.asarray(value)
    if value.dtype == object and value.ndim:
        # None and Python's own numbers, as a database driver gives them.
        with explained(f"{label} is not an array of numbers"):
            value = np.asarray(value).astype(float)
    if reason := unusable(value.shape, value.dtype):
        raise StreamsolveError(f"{label} must be a matrix or a vector of numbers: {reason}.")
    if is_instance(value, "h5py", "Dataset"):
        from streamsolve.sources.hdf5_array import Hdf5Array

        return Hdf5Array(label, value)
    if is_instance(value, "zarr", "Array"):
        from streamsolve.sources.zarr_array import ZarrArray

        return ZarrArray(label, value)
    return Masked(label, value) if np.ma.isMaskedArray(value) else Sliceable(label, value)


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """A library that was never imported made no object, so it need not be loaded to ask."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c, ()) for c in classes))

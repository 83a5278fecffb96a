"""Arrays that the caller already holds: NumPy, memory maps, SciPy sparse, h5py and Zarr."""

import sys
from typing import Any

import numpy as np

from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.contract import Stored, unusable
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.sliceable import Sliceable, unmasked


def as_stored(label: str, value: Any) -> Stored:
    """Wrap a caller's array without copying or changing it."""
    if is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        return CsrRows.from_scipy(label, value)
    if not isinstance(getattr(value, "dtype", None), np.dtype):
        with explained(f"{label} is not an array of numbers"):
            value = unmasked(value)
    if value.dtype == object and value.ndim:
        # None and Python's own numbers, as a database driver gives them.
        with explained(f"{label} is not an array of numbers"):
            value = unmasked(value).astype(float)
    if reason := unusable(value.shape, value.dtype):
        raise StreamsolveError(f"{label} must be a matrix or a vector of numbers: {reason}.")
    if is_instance(value, "h5py", "Dataset"):
        from streamsolve.sources.formats.hdf5.array import Hdf5Array

        return Hdf5Array(label, value)
    if is_instance(value, "zarr", "Array"):
        from streamsolve.sources.formats.zarr.array import ZarrArray

        return ZarrArray(label, value)
    return Sliceable(label, value)


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """A library that was never imported made no object, so it need not be loaded to ask."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c, ()) for c in classes))

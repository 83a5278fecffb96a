"""Arrays in formats that cannot be read by row."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamsolve._block import Matrix
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.sliceable import Sliceable

_SPARSE_COPIES = 2
"""As it was stored, and by rows."""


class Loaded(Stored):
    """Loaded whole, but only at the first read: by then its size has met the memory budget."""

    def __init__(
        self,
        label: str,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        load: Callable[[], Any],
        because: str,
        entries: int | None = None,
    ) -> None:
        """`load` gives an array or, where the number of `entries` is given, a sparse matrix."""
        super().__init__(label, shape, dtype)
        self._load, self._entries = load, entries
        self.sparse = entries is not None
        self.whole_because = because
        if entries is None:
            self.chunk_bytes = self.rows * self.columns * dtype.itemsize
        else:
            pointers = 4 * (self.rows + self.columns)
            self.chunk_bytes = _SPARSE_COPIES * entries * (dtype.itemsize + 4) + pointers

    @property
    def row_bytes(self) -> int:
        if self._entries is None:
            return super().row_bytes
        return CsrRows.bytes_for(self._entries / max(self.rows, 1), self.is_complex)

    def read(self, start: int, stop: int) -> Matrix:
        return self._whole.read(start, stop)

    @cached_property
    def _whole(self) -> Stored:
        value = self._load()
        if value.shape != self.full_shape or isinstance(value, np.ndarray) == self.sparse:
            raise ValueError(f"{self.label} is not what its header announced")
        if self.sparse:
            return CsrRows.from_scipy(self.label, value)
        return Sliceable(self.label, value)


def by_columns(label: str, shape: Sequence[int], data: Any, indices: Any, indptr: Any) -> Stored:
    """A CSC matrix, from three sliceable vectors."""

    def load() -> Any:
        from scipy.sparse import csc_array

        if indptr.shape != (shape[1] + 1,) or indices.shape != data.shape:
            raise ValueError(f"the parts of the sparse matrix {label} do not fit its shape")
        pointers = np.asarray(indptr[:]).astype(np.int64)
        return csc_array((widened(data[:]), indices[:].astype(np.int64), pointers), tuple(shape))

    because = "it is sparse by columns (CSC); save it as CSR"
    return Loaded(label, shape, np.dtype(data.dtype), load, because, entries=data.shape[0])


def widened(values: Any) -> Any:
    """SciPy's sparse matrices take neither half precision nor a foreign byte order."""
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)

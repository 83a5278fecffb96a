"""Sparse rows in CSR form, from SciPy or from a group in an HDF5 or Zarr file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Matrix, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.stored import Stored

_SCAN_ROWS = 1 << 18
_DENSITY_WINDOW = 256


class CsrRows(Stored):
    """Three sliceable vectors. Kernels trust indices, so every read checks them."""

    sparse = True

    def __init__(self, label: str, shape: Sequence[int], data: Any, indices: Any, indptr: Any):
        super().__init__(label, shape, np.dtype(data.dtype))
        self.data, self.indices, self.indptr = data, indices, indptr
        self._entries_per_row = data.shape[0] / max(self.rows, 1)

    @classmethod
    def from_scipy(cls, label: str, matrix: Any) -> "CsrRows":
        if matrix.ndim == 1:
            matrix = matrix.reshape((-1, 1))
        with explained(f"The sparse matrix {label} is damaged"):
            if matrix.format in ("csc", "bsr"):
                # SciPy's conversion trusts indices too.
                matrix = matrix.copy()
                matrix.check_format(full_check=True)
                if (np.diff(matrix.indptr) < 0).any():
                    raise ValueError("indptr does not rise")
            rows = matrix.tocsr()
        return cls(label, rows.shape, rows.data, rows.indices, rows.indptr)

    @property
    def row_bytes(self) -> int:
        return self.bytes_for(self._entries_per_row, self.is_complex)

    @staticmethod
    def bytes_for(entries: float, is_complex: bool) -> int:
        # Twice the entries' size: slabs are read one by one and then joined.
        return int(2 * entries * (20 if is_complex else 12)) + 16

    def check(self) -> list[str]:
        if self.indptr.shape != (self.rows + 1,) or self.indices.shape != self.data.shape:
            raise self._damaged("the lengths of data, indices and indptr do not fit its shape")
        if self.indptr.dtype.kind not in "iu" or self.indices.dtype.kind not in "iu":
            raise self._damaged("indices and indptr must be integers")
        # First, since a missing filter or a lost chunk is the cause of whatever follows.
        parts = (self.data, self.indices, self.indptr)
        warnings = [text for part in parts if isinstance(part, Stored) for text in part.check()]
        # Budget for the densest stretch, not for the mean.
        for start in range(0, self.rows, _SCAN_ROWS):
            pointers = self._pointers(start, min(start + _SCAN_ROWS, self.rows))
            densest = np.diff(pointers[::_DENSITY_WINDOW]).max(initial=0) / _DENSITY_WINDOW
            self._entries_per_row = max(self._entries_per_row, float(densest))
        if self.rows and (last := int(pointers[-1])) < self.data.shape[0]:
            warnings.append(f"{self.label}: its rows use only {last:,} of its stored entries.")
        return warnings

    def read(self, start: int, stop: int) -> Matrix:
        from scipy.sparse import csr_array

        pointers = self._pointers(start, stop)
        first, last = int(pointers[0]), int(pointers[-1])
        indices = np.asarray(self.indices[first:last])
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.columns:
            raise self._damaged(f"a column index lies outside 0 to {self.columns - 1}")
        data = np.array(self.data[first:last], working_dtype(self.is_complex))
        parts = data, indices.astype(np.int32), (pointers - first).astype(np.int32)
        rows = csr_array(parts, shape=(stop - start, self.columns))
        rows.sum_duplicates()
        return rows

    def _pointers(self, start: int, stop: int) -> Any:
        pointers = np.asarray(self.indptr[start : stop + 1]).astype(np.int64)
        if start == 0 and pointers[0]:
            raise self._damaged("indptr does not start at 0")
        if pointers[0] < 0 or pointers[-1] > self.data.shape[0] or (np.diff(pointers) < 0).any():
            raise self._damaged("indptr does not rise within its data; it may have overflowed")
        return pointers

    def _damaged(self, fault: str) -> StreamsolveError:
        return StreamsolveError(f"The sparse matrix {self.label} is damaged: {fault}.")

"""Sparse rows in CSR form, from SciPy or from a group in an HDF5 or Zarr file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.contract import Span, Stored
from streamsolve.sources.arrays.sliceable import Sliceable

_SCAN_ROWS = 1 << 18
_DENSITY_WINDOW = 1024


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
        return int(entries * (20 if is_complex else 12)) + 8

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
            for first, own in self._readable_pointers(start, min(start + _SCAN_ROWS, self.rows)):
                densest = np.diff(own[::_DENSITY_WINDOW]).max(initial=0) / _DENSITY_WINDOW
                self._entries_per_row = max(self._entries_per_row, float(densest))
                if first + len(own) > self.rows and (last := int(own[-1])) < self.data.shape[0]:
                    used = f"its rows use only {last:,} of its stored entries"
                    warnings.append(f"{self.label}: {used}.")
        return warnings

    def _readable_pointers(self, start: int, stop: int) -> list[tuple[int, Any]]:
        """Each stretch's first row, and its pointers."""
        return [(start, self._pointers(start, stop))]

    def read(self, start: int, stop: int) -> Matrix:
        return self.read_spans([(start, stop)])

    def read_spans(self, spans: Sequence[Span]) -> Matrix:
        """The spans' rows as one matrix, with no second copy."""
        from scipy.sparse import csr_array

        pointers = [self._pointers(*span) for span in spans]
        if (entries := sum(int(own[-1] - own[0]) for own in pointers)) > np.iinfo(np.int32).max:
            raise StreamsolveError(f"A block of {self.label} has over 2^31 entries. Lower memory.")
        data, indices = (
            np.empty(entries, working_dtype(self.is_complex)),
            np.empty(entries, np.int32),
        )
        indptr, row, at = np.zeros(1 + sum(len(own) - 1 for own in pointers), np.int32), 0, 0
        for own in pointers:
            first, last = int(own[0]), int(own[-1])
            found = _entries(self.indices, first, last)
            if len(found) and not 0 <= found.min() <= found.max() < self.columns:
                raise self._damaged(f"a column index lies outside 0 to {self.columns - 1}")
            indices[at : at + len(found)] = found
            _entries(self.data, first, last, data[at : at + len(found)])
            np.add(own, at - first, out=indptr[row : row + len(own)], casting="unsafe")
            row, at = row + len(own) - 1, at + len(found)
        parts = data, indices, indptr
        rows = csr_array(parts, shape=(len(indptr) - 1, self.columns))
        rows.sum_duplicates()
        return rows

    def _pointers(self, start: int, stop: int) -> Any:
        pointers = _entries(self.indptr, start, stop + 1).astype(np.int64, copy=False)
        if start == 0 and pointers[0]:
            raise self._damaged("indptr does not start at 0")
        if (
            pointers[0] < 0
            or pointers[-1] > self.data.shape[0]
            or (pointers[1:] < pointers[:-1]).any()
        ):
            raise self._damaged("indptr does not rise within its data; it may have overflowed")
        return pointers

    def _damaged(self, fault: str) -> StreamsolveError:
        return StreamsolveError(f"The sparse matrix {self.label} is damaged: {fault}.")


def _entries(vector: Any, start: int, stop: int, out: Array | None = None) -> Array:
    """A stored vector is read in place, which spares a call into its library and a copy."""
    if isinstance(vector, Sliceable) and vector.chunk_rows == 1 and vector.dtype.isnative:
        out = np.empty(stop - start, vector.dtype) if out is None else out
        vector.read_into([(start, stop)], out[:, None])
    elif out is None:
        return np.asarray(vector[start:stop])
    else:
        out[:] = vector[start:stop]
    return out

"""An array whose bytes lie plainly in a file: `.npy` data, or rows in a spool."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, Place
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.files.spool import Region

_CACHED_BYTES = 1 << 19
_STRIP_COLUMNS = 16


class RawArray(Stored):
    """Read with system calls, since the pages of a memory map would count as the process's own."""

    def __init__(
        self,
        label: str,
        region: Region,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        by_column: bool = False,
    ) -> None:
        super().__init__(label, shape, dtype)
        self._layout = dtype
        self._region = region.part(0, math.prod(self.shape) * dtype.itemsize)
        self._by_column = by_column and min(self.rows, self.columns) > 1
        # In Fortran's order the axes after the first are flattened the other way round.
        self._trailing = self.full_shape[self.row_axis + 1 :] if self.is_flattened else None

    def __getitem__(self, rows: slice) -> Array:
        """Of a vector, as the parts of a sparse matrix are read."""
        start, stop, _ = rows.indices(self.rows)
        return self._values(start, stop - start)

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), self._layout)
        self.read_into([(start, stop)], out)
        return out

    def read_part(self, rows: Span, columns: Span) -> Array | None:
        if self._by_column:
            return None
        first, count = columns[0], columns[1] - columns[0]
        return np.array([self._values(i * self.columns + first, count) for i in range(*rows)])

    def place(self) -> Place | None:
        if self._by_column:
            return None
        region = self._region
        return Place.in_file(region.file.fileno(), region.start, self.columns, self._layout)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        width = self.columns * self._layout.itemsize
        if self._by_column:
            for (start, _), target in split(spans, out, _CACHED_BYTES // 8 // _STRIP_COLUMNS):
                self._read_columns(start, target)
        elif out.dtype == self._layout and out.flags.c_contiguous:
            for (start, _), target in split(spans, out):
                self._fill(target, start * self.columns)
        else:
            for (start, _), target in split(spans, out, _CACHED_BYTES // max(width, 1)):
                target[...] = self._values(start * self.columns, target.size).reshape(target.shape)

    def _read_columns(self, start: int, target: Array) -> None:
        strip = np.empty((_STRIP_COLUMNS, len(target)), self._layout)
        for first in range(0, self.columns, _STRIP_COLUMNS):
            count = min(_STRIP_COLUMNS, self.columns - first)
            for j in range(count):
                self._fill(strip[j], self._place(first + j) * self.rows + start)
            target[:, first : first + count] = strip[:count].T

    def _place(self, column: int) -> int:
        if self._trailing is None:
            return column
        position = np.unravel_index(column, self._trailing)
        return int(np.ravel_multi_index(position, self._trailing, order="F"))

    def _values(self, first: int, count: int) -> Array:
        values = np.empty(count, self._layout)
        self._fill(values, first)
        return values

    def _fill(self, target: Array, first: int) -> None:
        if target.size:
            self._region.fill(target.reshape(-1).view(np.uint8), first * self._layout.itemsize)

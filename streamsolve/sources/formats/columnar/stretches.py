"""A matrix whose rows lie in stretches, each stored a column at a time."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.files.spool import Region

Home: TypeAlias = tuple[Region, np.dtype[Any]]

NOWHERE = -1
"""As a home: the stretch lacks the column, which reads as NaN."""
_STRIP_COLUMNS, _STRIP_ROWS = 32, 4096


class Stretches(Stored):
    def __init__(self, label: str, sizes: list[int], places: Array, homes: list[Home]) -> None:
        """`places[stretch, column]` is the number of a home, and a position in it."""
        self._starts = [0, *np.cumsum(sizes, dtype=int).tolist()]
        super().__init__(label, (self._starts[-1], places.shape[1]), np.dtype(float))
        self._places, self._homes = places, homes
        # Each column is a call to the system, which a short slab would not repay.
        self.chunk_rows = _STRIP_ROWS // 2

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns))
        self.read_into([(start, stop)], out)
        return out

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        strip = np.empty((min(_STRIP_COLUMNS, self.columns), _STRIP_ROWS + 8))
        for (start, stop), target in split(spans, out):
            at = start
            while at < stop:
                stretch = bisect_right(self._starts, at) - 1
                end = min(stop, self._starts[stretch + 1], at + _STRIP_ROWS)
                places, skipped = self._places[stretch].tolist(), at - self._starts[stretch]
                for first in range(0, self.columns, _STRIP_COLUMNS):
                    own = places[first : first + _STRIP_COLUMNS]
                    part = strip[: len(own), : end - at]
                    for column, (home, position) in zip(part, own, strict=True):
                        self._fill(column, home, position, skipped)
                    target[at - start : end - start, first : first + len(own)] = part.T
                at = end

    def _fill(self, column: Array, home: int, position: int, skipped: int) -> None:
        if home == NOWHERE:
            column[...] = np.nan
            return
        region, dtype = self._homes[home]
        stored = column if dtype == column.dtype else np.empty(len(column), dtype)
        region.fill(stored.view(np.uint8), position + skipped * dtype.itemsize)
        if stored is not column:
            column[...] = stored

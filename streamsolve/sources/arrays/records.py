"""Arrays of records, as NumPy and PyTables store a table."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Span, Stored, Table, coarsest, split
from streamsolve.sources.arrays.sliceable import unmasked
from streamsolve.sources.arrays.views import View

_PIECE_BYTES = 1_000_000


def is_records(shape: Sequence[int] | None, dtype: np.dtype[Any]) -> bool:
    if not dtype.fields or len(shape or ()) != 1:
        return False
    # Fields overlap only in a damaged type, and HDF5 would write past the end of its buffer.
    places = sorted((field[1], field[1] + field[0].itemsize) for field in dtype.fields.values())
    return all(end <= start for (_, end), (start, _) in itertools.pairwise(places))


class RecordTable(Table):
    def __init__(self, label: str, records: Stored) -> None:
        self._records, self._fields = records, records.dtype.names or ()
        super().__init__(label, self._fields)
        for at, name in enumerate(self._fields):
            if records.dtype[name].kind not in NUMERIC_KINDS:
                self.refuse(at, f"not numbers ({records.dtype[name]})")

    def load(self, groups: list[list[int]]) -> list[Stored]:
        return [_Fields(self._records, [self._fields[at] for at in group]) for group in groups]


class _Fields(View):
    def __init__(self, records: Stored, fields: list[str]) -> None:
        super().__init__(records, (records.rows, len(fields)))
        self._fields = fields
        self.dtype = coarsest(records.dtype[name] for name in fields)

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), working_dtype(self.is_complex))
        self.read_into([(start, stop)], out)
        return out

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        chunks = max(1, _PIECE_BYTES // (self.base.dtype.itemsize * self.chunk_rows))
        for span, target in split(spans, out, chunks * self.chunk_rows):
            records = self.base.read(*span)[:, 0]
            for at, name in enumerate(self._fields):
                target[:, at] = unmasked(records[name])

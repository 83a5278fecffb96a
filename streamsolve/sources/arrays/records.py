"""Arrays of records, as NumPy and PyTables store a table."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Table
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Span, Stored, coarsest, split
from streamsolve.sources.arrays.sliceable import unmasked
from streamsolve.sources.arrays.views import View
from streamsolve.sources.design.levels import Cells, cells_of_array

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
        return [Fields(self._records, [(self._fields[at], 0) for at in group]) for group in groups]

    def cells(self, column: int) -> Iterator[Cells]:
        kind = self._records.dtype[column]
        in_memory = isinstance(getattr(self._records, "array", None), np.ndarray)
        if kind.shape or (kind.hasobject and not in_memory):
            raise StreamsolveError(
                f"Column {self.names[column]} of {self.label} can be a category only if it is "
                "stored as numbers, or as text of a fixed length."
            )
        for records in pieces_of_records(self._records):
            yield cells_of_array(records[self._fields[column]])


def pieces_of_records(records: Stored) -> Iterator[Array]:
    step = _piece_rows(records)
    for start in range(0, records.rows, step):
        yield records.read(start, min(start + step, records.rows))[:, 0]


def _piece_rows(records: Stored) -> int:
    chunk = records.chunk_rows
    return chunk * max(1, _PIECE_BYTES // (records.dtype.itemsize * chunk))


class Fields(View):
    def __init__(self, records: Stored, fields: list[tuple[str, int]]) -> None:
        """Each is a name, and a place in the field if that is a vector."""
        super().__init__(records, (records.rows, len(fields)))
        self._fields = fields
        self.dtype = coarsest(records.dtype[name].base for name, _ in fields)

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), working_dtype(self.is_complex))
        self.read_into([(start, stop)], out)
        return out

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        for span, target in split(spans, out, _piece_rows(self.base)):
            records = self.base.read(*span)[:, 0]
            for at, (name, place) in enumerate(self._fields):
                target[:, at] = unmasked(records[name]).reshape(len(records), -1)[:, place]

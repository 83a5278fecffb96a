"""A table that gives its rows as Arrow's record batches, decoded once into a spool."""

import json
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import listing
from streamsolve.sources.arrays.catalog import Table
from streamsolve.sources.arrays.contract import Span, Stored, coarsest
from streamsolve.sources.arrays.joins import side_by_side
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.design.levels import Cells, Levels
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.files.spool import Spool
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.conventions import CATEGORICAL, categorical_columns
from streamsolve.sources.formats.salvage import Blanked

_BATCH_BYTES = 2_000_000
_LISTS_SEEN = 64
_LABEL_ROWS = 1 << 16


class BatchTable(Table):
    is_decoded = True

    def __init__(self, file: Input, reading: Reading, schema: Any) -> None:
        super().__init__(file.label, schema.names)
        self._file, self._reading, self._schema = file, reading, schema
        self._missing = arrow_columns.MissingCells()
        self._losses, self._lost = reading.file_losses, set[Span]()
        self._columns_done = self._columns_wanted = 0
        index, uses = [], Counter(schema.names)
        with suppress(KeyError, TypeError, ValueError):
            index = json.loads(schema.metadata[b"pandas"])["index_columns"]
        categorical = categorical_columns(schema)
        for at, field in enumerate(schema):
            if str(field.type) == "null":
                self.left_out[at] = "empty"
            elif (extension := arrow_columns.extension_of(field)[0]).startswith("pandas."):
                self.refuse(at, f"not numbers ({extension[:40]})")
            elif not arrow_columns.is_number_type(element_type(field.type)):
                self.refuse(at, f"not numbers ({str(field.type)[:40]})")
            elif uses[field.name] > 1:
                self.refuse(at, "its name is used twice")
            elif field.name in index:
                self.left_out[at] = "the frame's index"
            elif field.name in categorical:
                self.left_out[at] = CATEGORICAL

    @abstractmethod
    def _batches(self, columns: list[int], rows: int) -> Iterator[tuple[list[Any], float]]:
        """Up to `rows` rows of the columns at a time, and the share of the table that is done."""

    @abstractmethod
    def _panel_width(self) -> int:
        """How many columns can be decoded at once."""

    def _lose(self, columns: list[int], span: Span, error: Exception) -> None:
        """A row group or a batch. `_batches` goes on with nulls in place of its rows."""
        if self._losses is None:
            raise error
        self._losses.lose(listing([self.names[at] for at in columns], 3), span, error)
        self._lost.add(span)

    def _nulls(self, columns: list[int], rows: int) -> list[Any]:
        pa = arrow_columns.arrow("", "Reading a table")
        return [pa.nulls(rows, self._schema[at].type) for at in columns]

    def _count_missing(self, values: Array, names: list[str], first_row: int) -> None:
        if self._lost:
            rows = first_row + np.arange(len(values))[:, None]
            lost = np.any([(start <= rows) & (rows < stop) for start, stop in self._lost], axis=0)
            values = np.where(lost, 0, values)
        self._missing.count(values, names, first_row)

    def load_coded(self, groups: list[list[int]], coded: dict[int, Levels]) -> list[Stored]:
        arrays = super().load_coded(groups, coded)
        return [Blanked(array, list(self._lost)) for array in arrays] if self._lost else arrays

    def spool(self) -> Spool:
        return self._reading.spool()

    def names_of(self, column: int) -> list[str]:
        name, length = self.names[column], self._list_length(column)
        return [name] if length is None else [f"{name}[{j}]" for j in range(length)]

    def cells(self, column: int) -> Iterator[Cells]:
        for (labels,), _ in self._batches([column], _LABEL_ROWS):
            yield arrow_columns.cells_of(labels, self._schema[column])

    def load(self, groups: list[list[int]]) -> list[Stored]:
        self._columns_done, self._columns_wanted = 0, sum(map(len, groups))
        arrays, width = [], self._panel_width()
        for group in groups:
            # A few columns at a time, each few as a matrix of its own.
            panels = [group[first : first + width] for first in range(0, len(group), width)]
            arrays.append(array := side_by_side([self._panel(panel) for panel in panels]))
            types = (element_type(self._schema[at].type) for at in group)
            array.dtype = coarsest(map(arrow_columns.stored_type, types))
        # Arrow's allocator would otherwise keep the decoder's pages through the whole run.
        arrow_columns.arrow("", "Reading a table").default_memory_pool().release_unused()
        self._reading.warnings += self._missing.warnings(self.label, self._reading.consequence)
        return arrays

    def _reported(self, columns: list[int], rows: int) -> Iterator[list[Any]]:
        for batch, share in self._batches(columns, rows):
            done = self._columns_done + share * len(columns)
            self._reading.report(self.label, done / self._columns_wanted)
            yield batch
        self._columns_done += len(columns)

    def _panel(self, columns: list[int]) -> Stored:
        lengths = [self._list_length(at) for at in columns]
        names = [name for at in columns for name in self.names_of(at)]
        spool, rows = self.spool(), 0
        start = spool.size
        for batch in self._reported(columns, max(16, _BATCH_BYTES // (8 * len(names)))):
            if any(lengths):
                values = np.hstack([expanded(*pair) for pair in zip(batch, lengths, strict=True)])
            else:
                values = arrow_columns.as_rows(batch)
            self._count_missing(values, names, rows)
            spool.append(values)
            rows += len(values)
        return RawArray(self.label, spool.since(start), (rows, len(names)), np.dtype(float))

    def _list_length(self, column: int) -> int | None:
        """For a column of vectors, the commonest length among the first that are there."""
        kind = self._schema[column].type
        if element_type(kind) == kind:
            return None
        name = self.names[column]
        # The files before it, or the fit, may have settled that.
        if name not in self._reading.list_lengths:
            seen = Counter[int]()
            for (lists,), _ in self._batches([column], 4 * _LISTS_SEEN):
                seen.update(size for size in list_sizes(lists).tolist() if size)
                if seen.total() >= _LISTS_SEEN:
                    break
            self._reading.list_lengths[name] = max(seen, key=seen.__getitem__, default=1)
        return self._reading.list_lengths[name]


def list_sizes(column: Any) -> Array:
    import pyarrow.compute as pc

    return np.nan_to_num(arrow_columns.as_rows([pc.list_value_length(column)])[:, 0]).astype(int)


def expanded(column: Any, length: int | None) -> Array:
    """A vector of another length is garbled, so its row is corrupt."""
    if length is None:
        return arrow_columns.as_rows([column])
    sizes, values = list_sizes(column), arrow_columns.as_rows([column.flatten()])[:, 0]
    out = np.full((len(column), length), np.nan)
    out[sizes == length] = values[np.repeat(sizes == length, sizes)].reshape(-1, length)
    return out


def element_type(kind: Any) -> Any:
    from pyarrow import types

    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return kind.value_type if is_list else kind

"""Parquet files, decoded once into a spool.

A row group may be larger than memory and cannot be entered in the middle, so it is no slab.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.sources.arrays.contract import Catalog, Stored, Table, coarsest
from streamsolve.sources.arrays.joins import side_by_side
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.formats import arrow_columns

_BATCH_BYTES = 2_000_000
_DECODER_BYTES = 24_000_000
_MOST_COLUMN_BYTES = 3_000_000
"""What decoding one column holds: a page, packed and unpacked, and a dictionary."""


def open_parquet(file: Input, reading: Reading) -> Catalog:
    return Catalog(file.label, table=_ParquetTable(file.made_seekable(reading), reading))


class _ParquetTable(Table):
    def __init__(self, file: Input, reading: Reading) -> None:
        self._file, self._reading = file, reading
        with file.open() as stream:
            parquet = self._open(stream)
            self._schema, self._metadata = parquet.schema_arrow, parquet.metadata
        super().__init__(file.label, self._schema.names)
        index = []
        with suppress(KeyError, TypeError, ValueError):
            index = json.loads(self._schema.metadata[b"pandas"])["index_columns"]
        for at, field in enumerate(self._schema):
            if str(field.type) == "null":
                self.left_out[at] = "empty"
            elif not arrow_columns.is_number_type(_element_type(field.type)):
                self.refuse(at, f"not numbers ({str(field.type)[:40]})")
            elif self._schema.names.count(field.name) > 1:
                self.refuse(at, "its name is used twice")
            elif field.name in index:
                self.left_out[at] = "the frame's index"

    def _open(self, stream: Any) -> Any:
        parquet = arrow_columns.arrow("parquet", "Reading Parquet")
        options = {"pre_buffer": False, "buffer_size": 1 << 16, "page_checksum_verification": True}
        return parquet.ParquetFile(stream, **options)

    def load(self, groups: list[list[int]]) -> list[Stored]:
        missing = arrow_columns.MissingCells()
        with self._file.open() as stream:
            parquet = self._open(stream)
            arrays = [self._spool(parquet, group, missing) for group in groups]
        # Arrow's allocator would otherwise keep the decoder's pages through the whole run.
        del parquet
        arrow_columns.arrow("", "Reading Parquet").default_memory_pool().release_unused()
        self._reading.warnings += missing.warnings(self.label)
        return arrays

    def _spool(self, parquet: Any, group: list[int], missing: arrow_columns.MissingCells) -> Stored:
        """A few columns at a time, each few as a matrix of its own."""
        panels, names, spool = [], [], self._reading.spool()
        rows, width = self._metadata.num_rows, self._panel_width()
        for first in range(0, len(group), width):
            fields = [self._schema[at] for at in group[first : first + width]]
            widths = [self._list_length(parquet, field) for field in fields]
            own = [
                field.name if length is None else f"{field.name}[{j}]"
                for field, length in zip(fields, widths, strict=True)
                for j in range(length or 1)
            ]
            start, done = spool.size, 0
            for values in _batches(parquet, [f.name for f in fields], widths, len(own)):
                missing.count(values, own, done)
                spool.append(values)
                if (done := done + len(values)) > rows:
                    break
            if done != rows:
                raise ValueError(f"it announces {rows:,} rows but holds another number")
            panels.append(
                RawArray(self.label, spool.since(start), (rows, len(own)), np.dtype("f8"))
            )
            names += own
        array = side_by_side(panels)
        types = (_element_type(self._schema[at].type) for at in group)
        array.names, array.dtype = names, coarsest(map(arrow_columns.stored_type, types))
        return array

    def _panel_width(self) -> int:
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
        rows = max((group.num_rows for group in groups), default=0)
        return _DECODER_BYTES // min(24 * max(rows, 1), _MOST_COLUMN_BYTES)

    @staticmethod
    def _list_length(parquet: Any, field: Any) -> int | None:
        """For a column of vectors, the commonest length among its first rows."""
        if _element_type(field.type) == field.type:
            return None
        first = next(parquet.iter_batches(64, columns=[field.name]), None)
        lengths = [len(cell) for cell in first[0].to_pylist() if cell] if first else []
        return max(lengths, key=lengths.count, default=1)


def _batches(
    parquet: Any, names: list[str], lengths: list[int | None], width: int
) -> Iterator[Array]:
    size = max(16, _BATCH_BYTES // (8 * width))
    # One row group a call, since a reader keeps the buffers of all that it has been through.
    for group in range(parquet.num_row_groups):
        for batch in parquet.iter_batches(size, [group], names, use_threads=False):
            columns = [batch[name] for name in names]
            if not any(lengths):
                yield arrow_columns.as_rows(columns)
            else:
                yield np.hstack([_expanded(*pair) for pair in zip(columns, lengths, strict=True)])


def _expanded(column: Any, length: int | None) -> Array:
    """A vector of another length is garbled, so its row is corrupt."""
    if length is None:
        return arrow_columns.as_rows([column])
    import pyarrow.compute as pc

    sizes = np.nan_to_num(arrow_columns.as_rows([pc.list_value_length(column)])[:, 0]).astype(
        np.int64
    )
    values = arrow_columns.as_rows([column.flatten()])[:, 0]
    out = np.full((len(column), length), np.nan)
    out[sizes == length] = values[np.repeat(sizes == length, sizes)].reshape(-1, length)
    return out


def _element_type(kind: Any) -> Any:
    from pyarrow import types

    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return kind.value_type if is_list else kind

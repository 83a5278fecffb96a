"""Parquet files.

A row group may be larger than memory and cannot be entered in the middle, so it is no slab.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.columnar.batches import BatchTable

_DECODER_BYTES = 24_000_000
_MOST_COLUMN_BYTES = 3_000_000
"""What decoding one column holds: a page, packed and unpacked, and a dictionary."""


def open_parquet(file: Input, reading: Reading) -> Catalog:
    return Catalog(file.label, table=_ParquetTable(file.made_seekable(reading), reading))


class _ParquetTable(BatchTable):
    def __init__(self, file: Input, reading: Reading) -> None:
        with file.open() as stream:
            parquet = _open(stream)
            schema, metadata = parquet.schema_arrow, parquet.metadata
        super().__init__(file, reading, schema)
        self._metadata = metadata
        sizes = [metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)]
        if sum(sizes) != metadata.num_rows:
            raise ValueError(f"it announces {metadata.num_rows:,} rows but holds another number")
        self._groups = {at: sizes[at] for at in reading.row_groups or range(len(sizes))}

    def row_groups(self) -> list[int]:
        return list(self._groups.values())

    def _panel_width(self) -> int:
        rows = max(self._groups.values(), default=0)
        return _DECODER_BYTES // min(24 * max(rows, 1), _MOST_COLUMN_BYTES)

    def _batches(self, columns: list[int], rows: int) -> Iterator[tuple[list[Any], float]]:
        total, done = sum(self._groups.values()), 0
        with self._file.open() as stream:
            parquet = _open(stream, self._metadata)
            # One row group a call, since a reader keeps the buffers of all that it has read.
            for group, size in self._groups.items():
                span = done, done + size
                try:
                    for batch in self._decoded(parquet, group, columns, rows):
                        done += len(batch[0])
                        yield batch, done / max(total, 1)
                except Exception as error:
                    self._lose(self._at_fault(parquet, group, columns, rows), span, error)
                    for start in range(done, span[1], rows):
                        yield self._nulls(columns, min(rows, span[1] - start)), done / total
                    done = span[1]

    def _decoded(
        self, parquet: Any, group: int, columns: list[int], rows: int
    ) -> Iterator[list[Any]]:
        names, left = [self._schema[at].name for at in columns], self._groups[group]
        for batch in parquet.iter_batches(rows, [group], names, use_threads=False):
            if (left := left - len(batch)) < 0:
                break
            batch.validate(full=True)
            yield [batch[name] for name in names]
        if left:
            raise ValueError("a row group announces another number of rows than it holds")

    def _at_fault(self, parquet: Any, group: int, columns: list[int], rows: int) -> list[int]:
        """The first of the columns that fails by itself."""
        for at in columns:
            try:
                deque(self._decoded(parquet, group, [at], rows), maxlen=0)
            except Exception:
                return [at]
        return columns


def _open(stream: Any, metadata: Any = None) -> Any:
    parquet = arrow_columns.arrow("parquet", "Reading Parquet")
    options = {"pre_buffer": False, "buffer_size": 1 << 16, "page_checksum_verification": True}
    return parquet.ParquetFile(stream, metadata=metadata, **options)

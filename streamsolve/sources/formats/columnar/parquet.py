"""Parquet files.

A row group may be larger than memory and cannot be entered in the middle, so it is no slab.
"""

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
        names = [self._schema[at].name for at in columns]
        total, done, announced = sum(self._groups.values()), 0, 0
        with self._file.open() as stream:
            parquet = _open(stream, self._metadata)
            # One row group a call, since a reader keeps the buffers of all that it has read.
            for group, size in self._groups.items():
                announced += size
                for batch in parquet.iter_batches(rows, [group], names, use_threads=False):
                    if (done := done + len(batch)) > announced:
                        break
                    yield [batch[name] for name in names], done / max(total, 1)
                if done != announced:
                    raise ValueError(f"it announces {total:,} rows but holds another number")


def _open(stream: Any, metadata: Any = None) -> Any:
    parquet = arrow_columns.arrow("parquet", "Reading Parquet")
    options = {"pre_buffer": False, "buffer_size": 1 << 16, "page_checksum_verification": True}
    return parquet.ParquetFile(stream, metadata=metadata, **options)

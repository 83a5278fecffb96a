"""Arrow files (Feather) and streams.

A column that is stored plainly is read where it lies. Any other is decoded once into a spool.
"""

import mmap
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.threads import one_ahead
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.files.warnings import Grave
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.columnar.batches import BatchTable
from streamsolve.sources.formats.columnar.stretches import Stretches

_END_OF_STREAM = bytes(4)
_FOOTER_BATCHES, _MESSAGE_HEADER, _BATCH_LENGTH, _BATCH_COMPRESSION = 3, 2, 0, 3
"""The places of these fields in Arrow's File.fbs and Message.fbs."""
_BLOCK_BYTES = 24
_DECODER_BYTES = 24_000_000
_FEWEST_ROWS, _MOST_ROWS = 2048, 1 << 17
"""In a stretch. Smaller batches are joined."""
_MOST_COLUMNS = 256
"""Wider rows are quicker to read from a spool that holds them row by row."""


def open_arrow(file: Input, reading: Reading) -> Catalog:
    return Catalog(file.label, table=_ArrowTable(file.for_keeping_open(reading), reading))


class _ArrowTable(BatchTable):
    def __init__(self, file: Input, reading: Reading) -> None:
        self._arrow = arrow_columns.arrow("", "Reading Arrow")
        self._region = region = file.region(reading)
        # The map shows where the buffers lie, and goes with this table. The run does not use it.
        self._map = mmap.mmap(region.file.fileno(), region.start + region.size, prot=mmap.PROT_READ)
        self._bytes = self._arrow.py_buffer(self._map).slice(region.start, region.size)
        self._is_file = self._bytes[:6].to_pybytes() == b"ARROW1"
        self._is_plain = self._is_file and not _Footer(memoryview(self._bytes)).is_compressed()
        super().__init__(file, reading, self._reader(None, self._bytes).schema)
        if not self._is_file and self._bytes[-4:].to_pybytes() != _END_OF_STREAM:
            reading.warnings.append(
                Grave(f"{file.label} has no end mark, so it may have been cut short.")
            )

    def _reader(self, columns: list[int] | None, source: Any) -> Any:
        ipc = self._arrow.ipc
        options = ipc.IpcReadOptions(included_fields=columns and sorted(columns))
        return (ipc.open_file if self._is_file else ipc.open_stream)(source, options=options)

    def _stored_batches(self, columns: list[int]) -> Iterator[tuple[Any, float]]:
        source = self._arrow.BufferReader(self._bytes)
        # Asked for only some of a file's columns, pyarrow copies them.
        reader = self._reader(None if self._is_plain else columns, source)
        if not self._is_file:
            yield from ((_valid(batch), source.tell() / self._region.size) for batch in reader)
            return
        done, columns = 0, sorted(columns)
        for at in range(count := reader.num_record_batches):
            try:
                batch = reader.get_batch(at)
                batch = _valid(batch.select(columns) if self._is_plain else batch)
            except Exception as error:
                if (rows := _Footer(memoryview(self._bytes)).rows_of(at, count)) is None:
                    raise
                self._lose(columns, (done, done + rows), error)
                schema = self._arrow.schema([self._schema[column] for column in columns])
                nulls = self._nulls(columns, rows)
                batch = self._arrow.RecordBatch.from_arrays(nulls, schema=schema)
            done += len(batch)
            yield batch, (at + 1) / count

    def _batches(self, columns: list[int], rows: int) -> Iterator[tuple[list[Any], float]]:
        order = np.argsort(np.argsort(columns)).tolist()
        small: list[Any] = []
        held = 0

        def parts(batch: Any, share: float) -> Iterator[tuple[list[Any], float]]:
            for start in range(0, len(batch), rows):
                yield [batch.column(at).slice(start, rows) for at in order], share
                # Pages that were touched would count as the process's own.
                self._map.madvise(mmap.MADV_DONTNEED)

        def joined(share: float) -> Iterator[tuple[list[Any], float]]:
            if small:
                for batch in self._arrow.Table.from_batches(small).combine_chunks().to_batches():
                    yield from parts(batch, share)
                small.clear()

        stored = self._stored_batches(columns)
        # The next batch is unpacked while this one is written to the spool.
        for batch, share in stored if self._is_plain else one_ahead(stored):
            if len(batch) < _FEWEST_ROWS:
                small.append(batch)
            held += len(batch)
            if held >= _FEWEST_ROWS:
                yield from joined(share)
                held = 0
            if len(batch) >= _FEWEST_ROWS:
                yield from parts(batch, share)
        yield from joined(1)

    def _panel_width(self) -> int:
        """A compressed batch is unpacked whole, but only the columns that are asked for."""
        usable = [at for at in range(len(self.names)) if at not in self.left_out]
        first = next(self._stored_batches(usable[:1] or [0]), None)
        return max(1, _DECODER_BYTES // (8 * max(len(first[0]), 1) if first else 8))

    def _panel(self, columns: list[int]) -> Stored:
        if len(columns) > _MOST_COLUMNS or any(map(self._list_length, columns)):
            return super()._panel(columns)
        spool, sizes, places, rows = self.spool(), [], [], 0
        homes: dict[tuple[bool, np.dtype[Any]], int] = {}
        for batch in self._reported(columns, _MOST_ROWS):
            own = []
            for at, column in zip(columns, batch, strict=True):
                values = self._values(at, column, rows)
                position = values.ctypes.data - self._bytes.address
                if not (in_file := 0 <= position < self._region.size):
                    position = spool.size
                    spool.append(values.view(np.uint8))
                own.append((homes.setdefault((in_file, values.dtype), len(homes)), position))
            places.append(np.array(own))
            sizes.append(len(batch[0]))
            rows += sizes[-1]
        regions = [(self._region if in_file else spool.since(0), dtype) for in_file, dtype in homes]
        return Stretches(self.label, sizes, np.reshape(places, (-1, len(columns), 2)), regions)

    def _values(self, at: int, column: Any, first_row: int) -> Array:
        types, kind = self._arrow.types, column.type
        is_float = types.is_floating(kind)
        if not column.null_count and (is_float or types.is_integer(kind)):
            letter = "f" if is_float else "i" if types.is_signed_integer(kind) else "u"
            dtype = np.dtype(f"{letter}{kind.bit_width // 8}")
            return np.frombuffer(
                column.buffers()[1], dtype, len(column), column.offset * dtype.itemsize
            )
        values = arrow_columns.as_rows([column])
        self._count_missing(values, [self.names[at]], first_row)
        return values[:, 0]


def _valid(batch: Any) -> Any:
    """Offsets and indices are trusted from here on."""
    batch.validate(full=True)
    return batch


class _Footer:
    """What pyarrow does not tell, by following the flatbuffers from the footer to a batch."""

    def __init__(self, file: memoryview) -> None:
        self._file = file

    def is_compressed(self) -> bool:
        with suppress(struct.error, OverflowError):
            return bool(self._field(self._batch(0), _BATCH_COMPRESSION))
        return True

    def rows_of(self, batch: int, batches: int) -> int | None:
        """None unless the number is credible, since it may be what is damaged."""
        with suppress(struct.error, OverflowError):
            rows = self._length(batch)
            others = [self._length(at) for at in (batch - 1, batch + 1) if 0 <= at < batches]
            return rows if 0 < rows <= max(_MOST_ROWS, *others, 0) else None
        return None

    def _length(self, batch: int) -> int:
        at = self._field(self._batch(batch), _BATCH_LENGTH)
        return at and self._number(at, "<q")

    def _batch(self, at: int) -> int:
        end = len(self._file) - 10
        footer = self._target(end - self._number(end))
        block = self._target(self._field(footer, _FOOTER_BATCHES)) + 4 + at * _BLOCK_BYTES
        message = self._target(self._number(block, "<q") + 8)
        return self._target(self._field(message, _MESSAGE_HEADER))

    def _number(self, at: int, form: str = "<i") -> int:
        return int(struct.unpack_from(form, self._file, at)[0])

    def _target(self, at: int) -> int:
        return at + self._number(at)

    def _field(self, table: int, place: int) -> int:
        """Where it lies; 0 if it is absent."""
        fields, at = table - self._number(table), 4 + 2 * place
        offset = self._number(fields + at, "<H") if at < self._number(fields, "<H") else 0
        return offset and table + offset

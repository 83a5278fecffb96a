"""JSON Lines: an object on each line.

Any line may bring a new field, so the whole file is parsed before its columns are known.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Catalog, Table
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.threads import decoding_threads, map_in_order
from streamsolve.sources.design.levels import Cells, Levels
from streamsolve.sources.files.inputs import Input, NoRows, Reading, folded
from streamsolve.sources.files.ledger import UNREADABLE, Line, line_warnings
from streamsolve.sources.files.progress import share_read
from streamsolve.sources.files.spool import Region, Spool
from streamsolve.sources.formats.arrow_columns import MissingCells
from streamsolve.sources.formats.columnar.json_parsing import (
    JsonParser,
    Parsed,
    check_count,
    loaded,
    rows_in,
)
from streamsolve.sources.formats.columnar.stretches import NOWHERE, Stretches
from streamsolve.sources.formats.text.lines import Encoding, whole_lines

_CHUNK_BYTES = 1 << 20
_HEAD_BYTES, _HEAD_LINES = 1 << 16, 20
_LEAST_SHARE = 0.1
"""A field that fewer rows have is a remark, which as a column would spoil all the other rows."""


def open_json_lines(file: Input, reading: Reading) -> Catalog:
    return Catalog(file.label, table=_JsonTable(file, reading))


class _JsonTable(Table):
    is_decoded = True

    def __init__(self, file: Input, reading: Reading) -> None:
        self._file, self._reading = file, reading
        with file.open() as stream:
            self._encoding = Encoding.of(stream.read(4096), reading.encoding)
        self._first = self._first_row()
        self._columns: dict[str, int] = {}
        self._sizes: list[int] = []
        self._positions: list[Array] = []
        """For each stretch: pairs of a column and its place in the spool."""
        self._counts, texts = Counter[int](), Counter[str]()
        self._complete: Counter[int] = Counter()
        """For each column: the rows before the first that lacks a number."""
        self._rows = self._commented_rows = 0
        self._unreadable: list[int] = []
        """The first such row."""
        self._ledger = Counter[Line]()
        self._labels: dict[str, tuple[Levels, dict[int, Region]]] = {}
        """For each category: its levels, and its codes in each stretch that has any."""
        for parsed in self._parsed(reading.categories):
            self._keep(parsed)
            texts += parsed.texts
        super().__init__(file.label, self._columns)
        self.lines = self._ledger
        for name, at in self._columns.items():
            if (count := self._counts[at]) < max(texts[name], 1):
                self.left_out[at] = "text" if texts[name] else "empty"
            elif count < _LEAST_SHARE * self._rows:
                self.left_out[at] = f"in only {count:,} of {self._rows:,} rows"
            if not count and not reading.several:
                self.unusable.add(at)

    def _first_row(self) -> object:
        """The fullest of the first few, since any may be garbled."""
        head = next(self._chunks(_HEAD_BYTES), b"")
        lines = rows_in(head)[:_HEAD_LINES]
        if not lines:
            raise NoRows(f"{self._file.label} is empty.")
        rows = [row for row in map(loaded, lines) if isinstance(row, dict | list)]
        if 2 * len(rows) < len(lines) or (len(lines) == 1 and _holds_rows(rows[0])):
            raise StreamsolveError(
                f"{self._file.label} does not hold one JSON object a line. If it is one document, "
                "save it as JSON Lines, as with to_json(orient='records', lines=True)."
            )
        return max(rows, key=len)

    def _chunks(self, size: int) -> Iterator[bytes]:
        with self._file.open() as stream:
            if self._file.first_byte:
                stream.seek(self._file.first_byte)
            for chunk in whole_lines(stream, self._encoding, size, self._file.label):
                self._reading.report(self._file.label, share_read(stream))
                yield chunk
            if self._file.path and not self._encoding.is_recoded:
                self.bytes_parsed = stream.tell()

    def _parsed(self, labels: list[str]) -> Iterator[Parsed]:
        parse = JsonParser(
            self._file.label, self._first, self._reading.decimal, {*map(folded, labels)}
        )
        threads = decoding_threads(4 * _CHUNK_BYTES)
        for pieces in map_in_order(parse, self._chunks(_CHUNK_BYTES), threads):
            yield from pieces

    def _keep(self, parsed: Parsed) -> None:
        spool, kept, bad = self.spool(), {}, parsed.unreadable
        self._unreadable = self._unreadable or [self._rows + row for row in bad[:1]]
        self._ledger += parsed.others
        self._ledger += {Line.ROW: parsed.rows - len(bad), Line.UNREADABLE: len(bad)}
        self._commented_rows += parsed.commented_rows
        if not parsed.rows:
            return
        for name, values in parsed.numbers.items():
            at = self._columns.setdefault(name, len(self._columns))
            if values is not None:
                kept[at], there = values, np.isfinite(values)
                self._counts[at] += int(np.count_nonzero(there))
                if bad:
                    values[bad], there[bad] = UNREADABLE, True
                if self._complete[at] == self._rows:
                    self._complete[at] += parsed.rows if there.all() else int(there.argmin())
        check_count(len(self._columns), self._file.label)
        positions = spool.size + 8 * parsed.rows * np.arange(len(kept))
        spool.append(np.array(list(kept.values())))
        self._positions.append(np.array([list(kept), positions], np.int64))
        for name, cells in parsed.labels.items():
            levels, codes = self._labels.setdefault(name, (Levels(name), {}))
            codes[len(self._sizes)] = spool.extend([levels.encode(cells)])
        self._sizes.append(parsed.rows)
        self._rows += parsed.rows

    def spool(self) -> Spool:
        return self._reading.spool()

    def row_groups(self) -> list[int]:
        return []

    def cells(self, column: int) -> Iterator[Cells]:
        name = self.names[column]
        if name not in self._labels:
            # It was named by its number, or for a report.
            for parsed in self._parsed([name]):
                yield parsed.labels.get(name, ([], np.full(parsed.rows, -1)))
            return
        levels, codes = self._labels[name]
        for stretch, rows in enumerate(self._sizes):
            values = np.full(rows, np.nan)
            if stretch in codes:
                codes[stretch].fill(values, 0)
            yield levels.decode(values)

    def load(self, groups: list[list[int]]) -> list[Stored]:
        places = np.full((len(self._sizes), len(self.names), 2), NOWHERE)
        for own, (columns, positions) in zip(places, self._positions, strict=True):
            own[columns, 0], own[columns, 1] = 0, positions
        missing = MissingCells(self._file.first_row)
        rows, reading = self._ledger[Line.ROW], self._reading
        for at in (at for group in groups for at in group if self._counts[at] < rows):
            missing.add(self.names[at], rows - self._counts[at], self._complete[at])
        first = self._file.first_row + sum(self._unreadable)
        reading.warnings += line_warnings(
            self.label, self._ledger, first, self._commented_rows, reading.consequence
        )
        reading.warnings += missing.warnings(self.label, reading.consequence)
        home = self.spool().since(0), np.dtype(float)
        return [Stretches(self.label, self._sizes, places[:, group], [home]) for group in groups]


def _holds_rows(document: dict[str, object] | list[object]) -> bool:
    """As a whole table on one line does."""
    values = document.values() if isinstance(document, dict) else document
    return all(isinstance(value, dict | list) for value in values)

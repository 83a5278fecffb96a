"""A text table's columns: which hold numbers, and reading those that were chosen."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from streamsolve._errors import StreamsolveError, listing
from streamsolve._text import decoded
from streamsolve.sources.arrays.catalog import Catalog, OtherColumns, Table
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.arrays.threads import decoding_threads, map_in_order
from streamsolve.sources.design.levels import Cells, Levels
from streamsolve.sources.design.missing import codes_of
from streamsolve.sources.files.inputs import Input, Reading, folded
from streamsolve.sources.files.ledger import Ledger, Line
from streamsolve.sources.files.losses import Damaged
from streamsolve.sources.files.progress import share_read
from streamsolve.sources.files.warnings import Grave
from streamsolve.sources.formats.arrow_columns import MissingCells
from streamsolve.sources.formats.text import labview, numbers
from streamsolve.sources.formats.text.doubts import Doubts
from streamsolve.sources.formats.text.layout import find_layout
from streamsolve.sources.formats.text.lines import Encoding, cells_of, chunks
from streamsolve.sources.formats.text.marks import MarkJudge
from streamsolve.sources.formats.text.numbers import Kind
from streamsolve.sources.formats.text.parsing import NewHeader, Parsed, Wanted
from streamsolve.sources.formats.text.rules import is_blank
from streamsolve.sources.formats.text.sections import in_sections, union_of

_HEAD_BYTES = 1 << 16
_HEAD_ROWS = 30
_MOST_HEAD_BYTES = 2_000_000
_PROBES, _PROBE_BYTES = 8, 1 << 13
_CHUNK_BYTES, _MOST_CHUNK_BYTES = 1 << 20, 1 << 22
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_DAY_NUMBER = re.compile(r" *([2-5][0-9]{4}([.,][0-9]+)?)? *")
_INDEX_NAME = re.compile(r"|Unnamed: [0-9]+(\.[0-9]+)?")
_MOST_FAILURE_WORDS = 3
_SETTINGS_BYTES = 1 << 14


def open_text(file: Input, reading: Reading) -> Catalog:
    return Catalog(file.label, table=TextTable(file, reading))


class TextTable(Table):
    is_decoded = True

    def __init__(
        self,
        file: Input,
        reading: Reading,
        typed: dict[int, list[str]] | None = None,
        has_sections: bool = False,
    ) -> None:
        """A workbook's sheet is `typed`: only the cells given, by column, were numbers as text.

        A file that `has_sections` is searched for all its headers.
        """
        self._file, self._reading, self._typed = file, reading, typed
        self._sample: list[tuple[str, ...]] = []
        with file.open() as stream:
            head = stream.read(_SETTINGS_BYTES)
        self._encoding = Encoding.of(head[:4096], reading.encoding if typed is None else None)
        self._has_settings = labview.END_OF_SETTINGS in head
        self._decimal = reading.decimal or (
            labview.decimal_mark(head) if self._has_settings else None
        )
        raw, self._is_all_seen = self._head()
        lines = [decoded(line) for line in raw]
        self._layout = layout = find_layout(lines, file.label, reading, typed is not None)
        self._keys: list[str] | None = None
        """Of the columns of all its headers, if it has several."""
        body, probes = lines[layout.top.total() :], self._probes()
        header, rows, probed = (
            layout.header or [""] * layout.width,
            self._rows(body),
            self._rows(probes),
        )
        has_sections |= bool(layout.header) and 2 * len(probed) < len(probes)
        if has_sections or any(map(layout.may_give_way_to, body + probes)):
            header, rows, probed = *self._all_sections(), []
        super().__init__(file.label, (name or at for at, name in enumerate(header)))
        reading.warnings += [f"{file.label}: {warning}" for warning in layout.warnings]
        if layout.header is None:
            self.hint = "It has no header, so its columns are numbered from 0, and -1 is the last."
            self.hint = " ".join([*layout.warnings, self.hint])
        elif layout.header_line and not _is_unicode(raw[lines.index(layout.header_line)]):
            self.hint = (
                "Its names were read as Windows-1252; if they look wrong, give --encoding "
                "(encoding= in Python)."
            )
            reading.warnings.append(f"{file.label} is not in UTF-8. {self.hint}")
        self._header = header
        rows += probed
        self.rows_sampled = len(rows)
        self.is_row_vector = layout.header is None and len(rows) == 1 and self._is_all_seen
        self._sample = list(zip(*rows, strict=True))
        if not rows:
            raise StreamsolveError(f"{file.label} has a header but no rows of numbers.")
        for at in range(len(header)):
            self._classify(at)
        self._leave_out_row_labels()
        if any(name.startswith("-") for name in reading.wanted):
            self._count_from_the_last_filled()

    def _all_sections(self) -> tuple[list[str], list[list[str]]]:
        """The names in all its headers, and some rows with a cell for each."""
        sections = in_sections(self._body(_CHUNK_BYTES, Counter()), self._layout, Counter())
        union = union_of(sections, self._layout, self._file.label)
        self._keys, self._is_all_seen = list(union.names), False
        self._partial = {at for at, key in enumerate(self._keys) if key in union.partial}
        return list(union.names.values()), union.sample

    def _count_from_the_last_filled(self) -> None:
        """A separator at the end of each row makes no column for -1 to name."""
        self.survey(set(range(self.numbered)) - self.padding)
        while self.numbered - 1 in self.padding:
            self.numbered -= 1

    def _chunks(
        self, size: int, separator: str | None = None, start: int = 0, ledger: Ledger | None = None
    ) -> Iterator[bytes]:
        with self._file.open() as stream:
            if start:
                stream.seek(start)
            ledger = Counter() if ledger is None else ledger
            found = chunks(stream, self._encoding, size, self._file.label, separator, ledger)
            for chunk in labview.without_settings(found, ledger) if self._has_settings else found:
                self._reading.report(self._file.label, share_read(stream))
                yield chunk
            if self._file.path and not (self._encoding.is_recoded or self._has_settings):
                self.bytes_parsed = stream.tell()

    def _head(self) -> tuple[list[bytes], bool]:
        """Enough lines to get past any preamble, and whether they are all that there is."""
        lines: list[bytes] = []
        size = rows = 0
        for chunk in self._chunks(_HEAD_BYTES):
            if not size and len(_CONTROLS.findall(chunk[:4096])) > 0.05 * len(chunk[:4096]) + 2:
                from streamsolve.sources.formats.table import FORMATS

                known = listing([found.name for found in FORMATS], 20)
                raise Damaged(
                    f"{self._file.label} is in no format that streamsolve reads: {known}."
                )
            enough = size > _HEAD_BYTES // 2 and rows >= _HEAD_ROWS
            if enough or (size > _MOST_HEAD_BYTES and len(lines) > 4):
                return lines, False
            new = chunk.splitlines()
            lines, size = lines + new, size + len(chunk)
            rows += sum(bool(re.match(rb"\s*[^#%\s].*?[0-9]|\s*[0-9]", line)) for line in new)
        return lines, True

    def _probes(self) -> list[str]:
        """Lines from all over the file, since a sensor may be silent or failing at the start."""
        as_stored = self._file.seekable and not (self._encoding.is_recoded or self._has_settings)
        if self._is_all_seen or not as_stored:
            return []
        found = []
        with self._file.open() as stream:
            size = stream.seek(0, os.SEEK_END)
            for probe in range(1, _PROBES + 1):
                stream.seek(max(0, size * probe // _PROBES - _PROBE_BYTES))
                found += stream.read(_PROBE_BYTES).splitlines()[1:-1]
        return [decoded(line) for line in found]

    def _rows(self, lines: list[str]) -> list[list[str]]:
        layout = self._layout
        found = (
            (Line.ROW, line.split(layout.separator), None)
            if layout.is_plain_row(line)
            else layout.sort(line, layout.width)
            for line in lines
        )
        return [cells[: layout.width] for kind, cells, _ in found if kind is Line.ROW]

    def _classify(self, at: int) -> None:
        cells, name, codes = (
            self._sample[at],
            self._header[at],
            codes_of(self._reading.missing, self.names[at]),
        )
        kinds = [Kind.MISSING if cell.strip() in codes else numbers.kind_of(cell) for cell in cells]
        count = kinds.count(Kind.NUMBER)
        texts = [cell.strip() for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.TEXT]
        # A few words among many different numbers are a logger's codes for failure.
        if count and (count >= len(texts) or count > 10 * len(set(texts))):
            if folded(name) == "date" and all(map(_DAY_NUMBER.fullmatch, cells)):
                self.left_out[at] = "dates as a spreadsheet's day numbers"
            return
        if texts:
            reason = (
                "dates or times" if numbers.is_date(texts[0]) else f"text such as {texts[0][:20]!r}"
            )
        else:
            reason = "empty" if self._is_all_seen else "empty where sampled"
            if not name and (self._layout.header or at == len(self.names) - 1):
                self.padding.add(at)
        self.left_out[at] = reason
        if self._is_all_seen and not count and not self._reading.several:
            self.unusable.add(at)

    def _leave_out_row_labels(self) -> None:
        """pandas writes a column with no name for each level of an index that has none."""
        is_first = True
        for at, name in enumerate(self._header[:-1] if self._layout.header else ()):
            # A level with a name looks like any column of whole numbers.
            is_whole = all(map(numbers.is_whole, self._sample[at]))
            if _INDEX_NAME.fullmatch(name) and (is_first or is_whole):
                self.left_out.setdefault(at, "row labels")
            elif at not in self.left_out:
                if not is_whole:
                    return
                is_first = False

    def survey(self, skipped: set[int]) -> None:
        """Looks all through the file for the numbers of a sensor that began late."""
        if self._keys is not None:
            if some := [
                self.names[at] for at in sorted(self._partial - {*skipped, *self.left_out})
            ]:
                raise StreamsolveError(
                    f"{self.label} has several headers, and only some have {listing(some)}. Choose "
                    "with --columns (columns= in Python); rows that lack one then count as corrupt."
                )
            return
        doubtful = [
            at
            for at, why in self.left_out.items()
            if why.startswith(("empty", "text"))
            and sum(numbers.kind_of(cell) is not Kind.NUMBER for cell in set(self._sample[at]))
            <= _MOST_FAILURE_WORDS
            if at not in skipped and not (at in self.padding and self._layout.header)
        ]
        if self._is_all_seen or not doubtful:
            return
        for chunk in self._chunks(_HEAD_BYTES, self._layout.separator):
            last = self._rows([decoded(line) for line in chunk[-_PROBE_BYTES:].splitlines()[-1:]])
            found = [at for at in doubtful if last and numbers.kind_of(last[0][at]) is Kind.NUMBER]
            if rows := found and self._rows([decoded(line) for line in chunk.splitlines()]):
                for at in found:
                    cells = (row[at] for row in rows)
                    self._sample[at] += tuple(c for c in cells if numbers.kind_of(c) is Kind.NUMBER)
                    del self.left_out[at]
                    self.padding.discard(at)
                    self._classify(at)
            doubtful = [at for at in doubtful if at in self.left_out]
            if not doubtful:
                return

    def row_groups(self) -> list[int]:
        return []

    def load(self, groups: list[list[int]]) -> list[Stored]:
        return self.load_coded(groups, {})

    def load_coded(self, groups: list[list[int]], coded: dict[int, Levels]) -> list[Stored]:
        columns = [at for group in groups for at in group]
        names = [self.names[at] for at in columns]
        groups = [*groups, *([at] for at in coded)]
        spools = [self._reading.spool(lane) for lane in range(1, len(groups) + 1)]
        starts = [spool.size for spool in spools]
        edges = list(itertools.accumulate(map(len, groups)))[:-1]
        missing, doubts, rows = MissingCells(self._file.first_row), Doubts(), 0
        self.lines = Counter()
        for parsed in self._parsed(columns, list(coded), self.lines):
            missing.count(parsed.values, names, rows)
            doubts.merge(parsed.doubts, self._file.first_row + rows)
            rows += len(parsed.values)
            codes = [
                own.encode(cells) for own, cells in zip(coded.values(), parsed.labels, strict=True)
            ]
            values = np.column_stack([parsed.values, *codes]) if codes else parsed.values
            for spool, part in zip(spools, np.hsplit(values, edges), strict=True):
                spool.append(np.ascontiguousarray(part))
        doubts.check(self.label, self.lines[Line.ROW])
        empty = [name for name in names if missing.in_column(name) == self.lines[Line.ROW]]
        if empty and not self._reading.several:
            raise StreamsolveError(
                f"{self.label} has no number under {listing(empty)}. Choose other columns, or name "
                "a column of labels with --categories (categories= in Python)."
            )
        for found in (doubts, missing):
            self._reading.warnings += found.warnings(self.label, self._reading.consequence)
        return [
            RawArray(self.label, spool.since(start), (rows, len(group)), np.dtype(float))
            for spool, start, group in zip(spools, starts, groups, strict=True)
        ]

    def cells(self, column: int) -> Iterator[Cells]:
        # Beside a column of numbers, the quick parser can tell the lines that are no rows.
        beside = [at for at in range(len(self.names)) if at not in {column, *self.left_out}]
        for parsed in self._parsed(beside[:1], [column], Counter(), marks=["."] * len(beside[:1])):
            yield parsed.labels[0]

    def _parsed(
        self,
        columns: list[int],
        labelled: list[int],
        ledger: Ledger,
        marks: list[str | None] | None = None,
    ) -> Iterator[Parsed]:
        """All its rows. Every line goes into the `ledger`."""
        filled = sorted(set(range(len(self.names))) - set(self.left_out))
        reading = replace(self._reading, decimal=self._decimal)
        judge = MarkJudge(self.label, self.names, self._layout.separator, reading)
        if marks is None and self._typed is None:
            measured = [at for at in filled if at not in labelled]
            marks = judge.from_sample(self._sample, columns, measured)
        elif marks is None:
            marks = judge.from_text_cells(self._typed or {}, columns)
        choice = Wanted(columns, marks, labelled, filled, judge)
        size = min(max(_CHUNK_BYTES, 4096 * len(self.names)), _MOST_CHUNK_BYTES)
        body, threads = self._body(size, ledger), decoding_threads(4 * size)
        if self._keys is None:
            parts = map_in_order(choice.parser(self._layout), body, threads)
        else:
            sections = (found for found in in_sections(body, self._layout, ledger) if found[1])
            parts = map_in_order(partial(choice.in_section, self._keys), sections, threads)
        try:
            for parsed in itertools.chain.from_iterable(parts):
                ledger.update(parsed.lines)
                yield parsed
        except NewHeader:
            raise OtherColumns(TextTable(self._file, self._reading, self._typed, True)) from None
        if self._keys is not None:
            # Rows that are added would have to go by the last header.
            self.bytes_parsed = 0

    def _body(self, size: int, ledger: Ledger) -> Iterator[bytes]:
        """From the first row to the last. The lines that it keeps back go into the `ledger`."""
        start, held, is_intact = self._file.first_byte, b"", True
        to_skip = 0 if start else self._layout.top.total()
        ledger.update(() if start else self._layout.top)
        for chunk in self._chunks(size, self._layout.separator, start, ledger):
            if is_intact and b"\0" in chunk:
                is_intact = False
                self._reading.warnings.append(
                    Grave(
                        f"{self._file.label} holds NUL bytes, as a power cut leaves them. "
                        "Rows may be lost."
                    )
                )
            if to_skip:
                lines = chunk.splitlines(keepends=True)
                chunk, to_skip = b"".join(lines[to_skip:]), max(0, to_skip - len(lines))
            if len(chunk) < _PROBE_BYTES and len(held) < 2 * size:
                held += chunk
                continue
            if held:
                yield held
            held = chunk
        if last := self._without_footer(held, ledger):
            yield last

    def _without_footer(self, chunk: bytes, ledger: Ledger) -> bytes:
        lines, separator = chunk.splitlines(keepends=True), self._layout.separator
        while lines:
            line = decoded(lines[-1]).strip("\r\n")
            if not is_blank(line, separator) and line.strip() != "```":
                if not self._is_total(cells_of(line, separator)):
                    break
                # Below further rows, it would be read as one.
                self.bytes_parsed = 0
                self._reading.warnings.append(
                    f"{self.label}: the closing line {line[:40]!r} was left out."
                )
            ledger[Line.BLANK if is_blank(line, separator) else Line.CLOSING] += 1
            lines.pop()
        return b"".join(lines)

    def _is_total(self, cells: list[str]) -> bool:
        """It would pass for a row, and one of great leverage. A label that rows share is none."""
        return any(
            _TOTAL.fullmatch(cell.strip()) and seen.count(cell) <= 1
            for cell, seen in zip(cells, self._sample, strict=False)
        )


def _is_unicode(line: bytes) -> bool:
    return line.decode(errors="replace") == decoded(line)

"""One chunk of a text table as numbers. pyarrow parses it; what it refuses is mended first."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._text import decoded
from streamsolve.sources.design.levels import Cells
from streamsolve.sources.files.ledger import UNREADABLE, Ledger, Line, count_lines, is_unreadable
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.text import numbers
from streamsolve.sources.formats.text.doubts import Doubts
from streamsolve.sources.formats.text.lines import SPACES, single_spaced
from streamsolve.sources.formats.text.marks import MarkJudge, usual_mark
from streamsolve.sources.formats.text.rules import Layout
from streamsolve.sources.formats.text.sections import keys_of

_PIECE_BYTES = 1 << 16
_UNIT_SEPARATOR = "\x1f"
_MISSING = sorted({form(word) for word in numbers.MISSING for form in (str, str.upper, str.title)})
_PLAIN = r"^-?([0-9]+[MARK]?[0-9]*|[MARK][0-9]+)([eE][-+]?[0-9]+)?$"
_COMMENT = re.compile(rb"(?:^|[\r\n]) *(?:[#%] |//)")


class NewHeader(StreamsolveError):
    """A line may be a header with other names."""


@dataclass
class Parsed:
    values: Array
    labels: list[Cells]
    lines: Ledger
    doubts: Doubts = field(default_factory=Doubts)


class Parser:
    """Holds nothing of a chunk, so threads may share it."""

    def __init__(
        self,
        layout: Layout,
        columns: list[int],
        marks: list[str | None],
        last_filled: int,
        settle: Callable[[int, list[str]], str],
        labelled: list[int],
        is_one_section: bool,
    ) -> None:
        """`marks` has each column's decimal mark. Where none is known, `settle` is asked.

        A row may stop after the cell `last_filled`. Unless the chunks are known to be of one
        section, a header in them raises `NewHeader`.
        """
        self._layout, self._columns, self._marks = layout, columns, marks
        self._fewest, self._settle = max([last_filled, *columns, *labelled]) + 1, settle
        self._labelled, self._is_one_section = labelled, is_one_section
        self._arrow, self._csv = (arrow_columns.arrow(name, "Reading CSV") for name in ("", "csv"))
        self._names = [str(at) for at in range(layout.width)]
        self._chosen = [str(at) for at in columns]
        usual = usual_mark(layout.separator)
        self._one_mark = {mark or usual for mark in marks} or {usual}
        self._as_numbers = self._conversion("float64", min(self._one_mark))
        self._as_text = self._conversion("string", ".")

    def _conversion(self, kind: str, mark: str) -> Any:
        labels = {str(at): self._arrow.string() for at in self._labelled}
        return self._csv.ConvertOptions(
            column_types=dict.fromkeys(self._chosen, self._arrow.type_for_alias(kind)) | labels,
            include_columns=[*self._chosen, *labels],
            null_values=[*_MISSING, "NaN", "#N/A"],
            decimal_point=mark,
        )

    def __call__(self, chunk: bytes) -> list[Parsed]:
        if len(self._one_mark) > 1 or not self._columns:
            return [self._parse_mended(chunk)]
        if (rows := self._parse_clean(chunk)) is not None:
            return [rows]
        # Mending is slow, so it is kept to the neighbourhood of the fault.
        size = max(_PIECE_BYTES, 2048 * self._layout.width)
        parts, start = [], 0
        while start < len(chunk):
            stop = chunk.find(b"\n", start + size) + 1 or len(chunk)
            piece, start = chunk[start:stop], stop
            rows = self._parse_clean(piece) if len(piece) < len(chunk) else None
            parts.append(self._parse_mended(piece) if rows is None else rows)
        return parts

    def _read(self, data: bytes, conversion: Any, **options: Any) -> Any:
        return self._csv.read_csv(
            self._arrow.py_buffer(data),
            self._csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=self._names
            ),
            self._csv.ParseOptions(**options),
            conversion,
            # Arrow's own allocator keeps tens of megabytes a thread.
            memory_pool=self._arrow.system_memory_pool(),
        )

    def _parse_clean(self, chunk: bytes) -> Parsed | None:
        """None if any line needs a closer look."""
        separator = self._layout.separator
        if (
            self._layout.has_comments
            and 0 not in self._columns
            and any(sign in chunk for sign in (b"#", b"%", b"/"))
            and _has_comment(chunk)
        ):
            return None
        lines = count_lines(chunk)
        if separator == SPACES:
            chunk = single_spaced(chunk)
        try:
            table = self._read(chunk, self._as_numbers, delimiter=separator)
        except self._arrow.ArrowInvalid:
            return None
        # A stray quote may have run two lines together.
        if b'"' in chunk and table.num_rows != lines:
            return None
        rows = arrow_columns.as_rows(table.columns[: len(self._columns)])
        may_be_blank = table.column(0).null_count and np.isnan(rows).all(axis=1).any()
        if may_be_blank or self._repeats_header(chunk):
            return None
        ledger = Counter({Line.ROW: len(rows), Line.BLANK: lines - len(rows)})
        return Parsed(rows, self._labels(table), ledger)

    def _labels(self, table: Any) -> list[Cells]:
        found: list[Cells] = []
        for at in self._labelled:
            labels, places = arrow_columns.cells_of(table[str(at)])
            # pyarrow takes quotes that follow a space for text.
            bare = map(_unquoted if '"' in "".join(labels) else str.strip, labels)
            found.append((list(bare), places))
        return found

    def _repeats_header(self, chunk: bytes) -> bool:
        """Files that were joined end to end. Only names that are numbers get this far."""
        header = self._layout.header or []
        as_numbers = header and all(numbers.is_whole(header[at]) for at in self._columns)
        return bool(as_numbers) and (self._layout.header_line or "").encode() in chunk.splitlines()

    def _parse_mended(self, chunk: bytes) -> Parsed:
        layout, rows, unreadable = self._layout, list[str](), []
        ledger, doubts = Counter[Line](), Doubts()
        for line in map(decoded, chunk.replace(_UNIT_SEPARATOR.encode(), b"?").splitlines()):
            if layout.is_plain_row(line):
                rows.append(line.replace(layout.separator, _UNIT_SEPARATOR))
                continue
            if not self._is_one_section and layout.may_give_way_to(line):
                raise NewHeader
            kind, cells, doubt = layout.sort(line, self._fewest)
            if doubt is not None:
                doubts.note(doubt, len(rows), line, len(cells), layout.width)
            if kind is Line.UNREADABLE:
                unreadable.append(len(rows))
                rows.append(_UNIT_SEPARATOR * (layout.width - 1))
            elif kind is Line.ROW:
                padded = cells[: layout.width] + [""] * (layout.width - len(cells))
                rows.append(_UNIT_SEPARATOR.join(padded))
            else:
                ledger[kind] += 1
        ledger += {Line.ROW: len(rows) - len(unreadable), Line.UNREADABLE: len(unreadable)}
        out = np.empty((len(self._columns), len(rows)))
        if not rows:
            return Parsed(out.T, [([], np.empty(0, int))] * len(self._labelled), ledger, doubts)
        # The space keeps an empty cell of a one-column table from being an empty line.
        text = "".join(f"{row} \n" for row in rows).encode(errors="replace")
        table = self._read(text, self._as_text, delimiter=_UNIT_SEPARATOR, quote_char=False)
        for at, column in enumerate(table.columns[: len(out)]):
            self._convert(column.combine_chunks(), at, out[at])
        out[:, unreadable] = UNREADABLE
        return Parsed(np.ascontiguousarray(out.T), self._labels(table), ledger, doubts)

    def _convert(self, column: Any, at: int, target: Array) -> None:
        import pyarrow.compute as pc

        cells = pc.ascii_trim_whitespace(column)
        if (mark := self._marks[at]) is None:
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
            mark = self._settle(at, marked.to_pylist())
        if mark == ".":
            try:
                arrow_columns.fill_column(target, cells.cast("float64"))
                return
            except self._arrow.ArrowInvalid:
                pass
        plain = pc.match_substring_regex(cells, _PLAIN.replace("MARK", mark))
        values = np.empty(pc.sum(plain).as_py())
        arrow_columns.fill_column(
            values, pc.replace_substring(cells.filter(plain), ",", ".").cast("float64")
        )
        is_plain = arrow_columns.as_rows([plain])[:, 0] == 1
        target[is_plain] = values
        others = cells.filter(pc.invert(plain)).to_pylist()
        target[~is_plain] = [numbers.value_of(cell, mark) for cell in others]


@dataclass(frozen=True)
class Wanted:
    """The columns to read, by their places in the table."""

    numbers: list[int]
    marks: list[str | None]
    labelled: list[int]
    filled: list[int]
    """All that hold numbers. A row that stops before the last of them is cut short."""
    judge: MarkJudge

    def parser(self, layout: Layout, places: dict[int, int] | None = None) -> Parser:
        """For one section of several, `places` has those of the columns that it holds."""
        own = {at: at for at in range(layout.width)} if places is None else places
        marks = {at: mark for at, mark in zip(self.numbers, self.marks, strict=True) if at in own}
        return Parser(
            layout,
            [own[at] for at in marks],
            list(marks.values()),
            max((own[at] for at in self.filled if at in own), default=0),
            lambda at, cells: self.judge.from_cells(list(marks)[at], cells),
            [own[at] for at in self.labelled if at in own],
            is_one_section=places is not None,
        )

    def in_section(self, keys: list[str], section: tuple[Layout, bytes]) -> list[Parsed]:
        """`keys` are those of the table's columns. One that the section lacks is missing."""
        layout, chunk = section
        own = {key: at for at, key in enumerate(keys_of(layout))}
        places = {at: own[key] for at, key in enumerate(keys) if key in own}
        return [self._widened(part, places) for part in self.parser(layout, places)(chunk)]

    def _widened(self, part: Parsed, places: dict[int, int]) -> Parsed:
        values = np.full((len(part.values), len(self.numbers)), np.nan)
        values[:, [at in places for at in self.numbers]] = part.values
        values[is_unreadable(part.values).any(axis=1)] = UNREADABLE
        found, none = iter(part.labels), np.full(len(values), -1)
        labels = [next(found) if at in places else ([], none) for at in self.labelled]
        return replace(part, values=values, labels=labels)


def _unquoted(cell: str) -> str:
    text = cell.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text


def _has_comment(chunk: bytes) -> bool:
    return any(sign in chunk for sign in (b"# ", b"% ", b"//")) and bool(_COMMENT.search(chunk))

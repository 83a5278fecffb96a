"""One chunk of a text table as numbers. pyarrow parses it; what it refuses is mended first."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.sources.design.levels import Levels
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.text import numbers
from streamsolve.sources.formats.text.layout import Layout, is_blank, is_comment
from streamsolve.sources.formats.text.lines import SPACES, cells_of, decoded, single_spaced
from streamsolve.sources.formats.text.marks import usual_mark

_PIECE_BYTES = 1 << 16
_UNIT_SEPARATOR = "\x1f"
_MISSING = sorted({form(word) for word in numbers.MISSING for form in (str, str.upper, str.title)})
_PLAIN = r"^-?([0-9]+[MARK]?[0-9]*|[MARK][0-9]+)([eE][-+]?[0-9]+)?$"
_COMMENT = re.compile(rb"(?:^|[\r\n]) *(?:[#%] |//)")


class Parser:
    """Holds nothing of a chunk, so threads may share it."""

    def __init__(
        self,
        layout: Layout,
        columns: list[int],
        marks: list[str | None],
        last_filled: int,
        settle: Callable[[int, list[str]], str],
        coded: dict[int, Levels],
    ) -> None:
        """`marks` has each column's decimal mark. Where none is known, `settle` is asked.

        A row may stop after the cell `last_filled`. The codes of the `coded` columns come last.
        """
        self._layout, self._columns, self._marks = layout, columns, marks
        self._last_filled, self._settle = max([last_filled, *columns, *coded]), settle
        self._coded = coded
        self._arrow, self._csv = (arrow_columns.arrow(name, "Reading CSV") for name in ("", "csv"))
        self._names = [str(at) for at in range(layout.width)]
        self._chosen = [str(at) for at in columns]
        usual = usual_mark(layout.separator)
        self._one_mark = {mark or usual for mark in marks} or {usual}
        self._as_numbers = self._conversion("float64", min(self._one_mark))
        self._as_text = self._conversion("string", ".")

    def _conversion(self, kind: str, mark: str) -> Any:
        labels = {str(at): self._arrow.string() for at in self._coded}
        return self._csv.ConvertOptions(
            column_types=dict.fromkeys(self._chosen, self._arrow.type_for_alias(kind)) | labels,
            include_columns=[*self._chosen, *labels],
            null_values=[*_MISSING, "NaN", "#N/A"],
            decimal_point=mark,
        )

    def __call__(self, chunk: bytes) -> Array:
        if len(self._one_mark) > 1 or not self._columns:
            return self._parse_mended(chunk)
        if (rows := self._parse_clean(chunk)) is not None:
            return rows
        # Mending is slow, so it is kept to the neighbourhood of the fault.
        size = max(_PIECE_BYTES, 2048 * self._layout.width)
        parts, start = [], 0
        while start < len(chunk):
            stop = chunk.find(b"\n", start + size) + 1 or len(chunk)
            piece, start = chunk[start:stop], stop
            rows = self._parse_clean(piece) if len(piece) < len(chunk) else None
            parts.append(self._parse_mended(piece) if rows is None else rows)
        return np.concatenate(parts)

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

    def _parse_clean(self, chunk: bytes) -> Array | None:
        """None if any line needs a closer look."""
        separator = self._layout.separator
        if (
            self._columns[0] != 0
            and any(sign in chunk for sign in (b"#", b"%", b"/"))
            and _has_comment(chunk)
        ):
            return None
        if separator == SPACES:
            chunk = single_spaced(chunk)
        try:
            table = self._read(chunk, self._as_numbers, delimiter=separator)
        except self._arrow.ArrowInvalid:
            return None
        # A stray quote may have run two lines together.
        if b'"' in chunk and table.num_rows != (chunk.count(b"\n") or chunk.count(b"\r")):
            return None
        rows = arrow_columns.as_rows(table.columns[: len(self._columns)])
        may_be_blank = table.column(0).null_count and np.isnan(rows).all(axis=1).any()
        return (
            None if may_be_blank or self._repeats_header(chunk) else self._with_codes(rows, table)
        )

    def _with_codes(self, rows: Array, table: Any) -> Array:
        codes = []
        for at, levels in self._coded.items():
            labels, places = arrow_columns.cells_of(table[str(at)])
            # pyarrow takes quotes that follow a space for text.
            bare = map(_unquoted if '"' in "".join(labels) else str.strip, labels)
            codes.append(levels.encode((list(bare), places)))
        return np.column_stack([rows, *codes]) if codes else rows

    def _repeats_header(self, chunk: bytes) -> bool:
        """Files that were joined end to end. Only names that are numbers get this far."""
        header = self._layout.header or []
        as_numbers = header and all(numbers.is_whole(header[at]) for at in self._columns)
        return bool(as_numbers) and (self._layout.header_line or "").encode() in chunk.splitlines()

    def _parse_mended(self, chunk: bytes) -> Array:
        lines = [self._mended(decoded(line)) for line in chunk.splitlines()]
        # The space keeps an empty cell of a one-column table from being an empty line.
        text = "".join(f"{line} \n" for line in lines if line is not None)
        if not text:
            return np.empty((0, len(self._columns) + len(self._coded)))
        options = {"delimiter": _UNIT_SEPARATOR, "quote_char": False}
        table = self._read(text.encode(errors="replace"), self._as_text, **options)
        out = np.empty((len(self._columns), table.num_rows))
        for at, column in enumerate(table.columns[: len(out)]):
            self._convert(column.combine_chunks(), at, out[at])
        return self._with_codes(np.ascontiguousarray(out.T), table)

    def _mended(self, line: str) -> str | None:
        """With the right number of cells, all empty if it is garbled. None if it is no row."""
        layout = self._layout
        separator, width = layout.separator, layout.width
        if is_blank(line, separator) or line.lstrip("\ufeff") == layout.header_line:
            return None
        line = line.replace(_UNIT_SEPARATOR, "?")
        if separator != SPACES and '"' not in line and line.count(separator) == width - 1:
            return (
                None if is_comment(line, width, width) else line.replace(separator, _UNIT_SEPARATOR)
            )
        cells = cells_of(line, separator)
        if is_comment(line, len(cells), width):
            return None
        extra = [cell for cell in cells[width + layout.notes :] if cell.strip()]
        # Between spaces an empty cell cannot be seen, so a short row may be shifted.
        fewest = width if separator == SPACES else self._last_filled + 1
        if len(cells) < fewest or (extra and not extra[0].startswith("#")):
            cells = []
        return _UNIT_SEPARATOR.join(cells[:width] + [""] * (width - len(cells)))

    def _convert(self, column: Any, at: int, target: Array) -> None:
        import pyarrow.compute as pc

        cells = pc.ascii_trim_whitespace(column)
        if (mark := self._marks[at]) is None:
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
            mark = self._settle(self._columns[at], marked.to_pylist())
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


def _unquoted(cell: str) -> str:
    text = cell.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text


def _has_comment(chunk: bytes) -> bool:
    return any(sign in chunk for sign in (b"# ", b"% ", b"//")) and bool(_COMMENT.search(chunk))

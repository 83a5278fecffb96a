"""A few rows of text in memory, as a device sends them. It needs no pyarrow.

Cells, numbers and separators are told as in a file. A batch has no titles or footers, and is too
short to vote on its layout, so only its first line can be a header.
"""

import io
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._text import decoded
from streamsolve.sources.files.inputs import folded
from streamsolve.sources.formats.text.lines import SPACES, Encoding, cells_of, chunks
from streamsolve.sources.formats.text.numbers import (
    Kind,
    evidence,
    kind_of,
    readings,
    trimmed,
    value_of,
)
from streamsolve.sources.formats.text.rules import is_blank
from streamsolve.sources.formats.text.separators import SEPARATORS, find_separator, hinted_separator

_LABEL = "the batch"
_JUDGED_LINES = 10


@dataclass(frozen=True)
class TextBatch:
    header: list[str] | None
    rows: list[list[str]]
    """Each row's cells as written. Their number is not checked."""
    lines: list[int]
    """Each row's line, from 1."""
    separator: str
    decimal: str | None = None

    def text(self, column: int) -> list[str]:
        """Empty where a row is too short."""
        return [trimmed(row[column]) if column < len(row) else "" for row in self.rows]

    def numbers(self, columns: Sequence[int]) -> Array:
        """(rows, columns), with NaN for a cell that is missing, garbled or not there."""
        cells = [row[at] if at < len(row) else "" for row in self.rows for at in columns]
        shape = len(self.rows), len(columns)
        if self.decimal != "," and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array(list(map(float, cells))).reshape(shape)
        mark = self.decimal or self._mark(cells)
        return np.array([value_of(cell, mark) for cell in cells]).reshape(shape)

    def _mark(self, cells: list[str]) -> str:
        mark, _ = evidence(cells)
        doubtful = next((c for c in cells if "," in c and len(set(readings(c)) - {None}) > 1), None)
        if mark or doubtful is None:
            return mark or "."
        if self.separator == ";":
            return ","
        with_point, with_comma = readings(doubtful)
        raise StreamsolveError(
            f"In {_LABEL}, {doubtful.strip()!r} may mean {with_point:g} or {with_comma:g}. "
            "Write it with a decimal point, and with no mark for thousands."
        )


def read_batch(
    data: bytes,
    wanted: Collection[str] = (),
    decimal: str | None = None,
    values: Collection[str] = (),
) -> TextBatch:
    """Blank lines and comments are no rows.

    The first line is the header if it holds one of the `wanted` names, or nothing but words.
    `values` are words, in lower case, that the caller will read as values.
    """
    encoding = Encoding.of(data[:4096], None)
    whole = b"".join(chunks(io.BytesIO(data), encoding, len(data) + 1, _LABEL))
    lines = [decoded(line) for line in whole.splitlines()]
    hint = hinted_separator(lines[0]) if lines else None
    filled = {
        at: line
        for at, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("# ") and not (hint and at == 1)
    }
    separator = hint or _separator(list(filled.values())[:_JUDGED_LINES], decimal)
    # Bare separators are a reading of which every part is missing.
    numbers = [at for at, line in filled.items() if not is_blank(line, SPACES) or "\t" in line]
    rows = [cells_of(filled[at], separator) for at in numbers]
    if rows and _is_header(rows[0], wanted, values):
        names = [trimmed(name) for name in rows[0]]
        return TextBatch(names, rows[1:], numbers[1:], separator, decimal)
    return TextBatch(None, rows, numbers, separator, decimal)


def _separator(lines: list[str], decimal: str | None) -> str:
    present = [mark for mark in SEPARATORS if lines and mark in lines[0]]
    if len(present) < 2:
        return present[0] if present else SPACES
    found = find_separator(lines, _LABEL, decimal or ".")
    return found if found in present else present[0]


def _is_header(cells: list[str], wanted: Collection[str], values: Collection[str]) -> bool:
    words = [trimmed(cell) for cell in cells if kind_of(cell) is Kind.TEXT]
    if words and {folded(name) for name in wanted} & set(map(folded, words)):
        return True
    words = [word for word in words if word.lower() not in values]
    return bool(words) and len(words) == sum(bool(trimmed(cell)) for cell in cells)

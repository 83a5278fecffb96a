"""From a log's lines to rows. A line that cannot be read is a row of missing values."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from streamsolve._errors import listing
from streamsolve.live.fields import as_number, values_of
from streamsolve.sources.arrays.contract import distinct_names
from streamsolve.sources.files.inputs import folded
from streamsolve.sources.files.ledger import Line
from streamsolve.sources.formats.text.numbers import evidence, value_of
from streamsolve.sources.formats.text.rules import Layout
from streamsolve.sources.formats.text.sections import headed_by

Rows: TypeAlias = Iterator[list[float] | None]
"""One for each line: None if it is no row. They end early at a line that must wait."""

_ENTRY = re.compile(r"\[([0-9]+)\]$")


@dataclass
class Section:
    """A header that the logger wrote later, with other names or in another order."""

    header: list[str]
    width: int
    numeric: list[int]


@dataclass
class LogPlace:
    """What a checkpoint keeps of a log."""

    head: int
    """The bytes from which the layout was found."""
    names: list[str]
    """Of the columns, and then of b."""
    offset: int = 0
    lines: int = 0
    section: Section | None = None
    warnings: list[str] = field(default_factory=list)


class TextLines:
    def __init__(
        self, place: LogPlace, first: Layout, head: list[str], decimal: str | None
    ) -> None:
        self._place, self._first = place, first
        lines = (first.sort(text, first.width) for text in head[first.top.total() :])
        proven = evidence(cell for kind, cells, _ in lines if kind is Line.ROW for cell in cells)[0]
        self._decimal = decimal or proven or ("." if first.separator == "," else None)
        self._enter(place.section)

    def rows(self, texts: list[str]) -> Rows:
        top = self._first.top.total()
        for at, text in enumerate(texts):
            layout = self._layout
            if self._place.lines < top:
                yield None
            elif layout.is_plain_row(text):
                yield self._row(text.split(layout.separator))
            # A header is told from a message by the line after it.
            elif new := headed_by(texts[at : at + 2], 0, layout, self._first):
                if at + 1 == len(texts):
                    return
                self._enter(Section(new.header or [], new.width, new.numeric))
                self._warn_of_lack()
                yield None
            else:
                kind, cells, _ = layout.sort(text, layout.width)
                is_row = kind in (Line.ROW, Line.UNREADABLE)
                yield self._row(cells if kind is Line.ROW else []) if is_row else None

    def _row(self, cells: list[str]) -> list[float]:
        return [
            _number(cells[at], self._decimal) if 0 <= at < len(cells) else math.nan
            for at in self._columns
        ]

    def _enter(self, section: Section | None) -> None:
        """Go by this header from now on, or by the first."""
        layout = self._first
        if section is not None:
            layout = replace(layout, **vars(section), header_line=None, notes=0)
        header = layout.header or [""] * layout.width
        names = distinct_names(name or at for at, name in enumerate(header))
        places = {folded(name): at for at, name in enumerate(names)}
        places |= {name: at for at, name in enumerate(names)}
        self._layout, self._place.section = layout, section
        self._columns = [places.get(it, places.get(folded(it), -1)) for it in self._place.names]

    def _warn_of_lack(self) -> None:
        place, opening = self._place, "The header in line"
        if lacking := [it for it, at in zip(place.names, self._columns, strict=True) if at < 0]:
            place.warnings = [it for it in place.warnings if not it.startswith(opening)]
            place.warnings.append(
                f"{opening} {place.lines + 1:,} lacks {listing(lacking)}, so the rows below it "
                "are missing readings."
            )


class JsonLines:
    def __init__(self, place: LogPlace, decimal: str | None) -> None:
        self._paths = {name: _ENTRY.sub(r".\1", name) for name in place.names}
        self._decimal = decimal or "."

    def rows(self, texts: list[str]) -> Rows:
        for text in (text.strip(" \t\x1e,") for text in texts):
            is_row = text not in ("", "[", "]") and not text.startswith(("#", "//"))
            yield self._row(_fields(text)) if is_row else None

    def _row(self, fields: dict[str, Any]) -> list[float]:
        row = []
        for name, path in self._paths.items():
            value = fields[name] if name in fields else values_of([fields], path)[0]
            number = _number(value, self._decimal) if isinstance(value, str) else as_number(value)
            row.append(number if isinstance(number, float) else math.nan)
        return row


def _fields(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    if isinstance(document, list):
        return {str(at): value for at, value in enumerate(document)}
    return document if isinstance(document, dict) else {}


def _number(cell: str, decimal: str | None) -> float:
    if decimal != "," and "_" not in cell:
        with suppress(ValueError):
            return float(cell)
    # With nothing else to go by, the mark in 1,234 is decimal: loggers do not group digits.
    return value_of(cell, decimal or ("," if "," in cell else "."))

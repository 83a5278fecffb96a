"""What a line below the header is: a row, a comment, a header again, or nothing."""

import re
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

from streamsolve.sources.files.inputs import folded
from streamsolve.sources.files.ledger import Ledger, Line
from streamsolve.sources.formats.text.lines import SPACES, cells_of
from streamsolve.sources.formats.text.numbers import Kind, kind_of, trimmed

COMMENT_SIGN = re.compile(r"\s*(#+|%+|//)\s*")
_JOINING_WORDS = {"of", "the", "and", "for", "with", "is", "are", "was", "were"}
_JOINING_WORDS |= {"vs", "vs.", "versus", "against", "along"}


class Doubt(Enum):
    """Of a line that might have been taken another way. Each gives a warning."""

    RAGGED = auto()
    COMMENTED_ROW = auto()
    SIGNED_LABEL = auto()
    WORDS = auto()


def is_blank(line: str, separator: str) -> bool:
    """Two bare quotes are how a table of one column writes a missing value."""
    return line != '""' and not line.strip(f'{separator} \t"\xa0\ufeff\x1a\0')


def begins_like_a_comment(line: str) -> bool:
    """A row may begin with #N/A, or with a label such as #12."""
    return line.lstrip().startswith(("# ", "% ", "//"))


def is_prose(cells: list[str]) -> bool:
    """A sentence, or an entry of a numbered list. Names that are numbers come in runs."""
    numbers = sum(kind_of(cell) is Kind.NUMBER for cell in cells)
    words = " ".join(cells).lower().split()
    return 0 < 2 * numbers < len(cells) or not _JOINING_WORDS.isdisjoint(words)


@dataclass
class Layout:
    separator: str
    width: int
    """The number of cells in a row."""
    header: list[str] | None = None
    header_line: str | None = None
    notes: int = 0
    """How many more cells the header names, which most rows omit."""
    top: Ledger = field(default_factory=Counter)
    """The lines before the first row."""
    units: list[str] = field(default_factory=list)
    """The lines between the header and the first row."""
    numeric: list[int] = field(default_factory=list)
    """The columns that hold numbers."""
    has_comments: bool = True
    has_row_names: bool = False
    begins_with_label: bool = False
    """The first column holds text that is no date."""
    warnings: list[str] = field(default_factory=list)

    def sort(self, line: str, fewest: int) -> tuple[Line, list[str], Doubt | None]:
        """What it is, and its cells. A row may stop after `fewest` of them."""
        if is_blank(line, self.separator):
            return Line.BLANK, [], None
        cells, doubt = cells_of(line, self.separator), None
        if (names := self.names_in(line)) is not None:
            if self.is_named(names) or line.lstrip("\ufeff") == self.header_line:
                return Line.HEADER, cells, None
            if line in self.units:
                return Line.UNITS, cells, None
            doubt = Doubt.WORDS if self._may_be_names(names) else None
        if self._is_comment(line, len(cells)):
            doubt = self._doubt_of_comment(line, cells)
            return Line.ROW if doubt is Doubt.SIGNED_LABEL else Line.COMMENT, cells, doubt
        extra = [cell for cell in cells[self.width + self.notes :] if cell.strip()]
        # Between spaces an empty cell cannot be seen, so a short row may be shifted.
        fewest = self.width if self.separator == SPACES else fewest
        is_cut = len(cells) < self.width and (
            len(cells) < fewest
            or any(kind_of(cells[at]) is Kind.TEXT for at in self.numeric if at < len(cells))
        )
        if is_cut or (extra and not extra[0].startswith("#")):
            return Line.UNREADABLE, cells, Doubt.RAGGED
        return Line.ROW, cells, doubt

    def is_plain_row(self, line: str) -> bool:
        """A quick test, for the many lines that `sort` would call rows with no doubt."""
        return (
            self.separator != SPACES
            and line.count(self.separator) == self.width - 1
            and '"' not in line
            and self._has_a_number(line)
            and not begins_like_a_comment(line)
        )

    def _is_comment(self, line: str, cells: int) -> bool:
        is_signed = line.lstrip().startswith(("#", "%")) and cells != self.width
        return self.has_comments and (is_signed or begins_like_a_comment(line))

    def _doubt_of_comment(self, line: str, cells: list[str]) -> Doubt | None:
        if self.begins_with_label and cells[0].strip("#%/ ") and self._has_numbers_of_a_row(cells):
            return Doubt.SIGNED_LABEL
        is_row = self._has_numbers_of_a_row(cells_of(_without_sign(line), self.separator))
        return Doubt.COMMENTED_ROW if is_row else None

    def _has_numbers_of_a_row(self, cells: list[str]) -> bool:
        kinds = {kind_of(cells[at]) for at in self.numeric} if len(cells) == self.width else set()
        return Kind.NUMBER in kinds and Kind.TEXT not in kinds

    def _may_be_names(self, names: list[str]) -> bool:
        """The same word in several cells is a logger's way to say that a reading failed."""
        words = {name for name in names if kind_of(name) is Kind.TEXT}
        return len(words) == self.width and len(self.numeric) > 1

    def names_in(self, line: str) -> list[str] | None:
        """The line as a header would give it; None if it has a number that is no name."""
        if self._has_a_number(line) and line not in self.units:
            return None
        is_signed = self.has_comments and not (self.header or [""])[0].startswith(("#", "%"))
        cells = cells_of(_without_sign(line) if is_signed else line, self.separator)
        names = [""] * self.has_row_names + [trimmed(cell) for cell in cells]
        while names and not names[-1]:
            names.pop()
        numbers = {name for name in names if kind_of(name) is Kind.NUMBER}
        has_words = any(kind_of(name) is Kind.TEXT and folded(name) in self.keys for name in names)
        are_names = numbers <= set(self.keys) or (has_words and self._has_number_names)
        return names if are_names or line in self.units else None

    def is_named(self, names: list[str]) -> bool:
        return bool(self.keys) and list(map(folded, names)) == self.keys

    def may_give_way_to(self, line: str) -> list[str] | None:
        """The names of a line that could be a header for other columns, or for another order."""
        names = self.names_in(line)
        if names is None or self.is_named(names) or line.lstrip("\ufeff") == self.header_line:
            return None
        own = [folded(name) for name in names if name]
        shared = [key for key in set(own) & set(self.keys) if kind_of(key) is Kind.TEXT]
        if len(set(own)) < 2 or not shared or any(kind_of(key) is Kind.MISSING for key in own):
            return None
        if self.may_be_remark(line):
            known = len(set(own) & set(self.keys))
            is_strange = is_prose([key for key in own if key not in self.keys])
            return None if is_strange or 2 * known <= min(len(own), len(self.keys)) else names
        return names

    def may_be_remark(self, line: str) -> bool:
        return self.separator == SPACES or (self.has_comments and begins_like_a_comment(line))

    @cached_property
    def keys(self) -> list[str]:
        """The header's names, for comparing."""
        keys = list(map(folded, self.header or []))
        while keys and not keys[-1]:
            keys.pop()
        return keys

    @cached_property
    def _has_number_names(self) -> bool:
        return any(kind_of(key) is Kind.NUMBER for key in self.keys)

    def _has_a_number(self, line: str) -> bool:
        return not self._has_number_names and self._plain_number.search(line) is not None

    @cached_property
    def _plain_number(self) -> re.Pattern[str]:
        edge = r"[ \t]" if self.separator == SPACES else re.escape(self.separator)
        return re.compile(rf"(?:^|{edge}) *-?[0-9]+(?:[.,][0-9]+)? *(?:{edge}|$)")


def _without_sign(line: str) -> str:
    sign = COMMENT_SIGN.match(line)
    return line[sign.end() :] if sign and not line.startswith("#N/A") else line

"""Working out, from a sample of its lines, how a text table is laid out."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from streamsolve._errors import StreamsolveError
from streamsolve.sources.files.inputs import NoRows, Reading, folded
from streamsolve.sources.formats.text.lines import SPACES, cells_of
from streamsolve.sources.formats.text.numbers import Kind, is_whole, kind_of, trimmed
from streamsolve.sources.formats.text.separators import SEPARATORS, find_separator

_COMMENT_SIGN = re.compile(r"\s*(#+|%+|//)\s*")
_UNIT = re.compile(r"[(\[].*[)\]]")
_NOTES = re.compile(r" *(comment|note|remark)s? *", re.IGNORECASE)
_SOLID_RUN = 5
_MOST_UNIT_LINES = 3


@dataclass
class Layout:
    separator: str
    width: int
    """The number of cells in most rows."""
    header: list[str] | None = None
    header_line: str | None = None
    notes: int = 0
    """How many more cells the header names, which most rows omit."""
    first_line: int = 0
    """Where the rows begin, from 0."""
    lines_above: int = 0
    """Of titles and comments."""
    warnings: list[str] = field(default_factory=list)


def find_layout(lines: list[str], label: str, reading: Reading, separator: str | None) -> Layout:
    if layout := _labels_alone(lines, {*map(folded, reading.categories)}, reading.wanted):
        return layout
    separator = separator or find_separator(lines, label, reading.decimal)
    return _Top(lines, separator, label, {"b", "y", *map(folded, reading.wanted)}).layout()


def _labels_alone(lines: list[str], categories: set[str], wanted: list[str]) -> Layout | None:
    """Rows to predict from categories alone need not hold any number to find the header by."""
    if lines and categories and categories >= {*map(folded, wanted)}:
        for separator in SEPARATORS:
            names = [trimmed(cell) for cell in cells_of(lines[0], separator)]
            rest = (cells_of(line, separator) for line in lines[1:_SOLID_RUN])
            no_numbers = all(kind_of(cell) is not Kind.NUMBER for cells in rest for cell in cells)
            if no_numbers and categories <= {*map(folded, names)}:
                return Layout(separator, len(names), names, lines[0], first_line=1)
    return None


def is_blank(line: str, separator: str) -> bool:
    """Two bare quotes are how a table of one column writes a missing value."""
    return line != '""' and not line.strip(f'{separator} \t"\xa0\ufeff\x1a\0')


def is_comment(line: str, cells: int, width: int) -> bool:
    """A row may begin with #N/A, or with a label such as #12."""
    text = line.lstrip()
    return text.startswith(("# ", "% ", "//")) or (text.startswith(("#", "%")) and cells != width)


class _Top:
    """Tells titles, comments, the header and a line of units from the first rows."""

    def __init__(self, lines: list[str], separator: str, label: str, wanted: set[str]) -> None:
        self._lines, self._separator, self._label, self._wanted = lines, separator, label, wanted
        self._cells = {
            at: cells_of(line, separator)
            for at, line in enumerate(lines)
            if not is_blank(line, separator)
        }
        self._kinds = {at: [kind_of(cell) for cell in cells] for at, cells in self._cells.items()}
        self._with_numbers = [
            at
            for at, kinds in self._kinds.items()
            if Kind.NUMBER in kinds and not lines[at].lstrip().startswith(("# ", "% ", "//"))
        ]
        if not self._with_numbers:
            first = next((line.strip() for line in lines if line.strip()), "")
            error = NoRows if len(self._cells) < 2 else StreamsolveError
            raise error(f"{label} has no rows of numbers. It begins {first[:60]!r}.")
        weights: Counter[int] = Counter()
        for at in self._with_numbers:
            weights[len(self._kinds[at])] += self._kinds[at].count(Kind.NUMBER)
        self._width = weights.most_common(1)[0][0]
        self._body = [at for at in self._with_numbers if len(self._kinds[at]) == self._width]

    @cached_property
    def _numeric(self) -> list[int]:
        columns = enumerate(zip(*(self._kinds[at] for at in self._body), strict=True))
        counts = [(j, kinds.count(Kind.NUMBER), kinds.count(Kind.TEXT)) for j, kinds in columns]
        most = max(counts, key=lambda count: count[1])[0]
        return [j for j, numbers, texts in counts if numbers >= max(texts, 1)] or [most]

    def layout(self) -> Layout:
        layout = Layout(self._separator, self._width)
        solid = self._first_solid_line()
        at = self._header_line(solid)
        if at is None:
            self._check_no_header_is_missed(solid)
            first = next((at for at in self._body if self._is_mostly_numbers(at)), solid)
            while first - 1 in self._kinds and self._is_all_missing(first - 1):
                first -= 1
            layout.first_line = above = first
        else:
            layout.header, layout.header_line = self._names(at), self._lines[at]
            if (named := len(self._cells[at])) > self._width and self._has_optional_notes(at):
                layout.notes = named - self._width
            layout.first_line, above = self._after_units(at), at
            if layout.first_line > at + 1:
                units = self._lines[layout.first_line - 1].strip()[:60]
                layout.warnings.append(f"{units!r}, below the header, was not taken as a row.")
            if all(map(is_whole, filter(None, layout.header or []))):
                layout.warnings.append(
                    f"Line {at + 1} counts the columns, so it was taken as the header."
                )
        if titles := [line for line in self._cells if line < above]:
            layout.lines_above = above
            rows = [line for line in titles if self._is_solid(line)]
            if rows or (at is None and titles[-1] in self._with_numbers):
                layout.warnings.append(
                    f"The table was taken to begin at line {above + 1}; "
                    "lines above it that hold numbers were skipped."
                )
        return layout

    def _is_solid(self, at: int) -> bool:
        kinds = self._kinds[at]
        return self._is_mostly_numbers(at) and all(kinds[j] is not Kind.TEXT for j in self._numeric)

    def _is_mostly_numbers(self, at: int) -> bool:
        kinds = self._kinds[at]
        if len(kinds) != self._width:
            return False
        own = [kinds[j] for j in self._numeric]
        return own.count(Kind.NUMBER) > own.count(Kind.TEXT)

    def _is_all_missing(self, at: int) -> bool:
        kinds = self._kinds[at]
        return len(kinds) == self._width and all(kinds[j] is Kind.MISSING for j in self._numeric)

    def _first_solid_line(self) -> int:
        """Of the first few in a row that are all numbers, since a preamble may hold some too."""
        lines = list(self._cells)
        solid = [self._is_solid(at) for at in lines]
        for run in (_SOLID_RUN, 2, 1):
            for at in range(len(lines) - run + 1):
                if all(solid[at : at + run]):
                    return lines[at]
        return self._body[0]

    def _header_line(self, solid: int) -> int | None:
        """Before the rows: the line with most names that were asked for, or else most names."""
        ranks: dict[tuple[str, ...], tuple[int, int, int]] = {}
        for at in self._cells:
            # Lines of settings may look like rows, but not many of them.
            if at > solid + 4 * _SOLID_RUN:
                break
            if (names := self._names(at)) is None or _is_rule(self._lines[at]):
                continue
            texts = {name for name in names if kind_of(name) is Kind.TEXT}
            asked = len(
                self._wanted & {folded(names[j]) for j in self._numeric if names[j] in texts}
            )
            if asked or (at <= solid and self._may_be_header(names, at == solid)):
                plain = [name for name in texts if not _UNIT.fullmatch(name)]
                # A comment may have as many words as the table has columns.
                count = len(plain) - 0.5 * bool(_COMMENT_SIGN.match(self._lines[at]))
                ranks.setdefault(tuple(names), (asked, int(2 * count), at))
        return max(ranks.values())[2] if ranks else None

    def _may_be_header(self, names: list[str], is_first_row: bool) -> bool:
        own = [names[j] for j in self._numeric]
        kinds = [kind_of(name) for name in own]
        numbers = [name for name, kind in zip(own, kinds, strict=True) if kind is Kind.NUMBER]
        texts = kinds.count(Kind.TEXT)
        if not texts:
            # pandas names columns 0, 1, 2 unless it is told otherwise.
            counted = bool(numbers) and numbers == [str(j) for j in range(len(numbers))]
            unlike_rows = not names[0] or (len(numbers) > 2 and not self._rows_are_whole_numbers)
            return is_first_row and counted and unlike_rows
        if len(own) > 1 and len(set(own)) == 1:
            return False
        if not numbers:
            return 2 * texts >= len(own)
        # Years and wavelengths are names too, but a row with one garbled cell is a row.
        return texts > len(numbers) or (
            all(map(is_whole, numbers)) and not self._rows_are_whole_numbers
        )

    @cached_property
    def _rows_are_whole_numbers(self) -> bool:
        cells = (self._cells[at][j] for at in self._body for j in self._numeric)
        return all(is_whole(cell) or kind_of(cell) is not Kind.NUMBER for cell in cells)

    def _names(self, at: int) -> list[str] | None:
        """The line as one name for each column, if it fits."""
        line, width = self._lines[at], self._width
        names = self._cells[at]
        if (sign := _COMMENT_SIGN.match(line)) and kind_of(names[0]) is not Kind.MISSING:
            bare = cells_of(line[sign.end() :], self._separator)
            # A column may be named "#", or "% fat".
            keeps_sign = len(names) == width and (not bare or not bare[0] or sign[1] == "%")
            names = names if keeps_sign else bare
        names = [trimmed(name) for name in names]
        if self._separator == SPACES and len(names) == width + 1 and names[0].endswith(":"):
            names = names[1:]
        if len(names) > width:
            fits = not any(names[width:]) or self._has_optional_notes(at)
            return names[:width] if fits else None
        if len(names) >= self._filled_width:
            return names + [""] * (width - len(names))
        if len(names) == width - 1 and names and self._has_row_names:
            return ["", *names]
        return None

    def _has_optional_notes(self, header: int) -> bool:
        """Whether the few rows that are as wide as it have only text in their further cells."""
        width = len(self._cells[header])
        full = [self._kinds[at] for at in self._with_numbers if len(self._kinds[at]) == width]
        says_so = all(map(_NOTES.fullmatch, self._cells[header][self._width :]))
        return (bool(full) or says_so) and all(
            Kind.NUMBER not in kinds[self._width :]
            and all(kinds[j] is not Kind.TEXT for j in self._numeric)
            for kinds in full
        )

    @cached_property
    def _filled_width(self) -> int:
        """Without the empty cells that a separator at each row's end makes."""
        width = self._width
        while not any(trimmed(self._cells[at][width - 1]) for at in self._body):
            width -= 1
        return width

    @cached_property
    def _has_row_names(self) -> bool:
        """R writes them with no name above them. They are text or whole numbers, and all differ."""
        labels = [self._cells[at][0] for at in self._body]
        plausible = sum(is_whole(cell) or kind_of(cell) is Kind.TEXT for cell in set(labels))
        return plausible > 0.9 * len(labels)

    def _check_no_header_is_missed(self, solid: int) -> None:
        at = max((line for line in self._cells if line < solid), default=None)
        if at is None or _COMMENT_SIGN.match(self._lines[at]):
            return
        cells = self._cells[at]
        names = [folded(trimmed(cell)) for cell in cells if kind_of(cell) is Kind.TEXT]
        if len(cells) != self._width and len(names) > 1 and self._wanted & set(names):
            raise StreamsolveError(
                f"Line {at + 1} of {self._label} has {len(cells)} names, but the rows have "
                f"{self._width} cells. Give each column one name, and put quotes round any name "
                "or number that holds the separator."
            )

    def _has_no_units(self, at: int) -> bool:
        """Dashes under the numbers' names, and nothing where a row has its date or label."""
        cells = [cell.strip() for cell in self._cells[at]]
        labels = [j for j in range(self._filled_width) if j not in self._numeric]
        return set(cells) == {"", "-"} and any(not cells[j] for j in labels)

    def _is_units(self, at: int) -> bool:
        cells, kinds = self._cells[at], self._kinds[at]
        if len(cells) != self._width or Kind.NUMBER in kinds:
            return False
        texts = {trimmed(cells[j]) for j in self._numeric if kinds[j] is Kind.TEXT}
        # The same word in every cell is a logger's way to say that a reading failed.
        return len(texts) > 1 or any(map(_UNIT.fullmatch, texts)) or self._has_no_units(at)

    def _after_units(self, header: int) -> int:
        first = header + 1
        for at in [at for at in self._cells if at > header][:_MOST_UNIT_LINES]:
            if not (self._is_units(at) or _is_rule(self._lines[at])):
                break
            first = at + 1
        return first


def _is_rule(line: str) -> bool:
    return not line.strip("-=_+:|,; \t") and any(sign * 3 in line for sign in "-=_")

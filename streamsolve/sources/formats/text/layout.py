"""Working out, from a sample of its lines, how a text table is laid out."""

import re
from collections import Counter
from contextlib import suppress
from functools import cached_property

from streamsolve._errors import StreamsolveError
from streamsolve.sources.files.inputs import NoRows, Reading, folded
from streamsolve.sources.files.ledger import Line
from streamsolve.sources.formats.text.lines import SPACES, cells_of
from streamsolve.sources.formats.text.numbers import Kind, is_date, is_whole, kind_of, trimmed
from streamsolve.sources.formats.text.rules import (
    COMMENT_SIGN,
    Layout,
    begins_like_a_comment,
    is_blank,
    is_prose,
)
from streamsolve.sources.formats.text.sections import headed_by
from streamsolve.sources.formats.text.separators import SEPARATORS, find_separator

_UNIT = re.compile(r"[(\[].*[)\]]")
_NOTES = re.compile(r" *(comment|note|remark)s? *", re.IGNORECASE)
_NAME_OF_LABELS = re.compile(
    r"(.*[ _.])?(id|index|idx|name|label|key|serial|sample|record|row|run|step|seq|count(er)?"
    r"|n|no|nr|num(ber)?|t|ts|(date)?time(stamp)?|date|epoch|#)\.?"
)
_SOLID_RUN = 5
_MOST_UNIT_LINES = 3
_MOST_TRIES = 20


def find_layout(lines: list[str], label: str, reading: Reading, is_sheet: bool) -> Layout:
    """That of the first rows. A later header may change it."""
    categories = {*map(folded, reading.categories)}
    if layout := _labels_alone(lines, categories, reading.wanted):
        layout.has_comments = not is_sheet
        return layout
    separator = "," if is_sheet else find_separator(lines, label, reading.decimal)
    wanted = {"b", "y", *map(folded, reading.wanted)}
    top = _Top(lines, separator, label, wanted, has_comments=not is_sheet)
    layout = top.first_section() or top.layout()
    layout.begins_with_label |= bool(layout.keys) and layout.keys[0] in categories
    return layout


def _labels_alone(lines: list[str], categories: set[str], wanted: list[str]) -> Layout | None:
    """Rows to predict from categories alone need not hold any number to find the header by."""
    if lines and categories and categories >= {*map(folded, wanted)}:
        for separator in SEPARATORS:
            names = [trimmed(cell) for cell in cells_of(lines[0], separator)]
            rest = (cells_of(line, separator) for line in lines[1:_SOLID_RUN])
            no_numbers = all(kind_of(cell) is not Kind.NUMBER for cells in rest for cell in cells)
            if no_numbers and categories <= {*map(folded, names)}:
                return Layout(separator, len(names), names, lines[0], top=Counter([Line.HEADER]))
    return None


class _Top:
    """Tells titles, comments, the header and a line of units from the first rows."""

    def __init__(
        self,
        lines: list[str],
        separator: str,
        label: str,
        wanted: set[str],
        has_comments: bool,
        width: int | None = None,
    ) -> None:
        self._lines, self._separator, self._label, self._wanted = lines, separator, label, wanted
        self._has_comments, self._is_width_given = has_comments, width is not None
        self._cells = {
            at: cells_of(line, separator)
            for at, line in enumerate(lines)
            if not is_blank(line, separator)
        }
        self._kinds = {at: [kind_of(cell) for cell in cells] for at, cells in self._cells.items()}
        numbered = [at for at, kinds in self._kinds.items() if Kind.NUMBER in kinds]
        self._with_numbers = [at for at in numbered if not self._is_comment(at)]
        if not self._with_numbers and separator != SPACES and len(numbered) > 1:
            # Every row's label may begin like a comment.
            self._with_numbers = [at for at in numbered if len(self._cells[at]) > 1]
        if not self._with_numbers:
            first = next((line.strip() for line in lines if line.strip()), "")
            error = NoRows if len(self._cells) < 2 else StreamsolveError
            raise error(f"{label} has no rows of numbers. It begins {first[:60]!r}.")
        weights: Counter[int] = Counter()
        for at in self._with_numbers:
            weights[len(self._kinds[at])] += self._kinds[at].count(Kind.NUMBER)
        self._width = width or weights.most_common(1)[0][0]
        self._body = [at for at in self._with_numbers if len(self._kinds[at]) == self._width]

    def _of(self, lines: list[str], width: int | None = None) -> "_Top":
        return _Top(lines, self._separator, self._label, self._wanted, self._has_comments, width)

    def _is_comment(self, at: int) -> bool:
        return self._has_comments and begins_like_a_comment(self._lines[at])

    def _sign(self, at: int) -> re.Match[str] | None:
        return COMMENT_SIGN.match(self._lines[at]) if self._has_comments else None

    def _words(self, at: int) -> set[str]:
        pairs = zip(self._cells[at], self._kinds[at], strict=True)
        return {folded(trimmed(cell).lstrip("#% ")) for cell, kind in pairs if kind is Kind.TEXT}

    def first_section(self) -> Layout | None:
        """Where a second header follows, the layout of the lines above it."""
        earlier, tries = list[set[str]](), 0
        for at, kinds in self._kinds.items():
            if kinds.count(Kind.TEXT) <= kinds.count(Kind.NUMBER):
                continue
            words = self._words(at) - {""}
            if at < self._with_numbers[0]:
                earlier.append(words)
            elif Kind.NUMBER not in kinds and any(words & other for other in earlier):
                with suppress(StreamsolveError):
                    layout = self._of(self._lines[:at]).layout()
                    if headed_by(self._lines, at, layout, layout):
                        return layout
                if (tries := tries + 1) == _MOST_TRIES:
                    break
            elif Kind.NUMBER not in kinds and len(earlier) < _MOST_TRIES:
                earlier.append(words)
        return None

    @cached_property
    def _numeric(self) -> list[int]:
        columns = enumerate(zip(*(self._kinds[at] for at in self._body), strict=True))
        counts = [(j, kinds.count(Kind.NUMBER), kinds.count(Kind.TEXT)) for j, kinds in columns]
        most = max(counts, key=lambda count: count[1])[0]
        return [j for j, numbers, texts in counts if numbers >= max(texts, 1)] or [most]

    def layout(self) -> Layout:
        layout = Layout(self._separator, self._width, has_comments=self._has_comments)
        solid = self._first_solid_line()
        at = self._header_line(solid)
        if at is None:
            if not self._is_width_given and (width := self._width_under_names(solid)):
                return self._of(self._lines, width).layout()
            layout.warnings += self._names_that_do_not_fit(solid)
            first = next((at for at in self._body if self._is_mostly_numbers(at)), solid)
            while first - 1 in self._kinds and self._is_all_missing(first - 1):
                first -= 1
            above = first
        else:
            self._take_header(at, layout)
            above = at
        for line in range(above):
            reason = Line.COMMENT if self._sign(line) else Line.ABOVE
            layout.top[reason if line in self._cells else Line.BLANK] += 1
        titles = [line for line in self._cells if line < above]
        rows = [line for line in titles if self._may_be_row(line)]
        if rows or (at is None and titles and titles[-1] in self._with_numbers):
            layout.warnings.append(
                f"The table was taken to begin at line {above + 1}; "
                f"lines above it that hold numbers were skipped ({max(len(rows), 1):,})."
            )
        layout.numeric = self._numeric
        layout.begins_with_label = 0 not in self._numeric and not self._begins_with_times
        return layout

    def _take_header(self, at: int, layout: Layout) -> None:
        layout.header, layout.header_line = self._names(at), self._lines[at]
        if (named := len(self._bare_names(at))) > self._width and self._has_optional_notes(at):
            layout.notes = named - self._width
        between = range(at + 1, self._after_units(at))
        layout.units = [self._lines[line] for line in between if line in self._cells]
        blank = len(between) - len(layout.units)
        layout.top += {Line.HEADER: 1, Line.UNITS: len(layout.units), Line.BLANK: blank}
        if units := [line for line in layout.units if line != layout.header_line]:
            layout.warnings.append(
                f"{units[-1].strip()[:60]!r}, below the header, was not taken as a row."
            )
        if all(map(is_whole, filter(None, layout.header or []))):
            layout.warnings.append(
                f"Line {at + 1} counts the columns, so it was taken as the header."
            )
        layout.has_row_names = len(self._bare_names(at)) < self._filled_width
        if layout.has_row_names and not self._has_quoted_labels:
            layout.warnings.append(
                "The header has one name fewer than the rows have cells, so the first cell of "
                "each row was taken as its label, as R writes it. If another name is missing, "
                "add it."
            )

    def _width_under_names(self, solid: int) -> int | None:
        """Of rows that stand under names that were asked for, though most rows have another."""
        for at in (line for line in self._cells if line < solid):
            below = [line for line in self._with_numbers if line > at][:_SOLID_RUN]
            width = len(self._bare_names(at))
            is_header = Kind.NUMBER not in self._kinds[at] and self._wanted & self._words(at)
            if is_header and width != self._width and width > 1:
                fits = any(len(self._cells[line]) == width for line in below)
                if fits and not (self._sign(at) and is_prose(self._cells[at])):
                    return width
        return None

    def _may_be_row(self, at: int) -> bool:
        """A setting has one number beside its name."""
        numbers, words = (self._kinds[at].count(kind) for kind in (Kind.NUMBER, Kind.TEXT))
        return self._is_solid(at) or (numbers > max(words, 1) and not self._sign(at))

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
            if self._is_remark(at, names, asked):
                continue
            if asked or (at <= solid and self._may_be_header(names, at == solid)):
                plain = [name for name in texts if not _UNIT.fullmatch(name)]
                count = len(plain) - 0.5 * bool(self._sign(at))
                ranks.setdefault(tuple(names), (asked, int(2 * count), at))
        return max(ranks.values())[2] if ranks else None

    def _is_remark(self, at: int, names: list[str], asked: int) -> bool:
        """A comment may have as many words as the table has columns."""
        if not self._sign(at) or names[0].startswith(("#", "%")):
            return False
        others = [name for name in names if folded(name) not in self._wanted]
        if self._separator == SPACES:
            return not asked or (asked < 2 and is_prose(names) and bool(others))
        return not asked and (is_prose(names) or any(name.count(" ") > 1 for name in names))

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

    def _bare_names(self, at: int) -> list[str]:
        line, width = self._lines[at], self._width
        names = self._cells[at]
        if (sign := self._sign(at)) and kind_of(names[0]) is not Kind.MISSING:
            bare = cells_of(line[sign.end() :], self._separator)
            # A column may be named "#", or "% fat".
            is_name = not bare or not bare[0] or (sign[1] == "%" and self._separator != SPACES)
            names = names if len(names) == width and is_name else bare
        names = [trimmed(name) for name in names]
        if self._separator == SPACES and len(names) == width + 1 and names[0].endswith(":"):
            return names[1:]
        return names

    def _names(self, at: int) -> list[str] | None:
        """The line as one name for each column, if it fits."""
        names, width = self._bare_names(at), self._width
        if len(names) > width:
            fits = not any(names[width:]) or self._has_optional_notes(at)
            return names[:width] if fits else None
        if len(names) >= self._filled_width:
            return names + [""] * (width - len(names))
        if len(names) == width - 1 and names and self._heads_row_names(at, names[0]):
            return ["", *names]
        return None

    def _has_optional_notes(self, header: int) -> bool:
        """Whether the few rows that are as wide as it have only text in their further cells."""
        names = self._bare_names(header)
        width = len(names)
        full = [self._kinds[at] for at in self._with_numbers if len(self._kinds[at]) == width]
        says_so = all(map(_NOTES.fullmatch, names[self._width :]))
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

    def _heads_row_names(self, at: int, first_name: str) -> bool:
        """R writes them with no name above them. A logger's header may lack its last name."""
        below = next((line for line in self._with_numbers if line > at), None)
        labels = [trimmed(self._cells[line][0]) for line in self._body if line > at]
        if below is None or len(self._cells[below]) != self._width or self._begins_with_times:
            return False
        if len(set(labels)) <= 0.9 * len(labels):
            return False
        if all(map(is_whole, labels)) and self._has_quoted_labels:
            return True
        are_words = all(kind_of(label) is Kind.TEXT for label in labels)
        are_counted = any(
            labels[:_SOLID_RUN] == [str(n) for n in range(first, first + len(labels))][:_SOLID_RUN]
            for first in (0, 1)
        )
        return (are_words or are_counted) and not _NAME_OF_LABELS.fullmatch(folded(first_name))

    @cached_property
    def _has_quoted_labels(self) -> bool:
        return all(self._lines[at].lstrip().startswith('"') for at in self._body)

    @cached_property
    def _begins_with_times(self) -> bool:
        dates = sum(is_date(self._cells[at][0]) for at in self._body)
        return 2 * dates > len(self._body)

    def _names_that_do_not_fit(self, solid: int) -> list[str]:
        """A refusal if they were asked for, unless columns were chosen by number; or a warning."""
        at = max((line for line in self._cells if line < solid), default=None)
        if at is None or self._sign(at):
            return []
        cells, names = self._cells[at], self._words(at)
        if len(cells) == self._width or len(names) < 2:
            return []
        misfit = f"has {len(cells)} names, but the rows have {self._width} cells"
        by_number = sum(map(is_whole, self._wanted)) > 1
        if (self._wanted - {"b", "y"} if by_number else self._wanted) & names:
            raise StreamsolveError(
                f"Line {at + 1} of {self._label} {misfit}. Give each column one name, and put "
                "quotes round any name or number that holds the separator. Or give --rhs and "
                "--columns as numbers from 0."
            )
        is_header = self._separator != SPACES and Kind.NUMBER not in self._kinds[at]
        return [f"Line {at + 1} {misfit}, so it was not taken as the header."] * is_header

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

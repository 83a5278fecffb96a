"""Working out, from a sample of its lines, how a text table is laid out."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from streamsolve._errors import StreamsolveError
from streamsolve.sources.reading import folded
from streamsolve.sources.text.lines import SPACES, cells_of
from streamsolve.sources.text.numbers import Kind, is_whole, kind_of, readings, trimmed

_SEPARATORS = ("\t", ";", "|", ",")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_COMMENT_SIGN = re.compile(r"\s*(#+|%+|//)\s*")
_RULE = re.compile(r"[-=_+:|,;\s]*[-=_]{3}[-=_+:|,;\s]*")
_UNIT = re.compile(r"[(\[].*[)\]]")
_JUDGED_BYTES = 20_000
_SOLID_RUN = 5
_MOST_UNIT_LINES = 3


@dataclass
class Layout:
    separator: str
    width: int
    """The number of cells in most rows."""
    header: list[str] | None = None
    header_line: str | None = None
    first_line: int = 0
    """Where the rows begin, from 0."""
    skipped: list[str] = field(default_factory=list)
    """Notes on the lines before them."""
    warnings: list[str] = field(default_factory=list)


def find_layout(lines: list[str], label: str, wanted: list[str], decimal: str | None) -> Layout:
    hint = _EXCEL_HINT.fullmatch(lines[0].strip(" ")) if lines else None
    separator = hint[1] if hint and hint[1].isascii() else _separator(lines, label, decimal)
    top = _Top(lines, separator, label, {"b", "y", *map(folded, wanted)})
    return top.layout()


def is_blank(line: str, separator: str) -> bool:
    return not line.strip(f'{separator} \t"\xa0\ufeff\x1a')


def is_comment(line: str, cells: int, width: int) -> bool:
    """A row may begin with #N/A, or with a label such as #12."""
    text = line.lstrip()
    return text.startswith(("# ", "% ", "//")) or (text.startswith(("#", "%")) and cells != width)


def _separator(lines: list[str], label: str, decimal: str | None) -> str:
    """The one that turns most of the text into numbers."""
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith("# ")]
    judged, size = [], 0
    # From the end, where titles are not.
    for line in reversed([line for line in filled if re.search("[0-9]", line)]):
        judged.append(line)
        if (size := size + len(line) + 1) > _JUDGED_BYTES and len(judged) > 4:
            break
    scores = {separator: _score(judged, separator) for separator in (*_SEPARATORS, SPACES)}
    explicit = [separator for separator in _SEPARATORS if scores[separator][1] > 1]
    best = max(explicit, key=lambda separator: scores[separator][0], default=SPACES)
    (covered, width), (spaced, spaced_width) = scores[best], scores[SPACES]
    if not covered or (spaced > covered and (best == "," or spaced > 0.95 * size)):
        return SPACES
    if best == "," and spaced == covered and spaced_width == 1:
        # Either 1,5 is two whole numbers, or the table is one column with decimal commas.
        above = [line for line in filled if kind_of(line.split(",")[0]) is Kind.TEXT]
        if above or decimal:
            return "," if ("," in above[-1] if above else decimal == ".") else SPACES
        if width == 2:
            raise StreamsolveError(
                f"In {label}, {judged[-1].strip()[:40]!r} may be one number or two. Say whether "
                "the decimal mark is ',' or '.' with --decimal (decimal= in Python)."
            )
    return best


def _score(lines: list[str], separator: str) -> tuple[int, int]:
    """How many characters lie in numbers, in lines of the best width; and that width."""
    covered: Counter[int] = Counter()
    for line in lines:
        cells = cells_of(line, separator)
        numbers = (cell for cell in cells if readings(cell) != (None, None))
        covered[len(cells)] += sum(len(cell.strip()) + 1 for cell in numbers)
    width, count = max(covered.items(), key=lambda item: item[1], default=(0, 0))
    return count, width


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
            raise StreamsolveError(f"{label} has no rows of numbers. It begins {first[:60]!r}.")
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
            layout.first_line, above = self._after_units(at), at
            if layout.first_line > at + 1:
                layout.skipped.append(
                    f"{self._lines[layout.first_line - 1].strip()[:60]!r}, below the header"
                )
            if all(map(is_whole, filter(None, layout.header or []))):
                layout.warnings.append(
                    f"Line {at + 1} counts the columns, so it was taken as the header."
                )
        if titles := [line for line in self._cells if line < above]:
            layout.skipped.insert(0, f"{above} above the table")
            rows = [line for line in titles if line in self._body and self._is_solid(line)]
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
            if (names := self._names(at)) is None or _RULE.fullmatch(self._lines[at]):
                continue
            texts = [name for name in names if kind_of(name) is Kind.TEXT]
            asked = len(self._wanted & set(map(folded, texts)))
            if self._may_be_header(names, asked, at == solid) and (asked or at <= solid):
                plain = {name for name in names if name and not _UNIT.fullmatch(name)}
                # A comment may have as many words as the table has columns.
                count = len(plain) - 0.5 * bool(_COMMENT_SIGN.match(self._lines[at]))
                ranks.setdefault(tuple(names), (asked, int(2 * count), at))
        return max(ranks.values())[2] if ranks else None

    def _may_be_header(self, names: list[str], asked: int, is_first_row: bool) -> bool:
        own = [names[j] for j in self._numeric]
        kinds = [kind_of(name) for name in own]
        numbers = [name for name, kind in zip(own, kinds, strict=True) if kind is Kind.NUMBER]
        texts = kinds.count(Kind.TEXT)
        if not texts:
            # pandas names columns 0, 1, 2 unless it is told otherwise.
            counted = len(numbers) > 2 and numbers == [str(j) for j in range(len(numbers))]
            return is_first_row and counted and not self._rows_are_whole_numbers()
        if any(folded(name) in self._wanted for name in own if kind_of(name) is Kind.TEXT):
            return True
        if len(own) > 1 and len(set(own)) == 1:
            return False
        if not numbers:
            return 2 * texts >= len(own)
        # Years and wavelengths are names too, but a row with one garbled cell is a row.
        return texts > len(numbers) or (
            all(map(is_whole, numbers)) and not self._rows_are_whole_numbers()
        )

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
            return names[:width] if not any(names[width:]) else None
        if not any(trimmed(cell) for at in self._body for cell in self._cells[at][len(names) :]):
            return names + [""] * (width - len(names))
        if len(names) == width - 1 and names and self._has_row_names:
            return ["", *names]
        return None

    @cached_property
    def _has_row_names(self) -> bool:
        """R writes them with no name above them. They are text or whole numbers, and all differ."""
        labels = [self._cells[at][0] for at in self._body]
        plausible = sum(is_whole(cell) or kind_of(cell) is Kind.TEXT for cell in set(labels))
        return plausible > 0.9 * len(labels)

    def _check_no_header_is_missed(self, solid: int) -> None:
        for at in (at for at in self._cells if at < solid):
            names = [
                folded(trimmed(cell)) for cell in self._cells[at] if kind_of(cell) is Kind.TEXT
            ]
            is_last = at == max(line for line in self._cells if line < solid)
            if (
                is_last
                and len(names) > 1
                and self._wanted & set(names)
                and not _COMMENT_SIGN.match(self._lines[at])
            ):
                raise StreamsolveError(
                    f"Line {at + 1} of {self._label} has {len(self._cells[at])} names, but the "
                    f"rows have {self._width} cells. Give each column one name, and put quotes "
                    "round any name or number that holds the separator."
                )

    def _has_no_units(self, at: int) -> bool:
        """Dashes under the numbers' names, and nothing under the others'."""
        cells = [cell.strip() for cell in self._cells[at]]
        expected = ["-" if j in self._numeric else "" for j in range(self._width)]
        return cells == expected and "" in cells

    def _after_units(self, header: int) -> int:
        first = header + 1
        for at in [at for at in self._cells if at > header][:_MOST_UNIT_LINES]:
            cells, kinds = self._cells[at], self._kinds[at]
            texts = [trimmed(c) for c, kind in zip(cells, kinds, strict=True) if kind is Kind.TEXT]
            # The same word in every cell is a logger's way to say that a reading failed.
            is_units = len(set(texts)) > 1 or any(map(_UNIT.fullmatch, texts))
            fits = len(cells) == self._width and any(kinds[j] is Kind.TEXT for j in self._numeric)
            are_units = Kind.NUMBER not in kinds and ((is_units and fits) or self._has_no_units(at))
            if not are_units and not _RULE.fullmatch(self._lines[at]):
                break
            first = at + 1
        return first

"""Telling what separates a text table's cells."""

import re
from collections import Counter

from streamsolve._errors import StreamsolveError
from streamsolve.sources.formats.text.lines import SPACES, cells_of
from streamsolve.sources.formats.text.numbers import Kind, kind_of, readings

_SEPARATORS = ("\t", ";", "|", ",")
_EXCEL_HINT = re.compile(r'"?sep=([ -~\t])"?[,;\t]*', re.IGNORECASE)
_JUDGED_BYTES = 20_000


def find_separator(lines: list[str], label: str, decimal: str | None) -> str:
    """The one that turns most of the text into numbers."""
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0].strip(" "))):
        return hint[1]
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
        numbers = [cell for cell in cells if readings(cell) != (None, None)]
        empty = cells.count("") if numbers else 0
        covered[len(cells)] += sum(len(cell.strip()) + 1 for cell in numbers) + empty
    width, count = max(covered.items(), key=lambda item: item[1], default=(0, 0))
    return count, width

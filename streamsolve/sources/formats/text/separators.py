"""Telling what separates a text table's cells."""

import re
from collections import Counter

from streamsolve._errors import StreamsolveError
from streamsolve.sources.formats.text.lines import SPACES, cells_of
from streamsolve.sources.formats.text.numbers import Kind, kind_of, readings

SEPARATORS = ("\t", ";", "|", ",")
_EXCEL_HINT = re.compile(r'"?sep=([ -~\t])"?[,;\t]*', re.IGNORECASE)
_JUDGED_BYTES = 20_000


def find_separator(lines: list[str], label: str, decimal: str | None) -> str:
    """The one that turns most of the text into numbers."""
    if lines and (hint := hinted_separator(lines[0])):
        return hint
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith("# ")]
    if not any(re.search("[0-9]", line) for line in filled):
        # Every row's label may begin like a comment.
        filled = [line for line in lines if line.strip()]
    judged, size = [], 0
    # From the end, where titles are not.
    for line in reversed([line for line in filled if re.search("[0-9]", line)]):
        judged.append(line)
        if (size := size + len(line.strip()) + 1) > _JUDGED_BYTES and len(judged) > 4:
            break
    scores = {separator: _score(judged, separator) for separator in (*SEPARATORS, SPACES)}
    explicit = [separator for separator in SEPARATORS if scores[separator][1] > 1]
    best = max(explicit, key=lambda separator: scores[separator][0], default=SPACES)
    (covered, width), (spaced, spaced_width) = scores[best], scores[SPACES]
    if not covered or (spaced > covered and (best == "," or spaced > 0.95 * size)):
        return SPACES
    if best != "," or spaced < covered:
        return best
    # Either 1,5 is two whole numbers or it is one, and the rows cannot tell.
    above = [line for line in filled if kind_of(re.split("[, ]", line.strip())[0]) is Kind.TEXT]
    if above or decimal:
        return "," if ("," in above[-1] if above else decimal == ".") else SPACES
    if width == 2 or spaced_width > 1:
        raise StreamsolveError(
            f"In {label}, a comma in {judged[-1].strip()[:40]!r} may stand in one number or two. "
            "Say whether the decimal mark is ',' or '.' with --decimal (decimal= in Python)."
        )
    return best


def hinted_separator(first_line: str) -> str | None:
    hint = _EXCEL_HINT.fullmatch(first_line.strip(" "))
    return hint[1] if hint else None


def _score(lines: list[str], separator: str) -> tuple[int, int]:
    """How many characters lie in numbers, in lines of the best width; and that width."""
    covered: Counter[int] = Counter()
    for line in lines:
        cells = [cell.strip() for cell in cells_of(line, separator)]
        numbers = [cell for cell in cells if readings(cell) != (None, None)]
        if separator.isspace():
            # A comma beside white space separates: "512, 300" holds no decimal mark.
            numbers = [cell for cell in numbers if cell == cell.strip(",")]
        empty = cells.count("") if numbers else 0
        covered[len(cells)] += sum(len(cell) + 1 for cell in numbers) + empty
    width, count = max(covered.items(), key=lambda item: item[1], default=(0, 0))
    return count, width

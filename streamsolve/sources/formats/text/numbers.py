"""Numbers as people and spreadsheets write them."""

import enum
import math
import re
from collections.abc import Iterable
from functools import lru_cache

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n"}
    | {"-", "--", "---", "?", ".", "inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"unavailable", "unknown"}
)
_TRUTHS = {"true": 1.0, "false": 0.0}
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]|#n/?[av]|#{3,}")
_PLAIN = re.compile(r"[-+]?[0-9]+")
_TYPOGRAPHY = str.maketrans(
    {0xFF01 + at: 0x21 + at for at in range(94)}
    | dict.fromkeys(map(ord, "−‒–"), ord("-"))
    | dict.fromkeys(map(ord, "\xa0\u2009\u202f\u3000'’"), ord(" "))
    | dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
)
_CURRENCY = re.compile(r"^([-+]?)[$€£¥₹] ?| ?[$€£¥₹]$")
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])"
        rf"([0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{other} ])[0-9]{{3}}((?P=group)[0-9]{{3}})*)"
        rf"([{mark}][0-9]*)?(e[-+]?[0-9]+|d[-+][0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"\[?(\d{1,4}[-./:]\d{1,2}[-./:]\d{1,4}|\d\d?:\d\d|\d\d?[ -][A-Za-z]{3,9}[ -]\d{2}"
    r"|\d{8}[T_ -]\d{4}|\d{4}-\d\d$)|.*\d:\d\d:\d\d"
)
_LONGEST = 400


class Kind(enum.Enum):
    NUMBER = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


def trimmed(cell: str) -> str:
    return cell.strip().strip("\ufeff\0").strip()


def kind_of(cell: str) -> Kind:
    if readings(cell) != (None, None):
        return Kind.NUMBER
    text = trimmed(cell).lower()
    return Kind.MISSING if text in MISSING or _SPREADSHEET_ERROR.fullmatch(text) else Kind.TEXT


def is_date(cell: str) -> bool:
    """Or a time of day."""
    return _DATE.match(cell.strip()[:_LONGEST]) is not None


def is_whole(cell: str) -> bool:
    return _PLAIN.fullmatch(cell.strip()) is not None


def readings(cell: str) -> tuple[float | None, float | None]:
    """Its value if the decimal mark is a point, and if it is a comma."""
    return _readings(cell) if len(cell) <= _LONGEST else (None, None)


@lru_cache(maxsize=1 << 14)
def _readings(cell: str) -> tuple[float | None, float | None]:
    text = trimmed(cell.translate(_TYPOGRAPHY)).lower()
    if text in _TRUTHS:
        return _TRUTHS[text], _TRUTHS[text]
    divisor = 1
    # Accountants write a loss as (12) or 12-.
    if text.startswith("(") and text.endswith(")"):
        text, divisor = text[1:-1].strip(), -1
    elif text.endswith("-"):
        text, divisor = text[:-1], -1
    if text.endswith("%"):
        text, divisor = text[:-1].rstrip(), 100 * divisor
    text = _CURRENCY.sub(r"\1", text)
    if divisor < 0 and text.startswith(("-", "+")):
        return None, None
    return _value(text, ".", ",", divisor), _value(text, ",", ".", divisor)


def _value(text: str, mark: str, other: str, divisor: int) -> float | None:
    if not _PATTERNS[mark].fullmatch(text):
        return None
    plain = text.replace(other, "").replace(" ", "").replace(mark, ".").replace("d", "e")
    return float(plain) / divisor


def value_of(cell: str, mark: str) -> float:
    """`mark` decides only where both could be meant, as in 1,234."""
    with_point, with_comma = readings(cell)
    first, second = (with_point, with_comma) if mark == "." else (with_comma, with_point)
    return first if first is not None else second if second is not None else math.nan


def evidence(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells prove, and a cell that could be read both ways."""
    lead, proven, doubtful = 0, False, None
    for cell in cells:
        with_point, with_comma = readings(cell)
        if (with_point is None) != (with_comma is None):
            lead, proven = lead + (1 if with_comma is None else -1), True
        elif with_point != with_comma:
            doubtful = doubtful or cell.strip()
    return ("." if lead >= 0 else ",") if proven else None, doubtful

"""The rule for every reader of lines: a line is a row, or it is counted under a reason."""

from collections import Counter
from enum import StrEnum
from typing import TypeAlias

import numpy as np

from streamsolve._block import Array

UNREADABLE = np.array(0x7FF8_0000_0BAD_0000, np.uint64).view(float)[()]
"""A NaN that marks the cells of a line which cannot be parsed. Copies keep its bits."""


class Line(StrEnum):
    """As `inspect` puts it, after a count."""

    ROW = "read as rows"
    UNREADABLE = "kept as unreadable rows"
    HEADER = "of names"
    UNITS = "of units or rules"
    ABOVE = "above the table"
    SETTINGS = "of settings"
    COMMENT = "of comments"
    BLANK = "blank"
    CONTINUED = "inside quoted cells"
    CLOSING = "below the table"


Ledger: TypeAlias = Counter[Line]


def described(ledger: Ledger) -> str:
    counts = (f"{ledger[reason]:,} {reason}" for reason in Line if ledger[reason])
    return f"{ledger.total():,}: {', '.join(counts)}"


def line_warnings(
    label: str, ledger: Ledger, first_bad_row: int, commented_rows: int, consequence: str
) -> list[str]:
    """For a format in which a line either parses or does not."""
    bad = ledger[Line.UNREADABLE]
    garbled = f"lines that are garbled or cut short ({bad:,}; the first is row {first_bad_row:,})"
    found = {
        f"{label}: {garbled} cannot be read. {consequence}": bad,
        f"{label}: comments that hold a row were left out ({commented_rows:,}).": commented_rows,
    }
    return [warning for warning, count in found.items() if count]


def count_lines(chunk: bytes) -> int:
    """As `splitlines` would give, for a chunk that ends with a line's end."""
    feeds = int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
    return feeds + chunk.count(b"\r") - chunk.count(b"\r\n") if b"\r" in chunk else feeds


def is_unreadable(values: Array) -> Array:
    return np.asarray(np.ascontiguousarray(values.real).view(np.uint64) == UNREADABLE.view("u8"))

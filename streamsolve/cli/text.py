"""Printing text that may come from a user's file."""

import sys
from collections.abc import Iterable

from streamsolve._text import printable

__all__ = ["print_facts", "print_lines", "printable"]


def print_lines(lines: Iterable[str]) -> None:
    """A name that the terminal's encoding lacks is spelled out, and the answer is not lost."""
    encoding = sys.stdout.encoding or "utf-8"
    text = "\n".join(map(printable, lines))
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def print_facts(facts: list[tuple[str, object]]) -> None:
    width = max(len(label) for label, _ in facts)
    print_lines(f"{label:{width}}  {value}" for label, value in facts)

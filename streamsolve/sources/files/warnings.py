"""Warnings about files: which are grave, and making one of those that many files repeat."""

import re
from collections.abc import Collection

from streamsolve._errors import listing

MOST_NAMED = 50
"""Places where data were lost, in one warning."""
_MOST_ROUTINE = 20
_PARTICULARS = re.compile(r"\(.*\)|'[^']*'|[0-9][0-9,]*( cell is| cells are)?")


class Grave(str):
    """A warning that data may be lost. It comes first, and is never cut from the list."""

    __slots__ = ()


def gist_of(warning: str) -> str:
    return _PARTICULARS.sub("", warning)


def merged(warnings: list[str], files: Collection[str]) -> list[str]:
    """The grave ones first. What was left out of A is always told, too."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for warning in dict.fromkeys(warnings):
        ends = (found.start() for found in re.finditer("[: ]", warning))
        file = next((warning[:end] for end in ends if warning[:end] in files), "")
        gist = gist_of(warning[len(file) :]) if file else warning
        alike.setdefault(gist, []).append((file, warning))
    grave, routine = list[str](), list[str]()
    for group in alike.values():
        file, first = group[0]
        told = [warning for own, warning in group if own == file]
        is_grave = isinstance(first, Grave)
        if others := list(dict.fromkeys(own for own, _ in group if own != file)):
            count = "1 more file" if len(others) == 1 else f"{len(others):,} more files"
            named = listing(others, MOST_NAMED if is_grave else 3)
            told[-1] += f" Likewise in {count}: {named}."
        grave += map(Grave, told) if is_grave else ()
        routine += () if is_grave else told
    kept = [w for at, w in enumerate(routine) if at < _MOST_ROUTINE or w.startswith("Columns")]
    more = len(routine) - len(kept)
    return [*grave, *kept, *[f"There are {more:,} more warnings about the files."] * bool(more)]


def by_gravity(of_files: list[str], of_the_fit: list[str]) -> list[str]:
    """Lost data, then doubts about the answer, then what is routine."""
    grave = [warning for warning in of_files if isinstance(warning, Grave)]
    return list(dict.fromkeys(map(str, [*grave, *of_the_fit, *of_files])))

"""The lines of a text table that might have been taken another way, and what is said of them."""

from dataclasses import dataclass, replace

from streamsolve._errors import StreamsolveError
from streamsolve.sources.formats.text.rules import Doubt

_ADD_HEADER = "If the columns changed there, write a header with the new names above that line."


@dataclass(frozen=True)
class _Lines:
    count: int
    row: int
    """The first one's, or the next row's if it is none. The rest is of the first one too."""
    text: str
    cells: int
    width: int


class Doubts:
    def __init__(self) -> None:
        self._lines: dict[Doubt, _Lines] = {}
        self._changed = 0
        """The ragged lines that have numbers, and so are no messages."""

    def note(self, doubt: Doubt, row: int, line: str, cells: int, width: int) -> None:
        self._add(doubt, _Lines(1, row, line.strip()[:60], cells, width))
        self._changed += doubt is Doubt.RAGGED and cells > 1

    def merge(self, later: "Doubts", rows_before: int) -> None:
        for doubt, lines in later._lines.items():
            self._add(doubt, replace(lines, row=rows_before + lines.row))
        self._changed += later._changed

    def _add(self, doubt: Doubt, lines: _Lines) -> None:
        first = self._lines.get(doubt)
        self._lines[doubt] = replace(first, count=first.count + lines.count) if first else lines

    def check(self, label: str, rows_that_fit: int) -> None:
        """With most rows of another width, it is the header that cannot be trusted."""
        if self._changed > rows_that_fit:
            raise StreamsolveError(
                f"{label}: {self._ragged(self._lines[Doubt.RAGGED])}, and only {rows_that_fit:,} "
                f"fit. {_ADD_HEADER}"
            )

    def warnings(self, label: str, consequence: str) -> list[str]:
        return [
            f"{label}: {self._warning(doubt, lines, consequence)}"
            for doubt, lines in self._lines.items()
        ]

    def _warning(self, doubt: Doubt, lines: _Lines, consequence: str) -> str:
        which = f"({lines.count:,}; the first is {lines.text!r})"
        return {
            Doubt.RAGGED: f"{self._ragged(lines)}. {consequence} {_ADD_HEADER}",
            Doubt.COMMENTED_ROW: f"comments that hold a row's numbers were left out {which}.",
            Doubt.SIGNED_LABEL: (
                f"lines that begin like comments were read as rows, since they have a row's "
                f"cells {which}. If they are comments, delete them."
            ),
            Doubt.WORDS: (
                f"lines of words alone were taken as bad rows {which}. If one is a header, the "
                "rows below it went by the earlier names: give it those, in its own order."
            ),
        }[doubt]

    @staticmethod
    def _ragged(lines: _Lines) -> str:
        return (
            f"lines with a wrong number of cells cannot be read ({lines.count:,}; the first is "
            f"row {lines.row:,}, {lines.text!r}, with {lines.cells:,} for {lines.width:,} columns)"
        )

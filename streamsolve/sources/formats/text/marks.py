"""Telling the decimal mark from the one that groups thousands."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamsolve._errors import StreamsolveError
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.formats.text.numbers import evidence, is_whole, readings

_OPTION = "--decimal (decimal= in Python)"
_TOO_MANY_FOR_CHANCE = 5


def usual_mark(separator: str) -> str:
    """Spreadsheets turn to semicolons where the comma is the decimal mark."""
    return "," if separator == ";" else "."


@dataclass(frozen=True)
class MarkJudge:
    label: str
    names: list[str]
    separator: str
    reading: Reading

    def from_sample(
        self, sample: Sequence[Sequence[str]], columns: list[int], filled: list[int]
    ) -> list[str | None]:
        """A column's own numbers decide; failing them, the other columns', if those agree."""
        if self.reading.decimal:
            return [self.reading.decimal] * len(columns)
        seen = {at: evidence(sample[at]) for at in {*columns, *filled}}
        proven = {mark for mark, _ in seen.values() if mark}
        for at in columns:
            mark, doubtful = seen[at]
            if doubtful and not mark and not self._is_settled(doubtful, sample[at], proven):
                raise self._doubt(at, doubtful)
        example = next((seen[at][1] for at in columns if seen[at][1]), None)
        if example and not proven and self.separator == "\t":
            self.reading.warnings.append(
                f"{self.label}: the point in numbers such as {example} was taken as the "
                f"decimal mark. If it groups thousands, give ',' to {_OPTION}."
            )
        shared = min(proven) if len(proven) == 1 else None
        return [seen[at][0] or shared for at in columns]

    def from_text_cells(self, cells: dict[int, list[str]], columns: list[int]) -> list[str | None]:
        """For a workbook, where only the numbers that are stored as text can be in doubt."""
        sample = [cells.get(at, []) for at in range(len(self.names))]
        marks = self.from_sample(sample, columns, list(cells.keys() & range(len(sample))))
        return [
            mark if at in cells and mark else "." for at, mark in zip(columns, marks, strict=True)
        ]

    def _is_settled(self, doubtful: str, cells: Sequence[str], proven: set[str]) -> bool:
        if len(proven) > 1:
            return False
        if "." in doubtful and self.separator == "," and proven != {","}:
            return True
        # 955 beside 1,046, and never one or two decimals, is what grouping looks like.
        marked = sum(len(set(readings(cell))) == 2 for cell in cells)
        looks_grouped = any(map(is_whole, cells))
        if proven:
            return min(proven) not in doubtful or not looks_grouped or marked < _TOO_MANY_FOR_CHANCE
        return "." in doubtful and self.separator != ";" and not looks_grouped

    def from_cells(self, column: int, cells: list[str]) -> str:
        """The mark for some cells of a column whose sample proved none."""
        mark, doubtful = evidence(cells)
        usual = usual_mark(self.separator)
        if doubtful and not mark and usual not in doubtful:
            raise self._doubt(column, doubtful)
        return mark or usual

    def _doubt(self, column: int, cell: str) -> StreamsolveError:
        with_point, with_comma = readings(cell)
        return StreamsolveError(
            f"In column {self.names[column]} of {self.label}, {cell!r} may mean {with_point:g} or "
            f"{with_comma:g}. Say whether the decimal mark is '.' or ',' with {_OPTION}."
        )

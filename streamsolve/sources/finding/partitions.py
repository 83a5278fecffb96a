"""Columns that a table's folders give it, as in `site=north/part-0.parquet`."""

import itertools
import math
from collections.abc import Iterator
from pathlib import PurePosixPath
from urllib.parse import unquote, urlsplit

import numpy as np

from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Table
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.joins import side_by_side
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.arrays.views import SomeColumns
from streamsolve.sources.design.levels import Cells, Levels
from streamsolve.sources.files import locations
from streamsolve.sources.files.inputs import folded
from streamsolve.sources.formats.text.numbers import Kind, kind_of, value_of

PARTITION = "a partition, which is used only when named"
_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(table: Table, location: str) -> Table:
    path = unquote(urlsplit(location).path) if locations.is_url(location) else location
    taken = set(map(folded, table.names))
    pairs = (folder.partition("=") for folder in PurePosixPath(path).parent.parts)
    values = {
        unquote(key): None if value == _NULL else unquote(value)
        for key, sign, value in pairs
        if key and sign and folded(unquote(key)) not in taken
    }
    return _Partitioned(table, values) if values else table


class _Partitioned(Table):
    def __init__(self, table: Table, values: dict[str, str | None]) -> None:
        super().__init__(table.label, [*table.names, *values])
        self._table, self._values = table, dict(enumerate(values.values(), len(table.names)))
        self.numbered, self.hint = len(table.names), table.hint
        self.unusable, self.padding = table.unusable, table.padding
        self.left_out = table.left_out
        self.left_out |= dict.fromkeys(self._values, PARTITION)
        self._rows, self.is_decoded = 0, table.is_decoded

    def survey(self, skipped: set[int]) -> None:
        self._table.survey(skipped)

    def names_of(self, column: int) -> list[str]:
        return [self.names[column]] if column in self._values else self._table.names_of(column)

    def cells(self, column: int) -> Iterator[Cells]:
        """A partition's go on for ever, since it does not know how many rows there are."""
        if column not in self._values:
            return self._table.cells(column)
        return itertools.repeat(([self._values[column]], np.zeros(1 << 16, np.int64)))

    def row_groups(self) -> list[int] | None:
        return self._table.row_groups()

    def load(self, groups: list[list[int]]) -> list[Stored]:
        return self.load_coded(groups, {})

    def load_coded(self, groups: list[list[int]], coded: dict[int, Levels]) -> list[Stored]:
        inner = [[at for at in group if at not in self._values] for group in groups]
        own = {at: levels for at, levels in coded.items() if at not in self._values}
        if not own and not any(inner):
            raise StreamsolveError(f"Name a column that {self.label} itself holds, too.")
        loaded = self._table.load_coded([group for group in inner if group], own)
        self.bytes_parsed, self.lines = self._table.bytes_parsed, self._table.lines
        self._rows, rest = loaded[0].rows, iter(loaded)
        arrays = [
            self._joined(group, stored, next(rest) if stored else None)
            for group, stored in zip(groups, inner, strict=True)
        ]
        for at, levels in coded.items():
            code = None if at in own else levels.encode(([self._values[at]], np.zeros(1, np.int64)))
            arrays.append(next(rest) if code is None else self._constant(code[0]))
        return arrays

    def _joined(self, group: list[int], stored: list[int], array: Stored | None) -> Stored:
        if array is not None and stored == group:
            return array
        added = [at for at in group if at in self._values]
        parts = [self._constant(self._number(at)) for at in added]
        joined = side_by_side([array, *parts] if array else parts)
        places = {n: j for j, n in enumerate(n for at in stored + added for n in self.names_of(at))}
        return SomeColumns(joined, [places[name] for at in group for name in self.names_of(at)])

    def _number(self, column: int) -> float:
        value = self._values[column]
        if value is not None and kind_of(value) is Kind.TEXT:
            raise StreamsolveError(
                f"The partition {self.names[column]} of {self.label} is {value[:40]!r}, not a "
                "number. Name it with --categories (categories= in Python)."
            )
        return math.nan if value is None else value_of(value, ".")

    def _constant(self, value: float) -> Stored:
        return Sliceable(self.label, np.broadcast_to(value, (self._rows, 1)))

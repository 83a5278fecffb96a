"""Finding the system among a table's columns."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Table
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.views import SomeColumns
from streamsolve.sources.design.label_vectors import LabelVector
from streamsolve.sources.design.levels import Cells, Levels
from streamsolve.sources.files.inputs import folded

Names = str | Sequence[str | int] | int
"""A list, or one text with commas between the names and quotes round any that holds a comma."""


class MatrixTable(Table):
    """A matrix, some of whose columns are wanted, and any vectors of labels beside it."""

    def __init__(self, label: str, matrix: Stored, beside: dict[str, LabelVector]) -> None:
        super().__init__(label, [*(matrix.names or range(matrix.columns)), *beside])
        self._matrix, self.numbered = matrix, matrix.columns
        self._beside = dict(enumerate(beside.values(), matrix.columns))
        for at, vector in self._beside.items():
            self.refuse(at, "text")
            if vector.rows != matrix.rows:
                raise StreamsolveError(
                    f"{self.names[at]} has {vector.rows:,} labels, but {label} has "
                    f"{matrix.rows:,} rows."
                )

    def cells(self, column: int) -> Iterator[Cells]:
        return self._beside[column].cells() if column in self._beside else super().cells(column)

    def load(self, groups: list[list[int]]) -> list[Stored]:
        return [SomeColumns(self._matrix, group) for group in groups]

    def load_coded(self, groups: list[list[int]], coded: dict[int, Levels]) -> list[Stored]:
        if coded and self._matrix.sparse:
            raise StreamsolveError(f"{self.label} is sparse, so it can have no categories.")
        return super().load_coded(groups, coded)


def as_list(names: Names | None) -> list[str]:
    if names is None:
        return []
    if isinstance(names, str):
        try:
            return [name for name in next(csv.reader([names], skipinitialspace=True)) if name]
        except (csv.Error, StopIteration):
            return [names]
    try:
        return [str(name) for name in ([names] if isinstance(names, int) else names)]
    except TypeError:
        raise StreamsolveError(f"Expected a name or a list of names, not {names!r}.") from None


def look_up(table: Table, names: Names) -> list[int | str]:
    """Each name's column or, where there is none, the name itself."""
    exact = {name: at for at, name in enumerate(table.names)}
    alike = defaultdict(list)
    for at, name in enumerate(table.names):
        alike[folded(name)].append(at)

    def column(name: str) -> int | str:
        if name in exact:
            return exact[name]
        if len(found := alike[folded(name)]) == 1:
            return found[0]
        count = table.numbered
        if re.fullmatch(r"-?[0-9]{1,9}", name) and -count <= int(name) < count:
            return int(name) % count
        return name

    # One name may hold a comma, as in "Depth, m".
    if isinstance(names, str) and isinstance(whole := column(names), int):
        return [whole]
    return [column(name) for name in as_list(names)]


def match_by_name_alone(table: Table, names: Names | None) -> None:
    """For another table's names. If this has one of them, a name such as 2 is no place in it."""
    if set(as_list(names)) & set(table.names):
        table.numbered = 0


def has_columns(table: Table, names: Names) -> bool:
    return all(isinstance(found, int) for found in look_up(table, names))


def named_columns(table: Table, names: Names, as_labels: Sequence[int] | None = ()) -> list[int]:
    """Those in `as_labels` need not hold numbers; None stands for all."""
    columns = []
    for found in look_up(table, names):
        if isinstance(found, str):
            raise StreamsolveError(
                f"{table.label} has no column named {found!r}. {contents(table)}"
            )
        if found in table.unusable and as_labels is not None and found not in as_labels:
            raise StreamsolveError(
                f"Column {table.names[found]} of {table.label} is unusable: "
                f"{table.left_out[found]}. Choose other columns, or name a column of labels with "
                "--categories (categories= in Python)."
            )
        columns.append(found)
    if not columns or len(set(columns)) < len(columns):
        raise StreamsolveError(f"Name one or more columns of {table.label}, and each only once.")
    return columns


def rhs_columns(table: Table, rhs: Names | None, taken: Sequence[int], alone: bool) -> list[int]:
    """The named ones, else `b` or `y`. A file that holds b `alone` may also have just one."""
    if rhs is not None:
        columns = named_columns(table, rhs)
        if both := [table.names[at] for at in columns if at in taken]:
            raise StreamsolveError(
                f"{listing(both)} cannot be in both --rhs and --columns, --categories, "
                "--differences or --weights."
            )
        return columns
    own = table.names[: table.numbered]
    usual = [at for at, n in enumerate(own) if folded(n) in ("b", "y") and at not in taken]
    usable = other_columns(table, [])
    if len(usual) == 1:
        return named_columns(table, [table.names[usual[0]]])
    if alone and (len(usable) == 1 or table.is_row_vector):
        return usable
    option = "--rhs FILE:NAME" if alone else "--rhs (rhs= in Python)"
    raise StreamsolveError(
        f"Cannot tell which column of {table.label} is the right-hand side; name it with "
        f"{option}. {contents(table)}"
    )


def other_columns(table: Table, taken: Sequence[int]) -> list[int]:
    skipped = {*taken, *table.left_out}
    return [at for at in range(len(table.names)) if at not in skipped]


def contents(table: Table) -> str:
    entries = [
        f"{name} (left out: {table.left_out[at]})" if at in table.left_out else name
        for at, name in enumerate(table.names)
        if at not in table.padding
    ]
    return f"It holds: {listing(entries, 30)}. {table.hint}".strip()

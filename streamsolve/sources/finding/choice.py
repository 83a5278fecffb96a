"""From what a file holds and what the user named, to A and b."""

from dataclasses import dataclass, field

from streamsolve._errors import StreamsolveError, explained, listing
from streamsolve.sources.arrays.contract import Catalog, Stored, Table
from streamsolve.sources.arrays.joins import side_by_side
from streamsolve.sources.arrays.views import RowAsColumn
from streamsolve.sources.finding import among_columns
from streamsolve.sources.finding.among_arrays import (
    find_array,
    find_matrix,
    find_rhs,
    find_system,
    key_of,
)
from streamsolve.sources.finding.among_columns import MatrixTable, Names, as_list
from streamsolve.sources.source import MAX_COLUMNS, checked


@dataclass(frozen=True)
class Choice:
    """Which parts of a file are the system. None leaves it to the usual names."""

    matrix: str | None = None
    rhs: Names | None = None
    columns: Names | None = None


@dataclass
class Chosen:
    """Checked arrays. One is None if it was to come from another file."""

    A: Stored | None
    b: Stored | None
    choice: Choice
    """With nothing left to find out."""
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def holds(catalog: Catalog, rhs: Names) -> bool:
    if catalog.table is not None:
        return among_columns.has_columns(catalog.table, rhs)
    if isinstance(rhs, str) and key_of(catalog, rhs):
        return True
    return all(key_of(catalog, name) for name in as_list(rhs))


def choose(catalog: Catalog, choice: Choice, *, matrix: bool = True, rhs: bool = True) -> Chosen:
    """Find A, b or both, and make sure that they can be read."""
    if catalog.table is None:
        return _from_arrays(catalog, choice, matrix, rhs)
    if choice.matrix is not None:
        raise StreamsolveError(
            f"{catalog.label} is a table, so choose its columns with --columns, not --matrix. "
            f"{among_columns.contents(catalog.table)}"
        )
    chosen = _from_table(catalog.table, choice, matrix, rhs)
    chosen.left_out |= catalog.left_out
    return chosen


def _from_table(table: Table, choice: Choice, matrix: bool, rhs: bool) -> Chosen:
    named = [] if choice.columns is None else among_columns.named_columns(table, choice.columns)
    sides = among_columns.rhs_columns(table, choice.rhs, named, alone=not matrix) if rhs else []
    columns = (named or among_columns.other_columns(table, sides)) if matrix else []
    if matrix and not columns:
        raise StreamsolveError(
            f"{table.label} has no column of numbers for the matrix. "
            f"{among_columns.contents(table)}"
        )
    groups = [group for group in (columns, sides) if group]
    with explained(f"Cannot read {table.label}", "It may be truncated or damaged."):
        arrays = table.load(groups)
    for array, group in zip(arrays, groups, strict=True):
        array.names = array.names or [table.names[at] for at in group]
    A, b = arrays[0] if matrix else None, arrays[-1] if rhs else None
    a_names, b_names = ([table.names[at] for at in group] for group in (columns, sides))
    if A is not None:
        A.label = "the matrix"
    if b is not None:
        b.label = listing(b_names, 5)
    used = {*columns, *sides}
    unused = {at: name for at, name in enumerate(table.names) if at not in used}
    left_out = {name: table.left_out.get(at, "not chosen") for at, name in unused.items()}
    warnings = [text for array in arrays for text in checked(array, table.label)]
    missed = [
        f"{name} ({left_out[name]})" for at, name in unused.items() if at not in table.padding
    ]
    if matrix and not named and missed:
        warnings.append(f"Columns left out: {listing(missed)}.")
    return Chosen(A, b, Choice(None, b_names or None, a_names or None), left_out, warnings)


def _from_arrays(catalog: Catalog, choice: Choice, matrix: bool, rhs: bool) -> Chosen:
    vectors = as_list(choice.columns)
    if choice.matrix is None and vectors and all(key_of(catalog, name) for name in vectors):
        return _from_vectors(catalog, vectors, choice.rhs, rhs)
    sides = as_list(choice.rhs)
    if isinstance(choice.rhs, str) and key_of(catalog, choice.rhs):
        sides = [choice.rhs]
    if matrix and sides and not key_of(catalog, sides[0]):
        return _from_one_matrix(catalog, choice, sides[0])
    A = b = None
    if matrix and rhs:
        A, b = find_system(catalog, choice.matrix, sides[0] if sides else None)
    elif matrix:
        A = find_matrix(catalog, choice.matrix)
    else:
        b = find_rhs(catalog, sides[0] if sides else None)
    parts = [] if b is None else [b, *(find_array(catalog, name) for name in sides[1:])]
    chosen = _checked(catalog, [A] if A else [], parts)
    chosen.choice = Choice(A.label if A else None, _labels(parts))
    if A is not None and choice.columns is not None:
        some = _from_table(_as_table(catalog, A), Choice(columns=choice.columns), True, False)
        chosen.A, chosen.choice = some.A, Choice(A.label, _labels(parts), some.choice.columns)
    return chosen


def _from_one_matrix(catalog: Catalog, choice: Choice, side: str) -> Chosen:
    """b is a column of the matrix."""
    assert choice.rhs is not None
    try:
        whole = find_matrix(catalog, choice.matrix)
    except StreamsolveError:
        find_array(catalog, side if choice.matrix is None else choice.matrix)
        raise
    warnings = checked(whole, catalog.label)
    table = _as_table(catalog, whole)
    if not among_columns.has_columns(table, choice.rhs):
        find_array(catalog, side)
    chosen = _from_table(table, choice, True, True)
    chosen.choice = Choice(whole.label, chosen.choice.rhs, chosen.choice.columns)
    chosen.warnings = warnings
    return chosen


def _from_vectors(catalog: Catalog, names: list[str], side: Names | None, rhs: bool) -> Chosen:
    """Each column is an array of its own, as netCDF's variables are."""
    columns = [find_array(catalog, name) for name in names]
    sides = [find_array(catalog, name) for name in as_list(side)]
    if rhs and not sides:
        others = {name: array for name, array in catalog.arrays.items() if array not in columns}
        sides = [find_rhs(Catalog(catalog.label, others), None)]
    if len({*columns, *sides}) < len(columns) + len(sides):
        raise StreamsolveError("Name each array only once in --columns and --rhs.")
    if wide := [array for array in columns if min(array.rows, array.columns) > 1]:
        raise StreamsolveError(f"{wide[0].label} is not a column. Name it with --matrix.")
    chosen = _checked(catalog, columns, sides)
    assert chosen.A is not None
    chosen.A = _joined([_upright(array) for array in columns])
    chosen.A.names = [array.label for array in columns]
    chosen.choice = Choice(None, _labels(sides), chosen.A.names)
    return chosen


def _checked(catalog: Catalog, columns: list[Stored], sides: list[Stored]) -> Chosen:
    used = [*columns, *sides]
    warnings = [text for array in used for text in checked(array, catalog.label)]
    unused = {name: "not chosen" for name, array in catalog.arrays.items() if array not in used}
    b = _joined([_upright(side) for side in sides]) if len(sides) > 1 else next(iter(sides), None)
    return Chosen(next(iter(columns), None), b, Choice(), unused | catalog.left_out, warnings)


def _as_table(catalog: Catalog, matrix: Stored) -> Table:
    if matrix.columns > MAX_COLUMNS:
        raise StreamsolveError(f"{matrix.label} has more than {MAX_COLUMNS:,} columns.")
    return MatrixTable(f"{matrix.label} in {catalog.label}", matrix)


def _upright(vector: Stored) -> Stored:
    return RowAsColumn(vector) if vector.rows == 1 < vector.columns else vector


def _joined(vectors: list[Stored]) -> Stored:
    if len({vector.rows for vector in vectors}) > 1:
        lengths = listing([f"{vector.label} has {vector.rows:,}" for vector in vectors])
        raise StreamsolveError(f"The arrays need the same number of rows, but {lengths}.")
    return side_by_side(vectors)


def _labels(arrays: list[Stored]) -> Names | None:
    return arrays[0].label if len(arrays) == 1 else [array.label for array in arrays] or None

"""From what a file holds and what the user named, to A, b and the weights."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog, OtherColumns, Table
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.joins import side_by_side
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.arrays.views import RowAsColumn
from streamsolve.sources.design.levels import Levels
from streamsolve.sources.files.losses import decoding
from streamsolve.sources.finding import among_columns
from streamsolve.sources.finding.among_arrays import (
    find_array,
    find_matrix,
    find_rhs,
    find_system,
    key_of,
)
from streamsolve.sources.finding.among_columns import MatrixTable, Names, as_list
from streamsolve.sources.finding.partitions import PARTITION, with_partitions
from streamsolve.sources.source import MAX_COLUMNS, checked

LevelsOf: TypeAlias = Callable[[int, str], Levels]
"""The levels of a category, by its place in `Choice.labelled` and its name."""


@dataclass(frozen=True)
class Choice:
    """Which parts of a file are the system. None leaves it to the usual names."""

    matrix: str | None = None
    rhs: Names | None = None
    columns: Names | None = None
    weights: str | None = None
    categories: Names | None = None
    differences: Names | None = None

    @property
    def labelled(self) -> list[str]:
        """The columns of labels: the categories, and then `from` and `to`."""
        return as_list(self.categories) + as_list(self.differences)


@dataclass
class Chosen:
    """Checked arrays. One is None if it was to come from another file."""

    A: Stored | None
    """Its columns of numbers, and then a column of codes for each category."""
    b: Stored | None
    choice: Choice
    """With nothing left to find out."""
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    weights: Stored | None = None
    inputs: list[str] | None = None
    """The names of A's columns in the order chosen, where there are categories."""


def holds(catalog: Catalog, names: Names) -> bool:
    if catalog.table is not None:
        return among_columns.has_columns(catalog.table, names)
    if isinstance(names, str) and key_of(catalog, names):
        return True
    return all(key_of(catalog, name) for name in as_list(names))


def choose(
    catalog: Catalog,
    choice: Choice,
    *,
    matrix: bool = True,
    rhs: bool = True,
    levels: LevelsOf = lambda _, name: Levels(name),
) -> Chosen:
    """Find A, b or both, and make sure that they can be read."""
    if choice.differences is not None:
        # The two ends are read as categories are.
        coded = replace(choice, categories=choice.labelled, differences=None)
        if choice.columns is None and _is_edges_alone(catalog, choice):
            coded = replace(coded, columns=choice.labelled)
        chosen = choose(catalog, coded, matrix=matrix, rhs=rhs, levels=levels)
        *others, start, end = chosen.choice.labelled
        chosen.choice = replace(chosen.choice, categories=others or None, differences=[start, end])
        return chosen
    if catalog.table is None:
        return _from_arrays(catalog, choice, matrix, rhs, levels)
    if choice.matrix is not None and choice.matrix.strip("/") != catalog.table.key:
        raise StreamsolveError(
            f"{catalog.label} is a table, so choose its columns with --columns, not --matrix. "
            f"{among_columns.contents(catalog.table)}"
        )
    try:
        chosen = _from_table(catalog.table, choice, matrix, rhs, levels)
    except OtherColumns as other:
        catalog.table = with_partitions(other.table, catalog.location)
        chosen = _from_table(catalog.table, choice, matrix, rhs, levels)
    chosen.left_out |= catalog.left_out
    return chosen


def _is_edges_alone(catalog: Catalog, choice: Choice) -> bool:
    """Its labels are vectors, and there is no matrix for them to stand beside."""
    if catalog.table or choice.matrix or not all(key_of(catalog, n) for n in choice.labelled):
        return False
    sides = {key_of(catalog, name) for name in as_list(choice.rhs) or ("b", "y")}
    return all(array.columns == 1 for key, array in catalog.arrays.items() if key not in sides)


def _from_table(table: Table, choice: Choice, matrix: bool, rhs: bool, levels: LevelsOf) -> Chosen:
    def names(columns: list[int]) -> list[str]:
        return [table.names[at] for at in columns]

    def names_inside(columns: list[int]) -> list[str]:
        return [name for at in columns for name in table.names_of(at)]

    with decoding(f"Cannot read {table.label}"):
        columns, sides, weights, coded = _roles(table, choice, matrix, rhs)
        numbers = [at for at in columns if at not in coded]
        groups = [group for group in (numbers, sides, weights) if group]
        coders = {at: levels(place, table.names[at]) for place, at in enumerate(coded)}
        arrays = table.load_coded(groups, coders)
    warnings = list(dict.fromkeys(text for a in arrays for text in checked(a, table.label)))
    rest = iter(arrays)
    measured, b, w = (next(rest) if group else None for group in (numbers, sides, weights))
    A = side_by_side([*filter(None, [measured]), *rest]) if matrix else None
    if A is not None:
        A.label, A.names = "the matrix", names_inside(numbers) + names(coded)
    for array, group in ((b, sides), (w, weights)):
        if array is not None:
            array.label, array.names = listing(names(group), 5), names_inside(group)
    used = {*columns, *sides, *weights}
    unused = {at: name for at, name in enumerate(table.names) if at not in used}
    left_out = {name: table.left_out.get(at, "not chosen") for at, name in unused.items()}
    # Who names the columns knows what the file holds, but may not know what its folders do.
    missed = [
        f"{name} ({left_out[name]})"
        for at, name in unused.items()
        if at not in table.padding and (choice.columns is None or left_out[name] == PARTITION)
    ]
    if matrix and missed:
        warnings.append(f"Columns left out: {listing(missed)}.")
    settled = Choice(
        None,
        names(sides) or None,
        names(columns) or None,
        next(iter(names(weights)), None),
        names(coded) or None,
    )
    inputs = [n for at in columns for n in (names if at in coded else names_inside)([at])]
    return Chosen(A, b, settled, left_out, warnings, w, inputs if coded else None)


def _roles(table: Table, choice: Choice, matrix: bool, rhs: bool) -> tuple[list[int], ...]:
    """The columns of A, of b and of the weights; and those of A that are categories."""
    coded, named, weights = [], [], []
    if choice.categories is not None:
        coded = among_columns.named_columns(table, choice.categories, as_labels=None)
    if choice.columns is not None:
        named = among_columns.named_columns(table, choice.columns, as_labels=coded)
        named += [at for at in coded if at not in named]
    if choice.weights is not None:
        weights = among_columns.named_columns(table, [choice.weights])
    taken = [*named, *coded, *weights]
    sides = among_columns.rhs_columns(table, choice.rhs, taken, alone=not matrix) if rhs else []
    if weights and weights[0] in (*named, *coded):
        raise StreamsolveError(f"{choice.weights} cannot be both --weights and a column of A.")
    if not matrix or named:
        return named, sides, weights, coded
    table.survey({*sides, *taken})
    columns = sorted({*among_columns.other_columns(table, [*sides, *weights]), *coded})
    if not columns:
        raise StreamsolveError(
            f"{table.label} has no column of numbers for the matrix. "
            f"{among_columns.contents(table)}"
        )
    return columns, sides, weights, coded


def _from_arrays(
    catalog: Catalog, choice: Choice, matrix: bool, rhs: bool, levels: LevelsOf
) -> Chosen:
    if choice.weights is not None and key_of(catalog, choice.weights):
        weights = find_array(catalog, choice.weights)
        others = {name: array for name, array in catalog.arrays.items() if array is not weights}
        rest = replace(catalog, arrays=others)
        chosen = _from_arrays_but_weights(rest, replace(choice, weights=None), matrix, rhs, levels)
        chosen.warnings += checked(weights, catalog.label)
        chosen.weights, chosen.choice = weights, replace(chosen.choice, weights=weights.label)
        return chosen
    return _from_arrays_but_weights(catalog, choice, matrix, rhs, levels)


def _from_arrays_but_weights(
    catalog: Catalog, choice: Choice, matrix: bool, rhs: bool, levels: LevelsOf
) -> Chosen:
    """Any weights are a column of the matrix."""
    vectors = list(dict.fromkeys(as_list(choice.categories)).keys() - set(as_list(choice.columns)))
    vectors = as_list(choice.columns) + sorted(vectors, key=as_list(choice.categories).index)
    if choice.matrix is None and choice.columns and all(key_of(catalog, n) for n in vectors):
        columns, coded = (
            [str(key_of(catalog, name)) for name in names]
            for names in (vectors, as_list(choice.categories))
        )
        numbers = [key for key in columns if not (key in coded and key in catalog.labels)]
        chosen = _from_vectors(catalog, numbers, choice.rhs, rhs)
        if chosen.A is None:
            chosen.A = Sliceable("the labels", np.empty((catalog.labels[columns[0]].rows, 0)))
        within = Choice(None, None, columns if coded else None, choice.weights, coded or None)
        return _narrowed(catalog, chosen, within, levels)
    sides = as_list(choice.rhs)
    if isinstance(choice.rhs, str) and key_of(catalog, choice.rhs):
        sides = [choice.rhs]
    if matrix and sides and not key_of(catalog, sides[0]):
        return _from_one_matrix(catalog, choice, sides[0], levels)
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
    return _narrowed(catalog, chosen, replace(choice, matrix=None, rhs=None), levels)


def _narrowed(catalog: Catalog, chosen: Chosen, within: Choice, levels: LevelsOf) -> Chosen:
    """With the columns, the categories and the weights that were named among those of A."""
    if chosen.A is None or within == Choice():
        return chosen
    table = _as_table(catalog, chosen.A, within)
    if within.weights is not None and not among_columns.has_columns(table, [within.weights]):
        find_array(catalog, within.weights)
    some = _from_table(table, within, True, False, levels)
    settled = replace(some.choice, matrix=chosen.choice.matrix, rhs=chosen.choice.rhs)
    return replace(chosen, A=some.A, choice=settled, weights=some.weights, inputs=some.inputs)


def _from_one_matrix(catalog: Catalog, choice: Choice, side: str, levels: LevelsOf) -> Chosen:
    """b is a column of the matrix."""
    assert choice.rhs is not None
    try:
        whole = find_matrix(catalog, choice.matrix)
    except StreamsolveError:
        find_array(catalog, side if choice.matrix is None else choice.matrix)
        raise
    warnings = checked(whole, catalog.label)
    table = _as_table(catalog, whole, choice)
    if not among_columns.has_columns(table, choice.rhs):
        find_array(catalog, side)
    chosen = _from_table(table, choice, True, True, levels)
    chosen.choice, chosen.warnings = replace(chosen.choice, matrix=whole.label), warnings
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
    chosen.choice = Choice(None, _labels(sides), [array.label for array in columns])
    if columns:
        chosen.A = _joined([_upright(array) for array in columns])
        chosen.A.names = as_list(chosen.choice.columns)
    return chosen


def _checked(catalog: Catalog, columns: list[Stored], sides: list[Stored]) -> Chosen:
    used = [*columns, *sides]
    warnings = [text for array in used for text in checked(array, catalog.label)]
    unused = {name: "not chosen" for name, array in catalog.arrays.items() if array not in used}
    b = _joined([_upright(side) for side in sides]) if len(sides) > 1 else next(iter(sides), None)
    return Chosen(next(iter(columns), None), b, Choice(), unused | catalog.left_out, warnings)


def _as_table(catalog: Catalog, matrix: Stored, choice: Choice) -> Table:
    if matrix.columns > MAX_COLUMNS:
        raise StreamsolveError(f"{matrix.label} has more than {MAX_COLUMNS:,} columns.")
    keys = {name: key_of(catalog, name) for name in as_list(choice.categories)}
    beside = {name: catalog.labels[key] for name, key in keys.items() if key in catalog.labels}
    return MatrixTable(f"{matrix.label} in {catalog.label}", matrix, beside)


def _upright(vector: Stored) -> Stored:
    return RowAsColumn(vector) if vector.rows == 1 < vector.columns else vector


def _joined(vectors: list[Stored]) -> Stored:
    if len({vector.rows for vector in vectors}) > 1:
        lengths = listing([f"{vector.label} has {vector.rows:,}" for vector in vectors])
        raise StreamsolveError(f"The arrays need the same number of rows, but {lengths}.")
    return side_by_side(vectors)


def _labels(arrays: list[Stored]) -> Names | None:
    return arrays[0].label if len(arrays) == 1 else [array.label for array in arrays] or None

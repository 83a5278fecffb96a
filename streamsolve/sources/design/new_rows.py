"""Rows to predict, made into the columns that were fitted. Columns match by name if they can."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamsolve._errors import StreamsolveError, explained, listing
from streamsolve.sources import opening
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.open_ended import OpenEnded
from streamsolve.sources.arrays.sliceable import unmasked
from streamsolve.sources.design.design import Design
from streamsolve.sources.design.indicators import Indicators
from streamsolve.sources.design.missing import without_codes
from streamsolve.sources.files import locations
from streamsolve.sources.files.inputs import Reading, folded
from streamsolve.sources.finding import among_columns
from streamsolve.sources.finding.across_files import catalogs_of
from streamsolve.sources.finding.among_arrays import find_matrix, key_of
from streamsolve.sources.finding.choice import Choice, holds
from streamsolve.sources.finding.parts import Parts
from streamsolve.sources.objects import frames
from streamsolve.sources.objects.arrays import is_instance
from streamsolve.sources.objects.mappings import MappingTable
from streamsolve.sources.source import Source, StoredSource, checked

OPTIONS = ("matrix", "sheet", "decimal", "encoding", "memory", "progress")
_FILE_OPTIONS = ("source", *OPTIONS)


class NewRows:
    """`width` counts the fitted columns, without any intercept."""

    def __init__(
        self, design: Design, width: int, intercept: bool, options: dict[str, Any]
    ) -> None:
        self._design, self._width, self._intercept = design, width, intercept
        self._options = options
        self.warnings: list[str] = []
        self.files: list[Any] = []
        self.wants_weights = False
        self.weights: Stored | None = None
        """Of the latest matrix, if they are wanted and it has the fit's column of them."""

    def matrices(self, data: Any) -> Iterator[Stored]:
        """Each can be read until the next is asked for."""
        self.weights = None
        if isinstance(data, Source):
            yield from self._from_source(data)
        elif locations.is_location(data) or frames.is_table(data):
            yield from self._from_catalogs(data)
        elif (table := self._as_table(data)) is not None:
            yield from self._from_catalogs(Catalog(table.label, table=table))
        elif _holds_blocks(data):
            for item in data:
                yield from self.matrices(item)
        elif (A := self._as_matrix(data)).names and self._design.inputs and A.columns > 1:
            yield from self._from_catalogs(Catalog("the rows", {A.label: A}))
        else:
            self.warnings += checked(A, "the rows")
            yield self._fitting(
                A
                if (design := self._design).has_labels
                else without_codes(A, design.missing, None, design.inputs, design.matrix)
            )

    def _as_table(self, data: Any) -> MappingTable | None:
        """For rows that Python's own containers hold, by name or with labels in them."""
        if is_instance(data, "pandas", "Series") and data.index.inferred_type == "string":
            data = data.to_dict() if set(self._design.columns or ()) & set(data.index) else data
        if isinstance(data, Mapping):
            return MappingTable({key: np.atleast_1d(value) for key, value in data.items()})
        if isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
            keys = dict.fromkeys(key for row in data for key in row)
            return MappingTable({key: [row.get(key) for row in data] for key in keys})
        inputs = self._design.inputs or []
        if self._design.has_labels and isinstance(data, list | tuple | np.ndarray):
            cells = np.asarray(data, object)
            if cells.ndim in (1, 2) and cells.shape[-1] == len(inputs):
                if len(inputs) == self._width and np.asarray(data).dtype.kind in "biuf":
                    raise StreamsolveError(
                        "An array's numbers could be a category's levels or its zeros and ones. "
                        "Give the rows as a frame or a dict, with the columns' names."
                    )
                return MappingTable(dict(zip(inputs, np.atleast_2d(cells).T, strict=True)))
        return None

    def _as_matrix(self, data: Any) -> Stored:
        if isinstance(data, list | tuple):
            with explained("The rows are not an array of numbers"):
                data = unmasked(data) if len(data) else np.empty((0, self._width))
        if len(getattr(data, "shape", ())) == 1 and self._width > 1:
            data = np.ma.asarray(data)[None]
        return opening.stored("the matrix", data)

    def _from_source(self, source: Source) -> Iterator[Stored]:
        provenance, design = source.provenance, self._design
        if provenance.recipe is not None and (provenance.closed or source.names != design.inputs):
            recipe = {key: provenance.recipe.get(key) for key in _FILE_OPTIONS}
            self._options = recipe | {k: v for k, v in self._options.items() if v is not None}
            own = provenance.recipe.get("missing", [])
            self._design = replace(design, missing=[*design.missing, *own])
            yield from self._from_catalogs(self._options.pop("source"))
        elif not isinstance(source, StoredSource) or source.shape.implicit or provenance.closed:
            raise StreamsolveError(
                f"{provenance.label} has no rows to read. Give the rows themselves."
            )
        elif isinstance(source.A, Indicators):
            yield self._fitting(source.A.for_design(design, self._intercept, self.warnings))
        else:
            yield from self._from_catalogs(Catalog(provenance.label, {"A": source.A}))

    def _from_catalogs(self, data: Any) -> Iterator[Stored]:
        design, options = self._design, dict(self._options)
        matrix = options.pop("matrix", None)
        wanted = replace(self._by_name, matrix=matrix or design.matrix)
        with opening.new_reading(wanted, design.missing, **options) as reading:
            reading.consequence, reading.is_part = "Such rows are NaN.", True
            reading.list_lengths = design.list_lengths()
            parts = Parts(
                self._catalogs(data, reading),
                partial(self._with_weights, matrix),
                reading,
                rhs=False,
            )
            A, _ = parts.matrix(design, self._width)
            weights = parts.beside("weights")
            self.weights = weights and without_codes(weights, design.missing)
        with reading.resources:
            self.files += reading.files
            try:
                yield self._fitting(A.beside_intercept() if self._intercept else A)
            finally:
                self.warnings += reading.losses.warnings(reading.consequence)
                self.warnings += [w for w in reading.warnings if "Columns left out" not in w]

    def _catalogs(self, data: Any, reading: Reading) -> Iterable[Catalog]:
        if locations.is_location(data):
            return catalogs_of(locations.expand(data), reading)
        catalog = data if isinstance(data, Catalog) else frames.catalog_of(data)
        assert catalog is not None
        return [catalog]

    @property
    def _by_name(self) -> Choice:
        design = self._design
        categories, ends = list(design.levels) or None, design.ends or None
        return Choice(columns=design.columns, categories=categories, differences=ends)

    def _with_weights(self, matrix: str | None, catalog: Catalog) -> Choice:
        choice, name = self._choice(matrix, catalog), self._design.weights
        is_there = self.wants_weights and name and holds(catalog, [name])
        return replace(choice, weights=name) if is_there else choice

    def _choice(self, matrix: str | None, catalog: Catalog) -> Choice:
        design, table = self._design, catalog.table
        by_name = self._by_name
        inputs = design.inputs or []
        if table is not None and design.columns is None and not inputs:
            # The fit had no names, so it is every column of numbers, but for a b.
            columns = among_columns.other_columns(table, [])
            if len(columns) > self._width:
                columns = [at for at in columns if folded(table.names[at]) not in ("b", "y")]
            return Choice(matrix, columns=[table.names[at] for at in columns] or None)
        if table is not None:
            among_columns.match_by_name_alone(table, design.columns)
            # A column of lists may come as one column for each entry.
            entries = design.columns != inputs and among_columns.has_columns(table, inputs)
            return replace(by_name, matrix=matrix, columns=inputs if entries else design.columns)
        if matrix is None and design.columns and all(key_of(catalog, n) for n in design.columns):
            return by_name
        if matrix is None and design.matrix and key_of(catalog, design.matrix):
            matrix = design.matrix
        A = find_matrix(catalog, matrix)
        if isinstance(A, OpenEnded) or (
            A.names is None and A.columns == len(inputs or range(self._width))
        ):
            categories, ends = (
                [str(inputs.index(name)) for name in names] or None
                for names in (design.levels, design.ends)
            )
            return Choice(A.label, categories=categories, differences=ends)
        return replace(by_name, matrix=A.label, columns=design.columns or inputs or None)

    def _fitting(self, A: Stored) -> Stored:
        if A.columns != self._width:
            names = f": {listing(self._design.inputs)}" if self._design.inputs else ""
            ones = ". The intercept needs no column" if self._intercept else ""
            raise StreamsolveError(
                f"The rows have {A.columns:,} columns, but the fit has "
                f"{len(self._design.inputs or range(self._width)):,}{names}{ones}."
            )
        return A


def _holds_blocks(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(frames.is_table(item) or getattr(item, "ndim", 0) == 2 for item in data[:1])
    return isinstance(data, Iterable) and not hasattr(data, "shape")

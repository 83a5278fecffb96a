"""A stream's items that have named columns, brought into the order of the first."""

from typing import Any

import numpy as np

from streamsolve._block import Array, working_dtype
from streamsolve._errors import listing
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.finding.among_columns import match_by_name_alone
from streamsolve.sources.finding.choice import Choice, choose
from streamsolve.sources.objects import frames
from streamsolve.sources.objects.arrays import is_instance


class ByName:
    """An item is a whole table, as `read_csv(chunksize=)` yields them, or a pair `(A, b)`."""

    def __init__(self, choice: Choice, warnings: list[str]) -> None:
        self._choice, self._warnings = choice, warnings
        self._tables, self._matrices, self._sides = (_Columns(warnings) for _ in range(3))

    @property
    def names(self) -> list[str] | None:
        return self._tables.names or self._matrices.names

    def __call__(self, item: Any, row: int) -> Any:
        """As a pair of arrays. Any weights are the last column of b."""
        if not isinstance(item, tuple | list):
            if frames.is_table(item):
                return self._tables.read(item, row, self._choice, rhs=True)
        elif len(item) == 2 and self._choice == Choice():
            return self._matrices.ordered(item[0], row), self._sides.ordered(item[1], row)
        if self._choice != Choice():
            raise ValueError("b and the weights can be named only where each item is a table")
        return item


class _Columns:
    def __init__(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self._settled: Choice | None = None
        self._known: set[str] = set()
        self.names: list[str] | None = None

    def ordered(self, value: Any, row: int) -> Any:
        if isinstance(value, list | float | int) or (
            type(value) is np.ndarray and not value.dtype.names
        ):
            return value
        if frames.is_table(value):
            return self.read(value, row, Choice(), rhs=False)[0]
        if is_instance(value, "pandas", "Series") and value.index.inferred_type == "string":
            return self._one_row(value)
        if is_instance(value, "xarray", "DataArray") and value.ndim == 2:
            labelled = value.dims[1] in value.coords and value[value.dims[1]].dtype.kind in "OU"
            return self.ordered(value.to_pandas(), row) if labelled else value
        return value

    def _one_row(self, series: Any) -> Any:
        """Its labels may be those of columns, or of rows."""
        labels = list(series.index)
        self.names = self.names or labels
        same = labels != self.names and sorted(labels) == sorted(self.names)
        return (series[self.names] if same else series).to_numpy(float, na_value=np.nan)

    def read(self, table: Any, row: int, choice: Choice, rhs: bool) -> tuple[Array, Array]:
        catalog = frames.catalog_of(table)
        assert catalog is not None
        catalog.label = f"The stream's table at row {row:,}"
        if (columns := catalog.table) is not None:
            columns.label = catalog.label
            match_by_name_alone(columns, self.names)
            # A chunk's types are guessed from that chunk alone.
            for at, why in list(columns.left_out.items()):
                if why == frames.NUMBERS_AS_TEXT or (why == "empty" and not self._settled):
                    del columns.left_out[at]
                elif self._settled and why.startswith(("not numbers (str", "not numbers (obj")):
                    columns.unusable.discard(at)
        chosen = choose(catalog, self._settled or choice, rhs=rhs)
        assert chosen.A is not None
        if self._settled is None:
            self._warnings += chosen.warnings
            self._settled, self.names = chosen.choice, chosen.A.names
            self._known = set(columns.names if columns else chosen.left_out)
        if new := sorted(chosen.left_out.keys() - self._known):
            self._known |= set(new)
            self._warnings.append(f"Columns left out: {listing(new)} (not in the first table).")
        beside = [_values(array) for array in (chosen.b, chosen.weights) if array]
        return _values(chosen.A), np.hstack(beside) if beside else np.empty(0)


def _values(array: Stored) -> Array:
    """In the type that they were stored in, which tells how exact they can be."""
    values = np.empty((array.rows, array.columns), working_dtype(array.is_complex))
    array.read_into([(0, array.rows)], values)
    coarse = values.astype(array.dtype) if array.dtype.kind in "fc" else values
    return coarse if np.array_equal(coarse, values, equal_nan=True) else values

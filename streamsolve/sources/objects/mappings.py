"""A dict of columns, as a table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Table
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Stored
from streamsolve.sources.arrays.sliceable import Sliceable, unmasked
from streamsolve.sources.design.levels import Cells, cells_of_array


class MappingTable(Table):
    def __init__(self, columns: Mapping[Any, Any]) -> None:
        super().__init__("the input", columns)
        self._columns = [np.fromiter(column, object) for column in columns.values()]
        if len(lengths := {len(column) for column in self._columns}) > 1:
            raise StreamsolveError(f"The columns differ in length: {listing(sorted(lengths))}.")

    def cells(self, column: int) -> Iterator[Cells]:
        yield cells_of_array(self._columns[column])

    def load(self, groups: list[list[int]]) -> list[Stored]:
        matrices = (np.column_stack([self._numbers(at) for at in group]) for group in groups)
        return [Sliceable(self.label, matrix) for matrix in matrices]

    def _numbers(self, column: int) -> Array:
        values = unmasked([np.nan if cell is None else cell for cell in self._columns[column]])
        try:
            return values if values.dtype.kind in NUMERIC_KINDS else values.astype(float)
        except (TypeError, ValueError) as error:
            raise StreamsolveError(f"{self.names[column]} must hold numbers ({error}).") from None

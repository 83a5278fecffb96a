"""Sparse rows that do not say how many columns there are, nor whether those count from 0 or 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Matrix
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.views import View


class OpenEnded(View):
    """The base has each entry in the column of its index. This begins at the index `first`."""

    def __init__(self, base: CsrRows, first: int, columns: int | None = None) -> None:
        self.indexed, self.first = base, first
        super().__init__(
            base, (base.rows, max(base.columns - first, 1) if columns is None else columns)
        )

    @property
    def row_bytes(self) -> int:
        return self.base.row_bytes

    def read(self, start: int, stop: int) -> Matrix:
        from scipy.sparse import csr_array

        rows = self.base.read(start, stop)
        indices = rows.indices - self.first
        outside = (indices < 0) | (indices >= self.columns)
        data = np.where(outside & (rows.data != 0), np.nan, rows.data)
        parts = data, indices.clip(0, self.columns - 1), rows.indptr
        rows = csr_array(parts, shape=(stop - start, self.columns))
        rows.sum_duplicates()
        return rows


def closed_alike(
    parts: Sequence[Any], first: int | None, columns: int | None
) -> tuple[int, list[Stored]]:
    """The first index, and the parts with the same columns. What is not given, they decide."""
    lowest, end = min(part.first for part in parts), max(part.indexed.columns for part in parts)
    first = lowest if first is None else first
    columns = max(end - first, 1) if columns is None else columns
    closed: list[Stored] = [OpenEnded(part.indexed, first, columns) for part in parts]
    if lowest < first or end > first + columns:
        closed[0].notices = (
            f"The fit knows only the features {first} to {first + columns - 1}. "
            "Rows that have others are NaN.",
        )
    return first, closed

"""Categories as columns of zeros and ones, made as the rows are read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.views import View
from streamsolve.sources.design.design import Design
from streamsolve.sources.design.levels import Levels

_MOST_DENSE_COLUMNS = 64
_MOST_DENSITY = 0.25
_PIECE_BYTES = 1_000_000


@dataclass(frozen=True)
class Category:
    levels: list[str]
    places: Array
    """Each code's place among the levels, or -1."""
    found: Levels

    @classmethod
    def of(cls, name: str, levels: list[str], found: Levels, warnings: list[str]) -> "Category":
        places, unseen = found.places_in(levels)
        if unseen:
            warnings.append(
                f"{name} has levels that the fit never saw: {listing(unseen, 5)}. "
                "Their rows are NaN."
            )
        return cls(levels, places, found)


class Indicators(View):
    """The base has a column for each of `inputs`, in any order. A category's holds its codes."""

    def __init__(
        self,
        base: Stored,
        inputs: list[str],
        categories: dict[str, Category],
        intercept: bool = False,
    ) -> None:
        self._inputs, self._categories = inputs, categories
        in_base = {name: at for at, name in enumerate(base.names or ())}
        self._order = [in_base[name] for name in inputs]
        names: list[str] = []
        self._targets: dict[int, Array] = {}
        """For each category: the column of each code; -1 for the level left out, -2 for none."""
        self._firsts = np.empty(len(inputs), np.int32)
        for at, name in enumerate(inputs):
            self._firsts[at] = len(names)
            if (category := categories.get(name)) is None:
                names.append(name)
                continue
            # Each category's columns add up to ones, so only one such set can be whole.
            skipped = int(intercept or bool(self._targets))
            places = np.append(category.places, -1)
            own = np.where(places < skipped, -1, len(names) + places - skipped)
            self._targets[at] = np.where(places < 0, -2, own).astype(np.int32)
            names += [f"{name}={level}" for level in category.levels[skipped:]]
        super().__init__(base, (base.rows, len(names)))
        self.names = names
        self.sparse = len(names) > max(_MOST_DENSE_COLUMNS, len(inputs) / _MOST_DENSITY)

    def beside_intercept(self) -> "Indicators":
        return Indicators(self.base, self._inputs, self._categories, intercept=True)

    def for_design(self, design: Design, intercept: bool, warnings: list[str]) -> "Indicators":
        """The same rows, with the columns of another system."""
        inputs = design.inputs or []
        lacking = [
            n
            for n in inputs
            if n not in self._inputs or (n in design.levels) != (n in self._categories)
        ]
        if lacking or not inputs:
            raise StreamsolveError(
                f"The source does not have the fit's columns and categories: {listing(lacking)}. "
                "Give the frame itself."
            )
        categories = {
            name: Category.of(name, levels, self._categories[name].found, warnings)
            for name, levels in design.levels.items()
        }
        return Indicators(self.base, inputs, categories, intercept)

    @property
    def row_bytes(self) -> int:
        if not self.sparse:
            return super().row_bytes
        return CsrRows.bytes_for(len(self._inputs), self.is_complex)

    def read(self, start: int, stop: int) -> Matrix:
        if not self.sparse:
            out = np.empty((stop - start, self.columns), working_dtype(self.is_complex))
            self.read_into([(start, stop)], out)
            return out
        from scipy.sparse import csr_array

        values, columns = self._entries(start, stop)
        kept = columns >= 0
        pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
        rows = csr_array((values[kept], columns[kept], pointers), (stop - start, self.columns))
        rows.sum_duplicates()
        return rows

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        if not self.columns:
            return
        for span, target in split(spans, out, _PIECE_BYTES // (8 * self.columns)):
            values, columns = self._entries(*span)
            target[...] = 0
            plain = [at for at in range(len(self._inputs)) if at not in self._targets]
            target[:, self._firsts[plain]] = values[:, plain]
            for at in self._targets:
                rows = np.flatnonzero(columns[:, at] >= 0)
                target[rows, columns[rows, at]] += values[rows, at]

    def _entries(self, start: int, stop: int) -> tuple[Array, Array]:
        """A value and a column for each input of each row. The column -1 is none."""
        stored = np.empty((stop - start, self.base.columns), working_dtype(self.is_complex))
        self.base.read_into([(start, stop)], stored)
        values, columns = stored[:, self._order], np.tile(self._firsts, (stop - start, 1))
        for at, targets in self._targets.items():
            found = targets[np.nan_to_num(values[:, at].real, nan=-1).astype(np.int64)]
            # A row with no level is corrupt, which a NaN in any column says.
            values[:, at] = np.where(found == -2, np.nan, 1)
            columns[:, at] = np.where(found == -2, min(self._firsts[at], self.columns - 1), found)
        return values, columns

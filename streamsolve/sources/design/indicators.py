"""Categories as columns of 0 and 1, and edges as -1 and 1, made as the rows are read."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.views import View, WithIntercept
from streamsolve.sources.design.design import Design, Found, placeholders
from streamsolve.sources.design.levels import in_order, places_in
from streamsolve.sources.design.network import Datum, Network
from streamsolve.sources.source import Source, StoredSource

_MOST_DENSE_COLUMNS = 64
_MOST_DENSITY = 0.25
_MANY_SIDES, _FEW_LABELS = 32, 200
"""So many right-hand sides on so few labels, as in a stack of interferograms, share dense rows."""
_PIECE_BYTES = 1_000_000
_LEFT_OUT, _NONE = -1, -2
"""In place of a column: for a level that has none, and for a row that has no level."""


@dataclass(frozen=True)
class Category:
    levels: list[str]
    places: Array
    """Each code's place among the levels, or -1."""
    found: list[str]
    """Each code's label."""

    @classmethod
    def of(cls, name: str, levels: list[str], found: list[str], warnings: list[str]) -> "Category":
        places, unseen = places_in(found, levels)
        if unseen:
            warnings.append(
                f"{name} has levels that the fit never saw: {listing(unseen, 5)}. "
                "Their rows are NaN."
            )
        return cls(levels, places, found)


@dataclass(frozen=True)
class Edges:
    """Two columns of codes for the labels of one network."""

    network: Network
    labels: Category
    datum: Datum | None = None
    """With none, every label has a column."""
    sides: int = 1
    frames: Array | None = None
    """As `Datum.frames`. A row from one to another is NaN."""

    @classmethod
    def to_predict(
        cls, network: Network, ends: list[str], found: list[str], warnings: list[str]
    ) -> "Edges":
        labels = Category.of(" or ".join(ends), network.labels, found, warnings)
        frames = None if network.parts is None else Datum(network).frames
        if frames is not None and len(np.unique(frames[labels.places[labels.places >= 0]])) > 1:
            warnings.append("Rows between parts that the fit's rows did not connect are NaN.")
        return cls(replace(network, ends=ends), labels, frames=frames)


class Indicators(View):
    """The base has a column for each of `inputs`, in any order. One of labels holds their codes."""

    def __init__(
        self,
        base: Stored,
        inputs: list[str],
        categories: dict[str, Category],
        edges: Edges | None = None,
        intercept: bool = False,
    ) -> None:
        self._inputs, self._categories, self.edges = inputs, categories, edges
        in_base = {name: at for at, name in enumerate(base.names or ())}
        self._order = [in_base[name] for name in inputs]
        self._ends = [inputs.index(name) for name in edges.network.ends] if edges else []
        names: list[str] = []
        self._targets: dict[int, Array] = {}
        """For each input of labels: the column of each code, and last that of no code."""
        self._firsts = np.empty(len(inputs), np.int32)
        for at, name in enumerate(inputs):
            self._firsts[at] = len(names)
            if at in self._ends:
                names += self._place_labels(len(names)) if at == min(self._ends) else []
            elif (category := categories.get(name)) is None:
                names.append(name)
            else:
                # Each category's columns add up to ones, so only one such set can be whole.
                skipped = int(intercept or bool(self._targets.keys() - set(self._ends)))
                kept = np.arange(len(category.levels)) >= skipped
                self._targets[at] = _targets(category, kept, len(names))
                names += [f"{name}={level}" for level in category.levels[skipped:]]
        super().__init__(base, (base.rows, len(names)))
        self.names = names
        if edges is None:
            self.sparse = len(names) > max(_MOST_DENSE_COLUMNS, len(inputs) / _MOST_DENSITY)
        else:
            self.sparse = len(names) > _FEW_LABELS or edges.sides < max(_MANY_SIDES, len(names))

    def _place_labels(self, first: int) -> list[str]:
        assert self.edges is not None
        labels, datum = self.edges.labels, self.edges.datum
        free = np.ones(len(labels.levels), bool) if datum is None else datum.free
        self.first_label, self._places = first, np.append(labels.places, -1).astype(np.int32)
        self._targets |= dict.fromkeys(self._ends, _targets(labels, free, first))
        return list(itertools.compress(labels.levels, free.tolist()))

    def beside_intercept(self) -> "Indicators":
        return Indicators(self.base, self._inputs, self._categories, self.edges, intercept=True)

    def with_datum(self, datum: Datum, sides: int) -> "Indicators":
        assert self.edges is not None
        edges = Edges(datum.network, self.edges.labels, datum, sides)
        return Indicators(self.base, self._inputs, self._categories, edges)

    def with_levels_of(self, spans: list[Span]) -> "Indicators":
        """As those rows alone would give it, with no datum and no intercept."""
        used = {at: np.zeros(len(targets), bool) for at, targets in self._targets.items()}
        for span in self.in_pieces(spans, self.base.row_bytes):
            coded = self.coded_rows(*span)
            for at, mask in used.items():
                mask[_codes(coded[:, self._order[at]])] = True

        def narrowed(category: Category, *inputs: int) -> Category:
            kept = itertools.compress(category.found, np.any([used[at] for at in inputs], axis=0))
            return Category.of("", in_order(list(kept))[0], category.found, [])

        categories = {n: narrowed(it, self._inputs.index(n)) for n, it in self._categories.items()}
        if self.edges is None:
            return Indicators(self.base, self._inputs, categories)
        labels = narrowed(self.edges.labels, *self._ends)
        edges = Edges(Network(self.edges.network.ends, labels.levels), labels)
        return Indicators(self.base, self._inputs, categories, edges)

    def in_pieces(self, spans: list[Span], row_bytes: int) -> Iterator[Span]:
        step = self.chunk_rows * max(1, 4 * _PIECE_BYTES // row_bytes // self.chunk_rows)
        for first, last in spans:
            yield from ((start, min(start + step, last)) for start in range(first, last, step))

    def for_design(self, design: Design, intercept: bool, warnings: list[str]) -> "Indicators":
        """The same rows, with the columns of another system."""
        inputs, own = design.inputs or [], self.edges
        ends = own.network.ends if own else []
        lacking = [
            n
            for n in inputs
            if n not in self._inputs
            or (n in design.levels, n in design.ends) != (n in self._categories, n in ends)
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
        edges = None
        if design.network and own:
            edges = Edges.to_predict(design.network, design.ends, own.labels.found, warnings)
        return Indicators(self.base, inputs, categories, edges, intercept)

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

    def coded_rows(self, start: int, stop: int) -> Array:
        """The base's."""
        coded = np.empty((stop - start, self.base.columns), working_dtype(self.is_complex))
        self.base.read_into([(start, stop)], coded)
        return coded

    def ends_of(self, coded: Array) -> Array:
        """(rows, 2): the places of `from` and `to` among the labels, or -1."""
        return np.asarray(self._places[_codes(coded[:, [self._order[at] for at in self._ends]])])

    def _entries(self, start: int, stop: int) -> tuple[Array, Array]:
        """A value and a column for each input of each row. A negative column is none."""
        coded = self.coded_rows(start, stop)
        values, columns = coded[:, self._order], np.tile(self._firsts, (stop - start, 1))
        for at, targets in self._targets.items():
            found = targets[_codes(values[:, at])]
            if self._ends and at == self._ends[0]:
                found[self._measures_nothing(coded)] = _NONE
            # A row with no level is corrupt, which a NaN in any column says.
            values[:, at] = np.where(found == _NONE, np.nan, -1 if at in self._ends[:1] else 1)
            columns[:, at] = np.where(
                found == _NONE, min(self._firsts[at], self.columns - 1), found
            )
        return values, columns

    def _measures_nothing(self, coded: Array) -> Array:
        assert self.edges is not None
        (start, end), frames = self.ends_of(coded).T, self.edges.frames
        return np.asarray((start == end) | (frames is not None and frames[start] != frames[end]))


def _targets(category: Category, kept: Array, first: int) -> Array:
    """Only the `kept` levels have columns, from the column `first` on."""
    columns = np.append(np.where(kept, first + np.cumsum(kept) - 1, _LEFT_OUT), _NONE)
    return np.asarray(columns[np.append(category.places, -1)], np.int32)


def _codes(values: Array) -> Array:
    return np.where(np.isnan(values.real), -1, values.real).astype(np.intp)


def indicators_of(source: Source) -> Indicators | None:
    """None unless the source has categories or differences."""
    A = source.A if isinstance(source, StoredSource) else None
    A = A.base if isinstance(A, WithIntercept) else A
    return A if isinstance(A, Indicators) else None


def design_of(source: Source, intercept: bool) -> Design:
    """With an `intercept`, the source has been given one."""
    if isinstance(source.provenance, Found):
        # Weights that were given after the opening may have cut the network in other places.
        edges = (A := indicators_of(source)) and A.edges
        return replace(source.provenance.design, network=edges.network if edges else None)
    names = source.names[intercept:] if source.names else None
    if intercept and names == placeholders(len(names or ())):
        names = None
    return Design(names, names)

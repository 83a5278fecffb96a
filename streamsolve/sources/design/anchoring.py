"""From an edge list to a system of full rank, and from that system's x back to every label."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.arrays.views import View
from streamsolve.sources.design.indicators import Indicators, indicators_of
from streamsolve.sources.design.network import FIX, Datum, Network, connected_parts, fixed_among
from streamsolve.sources.source import Source, StoredSource

_PIECE_BYTES = 4_000_000


def anchored(
    source: StoredSource, fixed: dict[str, list[float]], spans: list[Span] | None = None
) -> StoredSource:
    """Without the held labels' columns. A pass, or the `spans`, show which labels are connected."""
    A = indicators_of(source)
    assert A is not None and A.edges is not None
    network, label = A.edges.network, source.provenance.label
    fixed = fixed_among(network, fixed, source.shape.rhs_count)
    coded = StoredSource(A.base, measured(source.b), source.provenance, source.weights)
    scan = _Scan(A, coded, spans or [(0, source.rows)])
    parts = connected_parts(len(network.labels), scan)
    start, end = network.ends
    if not scan.edges:
        raise StreamsolveError(
            f"No row of {label} has two different labels under {start} and {end}. "
            "Check --differences (differences= in Python)."
        )
    if not scan.usable:
        raise StreamsolveError(f"Every row of {label} has a missing value, or the weight 0.")
    if scan.loops and A.edges.datum is None:
        rows = "1 row leads" if scan.loops == 1 else f"{scan.loops:,} rows lead"
        source.provenance.warnings.append(
            f"{rows} from a label to itself (the first is row {scan.first_loop:,}). "
            "Such rows count as corrupt."
        )
    return with_datum(source, replace(network, fixed=fixed, parts=parts))


def with_datum(source: StoredSource, network: Network) -> StoredSource:
    """The rows may be only some of the `network`'s."""
    A, b, datum = indicators_of(source), measured(source.b), Datum(network)
    assert A is not None
    A = A.with_datum(datum, source.shape.rhs_count)
    if not A.columns:
        raise StreamsolveError(
            f"Every label of {source.provenance.label} is fixed, so there is nothing to solve. "
            f"Give fewer to {FIX}."
        )
    # With one fixed label, the origins at the two ends of a row cancel.
    b = _Reduced(b, A, datum.origins) if len(network.fixed) > 1 else b
    return StoredSource(A, b, source.provenance, source.weights)


class _Scan:
    """The places of each usable row's labels, and counts of what was met on the way."""

    def __init__(self, A: Indicators, coded: StoredSource, spans: list[Span]) -> None:
        self._A, self._coded, self._spans = A, coded, spans
        self.edges = self.usable = self.loops = self.first_loop = 0

    def __iter__(self) -> Iterator[Array]:
        for start, stop in self._A.in_pieces(self._spans, self._coded.row_bytes):
            block = self._coded.read([(start, stop)])
            pairs = self._A.ends_of(block.A)
            labelled, same = (pairs >= 0).all(axis=1), pairs[:, 0] == pairs[:, 1]
            if not self.loops:
                self.first_loop = start + int((labelled & same).argmax())
            self.loops += int((labelled & same).sum())
            self.edges += int((usable := labelled & ~same).sum())
            # One right-hand side is enough: to hold a label that it determines would bend it.
            usable &= np.isfinite(block.A).all(axis=1) & np.isfinite(block.b).any(axis=1)
            if block.weights is not None:
                usable &= block.weights > 0
            self.usable += int(usable.sum())
            yield pairs[usable]


class _Reduced(View):
    """b, less the difference of the origins at its row's two ends."""

    def __init__(self, b: Stored, A: Indicators, origins: Array) -> None:
        super().__init__(b, b.shape)
        self.names, self.sparse = b.names, False
        self._A, self._origins = A, np.nan_to_num(origins)

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), working_dtype(self.is_complex))
        self.read_into([(start, stop)], out)
        return out

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self.base.read_into(spans, out)
        for span, target in split(spans, out, _PIECE_BYTES // self._A.base.row_bytes):
            start, end = self._A.ends_of(self._A.coded_rows(*span)).T
            target -= self._origins[end] - self._origins[start]


def measured(b: Stored) -> Stored:
    """As it was before any fixed values were taken off."""
    return b.base if isinstance(b, _Reduced) else b


@dataclass(frozen=True)
class Unknowns:
    """The entries of a result's x. A stepper solves for those that are not held."""

    names: list[str] | None
    count: int
    datum: Datum | None = None
    first_label: int = 0

    @classmethod
    def of(cls, source: Source) -> "Unknowns":
        A, names = indicators_of(source), source.names
        if A is None or A.edges is None or (datum := A.edges.datum) is None or names is None:
            return cls(names, source.shape.columns)
        first = A.first_label + source.shape.columns - A.columns
        names = [*names[:first], *datum.network.labels, *names[first + int(datum.free.sum()) :]]
        return cls(names, len(names), datum, first)

    def whole(self, x: Array) -> Array:
        """From a stepper's x."""
        if self.datum is None:
            return x
        whole = self._spread(x)
        whole[self._labels] += self.datum.origins
        return whole

    def whole_stderr(self, stderr: Array) -> Array:
        if self.datum is None:
            return stderr
        whole = self._spread(stderr)
        whole[self._labels][np.isnan(self.datum.origins[:, 0])] = np.nan
        return whole

    def solved_for(self, whole: Array) -> Array:
        """The inverse of `whole`."""
        if self.datum is None:
            return whole
        x = whole.copy()
        x[self._labels] -= self.datum.origins
        return np.asarray(x[self._free])

    @property
    def fitted(self) -> Array:
        """The places of the stepper's unknowns."""
        return np.arange(self.count) if self.datum is None else np.flatnonzero(self._free)

    def warnings(self) -> list[str]:
        if self.datum is None or self.names is None:
            return []
        others = {*self.names[: self._labels.start], *self.names[self._labels.stop :]}
        both = [label for label in self.datum.network.labels if label in others]
        twice = f"A label and another column share a name, which x has twice: {listing(both, 5)}."
        return self.datum.warnings() + [twice] * bool(both)

    @property
    def _labels(self) -> slice:
        assert self.datum is not None
        return slice(self.first_label, self.first_label + len(self.datum.free))

    @property
    def _free(self) -> Array:
        assert self.datum is not None
        free = np.ones(self.count, bool)
        free[self._labels] = self.datum.free
        return free

    def _spread(self, values: Array) -> Array:
        whole = np.zeros((self.count, values.shape[1]), values.dtype)
        whole[self._free] = values
        return whole

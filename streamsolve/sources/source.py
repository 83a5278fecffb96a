"""A system's rows, wherever they come from."""

import copy
from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamsolve._block import Array, Block, Matrix, Shape, Unread, precision_of
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.contract import Span, Stored
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.arrays.views import RowAsColumn, WithIntercept
from streamsolve.sources.files.losses import Losses, decoding
from streamsolve.sources.weights import apply_weights, checked_weights

MAX_COLUMNS = 10_000_000
MAX_RHS = 10_000_000


@dataclass
class Provenance:
    """Where a source came from, and what was noticed on the way."""

    label: str
    recipe: dict[str, Any] | None = None
    """JSON arguments with which `open` finds the same rows again, from any folder."""
    files: list[Path] = field(default_factory=list)
    """The files and folders that are read, and so must never be written."""
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    close: Callable[[], None] = lambda: None
    closed: bool = False
    losses: Losses = field(default_factory=Losses)

    def all_warnings(self) -> list[str]:
        """With those of the rows that reading has found lost so far."""
        return [*self.losses.warnings(), *self.warnings]


class Source(ABC):  # noqa: B024  (its two kinds are read in different ways)
    """Rows of a system, as `streamsolve.open` returns them. Close it, or use it in `with`."""

    default_method: str | None = None
    """For rows that only one kind of method can solve."""

    def __init__(self, shape: Shape, names: list[str] | None, provenance: Provenance) -> None:
        if not 0 < shape.columns <= MAX_COLUMNS:
            raise StreamsolveError(
                f"{provenance.label} has {shape.columns:,} columns; "
                f"a system needs from 1 to {MAX_COLUMNS:,}."
            )
        if not 0 < shape.rhs_count <= MAX_RHS:
            raise StreamsolveError(
                f"{provenance.label} has {shape.rhs_count:,} right-hand sides; "
                f"a system needs from 1 to {MAX_RHS:,}."
            )
        self.shape = shape
        self.names = names
        self.provenance = provenance

    def _facts(self) -> list[tuple[str, object]]:
        """What `inspect` shows of this kind of source alone."""
        return []

    def close(self) -> None:
        if not self.provenance.closed:
            self.provenance.closed = True
            self.provenance.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        rows = "a stream" if self.shape.rows is None else f"{self.shape.rows:,}"
        return f"<source {self.provenance.label}: {rows} x {self.shape.columns:,}>"


class StoredSource(Source):
    """A system whose rows can be read in any order, any number of times."""

    def __init__(
        self, A: Stored, b: Stored, provenance: Provenance, weights: Stored | None = None
    ) -> None:
        b = fitted_rhs(A, b)
        if A.rows == 0:
            raise StreamsolveError(f"{provenance.label} is empty: {A.label} has no rows.")
        precision = precision_of(A.dtype, b.dtype)
        shape = Shape(A.rows, A.columns, b.columns, A.is_complex, b.is_complex, A.sparse, precision)
        super().__init__(replace(shape, weighted=weights is not None), A.names, provenance)
        self.A, self.b, self.rows = A, b, A.rows
        self.weights = None if weights is None else checked_weights(fitted_rhs(A, weights))

    def with_rhs(self, b: Stored) -> Self:
        """The same source, reading b or some of its columns in another way."""
        other = copy.copy(self)
        other.b, other.shape = b, replace(self.shape, rhs_count=b.columns)
        return other

    def with_weights(self, weights: Stored) -> Self:
        """The same source, with weights that the caller holds."""
        other = copy.copy(self)
        other.weights = checked_weights(fitted_rhs(self.A, weights))
        other.shape = replace(self.shape, weighted=True)
        return other

    def check(self) -> Self:
        """Fail now, not mid-run, if the arrays cannot be read; note what may be missing."""
        for array in filter(None, (self.A, self.b, self.weights)):
            self.provenance.warnings += checked(array, self.provenance.label)
        return self

    @property
    def row_bytes(self) -> int:
        """A row of a block: its part of A and of b, its number and its place in the order."""
        # Other sparse arrays are read slab by slab and then joined, which takes two copies.
        copies = 2 if self.shape.sparse and not isinstance(self.A, CsrRows) else 1
        return copies * self.A.row_bytes + self.shape.rhs_count * self.shape.b_dtype.itemsize + 16

    @property
    def held_rows(self) -> Array | None:
        """The caller's own array, where it will do for a block as it is: nothing writes to one."""
        held = self.A.array if type(self.A) is Sliceable else None
        if type(held) is np.ndarray and held.ndim == 2 and held.flags.carray:
            return held if held.dtype == self.shape.a_dtype else None
        return None

    def unread(self) -> Unread | None:
        """With no spans yet; None unless a kernel can fetch the rows itself."""
        A = self.A.base if isinstance(self.A, WithIntercept) else self.A
        if self.weights is not None or not (place := A.place()) or not (b := self.b.place()):
            return None
        return Unread(place, b, A is not self.A, np.empty((0, 2), np.int64))

    def new_buffer(self, rows: int) -> Array | None:
        """Room for `read` to put rows of A in. Sparse and implicit rows bring their own."""
        shape = self.shape
        return (
            None
            if shape.sparse or shape.implicit
            else np.empty((rows, shape.columns), shape.a_dtype)
        )

    def read(self, spans: Sequence[Span], buffer: Array | None = None) -> Block:
        """The spans' rows as one unshuffled block."""
        order, at = np.arange(sum(stop - start for start, stop in spans)), 0
        index = np.empty_like(order)
        for start, stop in spans:
            np.add(order[: stop - start], start, out=index[at : at + stop - start])
            at += stop - start
        b = np.empty((len(index), self.shape.rhs_count), self.shape.b_dtype)
        weights = None
        failure = f"Cannot read {self.provenance.label}"
        # Widening a signalling NaN, or narrowing a huge long double, only makes a corrupt row.
        with decoding(failure), np.errstate(invalid="ignore", over="ignore"):
            self.b.read_into(spans, b)
            if self.weights is not None:
                self.weights.read_into(spans, column := np.empty((len(index), 1)))
                weights = apply_weights(column[:, 0], b, index)
            A = self._read_rows(spans, len(index), buffer)
        return Block(A, b, index, order, weights)

    def _read_rows(self, spans: Sequence[Span], count: int, buffer: Array | None) -> Matrix:
        if len(spans) == 1 and self.held_rows is not None:
            return self.held_rows[slice(*spans[0])]
        if isinstance(self.A, CsrRows):
            return self.A.read_spans(spans)
        if self.shape.sparse:
            from scipy.sparse import vstack

            slabs = [self.A.read(*span) for span in spans]
            return slabs[0] if len(slabs) == 1 else vstack(slabs, format="csr")
        room: Any = self.new_buffer(count) if buffer is None else buffer
        self.A.read_into(spans, room[:count])
        return room[:count]


def fitted_rhs(A: Stored, b: Stored) -> Stored:
    """`b` with a row for each row of A."""
    if b.shape == (1, A.rows) and A.rows > 1:
        return RowAsColumn(b)
    if b.rows != A.rows:
        hint = " It may be transposed." if A.columns == b.rows else ""
        raise StreamsolveError(
            f"{A.label} has shape {A.shape} but {b.label} has shape {b.shape}: "
            f"they need the same number of rows.{hint}"
        )
    return b


def checked(array: Stored, where: str) -> list[str]:
    with decoding(f"Cannot read {array.label} in {where}"):
        return array.check()

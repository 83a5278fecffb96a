"""Rows that arrive from an iterable, once and in order."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from streamsolve._block import Array, Block, Matrix, Shape, precision_of
from streamsolve._errors import StreamsolveError, cause_of, explained
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Stored
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.sliceable import unmasked
from streamsolve.sources.arrays.views import prepend_ones
from streamsolve.sources.finding.choice import Choice
from streamsolve.sources.objects.by_name import ByName
from streamsolve.sources.schedule.sampling import StreamSample
from streamsolve.sources.source import Provenance, Source
from streamsolve.sources.weights import apply_weights, checked_weights

_END = object()


class StreamSource(Source):
    """`(a, b)` rows or `(A, b)` blocks, regrouped so that their batching changes nothing."""

    def __init__(
        self,
        items: Iterable[Any],
        provenance: Provenance,
        replay: Callable[[], Iterable[Any]] | None,
        choice: Choice,
    ) -> None:
        self.replay = replay
        """Makes the same items again, where that is possible."""
        self._by_name = ByName(choice, provenance.warnings)
        self._intercept = False
        self.weights: Stored | None = None
        self.rows_taken = 0
        self.sample: StreamSample | None = None
        """Set by a run that will look at its rows again."""
        self._items = iter(items)
        self._held: tuple[Matrix, Array] | None = None
        self._first: Shape | None = None
        while self._held is None or not len(self._held[1]):
            self._held = self._next_batch(0)
            if self._held is None:
                raise StreamsolveError(
                    f"{provenance.label} gave no rows. A generator can be read only once."
                )
        A, b = self._held
        sparse = not isinstance(A, np.ndarray)
        is_complex = A.dtype.kind == "c", b.dtype.kind == "c"
        precision = precision_of(A.dtype, b.dtype)
        self._first = Shape(None, A.shape[1], b.shape[1], *is_complex, sparse, precision)
        # Weights that the rows bring travel as a last column of b.
        self._has_own_weights = own = choice.weights is not None
        shape = replace(self._first, rhs_count=b.shape[1] - own, weighted=own)
        super().__init__(shape, self._by_name.names, provenance)

    def add_intercept(self) -> None:
        self._intercept = True
        self.shape = replace(self.shape, columns=self.shape.columns + 1)

    def add_weights(self, weights: Stored) -> None:
        self.weights = checked_weights(weights)
        self.shape = replace(self.shape, weighted=True)

    def take(self, count: int, room: int) -> tuple[Block | None, bool]:
        """Up to `count` more rows, and whether the stream ended first.

        Sparse rows also stop once they fill `room` bytes.
        """
        shape = self._first
        assert shape is not None
        A: Any = [] if shape.sparse else np.empty((count, shape.columns), shape.a_dtype)
        b = np.empty((count, shape.rhs_count), shape.b_dtype)
        filled, ended = 0, False
        while filled < count and room > 0:
            batch = self._held or self._next_batch(self.rows_taken + filled)
            if batch is None:
                ended = True
                break
            rows, values = batch
            size = min(len(values), count - filled)
            if isinstance(A, list):
                # Two copies of each entry exist while the pieces are joined.
                used = rows.indptr[: size + 1].astype(np.int64) * 40
                size = min(size, int(np.searchsorted(used, room)))
                room -= int(used[size])
                A.append(rows[:size].astype(shape.a_dtype))
            else:
                A[filled : filled + size] = rows[:size]
            b[filled : filled + size] = values[:size]
            self._held = (rows[size:], values[size:]) if size < len(values) else None
            filled += size
        if not filled:
            return None, ended
        block = self._block(A, b[:filled])
        if self.sample is not None:
            self.sample.offer(block)
        return block, ended

    def _block(self, pieces: Any, b: Array) -> Block:
        if isinstance(pieces, list):
            from scipy.sparse import vstack

            A = vstack(pieces, format="csr")
        else:
            A = pieces[: len(b)]
        order = np.arange(len(b))
        index = self.rows_taken + order
        self.rows_taken += len(b)
        A = prepend_ones(A) if self._intercept else A
        if self._has_own_weights:
            weights, b = b[:, -1].real, np.ascontiguousarray(b[:, :-1])
            return Block(A, b, index, order, apply_weights(weights, b, index))
        return Block(A, b, index, order, self._weights_of(index, b))

    def _weights_of(self, index: Array, b: Array) -> Array | None:
        if self.weights is None:
            return None
        if self.rows_taken > self.weights.rows:
            raise StreamsolveError(
                f"There are {self.weights.rows:,} weights, but the stream has more rows. "
                "Give one for each."
            )
        self.weights.read_into([(int(index[0]), self.rows_taken)], read := np.empty((len(b), 1)))
        return apply_weights(read[:, 0], b, index)

    def _next_batch(self, row: int) -> tuple[Matrix, Array] | None:
        try:
            item = next(self._items, _END)
        except StreamsolveError:
            raise
        except Exception as error:
            raise StreamsolveError(
                f"The generator failed after {row:,} rows ({cause_of(error)})."
            ) from error
        if item is _END:
            return None
        try:
            return as_batch(self._by_name(item, row), self._first)
        except (TypeError, ValueError) as error:
            raise StreamsolveError(
                f"The stream's item at row {row:,} is unusable: {error}."
            ) from None


def as_batch(item: Any, expected: Shape | None) -> tuple[Matrix, Array]:
    """An `(a, b)` row or `(A, b)` block as two matrices. A `ValueError` says what is wrong."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise ValueError(f"expected a pair (a, b), got {type(item).__name__}")
    A, b = _as_rows(item[0]), unmasked(item[1])
    if A.dtype.kind not in NUMERIC_KINDS or b.dtype.kind not in NUMERIC_KINDS:
        raise ValueError("it holds something other than numbers")
    rows = A.shape[0]
    if b.ndim > 2:
        b = b.reshape(len(b), math.prod(b.shape[1:]))
    if rows == 1 and b.size and b.ndim < 2:
        b = b.reshape(1, -1)
    elif b.shape in ((rows,), (1, rows)):
        b = b.reshape(rows, 1)
    if A.ndim != 2 or b.ndim != 2 or len(b) != rows:
        raise ValueError(f"A has shape {A.shape} but b has shape {b.shape}")
    if expected is None or not rows:
        return (A, b) if rows or expected is None else _no_rows(expected)
    if (A.shape[1], b.shape[1]) != (expected.columns, expected.rhs_count):
        raise ValueError(
            f"it has {A.shape[1]} columns and {b.shape[1]} right-hand sides, "
            f"not {expected.columns} and {expected.rhs_count}"
        )
    if (A.dtype.kind == "c" and not expected.complex_a) or (
        b.dtype.kind == "c" and not expected.complex_b
    ):
        raise ValueError("it is complex, but the first rows were real; make those complex too")
    return _stored_as(A, expected.sparse), b


def _as_rows(value: Any) -> Matrix:
    if hasattr(value, "tocsr"):
        stored = CsrRows.from_scipy("in the stream", value.reshape((-1, value.shape[-1])))
        return stored.read(0, stored.rows)
    rows = unmasked(value)
    if rows.ndim > 2:
        return rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return rows.reshape(1, -1) if rows.ndim < 2 else rows


def _no_rows(shape: Shape) -> tuple[Matrix, Array]:
    return _stored_as(np.empty((0, shape.columns)), shape.sparse), np.empty((0, shape.rhs_count))


def _stored_as(A: Matrix, sparse: bool) -> Matrix:
    if isinstance(A, np.ndarray) != sparse:
        return A
    from scipy.sparse import csr_array

    return csr_array(A) if sparse else A.toarray()


@dataclass(frozen=True)
class _Replay:
    """Makes the same items again, to be read with the same choice of columns."""

    make: Callable[[], Iterable[Any]]
    choice: Choice

    def __call__(self) -> Iterable[Any]:
        return self.make()


def open_stream(
    items: Iterable[Any] | Callable[[], Iterable[Any]], choice: Choice | None = None
) -> StreamSource:
    """A function that makes the items, or a collection of them, can be read again later."""
    provenance = Provenance("the stream")
    choice = items.choice if isinstance(items, _Replay) else choice or Choice()
    # Arrow's reader is no iterator by its type, yet can be read only once.
    if isinstance(items, Iterator) or hasattr(items, "read_next_batch"):
        return StreamSource(cast(Iterable[Any], items), provenance, None, choice)
    replay = _Replay(items if callable(items) else lambda: items, choice)
    with explained("The function that makes the rows failed"):
        return StreamSource(replay(), provenance, replay, choice)

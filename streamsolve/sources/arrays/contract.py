"""One array that can be read by ranges of rows: what every format provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array, Matrix, Place, precision_of

Span: TypeAlias = tuple[int, int]
"""Rows from `start` up to `stop`."""

NUMERIC_KINDS = "biufc"
UNNAMED = "array"
"""The name of a file's only array, where the format gives it none."""


class Stored(ABC):
    """A numeric matrix in storage. A vector is a matrix of one column.

    Of more than two axes, those of length 1 are dropped, and all after the first are flattened.
    """

    sparse = False
    is_axis = False
    """It labels the rows or columns of another array, so it is used only when named."""
    growing = False
    """A writer is appending to it, so it may be ahead of its partner."""
    notices: tuple[str, ...] = ()
    whole_because = ""
    """Why it must be loaded at once, if it must, and how to store it so that it need not be."""

    def __init__(
        self,
        label: str,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.label = label
        self.full_shape = tuple(int(size) for size in shape)
        self.row_axis, self.shape = as_matrix(self.full_shape)
        self.dtype = dtype
        self.rows = self.shape[0]
        self.columns = self.shape[1] if len(self.shape) > 1 else 1
        self.names: list[str] | None = None
        self.chunk_rows = int(chunks[self.row_axis]) if chunks else 1
        """Reads are cheapest when they start and stop at multiples of this."""
        self.chunk_bytes = math.prod(map(int, chunks)) * dtype.itemsize if chunks else 0
        """What must be decoded at once to reach any one row."""

    @property
    def is_flattened(self) -> bool:
        return len(self.full_shape) > 2

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def row_bytes(self) -> int:
        """The memory that a row takes once read."""
        return self.columns * (16 if self.is_complex else 8)

    @abstractmethod
    def read(self, start: int, stop: int) -> Matrix:
        """Rows as a 2-D array of any numeric type, or as a CSR array where `sparse` is set."""

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        """Stack the spans' rows in `out`. Override this where a copy can be saved."""
        for (start, stop), target in split(spans, out):
            rows = self.read(start, stop)
            target[...] = rows.toarray() if self.sparse else rows

    def read_part(self, rows: Span, columns: Span) -> Array | None:
        """Some columns of some rows, or None if those rows can only be read whole."""
        return None

    def place(self) -> Place | None:
        """Where the values lie, if they can be used as they are."""
        return None

    def beside_intercept(self) -> "Stored":
        """Without any column that a column of ones makes needless."""
        return self

    def check(self) -> list[str]:
        """Called once the array is chosen: raise if it is unreadable, and return any warnings."""
        return list(self.notices)


def as_matrix(shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """The axis along which the rows lie, and the shape of the matrix or the vector."""
    if len(shape) <= 2:
        return 0, shape
    axis = next((at for at, size in enumerate(shape) if size != 1), 0)
    columns = math.prod(shape[axis + 1 :])
    return axis, (shape[axis],) if columns == 1 else (shape[axis], columns)


def split(
    spans: Sequence[Span], out: Array, most_rows: int | None = None
) -> Iterator[tuple[Span, Array]]:
    """Pair each span with the part of `out` that it fills, cut at multiples of `most_rows`."""
    at = 0
    for start, stop in spans:
        while start < stop:
            step = max(most_rows, 1) if most_rows is not None else stop
            end = min(stop, start - start % step + step)
            yield (start, end), out[at : at + end - start]
            start, at = end, at + end - start


def joined(spans: Iterable[Span]) -> list[Span]:
    """The same rows, in order and in as few spans as possible."""
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        elif start < stop:
            merged.append((start, stop))
    return merged


def gaps_between(spans: Iterable[Span], within: Span) -> list[Span]:
    """The rows `within` that none of the spans has."""
    edges = [within[0], *(edge for span in joined(spans) for edge in span), within[1]]
    gaps = zip(edges[::2], edges[1::2], strict=True)
    return joined((max(start, within[0]), min(stop, within[1])) for start, stop in gaps)


def distinct_names(names: Iterable[object]) -> list[str]:
    """A repeated name gets a number, as pandas gives it: x, x.1, x.2."""
    taken: dict[str, int] = {}
    for name in map(str, names):
        unique = name
        while unique in taken:
            taken[name] += 1
            unique = f"{name}.{taken[name]}"
        taken[unique] = 0
    return list(taken)


def coarsest(dtypes: Iterable[np.dtype[Any]]) -> np.dtype[Any]:
    """The type that stands for several: complex if any is, and as coarse as the coarsest."""
    kinds = set(dtypes)
    if len(kinds) == 1:
        return kinds.pop()
    rounding = precision_of(*kinds)
    real = next(np.dtype(f) for f in ("f8", "f4", "f2") if float(np.finfo(f).eps) >= rounding)
    return np.result_type(real, np.complex64) if any(k.kind == "c" for k in kinds) else real


def unusable(shape: Sequence[int] | None, dtype: np.dtype[Any]) -> str | None:
    """Why an array cannot be part of a system, if it cannot."""
    if dtype.kind not in NUMERIC_KINDS:
        return f"not numbers ({dtype})"
    return None if shape is not None and len(shape) else "0 dimensions"

"""What sources hand to steppers: blocks of rows, and the shape that all of them share."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A C-ordered array or a `csr_array`, of float64 or complex128; see also `Shape.implicit`."""
_PLAIN = np.dtype(np.float64), np.dtype(np.float32)


@dataclass(frozen=True)
class Shape:
    """What is known of a system before its rows are read."""

    rows: int | None
    """None for a stream, which can be read only once and may never end."""
    columns: int
    rhs_count: int = 1
    complex_a: bool = False
    complex_b: bool = False
    sparse: bool = False
    precision: float = float(np.finfo(np.float64).eps)
    """The rounding unit of the coarsest type that the data were stored in."""
    weighted: bool = False
    implicit: bool = False
    """The rows are never written out: a block's `A` applies them, as a SciPy operator does."""
    picture: tuple[int, ...] | None = None
    """The shape of x, where its entries are the pixels of a picture."""
    refined: bool = False
    """The picture's probe and positions are to be found with it."""

    @property
    def a_dtype(self) -> np.dtype[Any]:
        return working_dtype(self.complex_a)

    @property
    def b_dtype(self) -> np.dtype[Any]:
        return working_dtype(self.complex_b)

    @property
    def x_dtype(self) -> np.dtype[Any]:
        return working_dtype(self.complex_a or self.complex_b)


@dataclass(frozen=True)
class Block:
    """Some rows of a system. Its arrays are reused for later blocks: copy what you keep."""

    A: Matrix
    """(rows, columns), in storage order."""
    b: Array
    """(rows, rhs_count)."""
    index: Array
    """Each row's number in the source."""
    order: Array
    """A shuffle of the block's rows, for steppers that take them one at a time."""
    weights: Array | None = None
    """Each row's 1 / variance, finite and not negative. A row with 0 is neither used nor judged."""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array) -> "Block":
        """A copy of the given rows, in the given order."""
        weights = None if self.weights is None else self.weights[rows]
        return Block(self.A[rows], self.b[rows], self.index[rows], np.arange(len(rows)), weights)

    def part(self, start: int, stop: int) -> "Block":
        """Consecutive rows, not copied."""
        rows = slice(start, stop)
        if hasattr(self.A, "indptr"):
            # SciPy's own slicing, and its constructor, would copy them.
            A, pointers = (
                type(self.A)((stop - start, self.A.shape[1])),
                self.A.indptr[start : stop + 1],
            )
            entries = slice(pointers[0], pointers[-1])
            A.data, A.indices, A.indptr = (
                self.A.data[entries],
                self.A.indices[entries],
                pointers - pointers[0],
            )
        else:
            A = self.A[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Block(A, self.b[rows], self.index[rows], np.arange(stop - start), weights)

    def column(self, rhs: int) -> "Block":
        """The same rows with one right-hand side."""
        return replace(self, b=np.ascontiguousarray(self.b[:, rhs : rhs + 1]))


class Place(NamedTuple):
    """Where a matrix of native floats lies, row after row."""

    file: int
    """An open file's descriptor, or -1 for memory."""
    offset: int
    rows: Array
    """The matrix, in memory. For a file it has no rows, and only tells the type and the width."""

    @classmethod
    def in_file(cls, file: int, offset: int, columns: int, dtype: np.dtype[Any]) -> "Place | None":
        return cls(file, offset, np.empty((0, columns), dtype)) if dtype in _PLAIN else None

    @classmethod
    def in_memory(cls, rows: Any) -> "Place | None":
        is_plain = type(rows) is np.ndarray and rows.dtype in _PLAIN and rows.flags.carray
        return cls(-1, 0, rows.reshape(len(rows), -1)) if is_plain else None


class Unread(NamedTuple):
    """Rows without weights, for a kernel that fetches them itself. It raises `EOFError` if not."""

    A: Place
    b: Place
    has_ones: bool
    """A first column of ones comes before A's."""
    spans: Array
    """Pairs of a first row and the one past the last."""


def working_dtype(is_complex: bool) -> np.dtype[Any]:
    return np.dtype(np.complex128 if is_complex else np.float64)


def precision_of(*dtypes: np.dtype[Any]) -> float:
    """The rounding unit of the coarsest type. Integers are exact, so double precision rules."""
    floats = [np.dtype(np.float64), *(dtype for dtype in dtypes if dtype.kind in "fc")]
    return max(float(np.finfo(dtype).eps) for dtype in floats)

"""Operations on one row, for use inside kernels: dense or sparse, real or complex.

A kernel takes `kernel_rows(block.A)` and calls these, so that one kernel serves every kind of row.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from streamsolve._block import Array, Matrix
from streamsolve.steppers.jit import OPTIONS, kernel

Rows: TypeAlias = Any
"""A 2-D array, or the `(data, indices, indptr)` of a CSR matrix."""

LOOKAHEAD = 6
_LONG_ROWS = 2400, 16_000
"""In bytes. `prefetch_ahead` serves shorter rows. Longer ones would crowd x out of the cache."""
_PART = 128
"""Entries of a row. The processor can wait for about so many at once."""


def kernel_rows(A: Matrix) -> Rows:
    if isinstance(A, np.ndarray):
        return A
    # Unsigned indices spare the kernel a test for negative ones, and one width one compilation.
    indices, indptr = (
        v.astype(np.int32, copy=False).view(np.uint32) for v in (A.indices, A.indptr)
    )
    return A.data, indices, indptr


def coming_rows(A: Matrix, order: Array) -> Array | None:
    """For `dot_and_norm2_before`. None gives other rows a kernel without its costs."""
    is_long = isinstance(A, np.ndarray) and _LONG_ROWS[0] < A.strides[0] <= _LONG_ROWS[1]
    return np.roll(order, -2) if is_long else None


def dot(A: Rows, i: int, x: Array) -> Any:
    """`a·x` for row `i`, with no conjugate."""
    raise TypeError("for use inside kernels")


def dot_and_norm2(A: Rows, i: int, x: Array) -> tuple[Any, float]:
    """`a·x` and `‖a‖²` in one sweep over row `i`."""
    raise TypeError("for use inside kernels")


def dot_and_norm2_before(
    A: Rows, i: int, x: Array, coming: Array | None, at: int
) -> tuple[Any, float]:
    """As `dot_and_norm2`, while any row `coming[at]` is loaded a little at a time."""
    raise TypeError("for use inside kernels")


def dot_and_magnitude(A: Rows, i: int, x: Array, sizes: Array) -> tuple[Any, float]:
    """`a·x` and about `|a|·sizes` in one sweep over row `i`."""
    raise TypeError("for use inside kernels")


def add_conjugate(A: Rows, i: int, factor: Any, x: Array) -> None:
    """`x += factor · ā` for row `i`."""
    raise TypeError("for use inside kernels")


def entry_range(A: Rows, i: int) -> tuple[int, int]:
    """The places of row `i`'s entries, for `entry`."""
    raise TypeError("for use inside kernels")


def entry(A: Rows, i: int, at: int) -> tuple[int, Any]:
    """An entry's column and value."""
    raise TypeError("for use inside kernels")


def prefetch(A: Rows, i: int) -> None:
    """Start loading row `i` into the processor's cache."""
    raise TypeError("for use inside kernels")


def abs2(value: Any) -> float:
    """`|value|²`."""
    raise TypeError("for use inside kernels")


@kernel
def prefetch_ahead(A: Rows, b: Array, order: Array, at: int) -> None:
    """Start loading the row a few steps after `order[at]`: the processor cannot guess it."""
    i = order[min(at + LOOKAHEAD, len(order) - 1)]
    prefetch(A, i)
    prefetch(b, i)


@kernel
def hashed(seed: int, counter: int) -> float:
    """A number in (0, 1) that looks random and depends on its arguments alone (SplitMix64)."""
    z = (np.uint64(counter) + np.uint64(seed) * np.uint64(0xD1342543DE82EF95) + np.uint64(1)) * (
        np.uint64(0x9E3779B97F4A7C15)
    )
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def uniform_keys(index: Array, seed: int) -> Array:
    """One for each of the rows with these numbers."""
    keys = np.empty(len(index))
    for at, row in enumerate(index):
        keys[at] = hashed(seed, row)
    return keys


def row_norms(A: Matrix) -> Array:
    """`‖a‖` for every row, from Python."""
    return _row_norms(kernel_rows(A), A.shape[0], np.zeros(A.shape[1]))


@kernel
def _row_norms(A: Rows, rows: int, zeros: Array) -> Array:
    norms = np.empty(rows)
    for i in range(rows):
        norms[i] = np.sqrt(dot_and_norm2(A, i, zeros)[1])
    return norms


def _is_dense(A: Any) -> bool:
    return isinstance(A, types.Array)


@overload(abs2, jit_options=OPTIONS)
def _abs2(value: Any) -> Any:
    def of_complex(value: Any) -> Any:
        return value.real * value.real + value.imag * value.imag

    def of_real(value: Any) -> Any:
        return value * value

    return of_complex if isinstance(value, types.Complex) else of_real


@overload(dot, jit_options=OPTIONS)
def _dot(A: Any, i: Any, x: Any) -> Any:
    def dense(A: Any, i: Any, x: Any) -> Any:
        total = 0.0
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
        return total

    def sparse(A: Any, i: Any, x: Any) -> Any:
        data, indices, indptr = A
        total = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += data[at] * x[indices[at]]
        return total

    return dense if _is_dense(A) else sparse


@overload(dot_and_norm2, jit_options=OPTIONS)
def _dot_and_norm2(A: Any, i: Any, x: Any) -> Any:
    def dense(A: Any, i: Any, x: Any) -> Any:
        total, norm2 = 0.0, 0.0
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
            norm2 += abs2(A[i, j])
        return total, norm2

    def sparse(A: Any, i: Any, x: Any) -> Any:
        data, indices, indptr = A
        total, norm2 = 0.0, 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += data[at] * x[indices[at]]
            norm2 += abs2(data[at])
        return total, norm2

    return dense if _is_dense(A) else sparse


@overload(dot_and_norm2_before, jit_options=OPTIONS)
def _dot_and_norm2_before(A: Any, i: Any, x: Any, coming: Any, at: Any) -> Any:
    def in_parts(A: Any, i: Any, x: Any, coming: Any, at: Any) -> Any:
        total, norm2 = 0.0, 0.0
        for start in range(0, A.shape[1], _PART):
            for offset in range(0, _PART * A.itemsize, 64):
                _prefetch_byte(A, coming[at] * A.strides[0] + start * A.itemsize + offset)
            for j in range(np.uint64(start), np.uint64(min(start + _PART, A.shape[1]))):
                total += A[i, j] * x[j]
                norm2 += abs2(A[i, j])
        return total, norm2

    def whole(A: Any, i: Any, x: Any, coming: Any, at: Any) -> Any:
        return dot_and_norm2(A, i, x)

    return whole if isinstance(coming, types.NoneType) else in_parts


@overload(dot_and_magnitude, jit_options=OPTIONS)
def _dot_and_magnitude(A: Any, i: Any, x: Any, sizes: Any) -> Any:
    def dense(A: Any, i: Any, x: Any, sizes: Any) -> Any:
        total, magnitude = 0.0, 0.0
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
            magnitude += (abs(A[i, j].real) + abs(A[i, j].imag)) * sizes[j]
        return total, magnitude

    def sparse(A: Any, i: Any, x: Any, sizes: Any) -> Any:
        data, indices, indptr = A
        total, magnitude = 0.0, 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += data[at] * x[indices[at]]
            magnitude += (abs(data[at].real) + abs(data[at].imag)) * sizes[indices[at]]
        return total, magnitude

    return dense if _is_dense(A) else sparse


@overload(add_conjugate, jit_options=OPTIONS)
def _add_conjugate(A: Any, i: Any, factor: Any, x: Any) -> Any:
    def dense(A: Any, i: Any, factor: Any, x: Any) -> None:
        for j in range(A.shape[1]):
            x[j] += factor * A[i, j].conjugate()

    def sparse(A: Any, i: Any, factor: Any, x: Any) -> None:
        data, indices, indptr = A
        for at in range(indptr[i], indptr[i + 1]):
            x[indices[at]] += factor * data[at].conjugate()

    return dense if _is_dense(A) else sparse


@overload(entry_range, jit_options=OPTIONS)
def _entry_range(A: Any, i: Any) -> Any:
    def dense(A: Any, i: Any) -> Any:
        return 0, A.shape[1]

    def sparse(A: Any, i: Any) -> Any:
        return A[2][i], A[2][i + 1]

    return dense if _is_dense(A) else sparse


@overload(entry, jit_options=OPTIONS)
def _entry(A: Any, i: Any, at: Any) -> Any:
    def dense(A: Any, i: Any, at: Any) -> Any:
        return at, A[i, at]

    def sparse(A: Any, i: Any, at: Any) -> Any:
        return A[1][at], A[0][at]

    return dense if _is_dense(A) else sparse


@overload(prefetch, jit_options=OPTIONS)
def _prefetch(A: Any, i: Any) -> Any:
    def dense(A: Any, i: Any) -> None:
        # Past a few lines the processor follows a row by itself.
        for offset in range(0, min(A.strides[0], 1024) + 63, 64):
            _prefetch_byte(A, i * A.strides[0] + offset)

    def sparse(A: Any, i: Any) -> None:
        data, indices, indptr = A
        _prefetch_byte(data, np.int64(indptr[i]) * data.itemsize)
        _prefetch_byte(indices, np.int64(indptr[i]) * indices.itemsize)

    return dense if _is_dense(A) else sparse


def _emit_prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.gep(builder.bitcast(data, cgutils.voidptr_t), [arguments[1]])
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_in_cache, is_data = int32(0), int32(3), int32(1)
        builder.call(hint, [address, for_reading, keep_in_cache, is_data])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


_prefetch_byte: Any = intrinsic(_emit_prefetch)

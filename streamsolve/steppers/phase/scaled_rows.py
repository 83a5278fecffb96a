"""Products with rows whose columns are weighted, without a scaled copy of the block."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from streamsolve._block import Array
from streamsolve.steppers.jit import OPTIONS, kernel
from streamsolve.steppers.rows import Rows, abs2, add_conjugate


def dot_and_weighted_norm2(A: Rows, i: int, x: Array, weights: Array) -> tuple[Any, float]:
    """`a·x` and `Σ weights |a|²` in one sweep over row `i`."""
    raise TypeError("for use inside kernels")


def add_weighted_conjugate(A: Rows, i: int, factor: Any, weights: Array, x: Array) -> None:
    """`x += factor · weights · ā` for row `i`."""
    raise TypeError("for use inside kernels")


@kernel
def project(A: Rows, rows: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """`a·x` and `Σ weights |a|²` for the given rows."""
    u, norm2 = np.empty(len(rows), x.dtype), np.empty(len(rows))
    for at, i in enumerate(rows):
        u[at], norm2[at] = dot_and_weighted_norm2(A, i, x, weights)
    return u, norm2


@kernel
def combine(A: Rows, rows: Array, factors: Array, total: Array) -> None:
    """`total += Σ factor · ā`, row by row. A row whose factor is zero may hold anything."""
    for at, i in enumerate(rows):
        if factors[at] != 0:
            add_conjugate(A, i, factors[at], total)


@overload(dot_and_weighted_norm2, jit_options=OPTIONS)
def _dot_and_weighted_norm2(A: Any, i: Any, x: Any, weights: Any) -> Any:
    def dense(A: Any, i: Any, x: Any, weights: Any) -> Any:
        total, norm2 = 0.0, 0.0
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
            norm2 += abs2(A[i, j]) * weights[j]
        return total, norm2

    def sparse(A: Any, i: Any, x: Any, weights: Any) -> Any:
        data, indices, indptr = A
        total, norm2 = 0.0, 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += data[at] * x[indices[at]]
            norm2 += abs2(data[at]) * weights[indices[at]]
        return total, norm2

    return dense if isinstance(A, types.Array) else sparse


@overload(add_weighted_conjugate, jit_options=OPTIONS)
def _add_weighted_conjugate(A: Any, i: Any, factor: Any, weights: Any, x: Any) -> Any:
    def dense(A: Any, i: Any, factor: Any, weights: Any, x: Any) -> None:
        for j in range(A.shape[1]):
            x[j] += factor * A[i, j].conjugate() * weights[j]

    def sparse(A: Any, i: Any, factor: Any, weights: Any, x: Any) -> None:
        data, indices, indptr = A
        for at in range(indptr[i], indptr[i + 1]):
            x[indices[at]] += factor * data[at].conjugate() * weights[indices[at]]

    return dense if isinstance(A, types.Array) else sparse

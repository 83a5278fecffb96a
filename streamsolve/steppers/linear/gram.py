"""Gram matrices `Σ ā aᵀ` that may be singular or badly scaled."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from streamsolve._block import Array, Matrix
from streamsolve.steppers.jit import kernel

_ROWS_AT_ONCE = 1024
_NARROW = 16
_RIDGE = 1e-11
_NULL_EIGENVALUE = 1e-13
"""Relative to the largest, once the columns have equal norms. Below this lies rounding error."""


def gram(A: Matrix) -> Array:
    product = A.conj().T @ A if A.dtype.kind == "c" else A.T @ A
    return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())


def weighted_gram(Z: Array, weights: Array) -> Array:
    """`Σ w z̄ zᵀ`, in parts that stay in the processor's cache and skip rows with no weight."""
    if Z.shape[1] <= _NARROW and Z.dtype == weights.dtype == float:
        return _narrow_gram(np.ascontiguousarray(Z), np.ascontiguousarray(weights))
    total = np.zeros((Z.shape[1],) * 2, Z.dtype)
    rows = np.flatnonzero(weights > 0)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[start : start + _ROWS_AT_ONCE]
        scaled = Z[part]
        scaled *= np.sqrt(weights[part])[:, None]
        total += gram(scaled)
    return total


@kernel
def _narrow_gram(Z: Array, weights: Array) -> Array:
    """With so few columns, calling BLAS takes longer than the product."""
    n, size = Z.shape[1], 128
    total, columns = np.zeros((n, n)), np.empty((n, size))
    for start in range(0, len(Z), size):
        count = 0
        for i in range(start, min(start + size, len(Z))):
            if weights[i] > 0:
                root = np.sqrt(weights[i])
                for j in range(n):
                    columns[j, count] = root * Z[i, j]
                count += 1
        for j in range(n):
            for k in range(j + 1):
                product = 0.0
                for i in range(count):
                    product += columns[j, i] * columns[k, i]
                total[j, k] = total[k, j] = total[j, k] + product
    return total


def solve_gram(matrix: Array, vector: Array) -> Array:
    """For whitened rows. A direction that no row determines gets zero."""
    if not vector.size:
        return vector
    solve = get_lapack_funcs("potrs", (matrix, vector))
    return np.asarray(solve(_cholesky(matrix), vector)[0])


def inverse_root(matrix: Array) -> Array:
    """For whitened rows: `root @ rootᴴ` is the inverse, huge where no row determines it."""
    return np.asarray(get_lapack_funcs("trtri", (matrix,))(_cholesky(matrix))[0])


def _cholesky(matrix: Array) -> Array:
    """By LAPACK itself, since SciPy's wrappers take ten times as long as a small factor."""
    ridge = _RIDGE + 1e-14 * matrix.diagonal().real.max(initial=0) * len(matrix)
    shifted = matrix.copy()
    shifted.ravel()[:: len(matrix) + 1] += ridge
    factor, failed = get_lapack_funcs("potrf", (matrix,))(shifted)
    if failed:
        raise np.linalg.LinAlgError("A Gram matrix is not positive definite.")
    return np.asarray(factor)


def scale_rows(A: Matrix, factors: Array) -> Matrix:
    return (
        A * factors[:, None] if isinstance(A, np.ndarray) else A.multiply(factors[:, None]).tocsr()
    )


@dataclass(frozen=True)
class Inverse:
    """A Gram matrix's inverse on the directions that its rows determine."""

    root: Array
    """(n, rank), with `root @ rootᴴ` the inverse; `a @ root` is a whitened row."""
    undetermined: Array
    """The columns that take part in any other direction."""

    @classmethod
    def of(cls, matrix: Array) -> "Inverse":
        norms = np.sqrt(np.maximum(matrix.diagonal().real, 0))
        scales = 1 / np.where(norms > 0, norms, 1)
        values, vectors = np.linalg.eigh(matrix * scales[:, None] * scales)
        kept = values > _NULL_EIGENVALUE * max(values[-1], 1)
        undetermined = np.flatnonzero(np.linalg.norm(vectors[:, ~kept], axis=1) > 1e-4)
        return cls(scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]), undetermined)

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    def solve(self, vector: Array) -> Array:
        return np.asarray(self.root @ (self.root.conj().T @ vector))

    def leverage(self, A: Matrix) -> Array:
        return np.asarray(np.linalg.norm(A @ self.root, axis=1) ** 2)

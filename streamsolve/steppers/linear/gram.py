"""Gram matrices `Σ ā aᵀ` that may be singular or badly scaled."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from streamsolve._block import Array, Matrix

_ROWS_AT_ONCE = 1024
_RIDGE = 1e-11
_NULL_EIGENVALUE = 1e-13
"""Relative to the largest, once the columns have equal norms. Below this lies rounding error."""


def gram(A: Matrix) -> Array:
    product = A.conj().T @ A if A.dtype.kind == "c" else A.T @ A
    return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())


def weighted_gram(Z: Array, weights: Array) -> Array:
    """`Σ w z̄ zᵀ`, in parts that stay in the processor's cache and skip rows with no weight."""
    total = np.zeros((Z.shape[1],) * 2, Z.dtype)
    rows = np.flatnonzero(weights > 0)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[start : start + _ROWS_AT_ONCE]
        scaled = Z[part]
        scaled *= np.sqrt(weights[part])[:, None]
        total += gram(scaled)
    return total


def solve_gram(matrix: Array, vector: Array) -> Array:
    """For whitened rows. A direction that no row determines gets zero."""
    return np.asarray(
        scipy.linalg.cho_solve((_cholesky(matrix), False), vector, check_finite=False)
    )


def inverse_root(matrix: Array) -> Array:
    """For whitened rows: `root @ rootᴴ` is the inverse, huge where no row determines it."""
    identity = np.eye(len(matrix))
    return np.asarray(
        scipy.linalg.solve_triangular(_cholesky(matrix), identity, check_finite=False)
    )


def _cholesky(matrix: Array) -> Array:
    ridge = _RIDGE + 1e-14 * matrix.diagonal().real.max(initial=0) * len(matrix)
    return np.asarray(
        scipy.linalg.cholesky(matrix + ridge * np.eye(len(matrix)), check_finite=False)
    )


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

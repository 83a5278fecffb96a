"""Factors of a real positive definite matrix, each with the diagonal of the matrix's inverse."""

from typing import Any

import numpy as np
import qdldl
import scipy.linalg
from scipy import sparse

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel


class DenseFactor:
    """N = Uᵀ U, by LAPACK."""

    def __init__(self, N: Any) -> None:
        self._U = scipy.linalg.cholesky(N.toarray(order="F"), overwrite_a=True, check_finite=False)

    def solve(self, B: Array) -> Array:
        return np.ascontiguousarray(scipy.linalg.cho_solve((self._U, False), B, check_finite=False))

    def inverse_diagonal(self) -> Array:
        root = scipy.linalg.lapack.dtrtri(self._U)[0]
        return np.asarray(np.einsum("ij,ij->i", root, root))


class SparseFactor:
    """N[order][:, order] = (I + L) D (I + L)ᵀ, by qdldl, which solves for one vector only."""

    def __init__(self, N: Any) -> None:
        try:
            L, self._D, self._order = qdldl.Solver(sparse.tril(N, format="csr").T, True).factors()
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        if not (self._D > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._L = L.data, L.indices.view(np.uint32), L.indptr

    def solve(self, B: Array) -> Array:
        X, ordered = np.empty(B.shape), np.ascontiguousarray(B[self._order])
        _substitute(*self._L, self._D, ordered)
        X[self._order] = ordered
        return X

    def inverse_diagonal(self) -> Array:
        diagonal = np.empty(len(self._D))
        diagonal[self._order] = _selected_inverse(*self._L, self._D)
        return diagonal


@kernel
def _substitute(values: Array, rows: Array, starts: Array, D: Array, X: Array) -> None:
    """Forward and back, in place. All the columns share one reading of the factor."""
    own = np.empty(X.shape[1])
    for j in range(len(D)):
        for k in range(len(own)):
            own[k] = X[j, k]
        for at in range(starts[j], starts[j + 1]):
            i, value = rows[at], values[at]
            for k in range(len(own)):
                X[i, k] -= value * own[k]
    for j in range(len(D) - 1, -1, -1):
        for k in range(len(own)):
            own[k] = X[j, k] / D[j]
        for at in range(starts[j], starts[j + 1]):
            i, value = rows[at], values[at]
            for k in range(len(own)):
                own[k] -= value * X[i, k]
        for k in range(len(own)):
            X[j, k] = own[k]


@kernel
def _selected_inverse(values: Array, rows: Array, starts: Array, D: Array) -> Array:
    """The inverse Z on the factor's pattern, from its last column back. Returns the diagonal.

    Z[i, j] = −Σₖ Z[i, k] L[k, j] and Z[j, j] = 1 / D[j] − Σₖ Z[k, j] L[k, j], over the rows i and k
    of column j. See Takahashi, Fagan and Chen, "Formation of a sparse bus impedance matrix".
    """
    Z, diagonal = np.empty(len(values)), np.empty(len(D))
    column, sums = np.zeros(len(D)), np.zeros(len(D))
    for j in range(len(D) - 1, -1, -1):
        for at in range(starts[j], starts[j + 1]):
            column[rows[at]], sums[rows[at]] = values[at], 0.0
        diagonal[j] = 1 / D[j]
        for at in range(starts[j], starts[j + 1]):
            k, value = rows[at], values[at]
            total = sums[k] + diagonal[k] * value
            for below in range(starts[k], starts[k + 1]):
                sums[rows[below]] += Z[below] * value
                total += Z[below] * column[rows[below]]
            Z[at], column[k] = -total, 0.0
            diagonal[j] += total * value
    return diagonal

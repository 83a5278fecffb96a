"""Weighted least squares on one small A, for many sets of weights at once.

With `K[i] = zᵢ zᵢᵀ`, the normal matrices of all the right-hand sides are the one product `W @ K`.
Here and in the modules beside this, an array has a row for each right-hand side.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.sample.rows import Sample

_RIDGE = 1e-10
"""Of the mean eigenvalue. A direction that no row has weight in then keeps its value."""
_UNSEEN = 1e-4 / _RIDGE
"""Times its variance by all the rows. Only the ridge lets an unknown's variance pass this."""


@dataclass(frozen=True)
class Design:
    rows: Sample
    products: Array
    """K, with the lower triangles as its columns."""

    @classmethod
    def of(cls, rows: Sample) -> "Design":
        return cls(rows, _outer_products(rows.Z))

    def step(self, R: Array, W: Array) -> Array:
        """The whitened change of x that weighted least squares makes of the residuals R."""
        return _solved(self._factors(W), self.rows.Z.T @ (R * W).T).T

    def inverse(self, W: Array) -> "Inverse":
        return Inverse(self, _inverted(self._factors(W), self.rows.rank))

    def is_outvoted(self, accepted: Array, rejected: Array) -> Array:
        """Whether in some direction the rejected rows count for as much as the accepted ones."""
        # Cholesky's method fails exactly where a matrix is not positive definite.
        return np.asarray(np.isnan(self._factors(accepted - 1.001 * rejected)[-1]))

    def _factors(self, W: Array) -> Array:
        return _cholesky(self.products @ W.T, self.rows.rank)


@dataclass(frozen=True)
class Inverse:
    design: Design
    triangles: Array
    """The lower ones, as columns, with the entries off the diagonal doubled."""

    @property
    def leverage(self) -> Array:
        """Each row's variance of prediction, in noise variances."""
        return np.asarray(self.triangles.T @ self.design.products)

    @property
    def variances(self) -> Array:
        """Of x, in noise variances. NaN for an unknown that the rows leave open."""
        whitening = self.design.rows.whitening
        variances = self.triangles.T @ _outer_products(whitening.forward)
        variances[variances > _UNSEEN * np.sum(whitening.forward**2, axis=1)] = np.nan
        variances[:, whitening.undetermined] = np.nan
        return np.asarray(variances)


def _outer_products(rows: Array) -> Array:
    i, j = np.tril_indices(rows.shape[1])
    return np.ascontiguousarray((rows[:, i] * rows[:, j]).T)


# The kernels take each triangle's entry (i, j) at `_at(i, j)`. Their innermost loops run over the
# right-hand sides, so that the processor works on several at once.


@kernel
def _at(i: int, j: int) -> int:
    return i * (i + 1) // 2 + j


@kernel
def _less_product(target: Array, u: Array, v: Array) -> None:
    for k in range(len(target)):
        target[k] -= u[k] * v[k]


@kernel
def _scale(target: Array, u: Array) -> None:
    for k in range(len(target)):
        target[k] *= u[k]


@kernel
def _cholesky(L: Array, n: int) -> Array:
    """In place. The diagonal is left inverted."""
    ridge = np.full(L.shape[1], 1e-150)
    for i in range(n):
        ridge += _RIDGE / n * np.abs(L[_at(i, i)])
    for i in range(n):
        for j in range(i + 1):
            entry = L[_at(i, j)]
            for p in range(j):
                _less_product(entry, L[_at(i, p)], L[_at(j, p)])
            if j < i:
                _scale(entry, L[_at(j, j)])
        for k in range(len(ridge)):
            entry[k] = 1 / np.sqrt(entry[k] + ridge[k])
    return L


@kernel
def _solved(L: Array, y: Array) -> Array:
    """(L Lᵀ)⁻¹ y, in place."""
    for i in range(len(y)):
        for p in range(i):
            _less_product(y[i], L[_at(i, p)], y[p])
        _scale(y[i], L[_at(i, i)])
    for i in range(len(y) - 1, -1, -1):
        for p in range(i + 1, len(y)):
            _less_product(y[i], L[_at(p, i)], y[p])
        _scale(y[i], L[_at(i, i)])
    return y


def _inverted(L: Array, n: int) -> Array:
    triangles = np.empty_like(L)
    for i in range(n):
        unit = np.zeros((n, L.shape[1]))
        unit[i] = 1
        column = _solved(L, unit)[: i + 1]
        column[:i] *= 2
        triangles[i * (i + 1) // 2 :][: i + 1] = column
    return triangles

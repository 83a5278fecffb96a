"""A V-cycle of classical algebraic multigrid, as a preconditioner for several vectors at once.

PyAMG chooses the levels, after Ruge and Stüben, "Algebraic multigrid". Its own cycle takes one
vector at a time.
"""

from typing import Any

import numpy as np
import pyamg
import scipy.linalg
from scipy import sparse

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel

_COARSEST = 300
_HUB_ENTRIES = 100
"""An unknown with more neighbours, such as a slope, would fill the coarse levels. It is smoothed
only."""
_MOST_GROWTH = 3
"""The levels' entries, over the matrix's. A mesh needs under 2; an expander fills up."""


class Multigrid:
    def __init__(self, N: Any) -> None:
        self._levels: list[tuple[Any, Any]] = []
        """Each one's matrix, and the interpolation from the next."""
        room = _MOST_GROWTH * N.nnz
        while N.shape[0] > _COARSEST and (P := _interpolation(N)) is not None:
            coarse = sparse.csr_array(P.T @ (N @ P))
            if (room := room - coarse.nnz) < 0:
                break
            self._levels.append((N, P))
            N = coarse
        self._coarsest, self._inverse = N, None
        if N.shape[0] <= _COARSEST:
            scales = np.outer(*[np.abs(N.diagonal()) ** -0.5] * 2)
            self._inverse = scipy.linalg.pinvh(N.toarray() * scales) * scales

    def __call__(self, B: Array, depth: int = 0) -> Array:
        is_coarsest = depth == len(self._levels)
        if is_coarsest and self._inverse is not None:
            return np.asarray(self._inverse @ B)
        N, P = (self._coarsest, None) if is_coarsest else self._levels[depth]
        X, B = np.zeros(B.shape), np.ascontiguousarray(B)
        _gauss_seidel(N.data, N.indices, N.indptr, B, X, True)
        if P is not None:
            X += P @ self(P.T @ (B - N @ X), depth + 1)
        # In the opposite order, so that the cycle is symmetric.
        _gauss_seidel(N.data, N.indices, N.indptr, B, X, False)
        return X


def _interpolation(N: Any) -> Any:
    """None if the unknowns cannot be coarsened."""
    kept = np.diff(N.indptr) <= _HUB_ENTRIES
    if not kept.any():
        return None
    local = sparse.csr_matrix(N if kept.all() else N[kept][:, kept])
    levels = pyamg.ruge_stuben_solver(local, max_levels=2, max_coarse=1).levels
    if len(levels) < 2 or not 0 < levels[0].P.shape[1] < 0.9 * N.shape[0]:
        return None
    P = sparse.csr_array(levels[0].P)
    P = P if kept.all() else sparse.eye_array(len(kept), format="csc")[:, kept] @ P
    return sparse.csr_array(P) if np.isfinite(P.data).all() else None


@kernel
def _gauss_seidel(
    values: Array, columns: Array, starts: Array, B: Array, X: Array, forward: bool
) -> None:
    own = np.empty(X.shape[1])
    for step in range(len(X)):
        i, diagonal = step if forward else len(X) - 1 - step, 0.0
        for k in range(len(own)):
            own[k] = B[i, k]
        for at in range(starts[i], starts[i + 1]):
            j, value = np.uint32(columns[at]), values[at]
            if j == i:
                diagonal = value
            else:
                for k in range(len(own)):
                    own[k] -= value * X[j, k]
        for k in range(len(own)):
            X[i, k] = own[k] / diagonal if diagonal > 0 else 0.0

"""Least squares by a triangular factor R, with RᴴR = Σ w ā aᵀ, that takes in rows as they come.

No product AᴴA is ever formed, so columns of any scale, timestamps included, keep their digits. A
zero on R's diagonal marks a column that the rows so far leave free; x does not move along it.
"""

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.robust.rounding import DOUBLE
from streamsolve.steppers.rows import abs2

ROUNDING = 8 * DOUBLE

_DEPENDENT = 1e-24
"""A column with less than this share of its squared norm to itself depends on the others."""
_EXCITED = 1e-14
_FAINTEST = 1e-3
"""Of the knowledge in a direction that no new row touches, this share is never forgotten."""


@kernel
def absorb(R: Array, batch: Array, count: int, x: Array, faded: Array, scale: float) -> float:
    """Fold `count` weighted rows into R, and move x to the new least-squares solution.

    `batch` (n + 1, ≥ count) has a row in each column, with its residual at x last. It is used up.
    Returns ‖R Δx / scale‖².
    """
    n = len(x)
    step = np.zeros_like(x)
    for j in range(n):
        column, pivot, added = batch[j], R[j, j].real, 0.0
        for i in range(count):
            added += abs2(column[i])
        if added <= (0.0 if pivot > 0 else _DEPENDENT * _column_norm2(R, j)):
            continue
        if added > _EXCITED * pivot * pivot:
            faded[j] = 1.0
        # One Householder reflection clears this column of the batch.
        norm = np.sqrt(pivot * pivot + added)
        head = pivot + norm
        inverse = 1 / (norm * head)
        R[j, j] = norm
        for k in range(j + 1, n + 1):
            top = R[j, k] if k < n else step[j]
            along = head * top
            for i in range(count):
                along += batch[j, i].conjugate() * batch[k, i]
            along *= inverse
            for i in range(count):
                batch[k, i] -= along * batch[j, i]
            if k < n:
                R[j, k] = along * head - top
            else:
                step[j] = along * head
    moved = 0.0
    for j in range(n - 1, -1, -1):
        moved += abs2(step[j] / scale)
        if R[j, j].real > 0:
            rest = step[j]
            for k in range(j + 1, n):
                rest -= R[j, k] * step[k]
            step[j] = rest / R[j, j].real
            x[j] += step[j]
    return moved


@kernel
def forget(R: Array, faded: Array, kept: float) -> None:
    """Weigh the rows so far by `kept`, but keep some hold on directions that get no new rows."""
    root = np.sqrt(kept)
    for j in range(len(R)):
        if faded[j] > _FAINTEST:
            faded[j] *= kept
            for k in range(len(R)):
                R[j, k] *= root


@kernel
def _column_norm2(R: Array, j: int) -> float:
    total = 0.0
    for i in range(j):
        total += abs2(R[i, j])
    return total


def residuals(rows: Array, x: Array) -> Array:
    # Not by BLAS, whose last bits depend on its number of threads.
    with np.errstate(all="ignore"):
        return np.asarray(rows[:, -1] - np.einsum("ij,j->i", rows[:, :-1], x))


def extended(R: Array, x: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """New copies of R and x that have also seen `rows` (m, n + 1) with these weights."""
    R, x, used = R.copy(), x.copy(), weights > 0
    batch = np.vstack([rows[used, :-1].T, residuals(rows[used], x)]) * np.sqrt(weights[used])
    absorb(R, np.ascontiguousarray(batch), batch.shape[1], x, np.ones(len(x)), 1.0)
    return R, x


def without_columns(R: Array, columns: Array) -> Array:
    """What R still knows once the given entries of x may take any value."""
    rows = np.c_[R, np.zeros(len(R))]
    for j in columns:
        if norm := np.linalg.norm(rows[:, j]):
            unit = rows[:, j] / norm
            sizes = np.linalg.norm(rows, axis=0)
            rows -= np.outer(unit, np.einsum("i,ij->j", unit.conj(), rows))
            rows[:, np.linalg.norm(rows, axis=0) ** 2 <= _DEPENDENT * sizes**2] = 0
    return extended(np.zeros_like(R), np.zeros_like(R[0]), rows, np.ones(len(R)))[0]


def undetermined_columns(R: Array) -> Array:
    """The free columns, and those that they depend on."""
    from scipy.linalg import solve_triangular

    free = R.diagonal() == 0
    if free.any() and not free.all():
        scaled = R[~free] / np.where(R.any(axis=0), np.hypot.reduce(np.abs(R), axis=0), 1)
        shares = solve_triangular(scaled[:, ~free], scaled[:, free], check_finite=False)
        free[~free] = (np.abs(shares) > 1e-4).any(axis=1)
    return np.flatnonzero(free)

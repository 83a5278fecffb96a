"""Rows times a few vectors. BLAS would first copy the rows, which takes longer than the product."""

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.dense.tiles import LANES, ROWS, multiply
from streamsolve.steppers.rows import abs2

SKETCH_SIZE = LANES - 1
_TILE = 256


def predictions_and_lengths(A: Matrix, vectors: Array, count: int) -> tuple[Array, Array]:
    """`(A @ vectors[:, :count]).T`, and the squared row norms of A times the sketch, the rest."""
    is_real = isinstance(A, np.ndarray) and A.dtype.kind == vectors.dtype.kind == "f"
    if is_real and count == 1 and A.flags.c_contiguous:
        return by_lanes(A, vectors, count)
    products = np.ascontiguousarray(vectors.T @ A.T)
    return products[:count], _squared_lengths(products[count:])


def adjoint(A: Matrix, psi: Array) -> Array:
    """`Aᴴ @ psi.T`, in double precision."""
    if A.dtype == np.float32:
        add_adjoint(A, psi, total := np.zeros((len(psi), A.shape[1])))
        return total.T
    return np.asarray(psi.conj() @ A).conj().T


@kernel
def _squared_lengths(sketched: Array) -> Array:
    lengths = np.zeros(sketched.shape[1])
    for entries in sketched:
        for i in range(len(lengths)):
            lengths[i] += abs2(entries[i])
    return lengths


@kernel
def add_adjoint(A: Array, psi: Array, totals: Array) -> None:
    """Add `psi @ A`. If A is a column short, a first one of ones is meant."""
    (m, n), count = A.shape, len(psi)
    ones = totals.shape[1] - n
    for k in range(count if ones else 0):
        totals[k, 0] += psi[k].sum()
    if count < LANES // 2:
        for k in range(count):
            _add_rows(A, psi[k], totals[k, ones:])
        return
    lanes, sums = np.zeros((m, LANES)), np.empty((LANES, n + ROWS))
    for first in range(0, count, LANES):
        width = min(LANES, count - first)
        for lane in range(width):
            for i in range(m):
                lanes[i, lane] = psi[first + lane, i]
        for j in range(0, n, ROWS):
            multiply(A.T, j, lanes, sums, j)
        for lane in range(width):
            target = totals[first + lane, ones:]
            for j in range(n):
                target[j] += sums[lane, j]


@kernel
def _add_rows(A: Array, psi: Array, total: Array) -> None:
    whole = len(A) - len(A) % 4
    for i in range(0, whole, 4):
        p, q, r, s = psi[i], psi[i + 1], psi[i + 2], psi[i + 3]
        for j in range(len(total)):
            total[j] += p * A[i, j] + q * A[i + 1, j] + r * A[i + 2, j] + s * A[i + 3, j]
    for i in range(whole, len(A)):
        for j in range(len(total)):
            total[j] += psi[i] * A[i, j]


@kernel
def by_lanes(A: Array, vectors: Array, count: int) -> tuple[Array, Array]:
    """As `predictions_and_lengths`. If A is a column short, a first one of ones is meant."""
    ones = len(vectors) - A.shape[1]
    predicted, lengths = np.empty((count, len(A))), np.zeros(len(A))
    sums = np.empty((LANES, _TILE))
    # The last group of lanes may overlap the one before it.
    for done in range(0, count + SKETCH_SIZE, LANES):
        group = min(done, count + SKETCH_SIZE - LANES)
        lanes = vectors[ones:, group : group + LANES]
        for first in range(0, len(A), _TILE):
            size = min(_TILE, len(A) - first)
            for row in range(0, size, ROWS):
                multiply(A, first + row, lanes, sums, row)
            for k in range(done, group + LANES):
                level, lane = vectors[0, k] if ones else 0.0, k - group
                if k < count:
                    target = predicted[k, first:]
                    for row in range(size):
                        target[row] = level + sums[lane, row]
                else:
                    target = lengths[first:]
                    for row in range(size):
                        target[row] += (level + sums[lane, row]) ** 2
    return predicted, lengths

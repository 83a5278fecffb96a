"""Weighing rows where they lie: one kernel reads a slab, and is done with it while it is in cache.

A thread thus returns to Python once for many slabs, and never waits for another at the GIL.
"""

from typing import Any

import numpy as np
from numba import types

from streamsolve._block import Array, Block, Place, Unread
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.dense.products import add_adjoint, by_lanes
from streamsolve.steppers.linear.auto.dense.rows import count_votes, drawn_rows, weigh
from streamsolve.steppers.robust.usable import LARGEST

_SLAB_BYTES = 480_000
_SLAB_ROWS = 2048
"""Each row takes a dozen numbers of scratch space, which must stay in the cache too."""
_pread: Any = types.ExternalFunction(
    "pread", types.intp(types.intc, types.uintp, types.uintp, types.int64)
)


def slab_rows(rows: Unread) -> int:
    row_bytes = sum(place.rows.shape[1] * place.rows.itemsize for place in (rows.A, rows.b))
    return 8 * max(min(_SLAB_BYTES // row_bytes, _SLAB_ROWS) // 8, 1)


def as_block(rows: Unread, A: Array, b: Array, index: Array) -> Block:
    A = np.hstack([np.ones((len(A), 1)), A]) if rows.has_ones else A
    return Block(A, b, index, index[:0])


@kernel
def _fetched(place: Place, first: int, room: Array) -> Array:
    """As many rows as `room` has, from `first` on."""
    if place.file < 0:
        return place.rows[first : first + len(room)]
    size, at = room.size * room.itemsize, place.offset + first * room.shape[1] * room.itemsize
    if _pread(place.file, room.ctypes.data, size, at) != size:
        raise EOFError
    return room


@kernel
def _aligned(rows: int, like: Array) -> Array:
    """The system copies faster to the start of a cache line."""
    count = rows * like.shape[1]
    room = np.empty(count + 64, like.dtype)
    skipped = -np.int64(room.ctypes.data) % 64 // room.itemsize
    return room[skipped : skipped + count].reshape(rows, like.shape[1])


@kernel
def weigh_slabs(
    rows: Unread,
    most: int,
    vectors: Array,
    noise: tuple[Array, Array, Array, bool],
    terms: tuple[int, float, float],
    votes: Array,
) -> tuple[Array, Array, tuple[Array, Array, Array], Array]:
    """Gives `Weighed.sums`, the gradient's transpose, and the drawn rows with their keys.

    `noise` is the rest of `weigh`'s arguments, and `terms` of `drawn_rows`'.
    """
    ones, count = int(rows.has_ones), rows.b.rows.shape[1]
    A_room, b_room = _aligned(most, rows.A.rows), _aligned(most, rows.b.rows)
    sums, gradient = np.zeros((8, count)), np.zeros((count, len(vectors)))
    room = np.sum(rows.spans[:, 1] - rows.spans[:, 0]) if terms[1] or terms[2] else 0
    held = np.empty((room, A_room.shape[1])), np.empty((room, count)), np.empty(room, np.int64)
    held_keys, drawn = np.empty((2, room)), 0
    for span in rows.spans:
        for first in range(span[0], span[1], most):
            size = min(most, span[1] - first)
            A, stored = (
                _fetched(rows.A, first, A_room[:size]),
                _fetched(rows.b, first, b_room[:size]),
            )
            b = np.empty((count, size))
            for k in range(count):
                for i in range(size):
                    b[k, i] = stored[i, k]
            products, lengths = by_lanes(A, vectors, count)
            psi, verdicts = weigh(products, b, lengths, *noise, sums)
            if votes.size:
                count_votes(A, verdicts, votes, ones)

            chosen, keys = drawn_rows(np.arange(first, first + size), lengths, *terms)
            for at, i in enumerate(chosen):
                _copy(A[i], held[0][drawn])
                _copy(stored[i], held[1][drawn])
                held[2][drawn] = first + i
                held_keys[0, drawn], held_keys[1, drawn] = keys[0, at], keys[1, at]
                drawn += 1
            add_adjoint(_finite(A, lengths), psi, gradient)
    return sums, gradient, (held[0][:drawn], held[1][:drawn], held[2][:drawn]), held_keys[:, :drawn]


@kernel
def _copy(values: Array, target: Array) -> None:
    for j in range(len(values)):
        target[j] = values[j]


@kernel
def _finite(A: Array, lengths: Array) -> Array:
    """No weight can cancel a NaN."""
    finite = 0
    for length in lengths:
        finite += length < LARGEST
    if finite < len(A):
        A = A.copy()
        for i in range(len(A)):
            if not lengths[i] < LARGEST:
                A[i].fill(0)
    return A

"""Rows times a few vectors. BLAS would first copy the rows, which takes longer than the product."""

from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsolve._block import Array, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.rows import abs2

SKETCH_SIZE = 7
_LANES = 1 + SKETCH_SIZE
_ROWS = 8 if "+avx512f" in get_host_cpu_features().flatten() else 4
"""At once. Their sums fill the processor's registers, and keep its multipliers busy."""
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
    if count < _LANES // 2:
        for k in range(count):
            _add_rows(A, psi[k], totals[k, ones:])
        return
    lanes, sums = np.zeros((m, _LANES)), np.empty((_LANES, n + _ROWS))
    for first in range(0, count, _LANES):
        width = min(_LANES, count - first)
        for lane in range(width):
            for i in range(m):
                lanes[i, lane] = psi[first + lane, i]
        for j in range(0, n, _ROWS):
            _multiply(A.T, j, lanes, sums, j)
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
    sums = np.empty((_LANES, _TILE))
    # The last group of lanes may overlap the one before it.
    for done in range(0, count + SKETCH_SIZE, _LANES):
        group = min(done, count + SKETCH_SIZE - _LANES)
        lanes = vectors[ones:, group : group + _LANES]
        for first in range(0, len(A), _TILE):
            size = min(_TILE, len(A) - first)
            for row in range(0, size, _ROWS):
                _multiply(A, first + row, lanes, sums, row)
            for k in range(done, group + _LANES):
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


def _emit_multiply(typing_context: Any, A: Any, first: Any, vectors: Any, out: Any, at: Any) -> Any:
    """`(A[first : first + _ROWS] @ vectors).T`, into `out[:, at:]`. Past the end, a row repeats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, lanes, result = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        (count, n), whole = cgutils.unpack_tuple(builder, rows.shape), ir.IntType(64)
        vector, fused = ir.VectorType(ir.DoubleType(), _LANES), ("contract",)
        first_lane = ir.VectorType(ir.IntType(32), _LANES)(None)

        def picks(places: range) -> Any:
            return ir.VectorType(ir.IntType(32), len(places))(list(places))

        def strides(array: Any) -> Any:
            return cgutils.unpack_tuple(builder, array.strides)

        def element(start: Any, offset: Any, kind: Any) -> Any:
            as_bytes = builder.bitcast(start, cgutils.voidptr_t)
            return builder.bitcast(builder.gep(as_bytes, [offset]), kind.as_pointer())

        def vector_at(array: Any, row: Any) -> Any:
            return element(array.data, builder.mul(row, strides(array)[0]), vector)

        starts, last = [], builder.sub(count, whole(1))
        (down, across), stored = strides(rows), context.get_value_type(signature.args[0].dtype)
        for offset in range(_ROWS):
            i = builder.add(arguments[1], whole(offset))
            i = builder.select(builder.icmp_signed("<", i, last), i, last)
            starts.append(element(rows.data, builder.mul(i, down), stored))
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in starts]
        with cgutils.for_range(builder, n) as column:
            factors = builder.load(vector_at(lanes, column.index), align=8)
            for start, total in zip(starts, sums, strict=True):
                entry = builder.load(element(start, builder.mul(column.index, across), stored))
                entry = builder.fpext(entry, ir.DoubleType())
                entries = builder.insert_element(vector(None), entry, whole(0))
                entries = builder.shuffle_vector(entries, entries, first_lane)
                product = builder.fmul(entries, factors, flags=fused)
                builder.store(builder.fadd(builder.load(total), product, flags=fused), total)
        joined = [builder.load(total) for total in sums]
        while len(joined) > 1:
            both = picks(range(2 * joined[0].type.count))
            pairs = zip(joined[::2], joined[1::2], strict=True)
            joined = [builder.shuffle_vector(u, v, both) for u, v in pairs]
        for lane in range(_LANES):
            own = builder.shuffle_vector(*2 * joined, picks(range(lane, _ROWS * _LANES, _LANES)))
            start = builder.gep(result.data, [arguments[4]])
            place = element(start, builder.mul(whole(lane), strides(result)[0]), own.type)
            builder.store(own, place, align=8)
        return context.get_dummy_value()

    return types.void(A, types.int64, vectors, out, types.int64), generate


_multiply: Any = intrinsic(_emit_multiply)

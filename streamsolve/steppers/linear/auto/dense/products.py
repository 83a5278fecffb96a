"""Rows times a few vectors. BLAS would first copy the rows, which takes longer than the product."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsolve._block import Array, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.rows import abs2

SKETCH_SIZE = 7
_LANES = 1 + SKETCH_SIZE
_ROWS = 4
"""At once. Their sums fill the processor's registers, and keep its multipliers busy."""
_TILE = 16 * _ROWS


def predictions_and_lengths(A: Matrix, vectors: Array, count: int) -> tuple[Array, Array]:
    """`(A @ vectors[:, :count]).T`, and the squared row norms of A times the sketch, the rest."""
    is_real = isinstance(A, np.ndarray) and A.dtype.kind == vectors.dtype.kind == "f"
    if is_real and count == 1 and A.flags.c_contiguous:
        return _by_lanes(A, vectors)
    products = np.ascontiguousarray(vectors.T @ A.T)
    return products[:count], _squared_lengths(products[count:])


def adjoint(A: Matrix, psi: Array) -> Array:
    """`Aᴴ @ psi.T`, in double precision."""
    if A.dtype == np.float32:
        return _single_adjoint(A, psi[0])
    return np.asarray(psi.conj() @ A).conj().T


@kernel
def _single_adjoint(A: Array, psi: Array) -> Array:
    total, whole = np.zeros(A.shape[1]), len(A) - len(A) % 4
    for i in range(0, whole, 4):
        p, q, r, s = psi[i], psi[i + 1], psi[i + 2], psi[i + 3]
        for j in range(len(total)):
            total[j] += p * A[i, j] + q * A[i + 1, j] + r * A[i + 2, j] + s * A[i + 3, j]
    for i in range(whole, len(A)):
        for j in range(len(total)):
            total[j] += psi[i] * A[i, j]
    return total.reshape(-1, 1)


@kernel
def _squared_lengths(sketched: Array) -> Array:
    lengths = np.zeros(sketched.shape[1])
    for entries in sketched:
        for i in range(len(lengths)):
            lengths[i] += abs2(entries[i])
    return lengths


@kernel
def _by_lanes(A: Array, vectors: Array) -> tuple[Array, Array]:
    predicted, lengths = np.empty((1, len(A))), np.empty(len(A))
    sums = np.empty((_TILE, _LANES))
    for first in range(0, len(A), _TILE):
        count = min(_TILE, len(A) - first)
        for row in range(0, count, _ROWS):
            _multiply(A, first + row, vectors, sums, row)
        tile_predicted, tile_lengths = predicted[0, first:], lengths[first:]
        for row in range(count):
            length = 0.0
            for lane in range(1, _LANES):
                length += sums[row, lane] ** 2
            tile_predicted[row], tile_lengths[row] = sums[row, 0], length
    return predicted, lengths


def _emit_multiply(typing_context: Any, A: Any, first: Any, vectors: Any, out: Any, at: Any) -> Any:
    """`A[first : first + _ROWS] @ vectors`, into `out[at:]`. Past the end, the last row repeats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, lanes, result = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        (count, n), whole = cgutils.unpack_tuple(builder, rows.shape), ir.IntType(64)
        vector, fused = ir.VectorType(ir.DoubleType(), _LANES), ("contract",)
        first_lane = ir.VectorType(ir.IntType(32), _LANES)(None)

        def vector_at(array: Any, row: Any) -> Any:
            return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])

        starts, last = [], builder.sub(count, whole(1))
        for offset in range(_ROWS):
            i = builder.add(arguments[1], whole(offset))
            i = builder.select(builder.icmp_signed("<", i, last), i, last)
            starts.append(builder.gep(rows.data, [builder.mul(i, n)]))
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in starts]
        with cgutils.for_range(builder, n) as column:
            factors = builder.load(vector_at(lanes, column.index), align=8)
            for start, total in zip(starts, sums, strict=True):
                entry = builder.load(builder.gep(start, [column.index]))
                entry = builder.fpext(entry, ir.DoubleType())
                entries = builder.insert_element(vector(None), entry, whole(0))
                entries = builder.shuffle_vector(entries, entries, first_lane)
                product = builder.fmul(entries, factors, flags=fused)
                builder.store(builder.fadd(builder.load(total), product, flags=fused), total)
        for offset, total in enumerate(sums):
            place = vector_at(result, builder.add(arguments[4], whole(offset)))
            builder.store(builder.load(total), place, align=8)
        return context.get_dummy_value()

    return types.void(A, types.int64, vectors, out, types.int64), generate


_multiply: Any = intrinsic(_emit_multiply)

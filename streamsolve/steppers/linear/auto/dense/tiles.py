"""A few rows times eight vectors, written for LLVM so that all the sums stay in registers."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
ROWS = 8 if "+avx512f" in get_host_cpu_features().flatten() else 2
"""At once. Their sums fill the processor's registers, and keep its multipliers busy."""

_WHOLE, _DOUBLE, _FUSED = ir.IntType(64), ir.DoubleType(), ("contract",)


class _Tile:
    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.first, self.at = builder, arguments[1], arguments[4]
        self.A, self.vectors, self.out = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        self.stored = context.get_value_type(signature.args[0].dtype)
        self.is_by_rows = signature.args[0].layout == "C"

    def emit(self) -> None:
        """Loads are the bottleneck, so neighbouring entries of a row share one where they can."""
        builder, n = self.builder, self.builder.extract_value(self.A.shape, 1)
        paired = builder.and_(n, _WHOLE(-2)) if self.is_by_rows else _WHOLE(0)
        sums = self.products(paired, n, 1)
        for row, both in enumerate(self.products(_WHOLE(0), paired, 2) if self.is_by_rows else ()):
            even, odd = (self.pick([both], range(k, 2 * LANES, 2)) for k in range(2))
            sums[row] = builder.fadd(sums[row], builder.fadd(even, odd))
        while len(sums) > 1:
            width = 2 * sums[0].type.count
            sums = [self.pick(sums[k : k + 2], range(width)) for k in range(0, len(sums), 2)]
        for lane in range(LANES):
            own = self.pick(sums, range(lane, ROWS * LANES, LANES))
            builder.store(own, self.address(self.out, _WHOLE(lane), self.at, own.type), align=8)

    def products(self, start: Any, stop: Any, step: int) -> list[Any]:
        """For each row, its sums over some columns: `step` of them for each lane, side by side."""
        builder, wide = self.builder, ir.VectorType(_DOUBLE, step * LANES)
        last = builder.sub(builder.extract_value(self.A.shape, 0), _WHOLE(1))
        rows = [builder.add(self.first, _WHOLE(offset)) for offset in range(ROWS)]
        rows = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in rows]
        sums = [cgutils.alloca_once_value(builder, wide(None)) for _ in rows]
        with cgutils.for_range_slice(builder, start, stop, _WHOLE(step)) as (j, _):
            lanes = [
                self.load(self.vectors, builder.add(j, _WHOLE(k)), _WHOLE(0), _DOUBLE, LANES)
                for k in range(step)
            ]
            factors = self.pick(lanes, (k % step * LANES + k // step for k in range(step * LANES)))
            for i, total in zip(rows, sums, strict=True):
                entries = self.pick(
                    [self.load(self.A, i, j, self.stored, step)], [*range(step)] * LANES
                )
                product = builder.fmul(builder.fpext(entries, wide), factors, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        return [builder.load(total) for total in sums]

    def address(self, array: Any, i: Any, j: Any, kind: Any) -> Any:
        builder = self.builder
        down, across = cgutils.unpack_tuple(builder, array.strides)
        offset = builder.add(builder.mul(i, down), builder.mul(j, across))
        place = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(place, kind.as_pointer())

    def load(self, array: Any, i: Any, j: Any, kind: Any, count: int) -> Any:
        return self.builder.load(self.address(array, i, j, ir.VectorType(kind, count)), align=4)

    def pick(self, vectors: list[Any], places: Iterable[int]) -> Any:
        """The entries at these places of one vector, or of two that are laid end to end."""
        mask = list(places)
        picks = ir.VectorType(ir.IntType(32), len(mask))(mask)
        return self.builder.shuffle_vector(vectors[0], vectors[-1], picks)


def _multiply(typing_context: Any, A: Any, first: Any, vectors: Any, out: Any, at: Any) -> Any:
    """`(A[first : first + ROWS] @ vectors).T`, into `out[:, at:]`. Past the end, a row repeats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _Tile(context, builder, signature, arguments).emit()
        return context.get_dummy_value()

    return types.void(A, types.int64, vectors, out, types.int64), generate


multiply: Any = intrinsic(_multiply)

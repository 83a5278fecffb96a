"""What one reading of some rows says about an x, at a cost of O(n) for most rows.

The gradient is exact. The Hessian comes from a sample in which a row's chance grows with its
whitened length, so rare and far rows are all counted, and are kept in case the pilot missed them.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.bisquare import ROUNDINGS, length_weight, unstuck
from streamsolve.steppers.linear.auto.reservoir import Reservoir, uniform_keys
from streamsolve.steppers.linear.auto.whitening import Whitening
from streamsolve.steppers.linear.gram import weighted_gram
from streamsolve.steppers.rows import (
    Rows,
    abs2,
    add_conjugate,
    entry,
    entry_range,
    hashed,
    kernel_rows,
    row_norms,
)

# Places in `Weighed.sums`. The last three are weighted by row length.
CORRUPT, USABLE, INSIDE, WEIGHT, SLOPE, SQUARES = range(6)
SKETCH_SIZE = 6
_MOST_IMPORTANCE = 1e6
_ENTRIES_AT_ONCE = 250_000


@dataclass
class Weighed:
    sums: Array
    gradient: Array
    """`Σ ψ(r) ā`."""
    gram: Array
    """`Σ w z̄ zᵀ` over whitened rows."""
    guarded_gram: Array | None
    """The same with each row's length weight twice, where far rows are not trusted."""
    votes: Array
    """(2, rank, rank): `Σ z̄ zᵀ / ‖z‖²` over the accepted rows, and over the rejected ones."""
    sizes: Array
    """|r| of a uniform sample of the rows."""
    far_rows: Reservoir
    novel_rows: int

    def merge(self, other: "Weighed") -> None:
        self.sums += other.sums
        self.gradient += other.gradient
        self.gram += other.gram
        self.votes += other.votes
        if self.guarded_gram is not None and other.guarded_gram is not None:
            self.guarded_gram += other.guarded_gram
        self.sizes = np.concatenate([self.sizes, other.sizes])
        self.far_rows.merge(other.far_rows)
        self.novel_rows += other.novel_rows


@dataclass(frozen=True)
class WeighingSurvey:
    x: Array
    width: float
    outlier_width: float
    precision: float
    stuck_value: Array | None
    whitening: Whitening
    sketch: Array
    trusts_far_rows: bool
    hessian_rate: float
    """A typical row's chance of entering the Hessian."""
    size_rate: float
    far_capacity: int
    disputed: Array
    """Whitened directions, as orthonormal columns, whose rows are kept before any far ones."""
    seed: int

    def tally(self, block: Block) -> Weighed:
        whitening, rank = self.whitening, self.whitening.rank
        sums, gradient = np.zeros(6), np.zeros(len(self.x), self.x.dtype)
        picks, sizes = weigh(
            kernel_rows(block.A),
            unstuck(block.b, self.stuck_value),
            block.index,
            self.x,
            np.abs(self.x),
            self.sketch,
            (self.width, self.outlier_width, ROUNDINGS * self.precision),
            (whitening.typical, whitening.far, self.hessian_rate, self.size_rate),
            self.trusts_far_rows,
            self.seed,
            sums,
            gradient,
        )
        rows, (_, weights, guards, chances) = picks[:, 0].astype(np.int64), picks.T
        gram = np.zeros((rank, rank), whitening.forward.dtype)
        votes = np.array([gram, gram])
        guarded_gram = None if self.trusts_far_rows else gram.copy()
        lengths, (novel, wanted) = np.empty(len(rows)), np.empty((2, len(rows)), bool)
        step = max(64, _ENTRIES_AT_ONCE // len(self.x))
        with np.errstate(all="ignore"):
            for part in (slice(at, at + step) for at in range(0, len(rows), step)):
                A = block.A[rows[part]]
                Z = A @ whitening.forward
                lengths[part], novel[part] = row_norms(Z) ** 2, whitening.is_novel(A)
                gram += weighted_gram(Z, weights[part] / chances[part])
                if guarded_gram is not None:
                    guarded_gram += weighted_gram(Z, (weights * guards / chances)[part])
                vote = np.minimum(1, whitening.typical / lengths[part]) / chances[part]
                for side, on_it in enumerate((weights[part] > 0, weights[part] == 0)):
                    votes[side] += weighted_gram(Z, np.where(on_it, vote, 0))
                wanted[part] = lies_in(Z, self.disputed)
        far = novel | wanted | (lengths > whitening.far)
        importance = np.where(novel | wanted, np.inf, lengths / whitening.typical)[far]
        keys = far_row_keys(block.index[rows[far]], importance, self.seed)
        far_rows = Reservoir.of(self.far_capacity, block, rows[far], keys)
        return Weighed(sums, gradient, gram, guarded_gram, votes, sizes, far_rows, int(novel.sum()))


def lies_in(Z: Array, directions: Array) -> Array:
    """The mask of whitened rows that point mostly along the given orthonormal columns."""
    return np.asarray(np.linalg.norm(Z @ directions, axis=1) > 0.7 * row_norms(Z))


def far_row_keys(index: Array, importance: Array, seed: int) -> Array:
    """The longer a row, the likelier it is kept, so each rare direction gets its share of room."""
    return np.asarray(uniform_keys(index, seed) / np.clip(importance, 1, _MOST_IMPORTANCE))


@kernel
def weigh(
    A: Rows,
    b: Array,
    index: Array,
    x: Array,
    x_sizes: Array,
    sketch: Array,
    widths: tuple[float, float, float],
    sampling: tuple[float, float, float, float],
    trusted: bool,
    seed: int,
    sums: Array,
    gradient: Array,
) -> tuple[Array, Array]:
    """Fill `sums` and `gradient`, and return the rows picked for the Hessian and the sizes.

    A pick is its row, its weight, its length weight alone, and its chance of being picked.
    """
    width, outlier_width, rounding = widths
    typical, far, hessian_rate, size_rate = sampling
    per_typical = 1 / typical
    bend = 4.0 if x.itemsize == 8 else 2.0
    picks, picked = np.empty((len(b), 4)), 0
    sizes, sized = np.empty(len(b)), 0
    corrupt, usable, inside, weights, slopes, squares = 0, 0, 0, 0.0, 0.0, 0.0
    for i in range(len(b)):
        # One sweep for all eight products: separate ones cost half as much again.
        u = s0 = s1 = s2 = s3 = s4 = s5 = magnitude = 0.0
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            j, value = entry(A, i, at)
            u += value * x[j]
            magnitude += (abs(value.real) + abs(value.imag)) * x_sizes[j]
            s0 += value * sketch[0, j]
            s1 += value * sketch[1, j]
            s2 += value * sketch[2, j]
            s3 += value * sketch[3, j]
            s4 += value * sketch[4, j]
            s5 += value * sketch[5, j]
        length = abs2(s0) + abs2(s1) + abs2(s2) + abs2(s3) + abs2(s4) + abs2(s5)
        residual = b[i, 0] - u
        size, slack = abs(residual), rounding * magnitude
        corrupt += not (size <= outlier_width + slack and size < np.inf)
        if not (size < np.inf and length > 0):
            continue
        usable += 1
        guard = 1.0 if length <= far else length_weight(min(length, 1e300), far, trusted)
        root = 1 - min(size / (width + slack + 1e-300), 1.0) ** 2
        weight = guard * root * root
        # No branch on the weight: the processor could not guess which rows are corrupt.
        weighted = weight * residual
        add_conjugate(A, i, weighted, gradient)
        inside += root > 0
        weights += weight
        slopes += weight - bend * guard * root * (1 - root)
        squares += weight * (root * min(size, width + slack)) ** 2
        draw = hashed(seed, index[i])
        if draw < size_rate:
            sizes[sized] = size
            sized += 1
        chance = min(1.0, hessian_rate * max(1.0, length * per_typical))
        if draw < chance:
            picks[picked, 0], picks[picked, 1] = i, weight
            picks[picked, 2], picks[picked, 3] = guard, chance
            picked += 1
    sums[CORRUPT], sums[USABLE], sums[INSIDE] = corrupt, usable, inside
    sums[WEIGHT], sums[SLOPE], sums[SQUARES] = weights, slopes, squares
    return picks[:picked], sizes[:sized].copy()

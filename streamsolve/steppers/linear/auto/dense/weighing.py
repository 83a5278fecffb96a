"""What some rows say about x: two matrix products for all the right-hand sides, and O(n) a row."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.dense.products import adjoint, predictions_and_lengths
from streamsolve.steppers.linear.auto.dense.reservoir import Draw
from streamsolve.steppers.robust.leverage import FAR, mallows_weight
from streamsolve.steppers.robust.loss import bisquare_root, bisquare_slope, huber_weight
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.usable import LARGEST, is_usable
from streamsolve.steppers.rows import Rows, abs2, entry, entry_range, hashed, kernel_rows

# The rows of `Weighed.sums`. The last four are weighted.
COUNTED, CORRUPT, USABLE, INSIDE, WEIGHT, SLOPE, SQUARES, NEIGHBOURS = range(8)
# The rows of `Weighing.rules`.
SCALE, WIDTH, CUT, ROUNDING, REACH, STUCK_IS_CORRUPT = range(6)
STRETCHES = 64
_MOST_IMPORTANCE = 1e6


@dataclass
class Weighed:
    """Each array's last axis counts the right-hand sides."""

    sums: Array
    gradient: Array
    """`Σ ψ(r) ā`, in levels."""
    votes: Array
    """(2, n, k): for each column, the rows that touch it and are accepted, and that are not."""
    stretches: dict[int, Array]
    """The gradient again, by stretches of neighbouring rows."""
    draw: Draw

    def merge(self, other: "Weighed") -> None:
        self.sums += other.sums
        self.gradient += other.gradient
        self.votes += other.votes
        for stretch, gradient in other.stretches.items():
            self.stretches[stretch] = self.stretches.get(stretch, 0) + gradient
        self.draw.merge(other.draw)


@dataclass(frozen=True)
class Weighing:
    vectors: Array
    """(n, k + 7): each x, and a sketch that gives a row's whitened length, with 1 for typical."""
    noises: list[Noise]
    rules: Array
    stuck: Array
    """NaN where no sensor is."""
    counts_votes: bool
    stretch_rows: int
    """0 where neighbouring rows' noise is independent."""
    terms: Draw
    watched: Array
    """Columns whose rows are kept before any far ones."""
    seed: int
    is_huber: bool = False
    """Huber's loss, which cannot trap x, in place of the bisquare."""

    @property
    def takes_single(self) -> bool:
        """Whether float32 rows may come as they are. Widening them costs as much as the tally."""
        return len(self.noises) == 1 and self.vectors.dtype == float

    def tally(self, block: Block) -> Weighed:
        if block.weights is not None and not block.weights.all():
            block = block.take(np.flatnonzero(block.weights))
        n, count, A = len(self.vectors), len(self.noises), block.A
        sums, votes = np.zeros((8, count)), np.zeros((2, n if self.counts_votes else 0, count))
        with np.errstate(all="ignore"):
            products, lengths = predictions_and_lengths(A, self.vectors, count)
            lengths = lengths if block.weights is None else lengths * block.weights
            b, levels = np.ascontiguousarray(block.b.T), self._levels(block, products)
            psi, verdicts = weigh(
                products, b, lengths, levels, self.rules, self.stuck, self.is_huber, sums
            )
            if self.counts_votes:
                count_votes(kernel_rows(A), verdicts, votes)
            if not (finite := lengths < LARGEST).all():
                A = A.copy()
                _clear_rows(A, ~finite)
            stretches = self._by_stretches(A, psi, block.index)
            gradient = sum(stretches.values()) if stretches else adjoint(A, psi)
        return Weighed(sums, np.array(gradient), votes, stretches, self._draw(block, lengths))

    def _levels(self, block: Block, products: Array) -> Array:
        """One column of them serves for all the rows, where it can."""
        if block.weights is None and all(noise.is_even for noise in self.noises):
            return np.array([[max(noise.scale, noise.floor)] for noise in self.noises])
        own = (it.levels(products[k], block.A, block.weights) for k, it in enumerate(self.noises))
        return np.array(list(own))

    def _by_stretches(self, A: Matrix, psi: Array, index: Array) -> dict[int, Array]:
        stretches: dict[int, Array] = {}
        if self.stretch_rows and len(index):
            numbers = index // self.stretch_rows % STRETCHES
            edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1), len(index)]
            for rows in map(slice, edges, edges[1:]):
                stretch = int(numbers[rows.start])
                stretches[stretch] = stretches.get(stretch, 0) + adjoint(A[rows], psi[:, rows])
        return stretches

    def _draw(self, block: Block, lengths: Array) -> Draw:
        uniform, far = self.terms.uniform, self.terms.far
        if len(self.watched):
            lengths[abs(block.A[:, self.watched]).sum(axis=1) > 0] = _MOST_IMPORTANCE
        rows, keys = drawn_rows(block.index, lengths, self.seed, uniform.threshold, far.threshold)
        return Draw(uniform.drawn_from(block, rows, keys[0]), far.drawn_from(block, rows, keys[1]))


def _clear_rows(A: Matrix, rows: Array) -> None:
    """No weight can cancel a NaN."""
    if isinstance(A, np.ndarray):
        A[rows] = 0
    else:
        A.data[np.repeat(rows, np.diff(A.indptr))] = 0


@kernel
def weigh(
    products: Array,
    b: Array,
    lengths: Array,
    levels: Array,
    rules: Array,
    stuck: Array,
    is_huber: bool,
    sums: Array,
) -> tuple[Array, Array]:
    """Fill `sums`. Returns ψ, and each row's verdict: 1, -1, or 0 if it is unusable."""
    psi, verdicts = np.empty(b.shape, products.dtype), np.empty(b.shape, np.float32)
    even = np.empty(len(lengths))
    for k in range(len(b)):
        if levels.shape[1] == 1:
            even.fill(levels[k, 0])
        own = even if levels.shape[1] == 1 else levels[k]
        found = _weigh_side(
            products[k], b[k], lengths, own, rules[:, k], stuck[k], is_huber, psi[k], verdicts[k]
        )
        for at, total in enumerate(found):
            sums[at, k] = total
    return psi, verdicts


@kernel
def _weigh_side(
    predicted: Array,
    b: Array,
    lengths: Array,
    levels: Array,
    rules: Array,
    stuck: complex,
    is_huber: bool,
    psi: Array,
    verdicts: Array,
) -> tuple[float, ...]:
    """The loop has no branch, so that it runs on several rows at once."""
    scale, width, cut, rounding, reach, stuck_is_corrupt = rules
    corrupt = usable = inside = weights = slopes = squares = neighbours = 0.0
    is_complex = psi.itemsize > 8
    for i in range(len(b)):
        residual, length, level = b[i] - predicted[i], lengths[i], levels[i]
        slack = rounding * np.sqrt(min(max(length, 1.0), 1e12))
        size, is_stuck, inverse = abs(residual), b[i] == stuck, 1 / (level + 1e-300)
        is_used = is_usable(length, size, 1.0) & (not is_stuck)
        fits = (size <= cut * level + slack) & (size < np.inf)
        ratio = size / (width * level + slack + 1e-300) if is_used else 2.0
        mallows = mallows_weight(length, reach) if is_used else 0.0
        root, gain = bisquare_root(ratio, 1.0), scale * inverse
        weight = huber_weight(ratio, 1.0) if is_huber else root * root
        psi[i] = (residual if is_used else 0.0) * (mallows * weight * gain * inverse)
        verdicts[i] = (1.0 if fits else -1.0) if is_used else 0.0
        corrupt += (stuck_is_corrupt if is_stuck else 0.0) if fits else 1.0
        usable += 1.0 if is_used else 0.0
        inside += 1.0 if ratio < 1 else 0.0
        weights += mallows * gain * gain * (1.0 if is_huber else weight)
        slopes += mallows * gain * gain * (1.0 if is_huber else bisquare_slope(root, is_complex))
        squares += abs2(psi[i])
    later = psi[1:]
    for i in range(len(later)):
        neighbours += (later[i] * psi[i].conjugate()).real
    return 1.0 * len(b), corrupt, usable, inside, weights, slopes, squares, neighbours


@kernel
def drawn_rows(
    index: Array, lengths: Array, seed: int, rate: float, far_rate: float
) -> tuple[Array, Array]:
    """The rows that either reservoir may want, and their keys for each."""
    rows, keys, count = np.empty(len(index), np.int64), np.empty((2, len(index))), 0
    for i in range(len(index) if rate or far_rate else 0):
        key, is_far = hashed(seed, index[i]), FAR < lengths[i] < np.inf
        if key < rate or is_far:
            rows[count], keys[0, count] = i, key
            keys[1, count] = key / min(lengths[i], _MOST_IMPORTANCE) if is_far else np.inf
            count += 1
    return rows[:count], keys[:, :count]


@kernel
def count_votes(A: Rows, verdicts: Array, votes: Array) -> None:
    for k in range(len(verdicts)):
        counts = np.zeros(votes.shape[:2])
        for i in range(verdicts.shape[1]):
            if verdicts[k, i]:
                side = counts[0 if verdicts[k, i] > 0 else 1]
                start, stop = entry_range(A, i)
                for at in range(start, stop):
                    j, value = entry(A, i, at)
                    side[j] += value != 0
        for j in range(votes.shape[1]):
            votes[0, j, k], votes[1, j, k] = counts[0, j], counts[1, j]

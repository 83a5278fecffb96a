"""What some rows say about x: two matrix products for all the right-hand sides, and O(n) a row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsolve._block import Array, Block, Matrix, Unread
from streamsolve.steppers.linear.auto.dense import slabs
from streamsolve.steppers.linear.auto.dense.products import adjoint, predictions_and_lengths
from streamsolve.steppers.linear.auto.dense.reservoir import Draw
from streamsolve.steppers.linear.auto.dense.rows import (
    MOST_IMPORTANCE,
    count_votes,
    drawn_rows,
    weigh,
)
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.usable import LARGEST
from streamsolve.steppers.rows import kernel_rows

# The rows of `Weighed.sums`. The last four are weighted.
COUNTED, CORRUPT, USABLE, INSIDE, WEIGHT, SLOPE, SQUARES, NEIGHBOURS = range(8)
# The rows of `Weighing.rules`.
SCALE, WIDTH, CUT, ROUNDING, REACH, STUCK_IS_CORRUPT = range(6)
STRETCHES = 64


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

    @cached_property
    def takes_unread(self) -> bool:
        """Whether it needs nothing of a row that `slabs` does not give."""
        is_plain = not (self.stretch_rows or len(self.watched)) and self.vectors.dtype == float
        return is_plain and self._even_levels is not None

    def tally_unread(self, rows: Unread) -> Weighed:
        uniform, far, count = self.terms.uniform, self.terms.far, len(self.noises)
        votes = np.zeros((2, len(self.vectors) if self.counts_votes else 0, count))
        assert self._even_levels is not None
        noise = self._even_levels, self.rules, self.stuck, self.is_huber
        terms = self.seed, float(uniform.threshold), float(far.threshold)
        sums, gradient, held, keys = slabs.weigh_slabs(
            rows, slabs.slab_rows(rows), self.vectors, noise, terms, votes
        )
        block, each = slabs.as_block(rows, *held), np.arange(keys.shape[1])
        draw = Draw(uniform.drawn_from(block, each, keys[0]), far.drawn_from(block, each, keys[1]))
        return Weighed(sums, gradient.T, votes, {}, draw)

    @cached_property
    def _even_levels(self) -> Array | None:
        """One column of them, if it serves for all the rows."""
        if not all(noise.is_even for noise in self.noises):
            return None
        return np.array([[max(noise.scale, noise.floor)] for noise in self.noises])

    def _levels(self, block: Block, products: Array) -> Array:
        if block.weights is None and self._even_levels is not None:
            return self._even_levels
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
            lengths[abs(block.A[:, self.watched]).sum(axis=1) > 0] = MOST_IMPORTANCE
        rows, keys = drawn_rows(block.index, lengths, self.seed, uniform.threshold, far.threshold)
        return Draw(uniform.drawn_from(block, rows, keys[0]), far.drawn_from(block, rows, keys[1]))


def _clear_rows(A: Matrix, rows: Array) -> None:
    """No weight can cancel a NaN."""
    if isinstance(A, np.ndarray):
        A[rows] = 0
    else:
        A.data[np.repeat(rows, np.diff(A.indptr))] = 0

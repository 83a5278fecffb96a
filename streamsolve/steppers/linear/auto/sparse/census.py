"""The first pass: the columns' sizes, the size of the normal matrix, and a sample of rows."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.robust.usable import is_usable, weights_of
from streamsolve.steppers.rows import (
    Rows,
    entry,
    entry_range,
    hashed,
    kernel_rows,
    row_norms,
    uniform_keys,
)

_NEGLIGIBLE = 1e-6
"""Of a row's largest entry. A blur's tails are smaller, and say nothing of a column's size."""
_SKETCH_SIZE = 512
"""The smallest hashes of so many pairs give the number of distinct pairs to within 5%."""
_LONG_ROW = 128
"""A row with more entries is taken to share no pair of columns with another, and is not hashed."""
_LIT = 0.1
_MOST_LABELS = 4.5
"""A row of a network or a panel names a few unknowns, besides those that most rows name. A ray or a
blurred pixel sums many."""


@dataclass
class SampledRows:
    """As plain arrays, so that they can be saved."""

    data: Array
    indices: Array
    lengths: Array
    b: Array
    index: Array
    weights: Array

    @classmethod
    def of(cls, block: Block) -> "SampledRows":
        A = sparse.csr_array(block.A)
        return cls(A.data, A.indices, np.diff(A.indptr), block.b, block.index, weights_of(block))

    def merge(self, other: "SampledRows") -> None:
        for name, values in vars(other).items():
            setattr(self, name, np.concatenate([getattr(self, name), values]))

    def as_block(self, shape: Shape) -> Block:
        starts, rows = np.append(0, np.cumsum(self.lengths)), np.arange(len(self.b))
        A = sparse.csr_array((self.data, self.indices, starts), (len(rows), shape.columns))
        block = Block(A, self.b, self.index, rows, self.weights if shape.weighted else None)
        return block.take(np.argsort(self.index))


@dataclass
class Census:
    """Of the usable rows."""

    rows: int
    counts: Array
    """Of each column's nonzero entries."""
    logs: Array
    """Σ log |a| over them, with the rows' weights."""
    sample: SampledRows
    long_pairs: float = 0.0
    hashes: Array = field(default_factory=lambda: np.empty(0))
    """The smallest among those of the short rows' pairs of columns."""

    def merge(self, other: "Census") -> None:
        self.rows += other.rows
        self.counts += other.counts
        self.logs += other.logs
        self.sample.merge(other.sample)
        self.long_pairs += other.long_pairs
        self.hashes = np.union1d(self.hashes, other.hashes)[:_SKETCH_SIZE]

    @property
    def normal_entries(self) -> float:
        """About how many AᴴA has. k hashes lie under the k-th smallest, h, so all number k / h."""
        n, pairs = len(self.counts), float(len(self.hashes))
        if pairs == _SKETCH_SIZE:
            pairs = (pairs - 1) / self.hashes[-1]
        return min(n + 2 * (pairs + self.long_pairs), float(n) ** 2)

    @property
    def column_sizes(self) -> Array:
        """Geometric means, which a few huge entries barely move."""
        return np.asarray(np.exp(np.clip(self.logs / np.maximum(self.counts, 1), -340, 340)))

    @property
    def is_network(self) -> bool:
        """Whether the unknowns look like a network's nodes or a category's levels."""
        rare = self.counts < self.rows / 4
        return bool(rare.mean() > 0.5 and self.counts[rare].sum() <= _MOST_LABELS * self.rows)


@dataclass
class Misses:
    missed: int
    rows: int

    def merge(self, other: "Misses") -> None:
        self.missed, self.rows = self.missed + other.missed, self.rows + other.rows

    @property
    def is_network(self) -> bool:
        return bool(self.missed >= (1 - _LIT) ** _MOST_LABELS * self.rows)


@dataclass(frozen=True)
class CountMisses:
    """For an operator: a row of k entries misses a random tenth of x with the chance 0.9ᵏ."""

    seed: int

    def tally(self, block: Block) -> Misses:
        rng, n = np.random.default_rng([self.seed, 6]), block.A.shape[1]
        x, is_lit = rng.standard_normal(n), rng.permutation(n) < _LIT * n
        has_entries = block.A @ x != 0
        return Misses(int((block.A @ (x * is_lit) == 0)[has_entries].sum()), int(has_entries.sum()))


@dataclass(frozen=True)
class TakeCensus:
    rate: float
    """The share of the rows to sample."""
    usual_entries: float
    """A row with more is sampled less often, so that the sample's size is bounded."""
    seed: int

    def tally(self, block: Block) -> Census:
        weights, n = weights_of(block), block.A.shape[1]
        with np.errstate(all="ignore"):
            usable = is_usable(row_norms(block.A) ** 2 * weights, block.b[:, 0], weights)
        entries = np.diff(block.A.indptr) if sparse.issparse(block.A) else n
        chances = self.rate * self.usual_entries / np.maximum(entries, self.usual_entries)
        drawn = np.flatnonzero(usable & (uniform_keys(block.index, self.seed) < chances))
        census = Census(
            int(usable.sum()), np.zeros(n), np.zeros(n), SampledRows.of(block.take(drawn))
        )
        hashes = np.ones(_SKETCH_SIZE)
        census.long_pairs = count_entries(
            kernel_rows(block.A), weights * usable, census.counts, census.logs, hashes
        )
        census.hashes = hashes[hashes < 1]
        return census


@kernel
def count_entries(A: Rows, weights: Array, counts: Array, logs: Array, hashes: Array) -> float:
    """Returns the long rows' pairs of columns. `hashes` is kept in order."""
    columns, long_pairs = np.empty(_LONG_ROW, np.int64), 0.0
    for i in range(len(weights)):
        if weights[i] == 0:
            continue
        start, stop = entry_range(A, i)
        largest, found = 0.0, 0
        for at in range(start, stop):
            largest = max(largest, abs(entry(A, i, at)[1]))
        for at in range(start, stop):
            j, value = entry(A, i, at)
            if value != 0:
                counts[j] += 1
                size = np.sqrt(weights[i]) * max(abs(value), _NEGLIGIBLE * largest)
                logs[j] += np.log(size) if size != 1 else 0.0
                columns[min(found, _LONG_ROW - 1)], found = j, found + 1
        if found > _LONG_ROW:
            long_pairs += found * (found - 1) / 2
            continue
        for second in range(found):
            for first in range(second):
                key = hashed(columns[first], columns[second])
                if key < hashes[-1]:
                    _insert(hashes, key)
    return long_pairs


@kernel
def _insert(ordered: Array, key: float) -> None:
    place = np.searchsorted(ordered, key)
    if ordered[place] != key:
        for at in range(len(ordered) - 1, place, -1):
            ordered[at] = ordered[at - 1]
        ordered[place] = key

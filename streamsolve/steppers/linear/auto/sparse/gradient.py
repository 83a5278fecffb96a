"""The pass that forms no matrix. It costs O(nonzeros), or a few of an operator's products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.sparse.residuals import (
    Fit,
    Residuals,
    Weighing,
    is_operator,
)
from streamsolve.steppers.numerics.lookahead import look_ahead
from streamsolve.steppers.robust.usable import weights_of
from streamsolve.steppers.rows import (
    Rows,
    abs2,
    entry,
    entry_range,
    kernel_rows,
    uniform_keys,
)


@dataclass
class Pull:
    sums: Array
    """(unknowns, 4), so that an unknown's sums share a line of the cache."""
    largest: float
    """Of the residuals, in levels."""
    corrupt: int
    counted: int
    sample: Residuals

    @property
    def vector(self) -> Array:
        """Σ w r ā, which is minus the gradient of Σ ρ."""
        return self.sums[:, 0].copy()

    @property
    def diagonal(self) -> Array:
        """Of N = Σ w ā aᵀ. For an operator, zeros."""
        return self.sums[:, 1].real.copy()

    @property
    def products(self) -> Array:
        """N D, and zeros if D has one column only."""
        return self.sums[:, 2:].copy()

    def merge(self, other: "Pull") -> None:
        self.sums += other.sums
        self.largest = max(self.largest, other.largest)
        self.corrupt, self.counted = self.corrupt + other.corrupt, self.counted + other.counted
        self.sample.merge(other.sample)


@dataclass(frozen=True)
class Gradient:
    fit: Fit
    weighing: Weighing
    sampled: float = 0.0
    """The share of the rows whose residuals are returned: those with the smallest keys."""
    held_out: float = 0.0
    """The share that gets no weight, likewise."""
    D: Array | None = None
    """One or two columns to multiply by N."""

    @cached_property
    def _table(self) -> Array:
        D = np.empty((len(self.fit.x), 0)) if self.D is None else self.D
        return np.column_stack([self.fit.x, self.fit.units, D, np.zeros((len(D), 2 - D.shape[1]))])

    def tally(self, block: Block) -> Pull:
        fit, sums, known = self.fit, np.zeros_like(self._table), weights_of(block)
        keys = uniform_keys(block.index, fit.seed) if self.sampled else np.empty(0)
        with np.errstate(all="ignore"):
            if is_operator(block.A):
                rows = fit.measure(block)
            else:
                b, A = block.b[:, 0], kernel_rows(block.A)
                r, magnitude, length, along = gather(A, b.copy(), known, self._table)
                rows = Residuals(b, r, magnitude, known, length, np.ones(len(b)), block.index)
            weighed = self.weighing(fit, block, rows)
            weights, sample = weighed.weights, rows.take(np.flatnonzero(keys < self.sampled))
            if self.held_out:
                weights[keys < self.held_out] = 0
            if is_operator(block.A):
                sums[:, 0] = block.A.rmatvec(weights * np.where(weights > 0, rows.r, 0))
                for k, d in enumerate(() if self.D is None else self.D.T):
                    sums[:, 2 + k] = block.A.rmatvec(weights * (block.A @ d))
            else:
                scatter(A, weights, r, along, sums)
            counts = int(np.count_nonzero(weighed.corrupt)), weighed.counted
            return Pull(sums, float(weighed.z.max(initial=0)), *counts, sample.take(sample.usable))


@kernel
def gather(A: Rows, b: Array, known: Array, table: Array) -> tuple[Array, Array, Array, Array]:
    """As `residuals.residuals`, and a·D too. `table` holds x, the units and D."""
    r, along = np.empty(len(b), table.dtype), np.empty((len(b), 2), table.dtype)
    magnitude, length = np.empty(len(b)), np.empty(len(b))
    for i in range(len(b)):
        predicted, size, squares, first, second = 0.0, 0.0, 0.0, 0.0, 0.0
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            look_ahead(A, at, table)
            j, value = entry(A, i, at)
            term = value * table[j, 0]
            predicted += term
            size += abs(term.real) + abs(term.imag)
            squares += abs2(value) * table[j, 1].real
            first += value * table[j, 2]
            second += value * table[j, 3]
        r[i], magnitude[i], length[i] = b[i] - predicted, size, squares * known[i]
        along[i, 0], along[i, 1] = first, second
    return r, magnitude, length, along


@kernel
def scatter(A: Rows, weights: Array, r: Array, along: Array, sums: Array) -> None:
    for i in range(len(weights)):
        weight, residual, first, second = weights[i], r[i], along[i, 0], along[i, 1]
        start, stop = entry_range(A, i)
        for at in range(start, stop if weight > 0 else start):
            look_ahead(A, at, sums)
            j, value = entry(A, i, at)
            weighted = weight * value.conjugate()
            sums[j, 0] += weighted * residual
            sums[j, 1] += weighted * value
            sums[j, 2] += weighted * first
            sums[j, 3] += weighted * second

"""The passes of the wide path. Each costs O(nonzeros) and returns O(n)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.rows import (
    Rows,
    abs2,
    add_conjugate,
    entry,
    entry_range,
    hashed,
    kernel_rows,
)

# Columns of `Sums.per_column` after a gradient pass.
DIAGONAL, ACCEPTED, TOUCHED = range(3)
# Columns of `Sums.sample`.
SIZE, NORM2, PREDICTED = range(3)


@dataclass
class Sums:
    """Each survey fills the parts that it needs, and leaves the others empty."""

    vector: Array
    per_column: Array
    sample: Array
    largest: float = 0.0
    accepted: int = 0
    usable: int = 0
    corrupt: int = 0

    @classmethod
    def of(cls, **parts: Any) -> "Sums":
        empty: dict[str, Any] = {
            "vector": np.empty(0),
            "per_column": np.empty(0),
            "sample": np.empty((0, 3)),
        }
        return cls(**(empty | parts))

    def merge(self, other: "Sums") -> None:
        self.vector += other.vector
        self.per_column += other.per_column
        self.sample = np.concatenate([self.sample, other.sample])
        self.largest = max(self.largest, other.largest)
        self.accepted += other.accepted
        self.usable += other.usable
        self.corrupt += other.corrupt


@dataclass(frozen=True)
class Weights:
    """How rows are weighed during one round."""

    x: Array
    inverse_scales2: Array
    """Squared, for each column: they make row lengths independent of the columns' units."""
    long: float
    """A row whose squared length exceeds this counts as if it did not."""
    width: float
    redescending: bool
    """The bisquare, which ignores a row past `width`; otherwise Huber's weight, which caps it."""

    def arguments(
        self, block: Block
    ) -> tuple[Rows, Array, Array, Array, tuple[float, float, bool]]:
        rule = float(self.long), float(self.width), self.redescending
        return kernel_rows(block.A), block.b, self.x, self.inverse_scales2, rule


@dataclass(frozen=True)
class ScaleSurvey:
    """Each column's sum of log|a| and its count of entries: a size that outliers barely move."""

    def tally(self, block: Block) -> Sums:
        per_column = np.zeros((block.A.shape[1], 2))
        sum_logs(kernel_rows(block.A), len(block), per_column)
        return Sums.of(per_column=per_column)


@dataclass(frozen=True)
class LookSurvey:
    """A sample of the residuals, and the most that `move` changed any weighted row's."""

    weights: Weights
    move: Array
    rate: float
    seed: int

    def tally(self, block: Block) -> Sums:
        drawing = block.index, self.rate, self.seed
        sample, largest = look(*self.weights.arguments(block), self.move, *drawing)
        return Sums.of(sample=sample, largest=largest)


@dataclass(frozen=True)
class GradientSurvey:
    """`Σ w r ā`, the diagonal of `Σ w ā aᵀ`, and each column's votes."""

    weights: Weights

    def tally(self, block: Block) -> Sums:
        vector, per_column = np.zeros_like(self.weights.x), np.zeros((block.A.shape[1], 3))
        accepted, usable, corrupt = gradient(*self.weights.arguments(block), vector, per_column)
        return Sums(vector, per_column, np.empty((0, 3)), 0.0, accepted, usable, corrupt)


@dataclass(frozen=True)
class ProductSurvey:
    """`Σ w ā aᵀ p`."""

    weights: Weights
    p: Array

    def tally(self, block: Block) -> Sums:
        vector = np.zeros_like(self.p)
        product(*self.weights.arguments(block), self.p, vector)
        return Sums.of(vector=vector)


@kernel
def weigh_row(
    A: Rows, b: Array, x: Array, inverse_scales2: Array, rule: Any, i: int, p: Array
) -> tuple[Any, Any, float, float]:
    """Row `i`'s residual, `a·p`, squared length and weight."""
    long, width, redescending = rule
    u, v, norm2 = 0.0, 0.0, 0.0
    start, stop = entry_range(A, i)
    for at in range(start, stop):
        j, value = entry(A, i, at)
        u += value * x[j]
        v += value * p[j]
        norm2 += abs2(value) * inverse_scales2[j]
    residual = b[i, 0] - u
    size, weight = abs(residual), 0.0
    if size < np.inf and 0 < norm2 < np.inf:
        if size <= width:
            weight = (1 - (size / (width + 1e-300)) ** 2) ** 2 if redescending else 1.0
        elif not redescending:
            weight = width / size
        weight *= min(1.0, long / norm2)
    return residual, v, norm2, weight


@kernel
def sum_logs(A: Rows, rows: int, per_column: Array) -> None:
    for i in range(rows):
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            j, value = entry(A, i, at)
            if 0 < abs(value) < np.inf:
                per_column[j, 0] += np.log(abs(value))
                per_column[j, 1] += 1


@kernel
def look(
    A: Rows,
    b: Array,
    x: Array,
    inverse_scales2: Array,
    rule: Any,
    move: Array,
    index: Array,
    rate: float,
    seed: int,
) -> tuple[Array, float]:
    sample, drawn, largest = np.empty((len(b), 3)), 0, 0.0
    for i in range(len(b)):
        residual, change, norm2, weight = weigh_row(A, b, x, inverse_scales2, rule, i, move)
        if weight > 0:
            largest = max(largest, abs(change) * np.sqrt(min(1.0, rule[0] / norm2)))
        if abs(residual) < np.inf and 0 < norm2 < np.inf and hashed(seed, index[i]) < rate:
            sample[drawn, SIZE], sample[drawn, NORM2] = abs(residual), norm2
            sample[drawn, PREDICTED] = (b[i, 0] - residual).real
            drawn += 1
    return sample[:drawn].copy(), largest


@kernel
def gradient(
    A: Rows, b: Array, x: Array, inverse_scales2: Array, rule: Any, out: Array, per_column: Array
) -> tuple[int, int, int]:
    accepted, usable, corrupt = 0, 0, 0
    for i in range(len(b)):
        residual, _, norm2, weight = weigh_row(A, b, x, inverse_scales2, rule, i, x)
        fits = abs(residual) <= rule[1]
        corrupt += not fits
        if not (abs(residual) < np.inf and 0 < norm2 < np.inf):
            continue
        usable += 1
        accepted += fits
        add_conjugate(A, i, weight * residual, out)
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            j, value = entry(A, i, at)
            per_column[j, DIAGONAL] += weight * abs2(value)
            per_column[j, ACCEPTED] += fits and value != 0
            per_column[j, TOUCHED] += value != 0
    return accepted, usable, corrupt


@kernel
def product(
    A: Rows, b: Array, x: Array, inverse_scales2: Array, rule: Any, p: Array, out: Array
) -> None:
    for i in range(len(b)):
        _, v, _, weight = weigh_row(A, b, x, inverse_scales2, rule, i, p)
        if weight > 0:
            add_conjugate(A, i, weight * v, out)

"""The passes of the wide path. Each costs O(nonzeros), or a few products, and returns O(n)."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.dense.reservoir import uniform_keys
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.rows import Rows, abs2, add_conjugate, entry, entry_range, kernel_rows

# Columns of `Sums.per_column` after a gradient pass.
DIAGONAL, ACCEPTED, TOUCHED = range(3)


def _nothing() -> Array:
    return np.empty(0)


@dataclass
class Sums:
    """Each survey fills the parts that it needs, and leaves the others empty."""

    vector: Array = field(default_factory=_nothing)
    per_column: Array = field(default_factory=_nothing)
    samples: list[Array] = field(default_factory=list)
    """Of rows: b, its prediction, the row's known weight, its squared length, and its key."""
    largest: float = 0.0
    accepted: int = 0
    usable: int = 0
    corrupt: int = 0

    def merge(self, other: "Sums") -> None:
        self.vector += other.vector
        self.per_column += other.per_column
        self.samples += other.samples
        if len(self.samples) > 50:
            self.samples = [np.concatenate(self.samples)]
        self.largest = max(self.largest, other.largest)
        self.accepted += other.accepted
        self.usable += other.usable
        self.corrupt += other.corrupt


@dataclass(frozen=True)
class Rule:
    """How rows are weighed during one round. Widths are for a typical row."""

    x: Array
    inverse_scales2: Array
    """Squared, for each column: they make row lengths independent of the columns' units."""
    noise: Noise = Noise(1.0)  # noqa: RUF009  (frozen)
    """Only its shape is used."""
    long: float = np.inf
    """A row whose squared length exceeds this counts as if it did not."""
    corner: float = np.inf
    """Huber's, past which a row's pull is capped; infinite for the bisquare."""
    width: float = np.inf
    """Past it a row is ignored."""
    held_out: float = 0.0
    """The share of rows that are set aside, by their numbers."""
    seed: int = 0

    def weigh(self, block: Block, p: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Each row's prediction, `a·p`, squared length, |residual| as if typical, and weight."""
        if hasattr(block.A, "rmatvec"):
            predicted = block.A @ self.x
            moved, lengths = predicted if p is self.x else block.A @ p, np.ones(len(block))
        else:
            predicted, moved, lengths = products(
                kernel_rows(block.A), len(block), self.x, p, self.inverse_scales2
            )
        gains = np.ones(1)
        if block.weights is not None or not self.noise.is_even:
            gains = self.noise.scale / self.noise.levels(predicted, None, block.weights)
        sizes, weights = row_weights(
            block.b, predicted, lengths, gains, self.long, self.corner, self.width
        )
        if self.held_out:
            weights *= uniform_keys(block.index, self.seed) >= self.held_out
        return predicted, moved, lengths, sizes, weights


@dataclass(frozen=True)
class ScaleSurvey:
    """Each column's sum of log|a| and its count of entries: a size that outliers barely move."""

    def tally(self, block: Block) -> Sums:
        per_column = np.zeros((block.A.shape[1], 2))
        if not hasattr(block.A, "rmatvec"):
            sum_logs(kernel_rows(block.A), len(block), per_column)
        return Sums(per_column=per_column)


@dataclass(frozen=True)
class LookSurvey:
    """A sample of the rows, and the most that `move` changed any row."""

    rule: Rule
    move: Array
    rate: float

    def tally(self, block: Block) -> Sums:
        predicted, moved, lengths, sizes, weights = self.rule.weigh(block, self.move)
        known = np.ones(len(block)) if block.weights is None else block.weights
        keys = uniform_keys(block.index, self.rule.seed)
        drawn = (keys < self.rate) & (sizes < np.inf)
        sample = np.column_stack(
            [v[drawn] for v in (block.b[:, 0], predicted, known, lengths, keys)]
        )
        with np.errstate(all="ignore"):
            changes = np.abs(moved) * np.sqrt(known * np.fmin(1, self.rule.long / lengths))
        return Sums(samples=[sample], largest=float(changes[weights > 0].max(initial=0)))


@dataclass(frozen=True)
class GradientSurvey:
    """`Σ w r ā`, the diagonal of `Σ w ā aᵀ`, and each column's votes."""

    rule: Rule
    width: float
    """Within it a row votes for x. A long tail is not corrupt, but makes no majority."""
    cut: float

    def tally(self, block: Block) -> Sums:
        predicted, _, _, sizes, weights = self.rule.weigh(block, self.rule.x)
        usable, fits = sizes < np.inf, sizes <= self.width
        per_column = np.zeros((block.A.shape[1], 3))
        if not hasattr(block.A, "rmatvec"):
            sum_columns(kernel_rows(block.A), weights, usable, fits, per_column)
        vector = _adjoint(block.A, weights, block.b[:, 0] - predicted)
        corrupt = ~((sizes <= self.cut) & usable) & (
            True if block.weights is None else block.weights > 0
        )
        return Sums(
            vector,
            per_column,
            [],
            0.0,
            int((fits & usable).sum()),
            int(usable.sum()),
            int(corrupt.sum()),
        )


@dataclass(frozen=True)
class ProductSurvey:
    """`Σ w ā aᵀ p`."""

    rule: Rule
    p: Array

    def tally(self, block: Block) -> Sums:
        _, moved, _, _, weights = self.rule.weigh(block, self.p)
        return Sums(_adjoint(block.A, weights, moved))


def _adjoint(A: Matrix, weights: Array, values: Array) -> Array:
    if hasattr(A, "rmatvec"):
        return np.asarray(A.rmatvec(weights * np.where(weights > 0, values, 0)))
    add_rows(kernel_rows(A), weights, values, total := np.zeros(A.shape[1], values.dtype))
    return total


@kernel
def products(
    A: Rows, rows: int, x: Array, p: Array, inverse_scales2: Array
) -> tuple[Array, Array, Array]:
    predicted, moved, lengths = np.empty(rows, x.dtype), np.empty(rows, x.dtype), np.empty(rows)
    for i in range(rows):
        u, v, length = 0.0, 0.0, 0.0
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            j, value = entry(A, i, at)
            u += value * x[j]
            v += value * p[j]
            length += abs2(value) * inverse_scales2[j]
        predicted[i], moved[i], lengths[i] = u, v, length
    return predicted, moved, lengths


@kernel
def row_weights(
    b: Array,
    predicted: Array,
    lengths: Array,
    gains: Array,
    long: float,
    corner: float,
    width: float,
) -> tuple[Array, Array]:
    """Also each |residual| times its gain, which is infinite for a row that cannot be used."""
    sizes, weights = np.full(len(b), np.inf), np.zeros(len(b))
    for i in range(len(b)):
        gain = gains[min(i, len(gains) - 1)]
        size = abs(b[i, 0] - predicted[i]) * gain
        if size < np.inf and 0 < lengths[i] < np.inf and gain > 0:
            sizes[i] = size
            if size <= width:
                bisquare = (1 - (size / (width + 1e-300)) ** 2) ** 2
                weight = bisquare if corner == np.inf else 1.0 if size <= corner else corner / size
                weights[i] = weight * gain * gain * min(1.0, long / lengths[i])
    return sizes, weights


@kernel
def add_rows(A: Rows, weights: Array, values: Array, total: Array) -> None:
    for i in range(len(weights)):
        if weights[i] > 0:
            add_conjugate(A, i, weights[i] * values[i], total)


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
def sum_columns(A: Rows, weights: Array, usable: Array, fits: Array, per_column: Array) -> None:
    for i in range(len(weights)):
        if usable[i]:
            start, stop = entry_range(A, i)
            for at in range(start, stop):
                j, value = entry(A, i, at)
                per_column[j, DIAGONAL] += weights[i] * abs2(value)
                per_column[j, ACCEPTED] += fits[i] and value != 0
                per_column[j, TOUCHED] += value != 0

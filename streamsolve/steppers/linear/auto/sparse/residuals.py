"""Measuring rows against a fit, and weighing them.

With one to five rows an unknown, a residual means little by itself: a row that no other checks
fits exactly, however wrong it is. So each is studentised, z = |r| / (level · √ρ), where ρ is the
variance that unit noise would give it. That is the redundancy 1 − h of an accepted row, and over 1
for a rejected one, which the others must predict. See Baarda, "A testing procedure for use in
geodetic networks".

ρ is found by simulation. A probe is the fit Z to a made-up noise e of random signs, under the
present weights, and ρ is the mean of |e − a·Z|² over the probes. A row's own weight cancels out of
z, so one that was rejected by mischance is taken back.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.judge import ROUNDINGS
from streamsolve.steppers.numerics.lookahead import look_ahead
from streamsolve.steppers.robust.leverage import FAR, mallows_weight
from streamsolve.steppers.robust.loss import LEAST_SQUARES, Loss
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.usable import is_usable
from streamsolve.steppers.rows import Rows, abs2, entry, entry_range, hashed, kernel_rows

LEAST_REDUNDANCY = 1e-4
"""A row with less hides an error of 500 noise levels, and counts as unchecked."""
_LEAST_ROOT = LEAST_REDUNDANCY**0.5
NEAR_REACH = 1e8
"""Once x is near, garbage in A shows in its residual. Only a row so long that it would drown the
others in rounding errors is still held back."""
TRACE = 1e-6
"""Of its weight by the loss, what a rejected row keeps. An unknown whose rows are all rejected then
still moves to those that agree, and nothing comes loose."""


@dataclass
class Residuals:
    """An entry for each row."""

    b: Array
    r: Array
    magnitude: Array
    """|a|·|x|, which sets the size of the rounding error."""
    known: Array
    """The caller's weight."""
    length: Array
    """Squared, in typical ones, with that weight and whatever the columns' units."""
    variance: Array
    """ρ."""
    index: Array

    @property
    def predicted(self) -> Array:
        return np.asarray(self.b - self.r)

    @property
    def usable(self) -> Array:
        return np.asarray(is_usable(self.length, self.r**2, self.known))

    def take(self, rows: Array) -> "Residuals":
        return Residuals(*(values[rows] for values in vars(self).values()))

    def merge(self, other: "Residuals") -> None:
        for name, values in vars(other).items():
            setattr(self, name, np.concatenate([getattr(self, name), values]))


@dataclass(frozen=True)
class Fit:
    """An x, and all that it takes to judge a row by it."""

    x: Array
    noise: Noise
    units: Array
    """For each column, what |a|² is multiplied by in a row's length."""
    seed: int
    precision: float = 0.0
    probes: Array | None = None
    """Z, (unknowns, probes). Without them, ρ is taken to be 1."""

    def measure(self, block: Block) -> Residuals:
        b, ones = np.ascontiguousarray(block.b[:, 0]), np.ones(len(block))
        known, variance = ones if block.weights is None else block.weights, ones
        if is_operator(block.A):
            predicted = block.A @ self.x
            return Residuals(b, b - predicted, np.abs(predicted), known, ones, ones, block.index)
        rows = kernel_rows(block.A)
        r, magnitude, length = residuals(rows, b, known, self.x, self.units)
        if self.probes is not None:
            variance = mean_squares(rows, known, self.probes, signs_of(block.index, self.seed), 1.0)
        return Residuals(b, r, magnitude, known, length, variance, block.index)

    def levels(self, block: Block, rows: Residuals) -> Array:
        """Just one, if it serves for all the rows."""
        predicted = np.zeros(1) if self.noise.is_even else rows.predicted
        return self.noise.levels(predicted, block.A, block.weights)

    def __call__(self, block: Block) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            weighed = Weighing(LEAST_SQUARES)(self, block)
        return weighed.rows.r[:, None], weighed.corrupt[:, None]

    def moved(self, step: Array) -> "Fit":
        return replace(self, x=self.x + step)


@dataclass(frozen=True)
class Weighed:
    rows: Residuals
    levels: Array
    z: Array
    weights: Array
    """The loss's and the row length's, over the variance; about 1 for a typical row of weight 1."""
    corrupt: Array
    counted: int
    """The rows whose known weight is not 0."""


@dataclass(frozen=True)
class Weighing:
    """How one step of reweighted least squares weighs a row."""

    loss: Loss
    reach: float = FAR
    """Longer rows get less weight, since they may be garbage."""
    rejects: bool = False
    """The weight also falls to a trace, from half the cut to the cut."""

    def __call__(self, fit: Fit, block: Block, rows: Residuals | None = None) -> Weighed:
        rows, noise = rows or fit.measure(block), fit.noise
        levels = fit.levels(block, rows)
        z, weights, corrupt = studentise(
            *(np.abs(rows.r), rows.magnitude, rows.known, rows.length, rows.variance),
            levels if len(levels) == len(block) else np.full(len(block), levels[0]),
            (float(noise.scale), float(noise.cut), ROUNDINGS / CUT * fit.precision),
            float(self.reach),
            self.rejects,
        )
        weights *= self.loss.weight(z)
        counted = len(block) if block.weights is None else int(np.count_nonzero(block.weights))
        return Weighed(rows, levels, z, weights, corrupt, counted)


@kernel
def studentise(
    sizes: Array,
    magnitude: Array,
    known: Array,
    length: Array,
    variance: Array,
    levels: Array,
    noise: tuple[float, float, float],
    reach: float,
    rejects: bool,
) -> tuple[Array, Array, Array]:
    """Each row's z, its weight but for the loss's factor, and whether it is corrupt.

    All the rows of a loop share one z, though only one is at fault. So a row is rejected, and
    called corrupt, only if its own residual is past the cut too. The loop has no branch, so that
    it runs on several rows at once.
    """
    (scale, cut, rounding), count = noise, len(sizes)
    z, weights, corrupt = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    for i in range(count):
        size, level, root, slack = (
            sizes[i],
            levels[i],
            np.sqrt(variance[i]),
            rounding * magnitude[i],
        )
        studentised = size / (level * max(root, _LEAST_ROOT) + slack)
        own = size / (level * max(root, 1.0) + slack)
        kept = min(max(2 - 2 * own / cut, 0.0), 1.0) if rejects else 1.0
        share = kept * mallows_weight(length[i], reach)
        share += (1 - kept) * TRACE * mallows_weight(length[i], FAR)
        usable = is_usable(length[i], size * size, known[i]) & (studentised < np.inf)
        z[i] = studentised if usable else 0.0
        weights[i] = share * (scale / level) ** 2 if usable else 0.0
        corrupt[i] = (known[i] > 0) & (not own <= cut)
    return z, weights, corrupt


def is_operator(A: Any) -> bool:
    return hasattr(A, "rmatvec")


@kernel
def signs_of(index: Array, seed: int) -> Array:
    """For each row 52 random bits, of which the k-th is the sign of its noise in probe k."""
    bits = np.empty(len(index), np.int64)
    for at in range(len(index)):
        bits[at] = np.int64(hashed(seed + 1, index[at]) * 2.0**52)
    return bits


@kernel
def residuals(
    A: Rows, b: Array, known: Array, x: Array, units: Array
) -> tuple[Array, Array, Array]:
    """Each row's b − a·x, about |a|·|x|, and its squared length."""
    r = np.empty(len(known), x.dtype)
    magnitude, length = np.empty(len(known)), np.empty(len(known))
    for i in range(len(known)):
        total, size, squares = 0.0, 0.0, 0.0
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            j, value = entry(A, i, at)
            term = value * x[j]
            total += term
            size += abs(term.real) + abs(term.imag)
            squares += abs2(value) * units[j]
        r[i], magnitude[i], length[i] = b[i] - total, size, squares * known[i]
    return r, magnitude, length


@kernel
def mean_squares(A: Rows, known: Array, Z: Array, signs: Array, noise: float) -> Array:
    """For each row, the mean over Z's columns of |noise · sign − √known · a·Z|²."""
    means, fitted = np.empty(len(known)), np.empty(Z.shape[1], Z.dtype)
    for i in range(len(known)):
        fitted.fill(0)
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            look_ahead(A, at, Z)
            j, value = entry(A, i, at)
            for k in range(len(fitted)):
                fitted[k] += value * Z[j, k]
        total, root = 0.0, np.sqrt(known[i])
        for k in range(len(fitted)):
            total += abs2(noise * (2 * (signs[i] >> k & 1) - 1) - root * fitted[k])
        means[i] = total / len(fitted)
    return means

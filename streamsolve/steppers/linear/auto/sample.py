"""Rows in memory, and the reweighted least squares that polishes an x on them."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.bisquare import (
    ROUNDINGS,
    bisquare,
    cut_for,
    length_weight,
    residuals,
)
from streamsolve.steppers.linear.auto.whitening import Whitening, whiten
from streamsolve.steppers.linear.gram import inverse_root, solve_gram, weighted_gram
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.scale import core_scale, spread

_POLISH_STEPS = 60
_SCALE_FLOOR = 16 * float(np.finfo(float).eps)
_NEARLY_EXACT = 1e-6


@dataclass(frozen=True)
class Candidate:
    """An x, and how the sample's rows stand to it."""

    x: Array
    residual: Array
    scale: float
    width: float
    """Where a row's weight reaches zero, rounding aside."""
    widths: Array
    magnitude: float
    """A typical `|a|·|x|`."""

    @property
    def inside(self) -> Array:
        return np.asarray(np.abs(self.residual) <= self.widths)

    @property
    def weights(self) -> Array:
        return bisquare(np.abs(self.residual), self.widths)

    @property
    def floor(self) -> float:
        """The least scale that arithmetic can resolve."""
        return _SCALE_FLOOR * self.magnitude

    def loss(self, widths: Array) -> float:
        """The bisquare objective at the given widths: about the number of rows left out."""
        return float(np.sum(1 - bisquare(np.abs(self.residual), widths) ** 1.5))


@dataclass(frozen=True)
class Sample:
    A: Array
    b: Array
    Z: Array
    """A, whitened."""
    lengths: Array
    """Of Z's rows, squared."""
    whitening: Whitening
    counted: Array
    """The rows that stand for the source, and so set the scale. Rare rows added later do not."""
    precision: float
    least_b: float
    """A small, but nonzero, |b|."""
    trusts_far_rows: bool = False

    @classmethod
    def of(cls, A: Array, b: Array, counted: Array, precision: float) -> "Sample":
        whitening, Z = whiten(A, precision, counted)
        lengths = np.maximum(row_norms(Z) ** 2, 1e-300)
        return cls(A, b, Z, lengths, whitening, counted, precision, _low_quantile(np.abs(b), 0.05))

    def subset(self, rows: Array) -> "Sample":
        parts = {name: getattr(self, name)[rows] for name in ("A", "b", "Z", "lengths", "counted")}
        return replace(self, **parts)

    def rebased_on(self, rows: Array) -> "Sample":
        """Whitened again so that the masked rows, at full weight, are alike in every direction."""
        weights = np.sqrt(np.where(rows, 1, 1e-2 * np.minimum(self.votes, 1)))
        triangle = np.linalg.qr(self.Z * weights[:, None], mode="r")
        forward = np.ascontiguousarray(self.whitening.forward @ np.linalg.inv(triangle))
        Z = self.A @ forward
        lengths = np.maximum(row_norms(Z) ** 2, 1e-300)
        whitening = replace(
            self.whitening, forward=forward, typical=float(np.median(lengths[self.counted]))
        )
        return replace(self, Z=Z, lengths=lengths, whitening=whitening)

    @property
    def rank(self) -> int:
        return self.whitening.rank

    @property
    def is_complex(self) -> bool:
        return "c" in (self.A.dtype.kind, self.b.dtype.kind)

    @property
    def guard(self) -> Array:
        return np.asarray(length_weight(self.lengths, self.whitening.far, self.trusts_far_rows))

    @property
    def votes(self) -> Array:
        """Weights that give each row one vote, however long it is."""
        return np.asarray(self.whitening.typical / self.lengths)

    def zero(self) -> Array:
        return np.zeros(self.A.shape[1], complex if self.is_complex else float)

    def residual(self, x: Array) -> Array:
        return residuals(self.A, self.b, x)[0]

    def assess(self, x: Array, scale_from: float | None = None) -> Candidate:
        residual, magnitudes = residuals(self.A, self.b, x)
        # Any x can fit `rank` rows exactly, so that many say nothing about the noise.
        sizes = np.sort(np.abs(residual[self.counted]))[self.rank :]
        scale = core_scale(sizes, self.is_complex, scale_from) if len(sizes) else 0.0
        # Where x is about zero, b says what size is negligible.
        magnitude = max(_low_quantile(magnitudes, 0.5), self.least_b)
        scale = float(np.fmax(scale, _SCALE_FLOOR * magnitude))
        cut = cut_for(int(np.searchsorted(sizes, 3 * scale, side="right")))
        widths = cut * scale + ROUNDINGS * self.precision * magnitudes
        return Candidate(x, residual, scale, cut * scale, widths, magnitude)

    def is_nearly_exact(self, candidate: Candidate) -> bool:
        """Whether its noise is mere rounding, by arithmetic or to a few printed digits."""
        rounding = 2 * max(candidate.floor, self.precision * candidate.magnitude)
        return candidate.scale <= max(rounding, _NEARLY_EXACT * spread(self.b[candidate.inside]))

    def step(self, x: Array, residual: Array, weights: Array) -> Array:
        """x after a weighted least-squares step. Directions with no weight stay as they are."""
        weighted = np.where(weights > 0, residual, 0) * weights
        gradient = (weighted.conj() @ self.Z).conj()
        move = solve_gram(weighted_gram(self.Z, weights), gradient)
        return np.asarray(x + self.whitening.forward @ move)

    def polish(self, candidate: Candidate, steps: int = _POLISH_STEPS) -> Candidate:
        """Bisquare steps, with the scale following, until neither moves."""
        guard = self.guard
        for _ in range(steps):
            before, weights = candidate, candidate.weights
            candidate = self.assess(
                self.step(before.x, before.residual, weights * guard), before.scale
            )
            moved = np.abs(candidate.residual - before.residual)[weights > 0]
            if not len(moved) or moved.max() <= 0.02 * candidate.scale + candidate.floor:
                break
        return candidate

    def leverage(self, weights: Array) -> Array:
        """Each row's variance of prediction, in noise variances, from the rows so weighted."""
        root = inverse_root(weighted_gram(self.Z, weights))
        parts = np.array_split(self.Z, len(self.Z) // 1024 + 1)
        return np.concatenate([row_norms(part @ root) ** 2 for part in parts])

    def trimmed_size(self, candidate: Candidate) -> float:
        """The root-mean-square of the smaller half of the residuals.

        Choosing by the tightest core instead would let a stuck sensor beat a noisy majority.
        """
        sizes = np.sort(np.abs(candidate.residual[self.counted]))
        half = sizes[: (len(sizes) + self.rank + 1) // 2]
        largest = half[-1]
        if not 0 < largest < np.inf:
            return 0.0 if largest == 0 else np.inf
        return float(largest * np.sqrt(np.mean((half / largest) ** 2)))


def _low_quantile(sizes: Array, q: float) -> float:
    """Of those that are not zero."""
    sizes = sizes[sizes > 0]
    at = int(q * len(sizes))
    return float(np.partition(sizes, at)[at]) if len(sizes) else 0.0

"""Rows in memory, and the reweighted least squares that polishes an x on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.judge import ROUNDINGS, SCALE_FLOOR, is_rounding, residuals
from streamsolve.steppers.linear.auto.sample.whitening import Whitening, clustered_rows, whiten
from streamsolve.steppers.linear.gram import gram, inverse_root, solve_gram, weighted_gram
from streamsolve.steppers.robust.leverage import mallows_weight
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare
from streamsolve.steppers.robust.rounding import Precision
from streamsolve.steppers.robust.scale import (
    clean_scale,
    m_scale,
    median,
    spread,
    steadied,
    thinned,
)
from streamsolve.steppers.rows import row_norms

_POLISH_STEPS = 40
_POLISHED = 0.02
"""In scales: the largest move of a prediction at which polishing stops."""
_COMPLEX_M_SCALE = 0.82
"""Turns the M-scale of complex Gaussian moduli into their root mean square."""
_LITTLE_LEVERAGE = 0.05
"""Where no row has more, each direction has twenty rows or more to outvote a corrupt one."""
_HEAP_LENGTH = 1e4
"""In far lengths: the least that a row of a heap is given, so that its Mallows weight is 1e-8."""
_MOST_LENGTH = 1e6
"""In far lengths. A longer row would cost the normal equations more than half their digits."""


@dataclass(frozen=True)
class Candidate:
    """An x, and how the sample's rows stand to it. Residuals are multiplied by the rows' gains."""

    x: Array
    residual: Array
    scale: float
    width: float
    """Where a row's weight reaches zero, rounding aside."""
    widths: Array
    magnitude: float
    """A typical `|a|·|x|`."""
    rounding: float
    """A typical row's rounding error."""
    is_minority: bool

    @cached_property
    def inside(self) -> Array:
        return np.asarray(np.abs(self.residual) <= self.widths)

    @cached_property
    def weights(self) -> Array:
        return Bisquare(self.widths).weight(np.abs(self.residual))

    @property
    def floor(self) -> float:
        """The least scale that arithmetic can resolve."""
        return SCALE_FLOOR * self.magnitude

    def loss(self, widths: Array) -> float:
        """The bisquare objective at the given widths: about the number of rows left out."""
        return float(np.sum(1 - Bisquare(widths).weight(np.abs(self.residual)) ** 1.5))


@dataclass(frozen=True)
class Sample:
    A: Array
    b: Array
    gains: Array
    """The median level of the noise over each row's own."""
    Z: Array
    """A, multiplied by the gains and whitened."""
    lengths: Array
    """Of the whitened rows, squared."""
    whitening: Whitening
    counted: Array
    """The rows that stand for the source, and so set the scale. Rare rows added to it do not."""
    precision: Precision
    least_level: float = 0.0
    """Where b is rounded."""
    least_scale: float = 0.0
    """Where rows at rest would make the others' scale look smaller."""
    reach: float = 1.0
    """In units of the whitening's `far`: rows up to this long fit as often as any."""
    steady_scale: float = 0.0
    """The S-estimate's, if there is one for these gains."""
    whole_gram: Array | None = None
    """`Σ z̄ zᵀ`, where no row is far out or counts for much in any direction."""

    @classmethod
    def of(cls, A: Array, b: Array, gains: Array, counted: Array, precision: Precision) -> "Sample":
        whitening, Z = whiten(A if (gains == 1).all() else A * gains[:, None], precision, counted)
        lengths = np.maximum(row_norms(Z) ** 2, 1e-300)
        heap = clustered_rows(A)
        lengths[heap] = np.maximum(lengths[heap], _HEAP_LENGTH * whitening.far)
        whole = None
        if lengths.max() < min(whitening.far, _LITTLE_LEVERAGE):
            whole = np.eye(whitening.rank, dtype=Z.dtype) if whitening.is_orthonormal else gram(Z)
        return cls(A, b, gains, Z, lengths, whitening, counted, precision, whole_gram=whole)

    def subset(self, rows: Array) -> "Sample":
        names = "A", "b", "gains", "Z", "lengths", "counted"
        taken = {name: getattr(self, name)[rows] for name in names}
        return replace(self, whole_gram=None, steady_scale=0.0, **taken)

    def with_gains(self, gains: Array) -> "Sample":
        Z = self.Z * (gains / self.gains)[:, None]
        return replace(self, gains=gains, Z=Z, whole_gram=None, steady_scale=0.0)

    def rebased_on(self, rows: Array) -> "Sample":
        """Whitened again so that the masked rows, at full weight, are alike in every direction."""
        weights = np.sqrt(np.where(rows, 1, 1e-2 * np.minimum(self.votes, 1)))
        triangle = np.linalg.qr(self.Z * weights[:, None], mode="r")
        forward = np.ascontiguousarray(self.whitening.forward @ np.linalg.pinv(triangle, 1e-100))
        Z = self.A @ forward * self.gains[:, None]
        lengths = np.maximum(row_norms(Z) ** 2, 1e-300)
        typical = median(lengths[self.counted])
        whitening = replace(self.whitening, forward=forward, typical=typical)
        reach = max(float(lengths[self.trusted].max()) / whitening.far, 1.0)
        return replace(self, Z=Z, lengths=lengths, whitening=whitening, reach=1.01 * reach)

    @property
    def rank(self) -> int:
        return self.whitening.rank

    @property
    def is_complex(self) -> bool:
        return "c" in (self.A.dtype.kind, self.b.dtype.kind)

    @cached_property
    def mallows(self) -> Array:
        """A far row that fits by chance would steer x alone, so it fades unless it earned trust.

        Even then it is capped, to keep the normal equations well conditioned.
        """
        lengths = self.lengths / self.whitening.far
        return np.asarray(
            mallows_weight(lengths, self.reach) * np.minimum(_MOST_LENGTH / lengths, 1)
        )

    @property
    def trusted(self) -> Array:
        return np.asarray(self.lengths <= self.reach * self.whitening.far)

    @cached_property
    def votes(self) -> Array:
        """Weights that give each row one vote, however long it is."""
        return np.asarray(self.whitening.typical / np.maximum(row_norms(self.Z) ** 2, 1e-300))

    def zero(self) -> Array:
        return np.zeros(self.A.shape[1], complex if self.is_complex else float)

    def residual(self, x: Array) -> Array:
        return np.asarray((self.b - self.A @ x) * self.gains)

    def sizes(self, residual: Array) -> Array:
        """Ascending, without as many as any x could fit exactly, which say nothing of the noise."""
        return np.sort(np.abs(residual if self.counted.all() else residual[self.counted]))[
            self.rank :
        ]

    def assess(self, x: Array, minority_scale: float | None = None) -> Candidate:
        residual, magnitudes = (v * self.gains for v in residuals(self.A, self.b, x))
        sizes = self.sizes(residual)
        scale = clean_scale(sizes, self.is_complex, minority_scale) if len(sizes) else 0.0
        scale = self.steadied(scale) if minority_scale is None else scale
        # Where x is about zero, b says what size is negligible.
        magnitude = max(_low_quantile(magnitudes, 0.5), self._small_b)
        scale = float(
            np.fmax(scale, max(SCALE_FLOOR * magnitude, self.least_level, self.least_scale))
        )
        width = BISQUARE_C * scale
        if isinstance(self.precision, np.ndarray):
            roundings = residuals(self.A, self.b, x, self.precision)[1] * self.gains
            rounding = max(_low_quantile(roundings, 0.5), self.precision[-1] * self._small_b)
        else:
            roundings, rounding = self.precision * magnitudes, self.precision * magnitude
        widths, is_minority = width + ROUNDINGS * roundings, minority_scale is not None
        return Candidate(x, residual, scale, width, widths, magnitude, rounding, is_minority)

    def steadied_at(self, x: Array) -> "Sample":
        scale = float(m_scale(np.abs(self.residual(x)[self.counted]), self.rank))
        return replace(self, steady_scale=scale * (_COMPLEX_M_SCALE if self.is_complex else 1))

    def steadied(self, scale: float) -> float:
        if not (self.steady_scale > 0 and scale > 0):
            return scale
        return float(steadied(scale, self.steady_scale, self.counted.sum() - self.rank))

    def moved(self, candidate: Candidate, x: Array) -> Candidate:
        return self.assess(x, candidate.scale if candidate.is_minority else None)

    @cached_property
    def _small_b(self) -> float:
        return _low_quantile(np.abs(self.b) * self.gains, 0.05)

    def signal(self, candidate: Candidate) -> float:
        """The spread of b among the rows that fit."""
        return spread(thinned(self.b[candidate.inside], 700))

    def is_exact(self, candidate: Candidate) -> bool:
        b = thinned((self.b * self.gains)[candidate.inside], 400)
        return is_rounding(candidate.scale, candidate.magnitude, candidate.rounding, b)

    def gram(self, candidate: Candidate) -> Array:
        """`Σ w z̄ zᵀ`. Where no row matters much, those that fit may all have their mean weight."""
        if self.whole_gram is None or candidate.inside.mean() < 0.5:
            return weighted_gram(self.Z, candidate.weights * self.mallows)
        accepted = self.whole_gram - self.rejected_gram(candidate)
        return np.asarray(accepted * candidate.weights[candidate.inside].mean())

    def rejected_gram(self, candidate: Candidate) -> Array:
        """Of the rows that it rejects. One step of polishing seldom changes which those are."""
        if (key := candidate.inside.tobytes()) not in self._rejected_grams:
            self._rejected_grams.clear()
            self._rejected_grams[key] = gram(self.Z[~candidate.inside])
        return self._rejected_grams[key]

    @cached_property
    def _rejected_grams(self) -> dict[bytes, Array]:
        return {}

    def step(self, x: Array, residual: Array, weights: Array, matrix: Array | None = None) -> Array:
        """x after a weighted least-squares step. Directions with no weight stay as they are."""
        weighted = np.where(weights > 0, residual, 0) * weights
        matrix = weighted_gram(self.Z, weights) if matrix is None else matrix
        return np.asarray(
            x + self.whitening.forward @ solve_gram(matrix, (weighted.conj() @ self.Z).conj())
        )

    def polish(self, candidate: Candidate, steps: int = _POLISH_STEPS) -> Candidate:
        """Bisquare steps, with the scale following, until neither moves."""
        for _ in range(steps):
            before, weights = candidate, candidate.weights
            candidate = self.moved(
                before,
                self.step(before.x, before.residual, weights * self.mallows, self.gram(before)),
            )
            moved = np.abs(candidate.residual - before.residual)[weights > 0]
            if not len(moved) or moved.max() <= _POLISHED * candidate.scale + candidate.floor:
                break
        return candidate

    def leverage(self, weights: Array) -> Array:
        """Each row's variance of prediction, in noise variances, from the rows so weighted."""
        root = inverse_root(weighted_gram(self.Z, weights))
        parts = np.array_split(self.Z, len(self.Z) // 1024 + 1)
        return np.concatenate([row_norms(part @ root) ** 2 for part in parts])


def _low_quantile(sizes: Array, q: float) -> float:
    """Of those that are not zero."""
    sizes = sizes[sizes > 0]
    at = int(q * len(sizes))
    return float(np.partition(sizes, at)[at]) if len(sizes) else 0.0

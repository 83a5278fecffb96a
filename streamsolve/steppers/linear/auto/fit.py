"""A robust fit of rows held in memory: whiten, search, repair, diagnose."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.diagnosis import Diagnosis, diagnose
from streamsolve.steppers.linear.auto.repair import repair, settle_far_rows
from streamsolve.steppers.linear.auto.repeats import open_contest
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.auto.search import Contest
from streamsolve.steppers.linear.auto.whitening import Whitening
from streamsolve.steppers.linear.gram import inverse_root, weighted_gram
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.scale import core_scale

_ROUNDING_WIDENING = 20
_LARGEST = 1e140
"""Squares of larger numbers overflow, so their rows count as corrupt."""


@dataclass(frozen=True)
class SampleFit:
    x: Array
    scale: float
    """The noise level, at least `floor`."""
    floor: float
    width: float
    """A row whose residual exceeds this, plus rounding, has no weight."""
    outlier_width: float
    """The same for calling a row corrupt. Wider for rounding error, which is not Gaussian."""
    share: float
    """Of the usable rows that stand for the source, those that x fits."""
    whitening: Whitening
    trusts_far_rows: bool
    curvature: Array
    """(rank, rank): the Hessian of the bisquare objective, in whitened coordinates."""
    gradient_covariance: Array
    """With `curvature` on both sides, the sandwich that gives standard errors."""
    scale_is_fixed: bool
    """Many rows fit trivially, so the scale must not be taken from all residuals."""
    stuck_value: Array | None
    """One value of b that marks its rows as corrupt, however well they fit."""
    rival_share: float
    tied: bool
    diagnosis: Diagnosis


def usable_rows(A: Array, b: Array) -> Array:
    """The mask of rows that are finite and not all zero."""
    norms = row_norms(A)
    return np.asarray((norms > 0) & (norms < _LARGEST) & (np.abs(b) < np.inf))


def fit_sample(
    A: Array,
    b: Array,
    precision: float,
    seed: int = 0,
    guesses: list[Array] | None = None,
    counted: Array | None = None,
) -> SampleFit | None:
    """Fit dense `A` (m, n) and `b` (m,); None if no row is usable.

    `counted` masks the rows that are a fair sample, where others were added for being rare.
    `guesses` are tried beside the usual starts.
    """
    usable = usable_rows(A, b)
    if not usable.any():
        return None
    counted = usable if counted is None or not (counted & usable).any() else counted
    if not usable.all():
        A, b, counted = A[usable], b[usable], counted[usable]
    # Huge corruptions overflow in places, and then simply get no weight.
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        return _fit(Sample.of(A, np.ascontiguousarray(b), counted, precision), guesses or [], seed)


def _fit(sample: Sample, guesses: list[Array], seed: int) -> SampleFit:
    rng = np.random.default_rng([seed, 4])
    opening = open_contest(sample, guesses, rng)
    sample, contest, fair = opening.sample, opening.contest, opening.fair
    sample, best = settle_far_rows(sample, repair(sample, contest.winner))
    if best.inside.mean() - contest.winner.inside.mean() > 0.25 * contest.rival_share > 0:
        # The rival's rows were clean ones that the repairs have taken back.
        contest = Contest(best)
    weights, guard = best.weights, sample.guard
    gram = weighted_gram(sample.Z, weights * guard)
    slope, variance = _bisquare_moments(sample, best)
    return SampleFit(
        best.x,
        _noise_level(sample, best),
        best.floor,
        best.width,
        best.width * (_ROUNDING_WIDENING if sample.is_nearly_exact(best) else 1),
        float(best.inside[fair].mean()),
        sample.whitening,
        sample.trusts_far_rows,
        slope * gram,
        variance * (gram if guard.min() == 1 else weighted_gram(sample.Z, weights * guard**2)),
        not np.array_equal(fair, sample.counted),
        None if opening.stuck_value is None else np.array([opening.stuck_value]),
        contest.rival_share,
        contest.tied,
        diagnose(sample, best),
    )


def _noise_level(sample: Sample, best: Candidate) -> float:
    sizes = np.abs(best.residual[sample.counted])
    fitted = int((best.inside & sample.counted).sum())
    if fitted <= sample.rank:
        return best.floor
    found = core_scale(sizes, sample.is_complex, best.scale) / np.sqrt(1 - sample.rank / fitted)
    return max(float(found), best.floor)


def _bisquare_moments(sample: Sample, best: Candidate) -> tuple[float, float]:
    """The means of ψ′ and of |ψ|², each relative to the mean weight."""
    inside = best.inside
    weights, sizes = best.weights[inside], np.abs(best.residual[inside])
    if len(weights) <= sample.rank:
        return 1.0, np.nan
    root = np.sqrt(weights)
    slopes = weights - (2 if sample.is_complex else 4) * root * (1 - root)
    variance = np.sum((weights * sizes) ** 2) / weights.sum() / (1 - sample.rank / len(weights))
    return max(float(slopes.sum() / weights.sum()), 0.3), float(variance)


def standard_errors(whitening: Whitening, curvature: Array, gradient_covariance: Array) -> Array:
    """NaN for an undetermined column."""
    root = inverse_root(curvature)
    bread = whitening.forward @ root @ root.conj().T
    with np.errstate(over="ignore", invalid="ignore"):
        variances = np.einsum("ij,ij->i", bread @ gradient_covariance, bread.conj()).real
    errors = np.sqrt(np.maximum(variances, 0))
    errors[whitening.undetermined] = np.nan
    return np.asarray(errors)

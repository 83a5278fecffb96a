"""First guesses at x. No one of them finds every system's answer, so all are tried."""

from collections.abc import Iterator

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.bisquare import bisquare
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.quantile_rk import quantile_rk
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.window import Window, rank_of

_QUANTILES = (0.7, 0.5, 0.25)
_STEPS_PER_UNKNOWN = 150
_WINDOW = 400
_MEDIAN_STEPS = 30
_SUBSET_MOST_RANK = 12
_CENTRE_ROWS = 500
_SUBSETS = 500
_SUBSET_JUDGES = 500
_SHARES = (0.5, 0.35, 0.25, 0.17, 0.12, 0.08)
_STEPS_PER_SHARE = 8


def starts(sample: Sample, rng: np.random.Generator) -> Iterator[Array]:
    yield quantile_start(sample, _QUANTILES[0], rng)
    yield least_deviations(sample)
    for quantile in _QUANTILES[1:]:
        yield quantile_start(sample, quantile, rng)
    if sample.rank <= _SUBSET_MOST_RANK and sample.rank < len(sample.b):
        yield from exact_subset_starts(sample, rng)


def quantile_start(sample: Sample, quantile: float, rng: np.random.Generator) -> Array:
    """QuantileRK on the whitened rows."""
    rows = len(sample.b)
    steps = int(_STEPS_PER_UNKNOWN * max(sample.rank, 10) / quantile)
    y, window = np.zeros(sample.rank, sample.zero().dtype), Window.empty(min(_WINDOW, rows))
    rank = rank_of(quantile, len(window.values))
    order = rng.integers(rows, size=steps + _WINDOW)
    quantile_rk(sample.Z, sample.b[:, None], order, y, window.values, 0, rank)
    return np.asarray(sample.whitening.forward @ y)


def least_deviations(sample: Sample) -> Array:
    """Least absolute deviations on rows of unit length. It is convex, so it has no false minima."""
    x, norms, level = sample.zero(), np.sqrt(sample.lengths), np.inf
    beyond_corner = max(1, 3 * (len(norms) - sample.rank) // 4)
    for _ in range(_MEDIAN_STEPS):
        residual = sample.residual(x)
        distances = np.abs(residual) / norms
        # Huber's loss, with a corner that shrinks as the fit tightens.
        corner = np.partition(distances, -beyond_corner)[-beyond_corner]
        if not 0 < corner < 0.98 * level:
            break
        level = corner
        x = sample.step(x, residual, sample.votes * corner / np.maximum(distances, corner))
    return x


def central_start(sample: Sample, candidate: Candidate) -> Array:
    """The fit without outlying rows of A. A large cluster of those can hide in a whitening."""
    A = sample.A.real
    some = A[:: max(1, len(A) // _CENTRE_ROWS)]
    centre = np.median(some, axis=0)
    spreads = np.median(np.abs(some - centre), axis=0)
    factors = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
    parts = np.array_split(A, len(A) // 1024 + 1)
    distances = np.concatenate([row_norms((part - centre) * factors) for part in parts])
    central = distances <= np.median(distances)
    return sample.step(candidate.x, candidate.residual, candidate.weights * central * sample.guard)


def exact_subset_starts(sample: Sample, rng: np.random.Generator) -> Iterator[Array]:
    """With few unknowns, some random set of that many rows is likely to be all clean."""
    rows, rank = len(sample.b), sample.rank
    subsets = rng.integers(rows, size=(_SUBSETS, rank))
    judges = rng.permutation(rows)[:_SUBSET_JUDGES]
    with np.errstate(all="ignore"):
        ys = (np.linalg.pinv(sample.Z[subsets]) @ sample.b[subsets][..., None])[..., 0]
        sizes = np.sort(np.abs(ys @ sample.Z[judges].T - sample.b[judges]), axis=1)
    for share in (0.5, 0.2):
        at = min(rank + int(share * (len(judges) - rank)), len(judges) - 1)
        yield sample.whitening.forward @ ys[np.argsort(sizes[:, at])[0]]


def concentrated(sample: Sample, candidate: Candidate) -> Iterator[Candidate]:
    """Fit ever smaller shares of the best rows, to find a tight core inside a loose fit."""
    x, guard, rows = candidate.x, sample.guard, int(sample.counted.sum())
    for share in _SHARES:
        kept = int(share * rows)
        if kept < max(3 * sample.rank, 30):
            return
        for _ in range(_STEPS_PER_SHARE):
            residual = sample.residual(x)
            sizes = np.abs(residual)
            width = float(np.partition(sizes[sample.counted], kept)[kept])
            x = sample.step(x, residual, bisquare(sizes, 1.5 * width) * guard)
        yield sample.assess(x, scale_from=width)

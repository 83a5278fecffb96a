"""First guesses at x. No one of them finds every system's answer.

They minimise Huber's loss or Σ |r|, which are convex; take the steps of Haddock, Needell, Rebrova
and Swartworth, "Quantile-based iterative methods for corrupted systems of linear equations"; or fit
random sets of n rows exactly.
"""

from collections.abc import Iterator

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.gram import gram, inverse_root
from streamsolve.steppers.linear.quantile_rk import quantile_rk
from streamsolve.steppers.robust.loss import (
    BISQUARE_C,
    Huber,
    bisquare_root,
    bisquare_slope,
    huber_weight,
)
from streamsolve.steppers.robust.scale import clean_scale, median, thinned
from streamsolve.steppers.robust.verdict import MOST_SUBSET_RANK
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.window import Window, rank_of

_QUANTILES = (0.7, 0.5, 0.25)
"""QuantileRK needs one below the clean share, and is fastest just below it."""
_STEPS_PER_UNKNOWN = 150
"""Over the quantile, since only that share of the steps is taken."""
_WINDOW = 400
_MOST_STEPS = 30
_SUBSETS = 500
"""See `MOST_SUBSET_RANK`."""
_SUBSET_RIDGE = 1e-10
_JUDGES = 500
"""Rows enough for a median to within 5%."""
_QUICK_K = 1.5
"""In median residuals: Huber's k at one noise level, past which lie a third of clean rows."""
_QUICK_STEP = 1.4
"""Those have no ψ′, so Newton's step is about 1 / 0.69 times that with the whole Gram matrix."""
_QUICK_POLISH = 2
"""Bisquare steps that all share. Each right-hand side then needs about one of its own."""


def quick_starts(sample: Sample, B: Array) -> Array:
    """For each column of B, Huber's estimate and then the bisquare's.

    All share one factor and one product a step, as if their outliers were spread evenly.
    """
    Z, B = sample.Z, np.ascontiguousarray(B.T) * sample.gains
    root = inverse_root(gram(Z) if sample.whole_gram is None else sample.whole_gram)

    def residuals(Y: Array) -> tuple[Array, Array]:
        R = B - Y @ Z.T
        R[~np.isfinite(R)] = 0
        return R, np.abs(R)

    def step(psi: Array) -> Array:
        return np.asarray(((psi.conj() @ Z) @ root).conj() @ root.T)

    Y, k = np.zeros((len(B), sample.rank), np.result_type(Z, B)), np.inf
    for _ in range(_MOST_STEPS):
        R, sizes = residuals(Y)
        before, k = k, _QUICK_K * np.array([[median(thinned(own, _JUDGES))] for own in sizes])
        if not (k < 0.9 * before).any():
            break
        Y += _QUICK_STEP * step(R * huber_weight(sizes, k))
    scales = np.array([[clean_scale(own, sample.is_complex)] for own in sizes])
    for _ in range(_QUICK_POLISH):
        roots = bisquare_root(sizes, BISQUARE_C * scales)
        slopes = bisquare_slope(roots, sample.is_complex).mean(axis=1, keepdims=True)
        Y += step(R * roots**2) / np.maximum(slopes, 0.5)
        R, sizes = residuals(Y)
    return np.asarray(sample.whitening.forward @ Y.T)


def starts(sample: Sample, rng: np.random.Generator) -> Iterator[Array]:
    yield least_deviations(sample, sample.votes)
    yield central_start(sample, 0.5)
    for quantile in _QUANTILES:
        yield quantile_start(sample, quantile, rng)
    if sample.rank <= MOST_SUBSET_RANK and sample.rank < len(sample.b):
        yield from exact_subset_starts(sample, rng)


def quantile_start(sample: Sample, quantile: float, rng: np.random.Generator) -> Array:
    """QuantileRK on the whitened rows."""
    rows, b = len(sample.b), sample.b * sample.gains
    steps = int(_STEPS_PER_UNKNOWN * max(sample.rank, 10) / quantile)
    y, window = np.zeros(sample.rank, sample.zero().dtype), Window.empty(min(_WINDOW, rows))
    order = rng.integers(rows, size=steps + _WINDOW)
    quantile_rk(
        sample.Z,
        b[:, None],
        order,
        y,
        window.values,
        0,
        rank_of(quantile, len(window.values)),
        None,
    )
    return np.asarray(sample.whitening.forward @ y)


def least_deviations(sample: Sample, votes: Array) -> Array:
    """Least absolute deviations on rows of unit length. It is convex, so it has no false minima."""
    x, level, voters = sample.zero(), np.inf, votes > 0
    beyond_k = max(1, 3 * (int(voters.sum()) - sample.rank) // 4)
    for _ in range(_MOST_STEPS):
        residual = sample.residual(x)
        distances = np.abs(residual) * np.sqrt(votes)
        # Huber's loss, with a k that shrinks as the fit tightens.
        k = np.partition(distances[voters], -beyond_k)[-beyond_k]
        if not 0 < k < 0.98 * level:
            break
        level = k
        x = sample.step(x, residual, votes * Huber(k).weight(distances))
    return x


def central_start(sample: Sample, share: float) -> Array:
    return least_deviations(sample, sample.votes * central_rows(sample, share))


def central_rows(sample: Sample, share: float) -> Array:
    """Those nearest to the columns' medians. A large far cluster can hide in a whitening."""
    A = sample.A.real
    some = thinned(A, _JUDGES)
    centre = np.median(some, axis=0)
    spreads = np.median(np.abs(some - centre), axis=0)
    factors = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
    parts = np.array_split(A, len(A) // 1024 + 1)
    distances = np.concatenate([row_norms((part - centre) * factors) for part in parts])
    last = min(int(share * (len(A) + sample.rank)), len(A) - 1)
    return np.asarray(distances <= np.sort(distances)[last])


def exact_subset_starts(sample: Sample, rng: np.random.Generator) -> Iterator[Array]:
    """With few unknowns, some random set of that many rows is likely to be all clean."""
    rows, rank, b = len(sample.b), sample.rank, sample.b * sample.gains
    subsets, judges = rng.integers(rows, size=(_SUBSETS, rank)), rng.permutation(rows)[:_JUDGES]
    # The ridge leaves 0 in a direction that a set lacks, such as a rare category's.
    units = np.sqrt(sample.votes / sample.whitening.typical)[subsets][..., None]
    squares = sample.Z[subsets] * units
    adjoints = squares.conj().swapaxes(1, 2)
    moments = adjoints @ (b[subsets][..., None] * units)
    ys = np.linalg.solve(adjoints @ squares + _SUBSET_RIDGE * np.eye(rank), moments)[..., 0]
    sizes = np.sort(np.abs(ys @ sample.Z[judges].T - b[judges]), axis=1)
    for share in (0.5, 0.2):
        at = min(rank + int(share * (len(judges) - rank)), len(judges) - 1)
        yield sample.whitening.forward @ ys[np.argsort(sizes[:, at])[0]]

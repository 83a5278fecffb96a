"""Changes that leave a problem the same leave its answer the same, on every path."""

from functools import cache

import numpy as np
import pytest

from tests.steppers.linear.paths import PATHS, solve_by

ROWS, EXTRA = 4000, 5000
_rng = np.random.default_rng(0)
A, X = _rng.standard_normal((ROWS, 4)), np.array([1.0, -2.0, 3.0, 0.5])
SIGMA, BAD = 0.02 * _rng.choice([1, 2, 5], ROWS), _rng.random(ROWS) < 0.1
B = A @ X + SIGMA * (_rng.standard_normal(ROWS) + BAD * _rng.uniform(20, 60, ROWS))
W, ORDER = SIGMA**-2, _rng.permutation(ROWS)


def beside(rows, b, weights):
    """With more rows than there were, in among the others."""
    at = np.sort(np.arange(EXTRA) % ROWS)
    added = ((A, rows), (B, b), (W, weights), (np.arange(ROWS), -1))
    *system, origin = (np.insert(old, at, new, axis=0) for old, new in added)
    return *system, 1, origin


SAME = np.arange(ROWS)
# A, b, weights, b's new unit, and each row's original number.
CHANGES = {
    "b in large units": (A, 1e9 * B, 1e-18 * W, 1e9, SAME),
    "b in small units": (A, 1e-9 * B, 1e18 * W, 1e-9, SAME),
    "weights in another unit": (A, B, 1e-12 * W, 1, SAME),
    "rows scaled for weights": (A / SIGMA[:, None], B / SIGMA, None, 1, SAME),
    "rows shuffled": (A[ORDER], B[ORDER], W[ORDER], 1, ORDER),
    "beside an exact b": (A, np.c_[B, A @ X], W, 1, SAME),
    "beside a zero b": (A, np.c_[B, 0 * B], W, 1, SAME),
    "garbage of weight 0": beside(1.0, 99.0, 0.0),
    "empty rows": beside(0.0, 0.0, 1.0),
}


@cache
def as_it_is(path):
    return solve_by(path, A, B, weights=W)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("change", CHANGES)
def test_the_answer_stays(change, path):
    rows, b, weights, unit, origin = CHANGES[change]
    first, result = as_it_is(path), solve_by(path, rows, b, weights=weights)
    x, errors = (v.reshape(4, -1)[:, 0] / unit for v in (result.x, result.stderr))
    flagged = result.outliers() if b.ndim == 1 else result.outliers()[0]
    counted = len(b) if weights is None else np.count_nonzero(weights)
    assert result.statuses[0] == first.status == "converged"
    assert (np.abs(x - first.x) < (2.5 if path == "stream" else 0.7) * first.stderr).all()
    np.testing.assert_allclose(errors, first.stderr, rtol=0.6 if path == "stream" else 0.3)
    assert np.array_equal(np.sort(origin[flagged]), np.flatnonzero(BAD))
    assert np.ravel(result.outlier_fraction)[0] == pytest.approx(len(flagged) / counted, abs=0.02)


@pytest.mark.parametrize("path", ["held", "stored"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_noise_model_does_not_depend_on_the_unit_of_the_weights(unit, path):
    noisy = A @ X * (1 + 0.05 * np.random.default_rng(1).standard_normal(ROWS))
    for b in np.round(B), noisy + 40 * BAD:
        first, result = (solve_by(path, A, b, weights=np.full(ROWS, w)) for w in (1, unit))
        assert (result.noise, list(result.outliers())) == (first.noise, list(first.outliers()))
        assert result.scale == pytest.approx(first.scale * unit**0.5)

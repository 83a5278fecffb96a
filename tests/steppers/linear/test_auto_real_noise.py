"""`auto` on the noise that real instruments and tables have."""

import numpy as np
import pytest
from scipy.signal import lfilter

import streamsolve as ss
from tests.helpers import in_blocks, planted
from tests.steppers.linear.systems import gaussian, with_ones


def smooth(rng, rows, memory=0.9):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(rows))


# From the rows, the signal and unit Gaussian noise, each gives b.
NOISES = {
    "even": lambda A, signal, noise: signal + 0.1 * noise,
    "grows with the signal": lambda A, signal, noise: signal * (1 + 0.05 * noise),
    "differs with column 2": lambda A, signal, noise: (
        signal + np.where(A[:, 2] > 0, 0.2, 0.01) * noise
    ),
    "b is rounded to 0.5": lambda A, signal, noise: np.round(2 * signal + 0.05 * noise) / 2,
    "heavy tails": lambda A, signal, noise: signal + 0.05 * noise * np.exp(0.8 * noise[::-1]),
}


@pytest.mark.parametrize("source", ["held", "in passes", "stream"])
@pytest.mark.parametrize("words", NOISES)
def test_noise_is_named_and_not_called_corruption(words, source):
    rng = np.random.default_rng(1)
    A, x = with_ones(gaussian(rng, 12_000, 3)), np.array([4.0, 1.0, 0.3, -0.7])
    b, bad = NOISES[words](A, A @ x, rng.standard_normal(len(A))), rng.random(len(A)) < 0.2
    b[bad] += rng.integers(15, 60, bad.sum())
    rows = [lambda: in_blocks(A, b)] if source == "stream" else [A, b]
    result = ss.solve(*rows, memory="64MB" if source == "held" else "2MB")
    assert result.status == "converged"
    assert words in result.noise
    assert (np.abs(result.x - x) < 4 * result.stderr).all()
    assert result.outlier_fraction == pytest.approx(bad.mean(), abs=0.02)


def test_a_rating_keeps_its_slope():
    rng = np.random.default_rng(0)
    A = with_ones(gaussian(rng, 3000, 1))
    b = np.clip(np.round(A @ [3, 0.3] + 0.4 * rng.standard_normal(3000)), 1, 5)
    result = ss.solve(A, b)
    np.testing.assert_allclose(result.x, [3, 0.3], atol=0.04)
    assert result.outlier_fraction < 0.005


@pytest.mark.parametrize("memory", ["64MB", "1MB"])
def test_standard_errors_allow_for_neighbours_that_correlate(memory):
    rng = np.random.default_rng(0)
    A = with_ones(np.c_[smooth(rng, 20_000), rng.standard_normal(20_000)])
    result = ss.solve(A, A.sum(axis=1) + 0.1 * smooth(rng, 20_000), memory=memory)
    # A level, a column as smooth as the noise, and a column with no memory.
    inflation = np.array([1.9 / 0.1, 1.81 / 0.19, 1])
    np.testing.assert_allclose(result.stderr, 0.1 * np.sqrt(inflation / 20_000), rtol=0.35)
    assert "neighbouring rows correlate" in result.noise


@pytest.mark.parametrize("slope", [0.0, 0.2])
def test_a_loose_or_flat_fit_is_an_answer_with_a_warning(slope):
    rng = np.random.default_rng(0)
    A = with_ones(gaussian(rng, 2000, 2))
    result = ss.solve(A, 5 + slope * A[:, 1] + rng.standard_normal(2000))
    assert (result.status, result.outlier_fraction) == ("converged", 0)
    assert (np.abs(result.x - [5, slope, 0]) < 3 * result.stderr).all()
    assert any("explains" in warning for warning in result.warnings)


@pytest.mark.parametrize("every", [3, 4, 10])
@pytest.mark.parametrize("fill", [1e20, -9.97e36])
def test_a_huge_fill_value_in_a_column_and_in_b_at_once(fill, every):
    system = planted(6000, 4, bad=0.0, noise=0.01)
    system.A[::every, 1] = system.b[::every] = fill
    result = ss.solve(system.A, system.b)
    assert result.status == "converged"
    assert system.error(result.x) < 1e-3
    assert np.array_equal(result.outliers(), np.arange(0, 6000, every))


def test_small_clean_samples_are_not_accused():
    flagged = []
    for seed in range(25):
        system = planted(12 + seed, 1 + seed % 3, bad=0.0, noise=0.1, seed=seed)
        flagged += list(ss.solve(system.A, system.b, intercept=True).outliers())
    assert not flagged

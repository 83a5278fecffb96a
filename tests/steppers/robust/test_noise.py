"""The noise model, on residuals whose true levels are known."""

import numpy as np
import pytest
from scipy import sparse, stats

from streamsolve.steppers.robust.estimation import contrasts, estimate_noise
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.robust.scale import clean_scale, core_scale, has_gap
from streamsolve.steppers.robust.ties import is_on_grid, repeated_value, resolution
from tests.helpers import normal

ROWS = 8000
A = np.random.default_rng(0).standard_normal((ROWS, 3))
SIGNAL = 5 * np.exp(A[:, 0])
LEVELS = {
    "even": np.full(ROWS, 0.1),
    "grows with the signal": 0.02 * SIGNAL + 0.01,
    "differs with column 1": np.where(A[:, 1] > 0.3, 0.3, 0.1),
}


def test_the_cut_has_its_stated_rate():
    assert 2 * stats.norm.sf(CUT) == pytest.approx(2e-8, rel=0.01)


@pytest.mark.parametrize("share", [0, 0.35])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("words", LEVELS)
def test_each_rows_level_is_found_among_corrupt_rows(words, is_complex, share):
    rng, truth = np.random.default_rng(1), LEVELS[words]
    bad = rng.random(ROWS) < share
    residual = truth * (normal(rng, ROWS, is_complex) + bad * rng.uniform(12, 90, ROWS))
    noise = estimate_noise(residual, SIGNAL, A)
    levels = noise.levels(SIGNAL, sparse.csr_array(A))
    assert noise.describe() == words
    assert np.quantile(abs(np.log(levels / truth)), 0.9) < 0.15
    assert np.mean(noise.is_corrupt(residual, levels) != bad) < 0.002
    assert not noise.weights(residual, levels)[bad].any()


def test_a_level_that_grows_as_the_root_of_the_signal():
    counts = np.random.default_rng(2).poisson(20 * SIGNAL)
    levels = estimate_noise(counts - 20 * SIGNAL, 20 * SIGNAL).levels(np.array([30.0, 1000.0]))
    np.testing.assert_allclose(levels, np.sqrt([30, 1000]), rtol=0.15)


@pytest.mark.parametrize("fault", ["one-sided", "boundless"])
def test_a_fault_in_one_part_of_a_column_is_not_noise(fault):
    rng, bad = np.random.default_rng(3), A[:, 1] > 0.5
    wrong = 1.5 if fault == "one-sided" else rng.uniform(-500, 500, ROWS)
    assert estimate_noise(0.1 * rng.standard_normal(ROWS) + bad * wrong, SIGNAL, A).is_even


def test_heavy_tails_move_the_cut_and_corruption_does_not():
    rng = np.random.default_rng(4)
    heavy, plain, bad = rng.standard_t(1.5, ROWS), rng.standard_normal(ROWS), rng.random(ROWS) < 0.3
    noise = estimate_noise(heavy, SIGNAL)
    assert noise.describe() == "heavy tails"
    assert noise.is_corrupt(heavy, noise.levels(SIGNAL)).mean() < 0.015
    for corruption in (rng.uniform(-30, 30, ROWS), 8.0, 10 ** rng.uniform(0, 6, ROWS)):
        assert estimate_noise(plain + bad * corruption, SIGNAL).cut == CUT


def test_known_weights_scale_the_levels():
    weights = np.random.default_rng(5).choice([1.0, 1e4], ROWS)
    noise = estimate_noise(3 * A[:, 2] / np.sqrt(weights), SIGNAL, weights=weights)
    levels = noise.levels(np.ones(3), weights=np.array([1, 1e4, 0]))
    np.testing.assert_allclose(levels, [3, 0.03, np.inf], rtol=0.03)


def test_a_minority_has_a_gap_and_a_quiet_sensor_has_none():
    rng = np.random.default_rng(6)
    rest, sizes = rng.random(ROWS) < 0.7, abs(rng.standard_normal(ROWS))
    scattered, loud = np.where(rest, rng.uniform(0, 500, ROWS), sizes), sizes * (1 + 9 * rest)
    assert clean_scale(scattered) > 10
    assert core_scale(scattered) == pytest.approx(1, rel=0.1)
    assert has_gap(scattered, core_scale(scattered)) and not has_gap(loud, core_scale(loud))


def test_ties():
    rounded, stuck = np.round(2 * A[:, 0]) / 2, np.where(A[:, 1] > 1, -999, A[:, 0])
    assert (resolution(rounded), resolution(A[:, 0]), resolution(stuck)) == (0.5, 0, 0)
    assert is_on_grid(rounded, 0.5) and not is_on_grid(np.log1p(abs(rounded)), 0.4)
    assert repeated_value(stuck) == [-999] and repeated_value(rounded) is None


def test_the_contrast_kernel_against_numpy():
    thresholds, scores = np.array([[-1.0, 0, 1], [0.5, 0.5, 9]]), A[:, 0] * A[:, 1]
    above = thresholds[:, None] < A
    counts = above.sum(axis=1)
    z = abs(scores @ above) / np.sqrt(np.maximum(counts * (1 - counts / ROWS), 1))
    np.testing.assert_allclose(contrasts(A, thresholds, scores), z.max(axis=0))

"""Rows whose precision the user knows."""

import numpy as np
import pytest
from scipy import sparse

import streamsolve as ss
from tests.helpers import in_blocks, planted, save_hdf5


def weighted(rows=6000, columns=4):
    system, rng = planted(rows, columns, size=0), np.random.default_rng(1)
    weights = 10 ** rng.uniform(-2, 2, rows)
    system.b += (0.01 * rng.standard_normal(rows) + 5 * system.bad) / np.sqrt(weights)
    return system, weights


def oracle(system, weights):
    gains = np.sqrt(weights) * ~system.bad
    A = system.A * gains[:, None]
    return np.linalg.lstsq(A, system.b * gains)[0], 0.01 * np.sqrt(np.diag(np.linalg.inv(A.T @ A)))


@pytest.mark.parametrize(
    ("columns", "layout", "memory"),
    [(4, np.array, "64MB"), (4, np.array, "1MB"), (90, sparse.csr_array, "1MB")],
    ids=["held", "in passes", "wide"],
)
def test_the_answer_is_weighted_least_squares_on_the_clean_rows(columns, layout, memory):
    system, weights = weighted(columns=columns)
    result = ss.solve(layout(system.A), system.b, weights=weights, memory=memory)
    best, errors = oracle(system, weights)
    assert result.status == "converged"
    assert np.linalg.norm(result.x - best) < 0.7 * np.linalg.norm(errors)
    assert result.scale == pytest.approx(0.01, rel=0.1)
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))
    if columns == 4:
        np.testing.assert_allclose(result.stderr, errors, rtol=0.25)


def test_a_stream_takes_weights_too():
    system, weights = weighted()
    best, errors = oracle(system, weights)
    result = ss.solve(in_blocks(system.A, system.b), weights=weights, memory="1MB")
    assert (np.abs(result.x - best) < 2 * errors).all()


def test_zero_drops_a_row_and_nan_makes_it_corrupt():
    system, weights = planted(500, 3, bad=0.0, noise=0.01), np.ones(500)
    system.b[:300] = system.A[:300] @ [9, 9, 9]
    weights[:300], weights[[400, 401]] = 0, np.nan
    result = ss.solve(system.A, system.b, weights=weights)
    assert system.error(result.x) < 0.01
    assert list(result.outliers()) == [400, 401]


def test_the_unit_of_the_weights_does_not_matter():
    system, weights = weighted(1000)
    small, large = (ss.solve(system.A, system.b, weights=weights * f) for f in (1e-12, 1e12))
    np.testing.assert_allclose(small.x, large.x, rtol=1e-8)
    np.testing.assert_allclose(small.stderr, large.stderr, rtol=1e-4)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (np.r_[np.ones(70), -1, np.ones(29)], "Row 70 has the weight -1"),
        (np.r_[np.inf, np.ones(99)], "Row 0 has the weight inf"),
        (np.ones(99), "same number of rows"),
        (np.ones((100, 2)), "one real number a row"),
    ],
)
def test_impossible_weights_are_refused(weights, words):
    system = planted(100, 3)
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(system.A, system.b, weights=weights)


def test_a_run_resumes_with_its_own_weights_only(tmp_path):
    system, weights = weighted()
    path, checkpoint = save_hdf5(tmp_path / "s.h5", system.A, system.b), tmp_path / "run.ckpt"
    options = {"weights": weights, "memory": "400kB"}
    ss.solve(path, checkpoint=checkpoint, max_rows=3000, **options)
    for other in (None, weights[::-1]):
        with pytest.raises(ss.StreamsolveError):
            ss.resume(checkpoint, weights=other)
    resumed = ss.resume(checkpoint, weights=weights, max_rows=None)
    assert resumed.x.tobytes() == ss.solve(path, **options).x.tobytes()

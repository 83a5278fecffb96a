"""`auto` on sparse rows, with the normal matrix and without it."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

import streamsolve as ss
from streamsolve.steppers.linear.auto.sparse import reweighting
from streamsolve.steppers.numerics.normal import Solver
from tests.helpers import in_blocks, planted, save_hdf5, save_zarr
from tests.steppers.linear.networks import (
    NO_MATRIX,
    NOISE,
    differences,
    distance,
    mosaic,
    oracle,
    panel,
    ring,
    scattered,
    with_blunders,
)
from tests.steppers.linear.systems import blurred
from tests.steppers.reloading import reloading

BOTH_WAYS = pytest.mark.parametrize("memory", ["256MB", NO_MATRIX])


def flags(result, rows):
    return np.isin(np.arange(rows), result.outliers())


@pytest.mark.parametrize("options", [{}, {"largest": 1e8, "share": 0.01}, {"offset": 6e6}])
@pytest.mark.parametrize("network", [mosaic, ring, panel, scattered])
def test_networks_are_solved_in_tens_of_passes_with_standard_errors(network, options):
    system = with_blunders(network(), **options)
    result = ss.solve(system.A, system.b)
    assert (result.status, result.ridge) == ("converged", 0)
    assert result.rows_read <= 20 * len(system.b)
    assert distance(system, result.x) < 0.6
    assert np.nanmedian(result.stderr / oracle(system)[1]) == pytest.approx(1, abs=0.1)
    assert np.mean(flags(result, len(system.b)) != system.bad) < 1e-3
    assert result.outlier_fraction == pytest.approx(system.bad.mean(), abs=1e-3)


@pytest.mark.parametrize("solver", Solver)
def test_every_linear_solver_gives_the_answer(solver, monkeypatch):
    monkeypatch.setattr(reweighting, "choose_solver", lambda *_: solver)
    A = mosaic(24)
    A = sparse.hstack([np.random.default_rng(0).standard_normal((A.shape[0], 1)), A], "csr")
    system = with_blunders(A)
    result, stderr = ss.solve(system.A, system.b), oracle(system)[1]
    assert (result.status, distance(system, result.x) < 0.6) == ("converged", True)
    assert result.stderr[0] == pytest.approx(stderr[0], rel=0.1)
    assert np.nanmedian(result.stderr / stderr) == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_95_percent_intervals_cover_the_truth():
    A, covered = panel(300, 10, 4), []
    for seed in range(10):
        system = with_blunders(A, share=0.02, seed=seed)
        result = ss.solve(A, system.b)
        sure = np.isfinite(result.stderr)
        covered += list(np.abs(result.x - system.x)[sure] <= 1.96 * result.stderr[sure])
    assert 0.92 <= np.mean(covered) <= 0.98


@BOTH_WAYS
@pytest.mark.parametrize("options", [{"bad": 0.4}, {"size": 1e300}, {"size": 1e-5}])
def test_exact_systems(options, memory):
    system = planted(A=scattered() @ sparse.diags_array(np.logspace(0, 2, 600)), **options)
    result = ss.solve(system.A, system.b, memory=memory)
    assert (result.status, result.noise) == ("converged", "none")
    assert (result.stderr is None) == (memory == NO_MATRIX)
    assert system.error(result.x) < 1e-10


def test_the_quantile_papers_tomography_as_sparse_rows(public_data):
    data = scipy.io.loadmat(public_data / "quantile-paper" / "Tomography.mat")
    result = ss.solve(sparse.csr_array(data["A"]), data["b"])
    assert (result.status, "sparse normal" in result.message) == ("converged", True)
    assert np.array_equal(result.outliers(), np.sort(data["corrind"].ravel()) - 1)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_a_published_survey(public_data, seed):
    """A few of its rows dispute a handful of unknowns, on which 200 others lean a little."""
    files = (public_data / "matrix-market" / f"well1850{end}.mtx.gz" for end in ("", "_rhs1"))
    A, b = map(scipy.io.mmread, files)
    result = ss.solve(A, b, seed=seed)
    assert (result.status, result.outlier_fraction < 0.02) == ("converged", True)
    assert np.isnan(result.stderr).sum() < 10
    plain = np.linalg.lstsq(A.toarray(), b.ravel(), rcond=None)[0]
    assert np.nanmedian(np.abs(result.x - plain) / result.stderr) < 1.5


@pytest.mark.parametrize("save", [save_hdf5, save_zarr])
def test_csr_groups_from_disk(save, tmp_path):
    system = with_blunders(scattered(6000, 150), share=0.2)
    result = ss.solve(save(tmp_path / "s", system.A, system.b), memory="4MB")
    assert (result.status, distance(system, result.x) < 0.6) == ("converged", True)
    assert result.scale == pytest.approx(NOISE, rel=0.1)


def test_without_the_matrix_a_slow_datum_is_kept_and_the_advised_memory_is_enough():
    system = with_blunders(ring())
    result = ss.solve(system.A, system.b, memory="600kB")
    assert (result.status, result.stderr, result.ridge) == ("converged", None, 0)
    assert distance(system, result.x) < 0.6
    advice = re.search(r"would fit in (.*)\.$", result.warnings[-1])[1]
    roomy = ss.solve(system.A, system.b, memory=advice)
    assert roomy.stderr is not None
    assert not any("memory" in text for text in (roomy.message, *roomy.warnings))


@BOTH_WAYS
@pytest.mark.parametrize("size", [100, 1e12])
def test_garbage_in_a(size, memory):
    system, rng = with_blunders(scattered(), share=0), np.random.default_rng(0)
    system.bad = rng.random(len(system.b)) < 0.1
    spoilt = np.repeat(system.bad, np.diff(system.A.indptr))
    system.A.data[spoilt] = size * rng.standard_normal(spoilt.sum())
    result = ss.solve(system.A, system.b, memory=memory)
    assert (result.status, distance(system, result.x) < 0.6) == ("converged", True)


@BOTH_WAYS
def test_complex_rows(memory):
    A = scattered() * (1 + 0.5j) + 1j * scattered(entries=2)
    system = planted(A=A, noise=NOISE, dtype=complex, size=50)
    result = ss.solve(A, system.b, memory=memory)
    assert (result.status, system.error(result.x) < 1e-3) == ("converged", True)
    assert result.scale == pytest.approx(NOISE, rel=0.05)


@BOTH_WAYS
@pytest.mark.parametrize("fault", ["two halves", "mostly stuck"])
@pytest.mark.slow
def test_no_single_answer_is_unreliable(fault, memory):
    system = planted(A=scattered(), bad=0, noise=1e-4)
    if fault == "two halves":
        system.b[::2] = (system.A @ (system.x + 0.2))[::2]
    else:
        system.b[np.arange(12_000) % 5 < 3] = 0
    assert ss.solve(system.A, system.b, memory=memory).status == "unreliable"


def test_a_narrow_system_in_doubt_is_searched():
    system = planted(A=scattered(4000, 20, 5), bad=0.7, noise=1e-3)
    result = ss.solve(system.A, system.b)
    assert (result.status, system.error(result.x) < 1e-3) == ("converged", True)


@BOTH_WAYS
def test_undetermined_and_contested_unknowns_are_named_and_the_rest_stands(memory):
    system = planted(A=scattered(), bad=0)
    extra = system.A[:, [5]], sparse.csr_array((12_000, 1)), (np.arange(12_000) < 2)[:, None] * 1.0
    system.b[0] += 5
    result = ss.solve(sparse.hstack([system.A, *extra], "csr"), system.b, memory=memory)
    assert result.status == "converged"
    assert "Undetermined columns: 5, 600, 601." in result.warnings[0]
    assert "column 602" in result.warnings[1]
    np.testing.assert_allclose(np.delete(result.x[:600], 5), np.delete(system.x, 5), atol=1e-9)
    if result.stderr is not None:
        assert np.flatnonzero(np.isnan(result.stderr)).tolist() == [5, 600, 601, 602]


def with_island(side, bridges):
    """A mosaic, and an island of side² tiles that only the last `bridges` rows tie to it."""
    main, island = mosaic(30), mosaic(side, free=True)
    ties = differences(100 * np.arange(bridges), 899 + np.arange(bridges), 899 + side**2)
    return with_blunders(sparse.vstack([sparse.block_diag([main, island]), ties], "csr"), share=0)


@pytest.mark.parametrize(("side", "status"), [(3, "converged"), (20, "unreliable")])
@pytest.mark.parametrize("errors", [[0, 1], [0, 1, -2]])
def test_an_island_whose_bridges_disagree_is_contested(side, status, errors):
    system = with_island(side, len(errors))
    system.b[-len(errors) :] += errors
    result = ss.solve(system.A, system.b)
    assert result.status == status
    assert np.array_equal(np.isnan(result.stderr), np.arange(len(result.x)) >= 899)


def test_two_bridges_outvote_a_third():
    system = with_island(20, 3)
    system.b[-1] += 1
    result = ss.solve(system.A, system.b)
    assert (result.status, result.outliers().tolist()) == ("converged", [len(system.b) - 1])
    assert (np.abs(result.x - system.x) < 4 * result.stderr).all()


@pytest.mark.parametrize("misclosure", [0.5, 10.0])
def test_a_blunder_in_a_long_loop_is_covered_by_stderr_and_blames_no_row(misclosure):
    main = mosaic(30)
    loop = differences(np.r_[5, 899:1299], np.r_[899:1299, 700])
    A = sparse.vstack([sparse.hstack([main, sparse.csr_array((main.shape[0], 400))]), loop], "csr")
    system = with_blunders(A, share=0)
    system.b[-200] += misclosure
    result = ss.solve(A, system.b)
    assert not (np.abs(result.x - system.x) > 5 * result.stderr).any()
    assert np.isfinite(result.stderr[:899]).all()
    assert not len(result.outliers())


def test_two_rows_that_agree_by_chance_do_not_outvote_two_others():
    system = with_blunders(scattered(), share=0)
    A = sparse.hstack([system.A, (np.arange(12_000) < 5)[:, None] * 1.0], "csr")
    system.b[:5] += [0, 0, 1, 1, 3]
    assert np.flatnonzero(np.isnan(ss.solve(A, system.b).stderr)).tolist() == [600]


def test_a_free_datum_is_ordinary():
    system = with_blunders(mosaic(free=True))
    result = ss.solve(system.A, system.b)
    assert (result.status, result.ridge) == ("converged", 0)
    assert "Undetermined" in result.warnings[0]
    assert np.std(result.x - system.x) < NOISE
    assert np.mean(flags(result, len(system.b)) != system.bad) < 1e-3


def test_a_tree_is_solved_and_said_to_be_unchecked():
    system = with_blunders(differences(np.arange(1, 600) // 2, np.arange(1, 600))[:, 1:], share=0)
    result = ss.solve(system.A, system.b)
    np.testing.assert_allclose(system.A @ result.x, system.b, atol=1e-10)
    assert any("599 rows each settle" in warning for warning in result.warnings)
    assert np.isnan(result.stderr).all()


@pytest.mark.parametrize("first_rows", [[np.nan, np.nan], [0.0, 9.0]])
def test_a_first_level_in_doubt_harms_no_other(first_rows):
    rng, level = np.random.default_rng(0), np.r_[0, 0, 1 + np.arange(2000) % 100]
    frame = pd.DataFrame({"u": rng.normal(size=2002), "level": level})
    frame["y"] = 2 * frame.u + level + rng.normal(0, NOISE, 2002)
    frame.loc[:1, "y"] += first_rows
    with ss.open(frame, categories=["level"]) as source:
        result = ss.solve(source, intercept=True)
    assert (result.status, np.isfinite(result.stderr).all()) == ("converged", True)
    assert any("differences from" in warning for warning in result.warnings)
    np.testing.assert_allclose(result.predict(frame[2:]), frame.y[2:], atol=5 * NOISE)


def test_a_weak_signal_in_a_network_gets_no_penalty():
    system = with_blunders(mosaic(), share=0, noise=10.0)
    for A in system.A, system.A.toarray()[:, :300], sparse.linalg.aslinearoperator(system.A):
        assert ss.solve(A, system.b).ridge == 0


CHANGES = {
    "b in large units": lambda A, b, w: (A, 1e100 * b, w, 1e100),
    "b in small units": lambda A, b, w: (A, 1e-100 * b, w, 1e-100),
    "large weights": lambda A, b, w: (A, b, 1e9 * w, 1),
    "scaled rows": lambda A, b, w: (sparse.diags_array(w**0.5) @ A, w**0.5 * b, None, 1),
    "empty rows": lambda A, b, w: (sparse.vstack([A, 0 * A]), np.r_[b, 0 * b], np.r_[w, w], 1),
    "weightless rows": lambda A, b, w: (sparse.vstack([A, A]), np.r_[b, b + 9], np.r_[w, 0 * w], 1),
}


@pytest.mark.parametrize("memory", ["256MB", "1MB"])
@pytest.mark.parametrize("change", CHANGES)
def test_what_must_not_change_an_answer(change, memory):
    system = with_blunders(scattered(3000, 150))
    weights = 1.0 + np.arange(3000) % 2
    plain = ss.solve(system.A, system.b, weights=weights, memory=memory)
    A, b, weights, unit = CHANGES[change](system.A, system.b, weights)
    other = ss.solve(A, b, weights=weights, memory=memory)
    assert other.status == plain.status == "converged"
    np.testing.assert_allclose(other.x / unit, plain.x, atol=0.1 * NOISE)
    assert np.array_equal(other.outliers(), plain.outliers())
    counted = len(b) if weights is None else np.count_nonzero(weights)
    assert other.outlier_fraction == len(other.outliers()) / counted


def blur_and_exact():
    system = blurred(0.03, rows=600, columns=80)
    return sparse.csr_array(system.A), np.c_[system.b, 0 * system.b]


RELOADED = {
    "normal equations": (lambda: (mosaic(12), with_blunders(mosaic(12), 0.15).b), "500kB"),
    "no matrix": (lambda: (scattered(900, 60), with_blunders(scattered(900, 60)).b), "200kB"),
    "ridge": (blur_and_exact, "4MB"),
}


@pytest.mark.parametrize("name", RELOADED)
@pytest.mark.slow
def test_a_reload_after_every_block_changes_no_bit(name):
    make, memory = RELOADED[name]
    plain = ss.solve(*make(), memory=memory)
    with reloading():
        again = ss.solve(*make(), memory=memory)
    assert plain.status == "converged"
    assert (again.x.tobytes(), again.message) == (plain.x.tobytes(), plain.message)


def test_the_choice_of_parts_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "streamsolve"):
        ss.solve(mosaic(), with_blunders(mosaic()).b)
    assert "sparse path, since A is sparse" in caplog.text
    assert "solved by a sparse factor" in caplog.text


def test_dense_rows_too_wide_for_the_budget():
    system = planted(1500, 150)
    result = ss.solve(system.A, system.b, memory="1MB")
    assert (result.status, "no n x n" in result.message) == ("converged", True)
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))


def test_a_wide_stream_falls_back_on_quantile_sgd():
    system = planted(40_000, 100, noise=0.01)
    result = ss.solve(in_blocks(system.A, system.b), memory="500kB")
    assert result.status == "incomplete"
    assert system.error(result.x) < 0.01


@BOTH_WAYS
def test_a_zero_b_and_a_missing_one(memory):
    result = ss.solve(scattered(), np.c_[np.zeros(12_000), np.full(12_000, np.nan)], memory=memory)
    assert (result.statuses, result.x.any()) == (["converged", "unreliable"], False)
    assert "No row is usable" in result.message
    assert result.outlier_fraction.tolist() == [0, 1]


def test_too_many_unknowns_for_the_budget_are_refused():
    with pytest.raises(ss.StreamsolveError, match="Raise memory to"):
        ss.solve(scattered(100, 100_000), np.ones(100), memory="4MB")

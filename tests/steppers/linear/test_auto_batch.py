"""Many right-hand sides on a small A."""

import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from streamsolve.sources.arrays.views import Band
from streamsolve.steppers.linear.auto.batch.design import Design
from streamsolve.steppers.linear.auto.sample.rows import Sample
from tests.sources.writers import WRITERS
from tests.steppers.reloading import reloading


def many(rows=60, columns=4, count=200, bad=0.1, noise=0.05, errors=(-30, 30), seed=0):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(rows), rng.standard_normal((rows, columns - 1))]
    X, is_bad = 3 * rng.standard_normal((columns, count)), rng.random((rows, count)) < bad
    B = A @ X + noise * rng.standard_normal(is_bad.shape)
    return A, B + is_bad * rng.uniform(*errors, B.shape), X, is_bad


def flags(result, shape):
    flagged = np.zeros(shape, bool)
    for k, rows in enumerate(result.outliers()):
        flagged[rows, k] = True
    return flagged


def searched(result):
    return set(result._judged.judge.own)


def test_the_kernels_follow_their_formulas():
    A, R, *_ = many(count=7)
    W, zeros = np.random.default_rng(1).random((7, 60)), np.zeros(60)
    design = Design.of(Sample.of(A, zeros, zeros + 1, zeros == 0, 1e-16))
    steps, inverse = design.step(R.T, W) @ design.rows.whitening.forward.T, design.inverse(W)
    for k, w in enumerate(W):
        covariance = np.linalg.inv(A.T @ (w[:, None] * A))
        assert np.allclose(steps[k], covariance @ A.T @ (w * R[:, k]))
        assert np.allclose(inverse.variances[k], covariance.diagonal())
        assert np.allclose(inverse.leverage[k], np.diag(A @ covariance @ A.T))
    rejected = 1.0 * (np.linspace(0.1, 0.7, 7)[:, None] > W)
    least = [np.linalg.eigvalsh(A.T @ ((1 - 2 * r)[:, None] * A))[0] for r in rejected]
    assert np.array_equal(design.is_outvoted(1 - rejected, rejected), np.less(least, 0))


@pytest.mark.parametrize("weighted", [False, True])
def test_each_has_its_own_outliers_and_missing_rows(weighted):
    A, B, X, bad = many(count=500, noise=0)
    rng = np.random.default_rng(1)
    weights = rng.uniform(50, 800, 60) if weighted else np.full(60, 400)
    B += rng.standard_normal(B.shape) / np.sqrt(weights)[:, None]
    B[missing := rng.random(B.shape) < 0.2] = np.nan
    result = ss.solve(A, B, weights=weights if weighted else None)
    assert result.status == "converged" and len(searched(result)) < 15
    assert 0.93 < np.mean(np.abs(result.x - X) < 1.96 * result.stderr) < 0.99
    assert np.median(result.scale) == pytest.approx(1 if weighted else 0.05, rel=0.15)
    flagged = flags(result, B.shape)
    assert flagged[missing].all() and flagged[bad].mean() > 0.98
    assert flagged[~bad & ~missing].mean() < 1e-3
    assert np.allclose(result.outlier_fraction, flagged.mean(axis=0))
    assert result.rows_read == 60


def test_exact_empty_and_zero_columns():
    A, B, X, bad = many(noise=0)
    B[:, 0], B[:, 1], X[:, 1], bad[:, 1] = np.nan, 0, 0, False
    result = ss.solve(A, B)
    assert result.statuses == ["unreliable"] + ["converged"] * 199
    assert "Right-hand side 0: No row is usable" in result.message
    assert np.abs(result.x - X)[:, 1:].max() < 1e-11 and set(result.noise[1:]) == {"none"}
    assert np.array_equal(flags(result, B.shape)[:, 1:], bad[:, 1:])


@pytest.mark.parametrize("fault", ["one-sided", "minority", "stuck", "uneven", "rounded"])
def test_what_a_quick_fit_would_get_wrong_is_searched(fault):
    A, B, X, _ = many(200, count=40)
    rng, clean = np.random.default_rng(1), A @ X[:, 7]
    noisy, draw = clean + 0.05 * rng.standard_normal(200), rng.random(200)
    B[:, 7], bad = {
        "one-sided": (noisy + (draw < 0.42) * rng.uniform(5, 30, 200), draw < 0.42),
        "minority": (noisy + (draw < 0.7) * rng.uniform(-30, 30, 200), draw < 0.7),
        "stuck": (np.where(draw < 0.25, 0, noisy), draw < 0.25),
        "uneven": (clean + (noisy - clean) * np.where(A[:, 1] > 0.8, 12, 1), draw < 0),
        "rounded": (np.round(noisy * 4) / 4, draw < 0),
    }[fault]
    result = ss.solve(A, B)
    assert 7 in searched(result) and len(searched(result)) < 4
    assert (np.abs(result.x - X) < 5 * result.stderr).all()
    assert np.mean(flags(result, B.shape)[:, 7] != bad) < 0.03


def test_mere_noise_is_not_searched():
    A, B, *_ = many(100, count=300, bad=0, noise=5)
    result = ss.solve(A, B)
    assert len(searched(result)) < 6 and np.mean(result.outlier_fraction) < 1e-3
    assert len(result.warnings) == 1 and "The fit is loose" in result.warnings[0]


@pytest.mark.parametrize("count", [20, 60])
def test_no_coefficient_blows_up_for_want_of_rows(count):
    """The last column has one row, and the one before it has two that disagree."""
    A, B, X, _ = many(30, 8, count, bad=0.05)
    extra = np.c_[np.arange(30) < 2, np.arange(30) == 2]
    B[0], B[1], B[2] = A[0] @ X + 1, A[1] @ X + 9, A[2] @ X + 2
    B[2, :5] = np.nan
    result = ss.solve(np.c_[A, extra], B)
    assert np.abs(result.x).max() < 50
    assert np.isnan(result.stderr[-1, :5]).all() and np.allclose(result.x[-1, 5:], 2, atol=0.5)
    assert np.isnan(result.stderr[-2]).mean() > 0.8 and len(result.warnings) < 6


def test_real_radar_pixels_from_an_edge_list(public_data):
    with np.load(public_data / "networks" / "mexico_city_insar.npz") as stack:
        phase, dates = stack["phase"].astype(float), stack["dates"]
    phase[phase == 0] = np.nan
    phase = (phase - phase[:, 30:31, 50:51]).reshape(30, -1)[:, ::12]
    names = [f"p{k}" for k in range(phase.shape[1])]
    table = pd.DataFrame(phase, columns=names).assign(start=dates[:, 0], end=dates[:, 1])
    result = ss.solve(ss.open(table, rhs=names, differences=("start", "end")))
    assert np.mean(np.array(result.statuses) == "converged") > 0.95
    assert np.nanmax(np.abs(result.x)) < 100 and np.nanmedian(result.scale) < 0.5
    assert len(result.warnings) < 8


def test_a_run_resumes_between_any_two_stretches(tmp_path):
    A, B, *_ = many(count=150)
    options = {"memory": "1MB", "checkpoint": tmp_path / "run.ckpt"}
    unbroken = ss.solve(A, B, memory="1MB")
    part = ss.solve(A, B, callback=lambda it: it.rows_read > 20, **options)
    assert part.status == "incomplete" and np.isnan(part.x[:, -1]).all()
    assert np.array_equal(part.x[:, :30], unbroken.x[:, :30])
    with reloading():
        resumed = ss.resume(options["checkpoint"], A, B)
    assert resumed.x.tobytes() == unbroken.x.tobytes()
    assert (resumed.rows_read, resumed.warnings) == (60, unbroken.warnings)


def test_limits_on_rows_and_added_rows(tmp_path):
    A, B, X, _ = many(80, count=100)
    assert ss.solve(A, B, max_rows=80, memory="1MB").status == "converged"
    part = ss.solve(A, B, max_rows=50)
    assert part.status == "incomplete" and np.abs(part.x - X).max() < 0.1
    ss.solve(A[:60], B[:60], checkpoint=tmp_path / "run.ckpt")
    grown = ss.solve(A, B, checkpoint=tmp_path / "run.ckpt")
    assert grown.status == "converged" and np.allclose(grown.x, ss.solve(A, B).x, atol=0.01)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_a_band_of_columns(kind, tmp_path):
    A, B, *_ = many(columns=9, count=1)
    with ss.open(**WRITERS[kind](tmp_path, A, B[:, 0])) as source:
        assert np.allclose(Band(source.A, 2, 7).read(5, 60), A[5:, 2:7])


def test_a_stack_of_images_larger_than_the_budget(tmp_path):
    A, B, X, _ = many(60, 2, count=20_000, bad=0.02)
    with h5py.File(path := tmp_path / "stack.h5", "w") as file:
        file["A"] = A
        file.create_dataset("b", data=B.reshape(60, 100, 200), chunks=(60, 10, 200))
    ss.solve(A, B[:, :100])
    tracemalloc.start()
    result = ss.solve(path, memory="6MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7e6 < B.nbytes
    assert result.status == "converged" and np.abs(result.x - X).max() < 0.1


def test_more_than_other_paths_take_is_refused_at_once():
    A, B = np.ones((3, 1)), np.zeros((3, 100_001))
    with pytest.raises(ss.StreamsolveError, match="More than 100,000 need auto"):
        ss.solve(A, B, method="quantile-rk")

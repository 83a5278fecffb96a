"""`auto` on tables from the field: rounded, idle at night, with rare levels."""

import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from tests.steppers.linear.paths import PATHS, solve_by


def spoilt(rng, b, size, share=0.1):
    bad = rng.random(len(b)) < share
    return b + bad * size * rng.integers(1, 6, len(b)) * rng.choice([-1, 1], len(b)), bad


@pytest.mark.parametrize(
    ("single", "path"),
    [("b", "stream")]
    + [(it, path) for it in ("b", "temperature") for path in ("held", "stored", "broad")],
)
def test_a_single_precision_column_does_not_blur_the_others(single, path):
    rng, rows = np.random.default_rng(0), 3000
    seconds, temperature = 1.7e9 + np.arange(rows) / 4, rng.normal(20, 5, rows)
    truth = 20 * np.arange(rows) / rows + 2 * temperature
    b, bad = spoilt(rng, truth + rng.normal(0, 0.01, rows), 0.2)
    table = pd.DataFrame({"seconds": seconds, "temperature": temperature, "b": b})
    table = table.astype({single: "f4"})
    result = solve_by(path, table.iloc[:, :2], table["b"].to_numpy(), intercept=True)
    assert (result.status, result.scale) == ("converged", pytest.approx(0.01, rel=0.15))
    assert np.array_equal(result.outliers(), np.flatnonzero(bad))
    assert np.isfinite(result.stderr).all()


@pytest.mark.parametrize("path", ["held", "stored", "stream", "sparse"])
@pytest.mark.parametrize(
    ("noise", "step", "zero"), [(0.4, 1, 0), (0.1, 0.1, 0), (0.2, 5 / 9, -160 / 9)]
)
def test_a_and_b_rounded_alike_are_no_exact_fit(noise, step, zero, path):
    rng = np.random.default_rng(1)
    wind = rng.gamma(6, 1, 3000)
    gust, bad = spoilt(rng, np.round(0.3 + 1.02 * wind + rng.normal(0, noise, 3000)), 8)
    result = solve_by(
        path, zero + step * np.round(wind)[:, None], zero + step * gust, intercept=True
    )
    assert (result.status, "rounded" in result.noise) == ("converged", True)
    assert result.outlier_fraction == pytest.approx(bad.mean(), abs=0.03)
    assert 1e-4 < result.stderr[1] < 0.03 and result.x[1] == pytest.approx(1.01, abs=0.02)


@pytest.mark.parametrize("errors", ["whole", "small"])
def test_whole_numbers_that_fit_exactly_stay_exact(errors):
    rng = np.random.default_rng(0)
    A = rng.integers(-9, 10, (3000, 3)).astype(float)
    wrong = rng.integers(-30, 30, 3000) if errors == "whole" else rng.standard_normal(3000)
    wrong = wrong * (rng.random(3000) < 0.3)
    result = ss.solve(A, A @ [1, 2, 3] + wrong)
    np.testing.assert_allclose(result.x, [1, 2, 3], rtol=1e-12)
    assert np.array_equal(result.outliers(), np.flatnonzero(wrong))


@pytest.mark.parametrize(("design", "noise"), [("levels", 0.1), ("levels", 0.3), ("counts", 0.15)])
def test_intervals_hold_where_a_display_is_coarser_than_its_noise(design, noise):
    scores = []
    for rng in map(np.random.default_rng, range(15)):
        levels = np.eye(6)[rng.integers(6, size=600)]
        A = levels if design == "levels" else np.c_[np.ones(600), rng.poisson(1, 600)]
        x = rng.uniform(1, 6, A.shape[1])
        result = ss.solve(A, np.round(A @ x + noise * rng.standard_normal(600)))
        # Readings that all lie on one line show no sign of their rounding.
        scores += list((result.x - x) / result.stderr) if result.noise != "none" else []
        assert result.outlier_fraction < 0.01
    assert np.mean(np.abs(scores) < 1.96) > 0.9 and np.std(scores) > 0.4


def solar(rng, night, dark_noise=0.0, columns=1, signed=False, rows=4000):
    """b is the first column alone at night, and noisy by day."""
    sun = rng.uniform(-900 * signed, 900, (rows, columns)) * (rng.random((rows, columns)) > night)
    A, x = np.c_[rng.uniform(10, 300, rows), sun], np.r_[1, [0.6] * columns]
    return A, x, A @ x + np.where(sun.any(axis=1), 15, dark_noise) * rng.standard_normal(rows)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "kind",
    [
        {"night": 0.3},
        {"night": 0.45},
        {"night": 0.9},
        {"night": 0.6, "dark_noise": 0.01},
        {"night": 0.8, "columns": 2, "signed": True},
    ],
    ids=str,
)
def test_rows_at_rest_do_not_set_the_level_of_the_others(kind, path):
    A, x, b = solar(rng := np.random.default_rng(3), **kind)
    b, bad = spoilt(rng, b, 200)
    result = solve_by(path, A, b)
    assert result.status == "converged"
    assert (np.abs(result.x - x) < 4 * result.stderr).all() and result.stderr.max() < 0.01
    assert len(np.setxor1d(result.outliers(), np.flatnonzero(bad))) < 10


@pytest.mark.parametrize("fault", ["garbage", "mostly garbage"])
def test_a_faulty_column_is_not_taken_for_a_loud_one(fault):
    A, x, _ = solar(rng := np.random.default_rng(3), 0.8)
    bad = (A[:, 1] != 0) & (rng.random(len(A)) < (1 if fault == "garbage" else 0.8))
    result = ss.solve(A, A @ x + bad * rng.uniform(-2000, 2000, len(A)))
    assert (result.noise, result.x[0]) == ("none", pytest.approx(1, abs=1e-12))
    assert result.status == ("unreliable" if fault == "garbage" else "converged")


@pytest.mark.parametrize(("rows", "memory"), [(600, "64MB"), (6000, "400kB")])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("trouble", ["missing", "disputed", "rare"])
def test_a_level_in_trouble_harms_only_its_own_coefficient(trouble, level, intercept, rows, memory):
    rng = np.random.default_rng(0)
    site = np.r_[level, level, rng.choice(np.delete(np.arange(6), level), rows - 2)]
    table = pd.DataFrame({"shift": rng.integers(2, size=rows), "site": site, "v": rng.random(rows)})
    truth = 1.0 + table["shift"] + site**2 + 3 * table["v"]
    table["b"] = truth + rng.normal(0, 0.01, rows)
    table.loc[:1, "b"] += {"missing": [np.nan] * 2, "disputed": [4, -9], "rare": [0, 0]}[trouble]
    with ss.open(table, rhs="b", categories=["shift", "site"]) as source:
        result = ss.solve(source, intercept=intercept, memory=memory)
    assert result.status == "converged"
    assert np.abs(result.predict(table) - truth)[2:].max() < 0.01
    unknown = [name for name, e in zip(result.names, result.stderr, strict=True) if np.isnan(e)]
    assert unknown == (["site=3"] if level and trouble != "rare" else [])
    named = {name for name in result.names if name in " ".join(result.warnings) and "site" in name}
    if level:
        assert named == {"site=3"}
    elif trouble == "rare":
        assert not named and "few rows" in result.warnings[0]
    else:
        x, errors = (dict(zip(result.names, v, strict=True)) for v in (result.x, result.stderr))
        (reference,) = named
        assert x[reference] == 0 and max(errors.values()) < 0.005
        assert x["site=5"] == pytest.approx(25 - int(reference[-1]) ** 2, abs=0.01)

"""The share that is explained, the causes of corruption, and the warning of a curve."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.sparse import csr_array

import streamsolve as ss
from tests.helpers import save_hdf5


def has_curve(result):
    return any("curve" in warning for warning in result.warnings)


@pytest.mark.parametrize("rows", [900, 60_000])
@pytest.mark.parametrize("kind", ["dense", "sparse", "stream"])
def test_explained_is_r_squared_over_the_clean_rows(kind, rows):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, 2))
    b = 50 + A @ [2, 0] + rng.normal(size=rows)
    b[::10], b[1::20] = b[::10] + 900, np.nan
    source = {"dense": (A, b), "sparse": (csr_array(A), b), "stream": iter([(A, b)])}[kind]
    result = ss.solve(source, intercept=True)
    assert result.explained == pytest.approx(0.8, abs=0.02) and not has_curve(result)
    facts = dict(line.split(None, 1) for line in repr(result).splitlines()[:8] if line)
    shares = [
        float(facts[k].rstrip("%)").replace("(", " ").split()[-1]) for k in ("missing", "outliers")
    ]
    assert shares == pytest.approx([5, 10], abs=0.3)
    assert facts["missing"].startswith("45 rows" if rows == 900 else "about")


def test_the_summary_names_the_arrays(tmp_path):
    save_hdf5(path := tmp_path / "s.h5", np.eye(9, 2), np.zeros(9))
    assert "A is A, and b is b" in repr(ss.solve(path))


CURVES = {
    "square": lambda u, noise: u**2 + 0.05 * noise,
    "exponential": lambda u, noise: np.exp(u) * (1 + 0.03 * noise),
    "saturating": lambda u, noise: np.tanh(u) + 0.02 * noise,
    "faint": lambda u, noise: u + 1e-3 * u**2 + 1e-4 * noise,
}


@pytest.mark.parametrize("rows", [150, 5000])
@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_is_warned_of(curve, rows):
    rng = np.random.default_rng(0)
    u = np.sort(rng.uniform(0, 3, rows)) if rows > 1000 else rng.uniform(0, 3, rows)
    b = CURVES[curve](u, rng.normal(size=rows)) + 100 * (rng.random(rows) < 0.1)
    assert has_curve(ss.solve(u[:, None], b, intercept=True))


def straight_system(seed):
    """With uneven or rounded noise, and some gross errors."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([40, 150, 600, 3000]), rng.integers(1, 5)
    draws = [rng.normal(6, 1, (rows, columns)), rng.lognormal(0, 1, (rows, columns))]
    draws += [rng.integers(1, 6, (rows, columns)), np.sort(rng.uniform(0, 9, (rows, columns)), 0)]
    A = draws[rng.integers(4)]
    u = 1 + A @ rng.uniform(0.5, 3, columns)
    shapes = [rng.normal(size=rows), rng.standard_t(3, rows), rng.laplace(size=rows)]
    shapes += [lfilter([0.3], [1, -0.95], rng.normal(size=rows)), rng.exponential(size=rows) - 1]
    noise, size = shapes[rng.integers(5)], 10 ** rng.uniform(-2.5, -0.7)
    step = np.std(u) * rng.choice([0.05, 0.3, 1])
    b = [
        u * (1 + size * noise),
        u + size * u**0.5 * noise,
        u + size * noise * np.where(A[:, 0] > np.median(A[:, 0]), 10, 1),
        rng.poisson(u * 10) / 10,
        step * np.round((u + size * noise) / step),
        step * np.floor(u / step),
        np.array([float(f"{value:.2g}") for value in u + size * noise]),
    ][seed % 7]
    return A, b + (rng.random(rows) < rng.choice([0, 0.1, 0.25])) * rng.uniform(
        20, 90, rows
    ) * u.max()


@pytest.mark.slow
def test_no_straight_system_is_called_curved():
    solved = {seed: ss.solve(*straight_system(seed), intercept=True) for seed in range(200)}
    assert [seed for seed, result in solved.items() if has_curve(result)] == []

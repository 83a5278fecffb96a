"""What the online `auto` does on the streams that sensors give."""

from itertools import cycle

import numpy as np
import pytest

import streamsolve as ss
from tests.helpers import normal, planted

pytestmark = pytest.mark.slow


class Plant:
    """Rows on demand, from a solution that a test may change."""

    def __init__(self, n=10, noise=0.05, bad=0.2, seed=0, units=None, intercept=False):
        self.rng = np.random.default_rng(seed)
        self.n, self.noise, self.bad, self.intercept = n, noise, bad, intercept
        self.units = np.ones(n) if units is None else units
        self.change()

    def change(self):
        self.x = self.rng.standard_normal(self.n) / self.units

    def rows(self, count):
        A = self.rng.standard_normal((count, self.n))
        if self.intercept:
            A[:, 0] = 1
        b = A * self.units @ self.x + self.noise * self.rng.standard_normal(count)
        corrupt = self.rng.random(count) < self.bad
        return A * self.units, b + corrupt * self.rng.uniform(-20, 20, count)

    def error(self, x):
        """Of a typical prediction."""
        return np.linalg.norm((x - self.x) * self.units)


def fed(plant, rows=3000, **settings):
    online = ss.Online(plant.n, **settings)
    online.update(*plant.rows(rows))
    return online


@pytest.mark.parametrize(("noise", "spread"), [(1e-3, 6), (0.1, 0)])
def test_a_steady_stream_ends_near_the_oracle(noise, spread):
    units, squares = np.logspace(0, spread, 20), np.zeros(2)
    for seed in range(4):
        system = planted(20_000, 20, noise=noise, seed=seed)
        online = ss.Online(20)
        flags = online.update(system.A * units, system.b)
        squares += system.error(online.x * units) ** 2, system.error(system.oracle()) ** 2
        assert flags[~system.bad].mean() < 1e-3
        assert flags[100:][np.abs(system.b - system.A @ system.x)[100:] > 9 * noise].mean() > 0.999
        assert (online.status, online.changes, online.warnings) == ("tracking", [], [])
        assert online.scale == pytest.approx(noise, rel=0.12)
    assert np.sqrt(squares[0] / squares[1]) < 1.2


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_exact_stream_is_solved_and_flagged_exactly(dtype):
    system = planted(5000, 8, dtype=dtype)
    online = ss.Online(8)
    flags = online.update(system.A, system.b)
    assert system.error(online.x) < 1e-13
    assert np.array_equal(flags[100:], system.bad[100:])


def test_a_first_fit_that_met_mostly_corrupt_rows_is_soon_replaced():
    system, online = planted(56, 3, bad=np.arange(56) < 11), ss.Online(3)
    online.update(system.A[:14], system.b[:14])
    assert online.warnings == ["x rests on few rows so far."]
    online.update(system.A[14:], system.b[14:])
    assert system.error(online.x) < 1e-12 and (online.warnings, online.changes) == ([], [])


def test_single_precision_rows_are_not_taken_for_corrupt():
    system = planted(5000, 4)
    online = ss.Online(4)
    flags = online.update(system.A.astype("f4"), system.b.astype("f4"))
    assert system.error(online.x) < 1e-7
    assert np.mean(flags[100:] != system.bad[100:]) < 1e-3


@pytest.mark.parametrize("factor", [0, 1e-100, 1e100])
def test_the_units_of_b_do_not_matter(factor):
    system, plain, scaled = planted(2000, 5, noise=0.01), ss.Online(5), ss.Online(5)
    plain.update(system.A, system.b)
    scaled.update(system.A, system.b * factor)
    np.testing.assert_allclose(scaled.x, plain.x * factor, rtol=1e-6)


@pytest.mark.parametrize("half_life", [None, 2000])
@pytest.mark.parametrize("milliseconds", [1, 1000])
def test_a_column_of_timestamps(half_life, milliseconds):
    rng, rows = np.random.default_rng(0), 20_000
    A = np.c_[np.ones(rows), 1.6e12 + milliseconds * np.arange(rows), normal(rng, (rows, 3))]
    clean = 1e-4 * np.arange(rows) + A[:, 2:] @ [1, 2, 3]
    b = clean + 0.01 * normal(rng, rows) + (rng.random(rows) < 0.2) * rng.uniform(-9, 9, rows)
    online = ss.Online(5, half_life=half_life)
    online.update(A, b)
    assert np.abs(A @ online.x - clean)[-1000:].max() < 0.003
    assert online.changes == []


GARBAGE = {
    "wide": lambda rng, A, b: (A, rng.uniform(-100, 100, len(b))),
    "huge": lambda rng, A, b: (A, 1e12 * rng.standard_normal(len(b))),
    "plausible": lambda rng, A, b: (A, rng.permutation(b)),
    "small": lambda rng, A, b: (A, 0.05 * rng.standard_normal(len(b))),
    "offset": lambda rng, A, b: (A, rng.uniform(500, 600, len(b))),
    "added": lambda rng, A, b: (A, b + rng.uniform(-5, 5, len(b))),
    "stuck at zero": lambda rng, A, b: (A, 0 * b),
    "stuck": lambda rng, A, b: (A, 0 * b - 200),
    "frozen": lambda rng, A, b: (0 * A + A[0], 0 * b + b[0]),
    "both sides": lambda rng, A, b: (1e3 * rng.standard_normal(A.shape), 1e3 * rng.permutation(b)),
    "rows only": lambda rng, A, b: (1e6 * rng.standard_normal(A.shape), b),
    "not numbers": lambda rng, A, b: (A, np.nan * b),
}


@pytest.mark.parametrize(("kind", "half_life"), list(zip(GARBAGE, cycle([200, None]))))
def test_a_burst_of_garbage_leaves_x_alone(kind, half_life):
    plant = Plant(intercept=True)
    online = fed(plant, half_life=half_life)
    before = plant.error(online.x)
    flags = online.update(*GARBAGE[kind](plant.rng, *plant.rows(1500)))
    assert plant.error(online.x) < 1.5 * before + 0.002
    if kind != "frozen":
        assert online.status == "holding" and flags.mean() > 0.85
    flags = online.update(*plant.rows(500))
    assert plant.error(online.x) < 0.02 and flags.mean() < 0.27
    assert (online.status, online.changes) == ("tracking", [])


@pytest.mark.parametrize("half_life", [60, 200, 2000])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_step_is_followed_and_reported_within_five_half_lives(half_life, noise):
    plant = Plant(noise=noise, units=np.logspace(-3, 3, 10))
    online = fed(plant, half_life=half_life)
    plant.change()
    online.update(*plant.rows(5 * half_life))
    assert plant.error(online.x) < noise * 6 / np.sqrt(half_life) + 1e-12
    [change] = online.changes
    assert 3000 < change < 3400 and f"{change:,}" in online.message


@pytest.mark.parametrize("scales", [0.5, 1, 2, 3, 4, 6, 10])
def test_a_step_of_any_size_is_followed(scales):
    plant = Plant(n=4)
    online = fed(plant, 10_000, half_life=2000)
    plant.x[1] += scales * plant.noise
    online.update(*plant.rows(10_000))
    assert plant.error(online.x) < 0.05 * scales * plant.noise + 0.003


def test_a_step_is_followed_without_a_half_life_and_after_garbage():
    plant = Plant()
    online = fed(plant, 50_000)
    online.update(*GARBAGE["wide"](plant.rng, *plant.rows(3000)))
    plant.change()
    online.update(*plant.rows(1500))
    assert plant.error(online.x) < 0.02 and len(online.changes) == 1


def test_a_level_is_followed():
    plant = Plant(n=1, intercept=True)
    online = fed(plant)
    plant.x += 3
    A, b = plant.rows(1000)
    online.update(A[:, 0], b)
    assert plant.error(online.x) < 0.01


def test_coming_back_to_a_solution_restores_what_was_known_of_it():
    plant = Plant()
    online, x = fed(plant, 200_000), plant.x
    plant.change()
    online.update(*plant.rows(1000))
    plant.x = x
    online.update(*plant.rows(1000))
    assert plant.error(online.x) < 0.001 and len(online.changes) == 2


@pytest.mark.parametrize("noise", [0, 0.05])
def test_drift_is_followed_with_the_lag_of_the_half_life(noise):
    plant, per_row = Plant(noise=noise), 2e-5
    online = fed(plant, half_life=300)
    for _ in range(2000):
        plant.x = plant.x + 10 * per_row
        flags = online.update(*plant.rows(10))
    lag = per_row * np.sqrt(10) * 300 / np.log(2)
    assert plant.error(online.x) < 1.5 * lag and len(flags) == 10
    assert online.outlier_fraction < 0.25


@pytest.mark.parametrize("kind", ["wide", "huge", "plausible", "stuck at zero", "frozen"])
def test_a_stream_that_begins_with_garbage_recovers(kind):
    plant, online = Plant(), ss.Online(10)
    online.update(*GARBAGE[kind](plant.rng, *plant.rows(3000)))
    online.update(*plant.rows(4000))
    assert plant.error(online.x) < 0.01 and online.status == "tracking"


def test_more_noise_and_more_outliers_become_the_usual():
    plant = Plant(noise=0.01, bad=0)
    online = fed(plant)
    plant.bad = 0.65
    online.update(*plant.rows(3000))
    assert online.outlier_fraction == pytest.approx(0.62, abs=0.06)
    plant.bad, plant.noise = 0.1, 0.2
    online.update(*plant.rows(5000))
    assert online.scale == pytest.approx(0.2, rel=0.15)
    assert plant.error(online.x) < 0.003 and online.changes == []


def test_corrupt_rows_of_a_do_not_steer_x():
    system = planted(20_000, 20, noise=0.01, bad=0.1, size=0)
    system.A[system.bad] = 100 * normal(np.random.default_rng(1), (system.bad.sum(), 20))
    online = ss.Online(20)
    online.update(system.A, system.b)
    assert system.error(online.x) < 1.4 * system.error(system.oracle())


@pytest.mark.parametrize(("share", "status"), [(0.35, "tracking"), (0.5, "unreliable")])
def test_a_second_solution_among_the_rows(share, status):
    system = planted(20_000, 5, noise=0.01, bad=share, size=0)
    system.b[system.bad] += system.A[system.bad].sum(axis=1)
    online = ss.Online(5)
    online.update(system.A, system.b)
    assert online.status == status
    assert share == 0.5 or system.error(online.x) < 1e-3


def categories(rng, rows, shares, x):
    A = np.c_[np.eye(len(shares))[rng.choice(len(shares), rows, p=shares)], normal(rng, rows)]
    corrupt = rng.random(rows) < 0.2
    return A, A @ x + 0.01 * normal(rng, rows) + corrupt * rng.uniform(-20, 20, rows)


@pytest.mark.parametrize("seed", range(2))
def test_rare_categories_are_learned_though_their_first_rows_may_be_corrupt(seed):
    rng = np.random.default_rng(seed)
    shares, x = np.arange(1, 41) ** -1.5, 5 * normal(rng, 41)
    online = ss.Online(41)
    online.update(*categories(rng, 30_000, shares / shares.sum(), x))
    assert np.abs(online.x - x).max() < 0.01


@pytest.mark.parametrize("half_life", [None, 500])
def test_a_step_in_one_small_category_is_followed(half_life):
    rng, shares, x = np.random.default_rng(0), [0.5, 0.45, 0.05], np.arange(4.0)
    online = ss.Online(4, half_life=half_life)
    online.update(*categories(rng, 5000, shares, x))
    x[2] += 1
    online.update(*categories(rng, 2500, shares, x))
    assert np.abs(online.x - x).max() < 0.01 and len(online.changes) == 1


def test_a_column_that_falls_silent_keeps_its_coefficient():
    rng, x = np.random.default_rng(0), np.arange(4.0)
    online = ss.Online(4, half_life=50)
    online.update(*categories(rng, 2000, [0.4, 0.3, 0.3], x))
    online.update(*categories(rng, 100_000, [0.5, 0.5, 0], x))
    assert np.abs(online.x - x).max() < 0.01
    online.update(*categories(rng, 100, [0.4, 0.3, 0.3], x))
    assert np.abs(online.x - x).max() < 0.01


def test_undetermined_columns_are_named_and_predictions_hold():
    rng = np.random.default_rng(0)
    A, b = categories(rng, 5000, [0.5, 0.5, 0], np.arange(4.0))
    online = ss.Online(5)
    online.update(np.c_[A, np.ones(5000)], b)
    assert np.abs(np.c_[A, np.ones(5000)] @ online.x - A @ np.arange(4.0)).max() < 0.003
    assert online.warnings[0].startswith("Undetermined columns: 0, 1, 2, 4.")

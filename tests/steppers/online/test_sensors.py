"""The online `auto` on noise that is not white, on stuck sensors, and on plants that rest."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import streamsolve as ss
from streamsolve.steppers.online.levels import packed, shape_of
from streamsolve.steppers.online.state import GAUGES
from streamsolve.steppers.robust.model import PREDICTION, Noise, Rest, Split
from tests.helpers import planted

pytestmark = pytest.mark.slow


def wandering(rng, rows, memory=0.98):
    """Of unit size."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(rows))


def line(rng, rows):
    load = rng.uniform(1, 100, rows)
    return load, 5 + 2 * load


def test_a_calm_start_does_not_fix_the_level():
    rng, online = np.random.default_rng(0), ss.Online(1, intercept=True)
    load, b = line(rng, 6000)
    levels = 0.05 * np.geomspace(1, 30, 6000)
    flags = online.update(load, b + levels * wandering(rng, 6000, 0.9))
    assert flags.mean() < 0.02 and online.scale > 0.3 * levels[-1]


def test_outliers_that_once_look_like_a_tail_are_not_let_in():
    system, online = planted(50_000, 20, noise=0.1, bad=0.2, seed=4), ss.Online(20)
    online.update(system.A, system.b)
    assert system.error(online.x) < 1.3 * system.error(system.oracle())


def test_the_level_follows_the_signal():
    rng, online = np.random.default_rng(0), ss.Online(1)
    load = rng.lognormal(0, 1.2, 6000)
    b, is_bad = 2 * load * (1 + 0.02 * rng.standard_normal(6000)), rng.random(6000) < 0.05
    flags = online.update(load, np.where(is_bad, 1.5 * b, b))
    peaks, small = load > np.quantile(load, 0.98), load < np.median(load)
    assert flags[peaks & ~is_bad].mean() < 0.05 and flags[small & is_bad].mean() > 0.8


@pytest.mark.parametrize(("seed", "slope"), [(0, 0), (1, 0), (2, 3)])
def test_a_noisy_burst_is_no_new_solution(seed, slope):
    rng, online = np.random.default_rng(seed), ss.Online(1, intercept=True)
    load = wandering(rng, 5000)
    b = 1000 + slope * load + wandering(rng, 5000)
    seen = b + (np.abs(np.arange(5000) - 3450) < 450) * rng.uniform(6, 12, 5000) * b.std()
    flags = online.update(load, seen)
    assert flags[seen != b].mean() > 0.85 and flags[seen == b].mean() < 0.02
    assert online.x[0] == pytest.approx(1000, abs=0.7)


def test_a_stuck_value_is_flagged_though_it_is_plausible():
    rng, online = np.random.default_rng(0), ss.Online(["load"], intercept=True)
    load = wandering(rng, 3000)
    b = 20 + load + 0.5 * rng.standard_normal(3000)
    online.update(load[:2000], b[:2000])
    x = online.x
    assert online.update(load[2000:2500], np.full(500, 20.25)).mean() > 0.9
    assert online.status == "holding" and "b has been 20.25 for the last 500 rows" in online.message
    assert online.x == pytest.approx(x, abs=0.02)
    assert online.update(load[2500:], b[2500:]).mean() < 0.01 and online.status == "tracking"


def plug(rng, on, standby=0.0):
    """Current and power as a smart plug rounds them, for a heater that is switched on and off."""
    volts = 230 + 3 * wandering(rng, len(on))
    amps = np.where(on, volts / 50, standby * (1 + 0.03 * rng.standard_normal(len(on))))
    watts = amps * volts * np.where(on, 1 + 0.003 * rng.standard_normal(len(on)), 0.3)
    return amps.round(3), watts.round()


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("standby", [0, 0.03])
@pytest.mark.parametrize("starts_on", [False, True])
def test_a_plug_that_is_switched_off_is_not_at_fault(intercept, standby, starts_on):
    rng, online = np.random.default_rng(0), ss.Online(1, intercept=intercept)
    on = (np.arange(4000) // 400 % 2 == 0) == starts_on
    amps, watts = plug(rng, on, standby)
    is_bad = rng.random(4000) < 0.01
    flags = online.update(amps, watts + is_bad * rng.uniform(1000, 3000, 4000).round())
    later = np.arange(4000) >= 1200
    assert flags[later & ~is_bad].mean() < 0.02 and flags[later & is_bad].all()
    assert online.predict(amps[on]) == pytest.approx(watts[on], rel=0.05)


def test_whole_numbers_that_fit_exactly_by_chance_do_not_set_the_level():
    amps = 1.0 + np.arange(300) % 7
    assert not ss.Online(1).update(amps, 230 * amps + np.arange(300) % 3 - 1).any()


def test_glitches_at_rest_are_not_its_noise():
    b = np.zeros(600)
    b[18::45] = np.random.default_rng(0).uniform(500, 3000, 13).round()
    online = ss.Online(1, intercept=True)
    assert np.array_equal(online.update(np.zeros(600), b), b != 0)
    assert online.predict([0.0]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_the_standard_errors_match_the_errors(memory):
    ratios = []
    for seed in range(8):
        rng, online = np.random.default_rng(seed), ss.Online(1, intercept=True)
        load = wandering(rng, 1500, memory)
        online.update(load, 5 + 2 * load + 0.1 * wandering(rng, 1500, memory))
        ratios.append((online.x - [5, 2]) / online.stderr)
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.4


@pytest.mark.parametrize(("period", "dawn"), [(24, 13), (144, 80), (1440, 800), (1440, -650)])
def test_exact_rows_at_night_do_not_set_the_level_by_day(period, dawn):
    rng, time = np.random.default_rng(3), np.arange(6000) % period
    day = time >= dawn if dawn > 0 else time < -dawn
    A, bad = rng.uniform(50, 600, (6000, 2)) * np.c_[np.ones(6000), day], rng.random(6000) < 0.05
    online = ss.Online(2)
    flags = online.update(A, A @ [1, 0.6] + 15 * day * rng.standard_normal(6000) + 300 * bad)
    assert np.array_equal(flags[3000:], bad[3000:])
    assert (np.abs(online.x - [1, 0.6]) < 4 * online.stderr).all()
    assert online.scale == pytest.approx(15, rel=0.15)
    again = pickle.loads(pickle.dumps(online))
    assert again.update([[100, 0], [100, 100]], [110, 170]).tolist() == [True, False]


def test_a_new_column_of_garbage_does_not_raise_the_level():
    rng, late = np.random.default_rng(0), np.arange(3000) > 1000
    A = rng.standard_normal((3000, 2)) * np.c_[np.ones(3000), late * (rng.random(3000) < 0.2)]
    online = ss.Online(2)
    online.update(A, A[:, 0] + np.where(A[:, 1], 5, 0.01) * rng.standard_normal(3000))
    assert online.scale == pytest.approx(0.01, rel=0.2)


def test_the_kernels_levels_are_the_shared_models():
    rng = np.random.default_rng(0)
    A, predicted = rng.standard_normal((50, 3)), 10 * rng.standard_normal(50)
    A[:9, 2] = 0
    noise = Noise(2.0, (0.01, 0.2, 0.5), 7.0, (Split(1, 0.3, 4.0), Split(PREDICTION, -2.0, 0.5)))
    noise, gauges = (
        replace(noise, ceiling=1.5, rest=Rest((2,), np.zeros(1), Noise(0.1))),
        np.zeros(1, GAUGES),
    )
    gauges["scale"] = noise.scale
    shapes = [shape_of(packed(noise), A, i, predicted[i], gauges[0]) for i in range(50)]
    np.testing.assert_allclose(2.0 * np.array(shapes), noise.levels(predicted, A))


def test_a_year_of_real_gas_sensors(public_data):
    frame = pd.read_csv(public_data / "sensors" / "AirQualityUCI.csv", sep=";", decimal=",")
    columns = [*(name for name in frame if name.startswith("PT08")), "T", "RH"]
    online = ss.Online(columns, half_life=200, intercept=True, missing=[-200])
    flags = online.update(frame, frame["CO(GT)"])
    whole = (frame[[*columns, "CO(GT)"]] > -200).all(axis=1).to_numpy()
    assert flags[~whole].all() and flags[whole].mean() < 0.01
    # The file ends with empty lines.
    assert online.status == "holding" and "114 readings are missing" in online.message
    latest = frame[whole].tail(200)
    assert np.abs(online.predict(latest) - latest["CO(GT)"]).mean() < 0.3

"""The online `auto` on columns that stick, and on columns that only rest."""

import pickle

import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from streamsolve.steppers.online import inputs
from streamsolve.steppers.online.state import GAUGES
from tests.steppers.online.test_sensors import wandering

pytestmark = pytest.mark.slow

NAMES = ["flow", "ambient"]


def plant(rng, memory, rows=3000):
    return np.c_[50 + 5 * wandering(rng, rows, memory), 20 + 3 * wandering(rng, rows, memory)]


def heat(rng, A, gain):
    """Each unit of `ambient` is worth `gain` noise levels."""
    return 3 + A @ [2, 0.1 * gain] + 0.1 * rng.standard_normal(len(A))


@pytest.mark.parametrize("value", [None, 0, 85])
@pytest.mark.parametrize("gain", [0.2, 1, 20])
@pytest.mark.parametrize("memory", [0, 0.99])
def test_a_stuck_input_is_named_flagged_and_not_learned_from(memory, gain, value):
    rng, online = np.random.default_rng(0), ss.Online(NAMES, half_life=300, intercept=True)
    b = heat(rng, A := plant(rng, memory), gain)
    A[1500:2400, 1] = A[1499, 1] if value is None else value
    online.update(A[:1500], b[:1500])
    x, stderr = online.x, online.stderr
    assert online.update(A[1500:2400], b[1500:2400]).mean() > 0.85
    assert online.status == "holding" and online.message.startswith("ambient has been")
    assert np.all(np.abs(online.x - x) < 2 * stderr)
    assert online.suspects(A[2000], b[2000]) == ["ambient"]
    assert online.update(A[2400:], b[2400:]).mean() < 0.01 and online.status == "tracking"


def rests(rng):
    time, A = np.arange(3000), plant(rng, 0.9)
    schedule = np.repeat(rng.integers(17, 23, 10), 300) + 0.5
    yield "a set point", np.where(time < 1500, schedule, 19.5), 0.2
    yield "a valve that is then left alone", np.where(time < 1500, A[:, 1], 16.5), 20
    yield "a pump that is switched off", np.where(time < 1500, A[:, 1], 0), 20
    yield "sunlight", np.maximum(np.sin(time / 100), 0) * A[:, 1], 0.05
    yield "a sensor at its limit", np.minimum(A[:, 1] + 30 * (time > 1500), 23), 0.05
    yield "a switch", np.where(time < 1500, rng.random(3000) < 0.5, 1), 0.05
    yield "a coarse thermometer", (15 + 3 * wandering(rng, 3000, 0.995)).round(), 0.05


@pytest.mark.parametrize("spikes", [0, 0.2])
@pytest.mark.parametrize("case", list(rests(np.random.default_rng(1))), ids=lambda case: case[0])
def test_an_input_that_rests_is_no_fault(case, spikes):
    rng, online = np.random.default_rng(0), ss.Online(NAMES, intercept=True)
    A, is_bad = np.c_[plant(rng, 0.9)[:, 0], case[1]], rng.random(3000) < spikes
    flags = online.update(A, heat(rng, A, case[2]) + is_bad * rng.uniform(20, 90, 3000))
    assert flags[~is_bad].mean() < 0.01 and (online.status, online.warnings) == ("tracking", [])


def test_a_weak_input_that_glides_to_zero_is_only_warned_of():
    rng, online = np.random.default_rng(0), ss.Online(NAMES, intercept=True)
    A = plant(rng, 0.9)
    A[:, 1] *= np.clip((2000 - np.arange(3000)) / 100, 0, 1)
    assert online.update(A, heat(rng, A, 0.05)).mean() < 0.01 and online.status == "tracking"
    assert online.warnings[0].startswith("ambient has been 0 for the last 1,000 rows")


def test_a_heater_on_standby_is_not_called_stuck_though_x_misses_it():
    rng, online, on = np.random.default_rng(0), ss.Online(1, intercept=True), np.arange(3000) < 500
    volts = 230 + 3 * wandering(rng, 3000)
    amps = np.where(on, volts / 50, 0.03).round(3)
    watts = np.where(on, amps * volts, 2) + np.where(on, 3, 0.1) * rng.standard_normal(3000)
    online.update(amps, watts.round(1))
    assert "has been" not in str([online.message, online.warnings])


def test_a_resting_input_is_not_blamed_for_a_later_change():
    rng, online = np.random.default_rng(0), ss.Online(NAMES, half_life=300)
    A = plant(rng, 0.9)
    A[1000:, 1] = 16.5
    online.update(A, heat(rng, A, 20) - 3 + (np.arange(3000) > 1300) * A[:, 0])
    assert online.status == "tracking" and online.x[0] == pytest.approx(3, abs=0.01)


def test_batching_and_saving_change_no_verdict():
    rng, whole, parts = np.random.default_rng(0), ss.Online(2), ss.Online(2)
    b = heat(rng, A := plant(rng, 0.9, 900).round(1), 1)
    A[500:800, 1] = A[499, 1]
    flags = []
    for some in np.split(np.arange(900), [7, 501, 502, 520, 600]):
        flags += parts.update(A[some], b[some]).tolist()
        parts = pickle.loads(pickle.dumps(parts))
    assert whole.update(A, b).tolist() == flags and sum(flags) > 200
    assert whole.x.tolist() == parts.x.tolist()


def test_the_kernel_keeps_runs_and_ranges_as_numpy_does():
    A, table = np.random.default_rng(0).integers(-2, 3, (200, 9)) * 1.0, inputs.new_table(9)
    g = np.zeros(1, GAUGES)[0]
    for i in range(200):
        g["last_row_fitted"] = 1
        inputs.watch_inputs(table, A, i, 0.0, np.ones(9), 1.0, 1.0, g)
    assert table[inputs.REPEATS].tolist() == (np.argmax(A[::-1] != A[-1], axis=0) - 1).tolist()
    assert table[[inputs.LOW, inputs.HIGH]].tolist() == [A.min(0).tolist(), A.max(0).tolist()]


@pytest.mark.parametrize("method", ["auto", "quantile-rk"])
def test_each_outlier_has_a_suspect(method):
    rng, online = np.random.default_rng(0), ss.Online(NAMES, method)
    A = rng.standard_normal((3000, 2))
    online.update(A, A @ [1, 2] + 0.01 * rng.standard_normal(3000))
    rows, b = [[1, 1], [900, 1], [1, np.nan], [1, 1]], [50, 3, 3, np.nan]
    assert online.update(rows, b).all()
    assert online.suspects(rows, b) == ["b", "flow", "ambient", "b"]


@pytest.mark.parametrize(("frozen", "value"), [("PT08.S2(NMHC)", 900), ("T", 85), ("RH", 0)])
def test_a_real_sensor_that_freezes_for_900_hours(public_data, frozen, value):
    frame = pd.read_csv(public_data / "sensors" / "AirQualityUCI.csv", sep=";", decimal=",")
    columns, later = ["PT08.S1(CO)", "PT08.S2(NMHC)", "T", "RH"], frame[6000:6900].copy()
    later.loc[later[frozen] != -200, frozen] = value
    online = ss.Online(columns, half_life=500, intercept=True, missing=[-200])
    online.update(frame[:6000], frame["CO(GT)"][:6000])
    x = online.x
    online.update(later, later["CO(GT)"])
    assert frozen in online.message and online.x == pytest.approx(x, rel=0.2)

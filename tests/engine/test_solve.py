import numpy as np
import pytest

import streamsolve as ss
from streamsolve._units import parse_duration, parse_size
from tests.helpers import planted

SYSTEM = planted(noise=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "magic"}, "no method 'magic'.*quantile-rk"),
        ({"method": ss.QuantileRK}, "no method"),
        ({"memory": "lots"}, "memory must be a size"),
        ({"memory": -5}, "memory must be a size"),
        ({"seed": -1}, "seed"),
        ({"seed": "x"}, "seed"),
        ({"max_rows": 0}, "max_rows"),
        ({"max_rows": 2.5}, "max_rows"),
        ({"max_time": "soon"}, "max_time must be a duration"),
        ({"checkpoint_every": "1 fortnight"}, "checkpoint_every"),
        ({"checkpoint": 3}, "must be a path"),
        ({"checkpoint": "no/such/folder/c"}, "folder does not exist"),
        ({"tol": np.nan}, "tol"),
        ({"x0": np.ones(3)}, "x0 has shape"),
        ({"x0": np.full(10, np.nan)}, "x0 holds NaN"),
        ({"callback": 3}, "callback"),
    ],
)
def test_a_wrong_setting_is_named(options, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(SYSTEM.A, SYSTEM.b, **options)


@pytest.mark.parametrize(
    ("settings", "words"), [({"quantile": 2}, "quantile=2"), ({"windw": 9}, "no setting 'windw'")]
)
def test_a_wrong_setting_of_a_method_is_named(settings, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.QuantileRK(**settings)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((SYSTEM.A,), "needs its right-hand side"),
        ((SYSTEM.A, SYSTEM.b[1:]), "same number of rows"),
        ((SYSTEM.A.T, SYSTEM.b), "transposed"),
        ((np.ones((0, 3)), np.ones(0)), "empty"),
        ((np.ones((3, 0)), np.ones(3)), "0 columns"),
        (([["a"]], [1]), "numbers"),
        ((42,), "Cannot solve a"),
    ],
)
def test_a_wrong_system_is_named(arguments, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(*arguments)


def test_sizes_and_durations():
    assert [parse_size(v) for v in ("64MB", "1.5 GiB", "2k", 1e6)] == [64e6, 1.5 * 2**30, 2e3, 1e6]
    assert [parse_duration(v, "") for v in ("30s", "10m", "2h", "50ms", 4)] == [
        30,
        600,
        7200,
        0.05,
        4,
    ]


def test_a_time_limit_stops_a_run_that_would_not_end():
    result = ss.solve(SYSTEM.A, SYSTEM.b, method="quantile-rk", tol=0, max_time="200ms")
    assert (result.status, "time limit" in result.message) == ("incomplete", True)


def test_a_callback_sees_progress_and_can_stop_the_run():
    seen = []

    def watch(progress):
        seen.append(progress)
        return len(seen) == 3

    result = ss.solve(SYSTEM.A, SYSTEM.b, method="quantile-rk", callback=watch)
    assert [progress.rows_read for progress in seen] == [4000, 8000, 12_000]
    assert np.array_equal(seen[-1].x, result.x) and not np.array_equal(seen[0].x, result.x)


def test_x0_is_where_a_plain_stepper_starts_and_is_not_changed():
    x0 = np.arange(10.0)
    assert np.array_equal(ss.solve(SYSTEM.A, SYSTEM.b, method="rk", x0=x0, max_rows=5).x, x0)
    ss.solve(SYSTEM.A, SYSTEM.b, method="rk", x0=x0, max_rows=500)
    assert np.array_equal(x0, np.arange(10.0))


def test_every_public_name_loads():
    assert all(getattr(ss, name).__name__ == name for name in ss.__all__)

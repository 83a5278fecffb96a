"""`Online` itself: the same bits, saving, and what it accepts."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import streamsolve as ss
from streamsolve.steppers.online.factor import extended
from streamsolve.steppers.online.measuring import leverages
from tests.helpers import normal, planted

PHASE = ["median-rwf", "median-twf", "tanh-wfl", "phase"]


def eventful():
    """A stream with a late column, missing values, a burst of garbage and a step."""
    rng = np.random.default_rng(0)
    A = normal(rng, (5000, 6)) * np.logspace(-2, 3, 6)
    A[:700, 2] = 0
    system = planted(A=A, noise=0.01)
    system.b[1500:2000] = 1e4 * normal(rng, 500)
    system.b[3500:] += A[3500:, 5]
    system.b[::97], A[5::301, 1], A[7::401] = np.nan, np.inf, 0
    return A, system.b


def intensities(rows=20_000, n=8, is_complex=False, bad=0.1):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (rows, n), is_complex), normal(rng, n, is_complex)
    return A, np.abs(A @ x) ** 2 + (rng.random(rows) < bad) * rng.uniform(5, 50, rows), x


@pytest.mark.parametrize(
    ("method", "half_life"),
    [
        ("auto", None),
        ("auto", 100),
        *((it, None) for it in ("quantile-rk", "quantile-sgd", *PHASE)),
    ],
)
def test_batching_reading_and_saving_change_no_bit(tmp_path, method, half_life):
    A, b = intensities(5000, 6)[:2] if method in PHASE else eventful()
    whole, pieces = (ss.Online(6, method, half_life, seed=1) for _ in range(2))
    expected, flags, at = whole.update(A, b), [], 0
    sizes = np.random.default_rng(0).choice([0, 1, 1, 1, 3, 40, 333], 5000).tolist()
    while at < len(b):
        size = sizes.pop()
        rows = at if size == 1 else slice(at, at + size)
        flags.append(pieces.update(A[rows], b[rows]))
        at += size
        assert pieces.x.shape == (6,) and pieces.message
        if len(sizes) % 8 == 0:
            pieces.save(tmp_path / "saved")
            pieces = ss.Online.load(tmp_path / "saved")
    assert np.isfinite(whole.x).all() and whole.x.tobytes() == pieces.x.tobytes()
    assert np.array_equal(np.concatenate(flags), expected)
    assert (pieces.rows, pieces.scale, pieces.changes) == (5000, whole.scale, whole.changes)


@pytest.mark.parametrize("method", ["quantile-rk", "quantile-sgd"])
def test_the_quantile_steppers_solve_and_flag(method):
    system, online = planted(20_000), ss.Online(10, method, half_life=100)
    flags = online.update(system.A, system.b)
    assert system.error(online.x) < 1e-12 and np.array_equal(flags[-2000:], system.bad[-2000:])
    assert "half_life has no effect" in online.warnings[0]


@pytest.mark.parametrize(("method", "is_complex"), [("median-rwf", True), ("phase", False)])
def test_the_phase_methods_recover_a_signal(method, is_complex):
    A, y, x = intensities(is_complex=is_complex)
    online = ss.Online(8, method)
    flags = online.update(A, y)
    turn = np.vdot(online.x, x)
    assert np.linalg.norm(online.x * turn / abs(turn) - x) < 1e-8
    assert np.array_equal(flags[-2000:], (y != np.abs(A @ x) ** 2)[-2000:])


@pytest.mark.parametrize("method", ["auto", "quantile-rk", "median-rwf"])
def test_before_it_has_enough_rows_it_says_so(method):
    online = ss.Online(4, method)
    assert online.update(np.eye(4), [1, 2, np.nan, 4]).tolist() == [False, False, True, False]
    assert online.status == "waiting" and "Not enough rows" in online.message
    assert np.isnan(online.x).all() and online.rows == 4


def test_x_takes_in_every_row_at_once():
    system, online = planted(2000, 3, noise=0.1, bad=0), ss.Online(3)
    online.update(system.A[:1990], system.b[:1990])
    for row, value in zip(system.A[1990:], system.b[1990:], strict=True):
        before = online.x
        online.update(row, value)
        assert not np.array_equal(online.x, before)


def test_every_form_of_rows_gives_the_same_bits_and_is_left_untouched():
    system = planted(200, 3, A=np.random.default_rng(0).integers(-9, 9, (200, 3)), noise=0.1)
    A, b = system.A.astype(float), system.b
    A.flags.writeable = b.flags.writeable = False
    found = set()
    for rows in (A, A.tolist(), system.A, A.astype(">f4", order="F"), scipy.sparse.csr_array(A)):
        online = ss.Online(3)
        online.update(rows, b[:, None])
        found.add(online.x.tobytes())
    for spell in (np.ndarray.tolist, tuple):
        online = ss.Online(3)
        for row, value in zip(A, b, strict=True):
            online.update(spell(row), value)
        found.add(online.x.tobytes())
    assert len(found) == 1


@pytest.mark.parametrize(
    ("A", "b", "word"),
    [
        ([1.0, 2.0], 1.0, "2 columns, not 3"),
        (np.ones((4, 3)), np.ones(5), "shape"),
        (np.ones((4, 3)), np.ones((4, 2)), "not one"),
        ([[1, 2, 3], [1, 2]], [1, 2], "unusable"),
        (["1", "2", "3"], 1.0, "other than numbers"),
        (None, None, "other than numbers"),
        ([1j, 2, 3], 1.0, "complex"),
    ],
)
def test_unusable_rows_change_nothing(A, b, word):
    online = ss.Online(3)
    online.update(np.eye(3), np.ones(3))
    before = pickle.dumps(online)
    with pytest.raises(ss.StreamsolveError, match=word):
        online.update(A, b)
    assert pickle.dumps(online) == before


@pytest.mark.parametrize(
    ("settings", "word"),
    [
        ({"n": 0}, "n must be"),
        ({"n": 10**6}, "Use quantile-rk"),
        ({"n": 3, "method": "magic"}, "no method"),
        ({"n": 3, "half_life": 0}, "half_life"),
        ({"n": 3, "half_life": np.nan}, "half_life"),
        ({"n": 3, "half_life": "1h"}, "half_life"),
    ],
)
def test_bad_settings_are_refused(settings, word):
    with pytest.raises(ss.StreamsolveError, match=word):
        ss.Online(**settings)


def test_memory_is_constant():
    system, online = planted(20_000, 5, noise=0.1), ss.Online(5)
    online.update(system.A, system.b)
    tracemalloc.start()
    for _ in range(25):
        online.update(system.A, system.b)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 50_000


def test_a_copy_goes_its_own_way():
    system, online = planted(500, 3, noise=0.1), ss.Online(3)
    online.update(system.A[:100], system.b[:100])
    twin, x = copy.deepcopy(online), online.x
    twin.update(system.A, system.b)
    assert np.array_equal(online.x, x) and (online.rows, twin.rows) == (100, 600)


def test_a_damaged_or_foreign_file_is_refused(tmp_path):
    ss.Online(3).save(path := tmp_path / "saved")
    for content, word in ((path.read_bytes()[:-40], "damaged"), (b"text", "not written by")):
        path.write_bytes(content)
        with pytest.raises(ss.StreamsolveError, match=word):
            ss.Online.load(path)


def test_the_kernels_agree_with_numpy():
    rng = np.random.default_rng(0)
    rows, weights = normal(rng, (50, 5)), rng.random(50)
    A, scaled = rows[:, :-1], rows * np.sqrt(weights)[:, None]
    R, x = extended(np.zeros((4, 4)), np.ones(4), rows[:20], weights[:20])
    R, x = extended(R, x, rows[20:], weights[20:])
    gram = scaled[:, :-1].T @ scaled[:, :-1]
    np.testing.assert_allclose(R.T @ R, gram)
    np.testing.assert_allclose(x, np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])[0])
    np.testing.assert_allclose(leverages(R, rows), np.diag(A @ np.linalg.solve(gram, A.T)))

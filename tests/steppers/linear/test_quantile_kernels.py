"""Each kernel against its formula in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from streamsolve.steppers.linear.quantile import measure, sampled
from streamsolve.steppers.linear.quantile_rk import quantile_rk
from streamsolve.steppers.linear.quantile_sgd import quantile_sgd
from streamsolve.steppers.robust.scale import core_scale
from streamsolve.steppers.rows import hashed, kernel_rows, row_norms
from streamsolve.steppers.window import Window, count_below, ranked, replace_and_track
from tests.helpers import normal, planted


def awkward_system(dtype):
    system = planted(500, 7, dtype=dtype)
    A, b = system.A * (np.random.default_rng(1).random((500, 7)) < 0.7), system.b
    A[3], A[40, 2], A[90, 0], b[60], b[70] = 0, np.nan, np.inf, np.nan, -np.inf
    return A, b


def distance(a, b, x):
    with np.errstate(all="ignore"):
        return abs(a @ x - b) / np.linalg.norm(a) if np.isfinite(a).all() else np.nan


def step(a, b, x, level, always):
    residual, norm = a @ x - b, np.linalg.norm(a)
    if always:
        return x - level * np.sign(residual) * a.conj() / norm
    return x - residual * a.conj() / norm**2 if abs(residual) / norm <= level else x


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("kernel", "rank"), [(quantile_rk, 14), (quantile_sgd, 10), (quantile_rk, 21)]
)
def test_windowed_kernels(kernel, rank, dtype, layout):
    A, b = awkward_system(dtype)
    order = np.random.default_rng(2).permutation(500)
    expected, recent = np.zeros(7, dtype), []
    for i in order:
        if np.isfinite(d := distance(A[i], b[i], expected)):
            if len(recent) >= 20:
                level = [*sorted(recent[-20:]), np.inf][rank - 1]
                expected = step(A[i], b[i], expected, level, kernel is quantile_sgd)
            recent.append(d)

    x, window = np.zeros(7, dtype), Window.empty(20)
    for part in np.split(order, [7, 133]):
        rows = kernel_rows(layout(A))
        window.seen = kernel(rows, b[:, None], part, x, window.values, window.seen, rank, None)
    np.testing.assert_allclose(x, expected, atol=1e-7)
    np.testing.assert_allclose(np.sort(window.values), sorted(recent[-20:]), atol=1e-7)
    assert window.seen == len(recent)


@pytest.mark.parametrize("columns", [384, 385, 700])
def test_long_rows_are_measured_in_parts(columns):
    A, x = normal(rng := np.random.default_rng(0), (3, columns)), normal(rng, columns)
    found = measure(A, np.ones((3, 1)), 1, x, np.arange(3), 2)[2]
    assert found == pytest.approx(distance(A[1], 1, x))


@pytest.mark.parametrize("kernel", [quantile_rk, quantile_sgd])
@pytest.mark.parametrize(("size", "rank"), [(2, 1), (30, 30), (400, 200)])
@pytest.mark.parametrize("noise", ["none", "normal", "two values"])
def test_a_long_call_follows_the_quantile_exactly(kernel, size, rank, noise):
    """A call of one row finds the quantile afresh. Exact rows end in ties, and then x moves."""
    rng = np.random.default_rng(0)
    A = rng.choice([-1.0, 1.0], (6000, 4))
    b = A @ [1, 2, 3, 4] * np.repeat([1, 9], 3000)
    b += {"none": 0, "normal": normal(rng, 6000), "two values": rng.choice([-99, 99], 6000)}[noise]
    ends = []
    for parts in (1, 6000):
        x, window = np.zeros(4), Window.empty(size)
        for part in np.split(np.arange(6000), parts):
            window.seen = kernel(A, b[:, None], part, x, window.values, window.seen, rank, None)
        ends.append((x.tobytes(), window.values.tobytes()))
    assert ends[0] == ends[1]


@pytest.mark.parametrize("always", [False, True])
def test_sampled_kernel(always):
    # Few rows, because SGD's steps amplify rounding error.
    A, b = (array[:150] for array in awkward_system(float))
    expected, seen = np.zeros(7), 0
    for a, value in zip(A, b, strict=True):
        if np.isfinite(distance(a, value, expected)):
            drawn = [int(hashed(5, seen * 9 + draw) * 150) for draw in range(9)]
            found = np.array([distance(A[i], b[i], expected) for i in drawn])
            found = np.sort(found[np.isfinite(found)])
            expected = step(a, value, expected, found[int(0.6 * len(found)) - 1], always)
            seen += 1
    x = np.zeros(7)
    assert sampled(A, b[:, None], np.arange(150), x, np.zeros(20), 0, 0.6, 9, 5, always) == seen
    np.testing.assert_allclose(x, expected, atol=1e-7)


@given(
    st.lists(st.sampled_from([0.0, 5e-324, 0.5, 1.0, 2.0, 1e300]), min_size=1, max_size=80),
    st.integers(1, 9),
)
def test_the_tracked_quantile_is_exact_even_with_ties(values, rank):
    window, level = np.full(9, np.inf), np.inf
    for count, value in enumerate(values):
        assert (count_below(window, value) < rank) == (value <= level)
        level = replace_and_track(window, count % 9, value, rank, level)
        assert level == ranked(window, rank) == np.sort(window)[rank - 1]


def test_hashed_numbers_are_uniform_and_differ_by_seed():
    first, second = (np.array([hashed(seed, i) for i in range(20_000)]) for seed in (0, 1))
    assert np.abs(np.sort(first) - np.linspace(0, 1, len(first))).max() < 0.015
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_row_norms(layout):
    A = planted(30, 5, dtype=complex).A
    np.testing.assert_allclose(row_norms(layout(A)), np.linalg.norm(A, axis=1))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("corrupt", [0, 0.7])
def test_core_scale_finds_the_noise_under_a_corrupt_majority(is_complex, corrupt):
    rng = np.random.default_rng(0)
    residuals = 0.01 * normal(rng, 50_000, is_complex)
    residuals += (rng.random(50_000) < corrupt) * rng.uniform(-20, 20, 50_000)
    assert core_scale(np.abs(residuals), is_complex) == pytest.approx(0.01, rel=0.03)

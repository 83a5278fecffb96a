import numpy as np
import pytest

from streamsolve.steppers.online.screening import plain_fit


def rows(seed, n, dtype=float):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((100, n)) + (
        1j * rng.standard_normal((100, n)) if dtype is complex else 3
    )
    return np.c_[A, 10 * A.sum(axis=1) + rng.standard_normal(100)]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [1, 3, 5])
def test_clean_rows_get_least_squares(n, dtype):
    clean = rows(0, n, dtype)
    expected = np.linalg.lstsq(clean[:, :-1], clean[:, -1])[0]
    np.testing.assert_allclose(plain_fit(clean, 0), expected)


@pytest.mark.parametrize("n", [1, 3, 5])
def test_rows_that_would_bend_it_are_left_to_the_search(n):
    for seed in range(20):
        two_modes, far, stuck, twins = (rows(seed, n) for _ in range(4))
        two_modes[:50, -1] *= 2
        far[:20, 0] += 50
        stuck[:60], twins[:, 0] = stuck[0], twins[:, n - 1] * (n > 1)
        assert [plain_fit(it, seed) for it in (two_modes, far, stuck, twins)] == [None] * 4

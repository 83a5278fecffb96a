"""The plain methods through `solve`, on the paper's problems and on ones that mislead them."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import streamsolve as ss
from tests.helpers import normal, planted, save_hdf5, save_zarr

pytestmark = pytest.mark.slow

ROBUST = ["quantile-rk", "quantile-sgd"]


def paper_model(model, size):
    rng = np.random.default_rng(0)
    draw = {"coherent": rng.random, "bernoulli": lambda shape: rng.choice([-1.0, 1.0], shape)}
    system = planted(A=draw.get(model, rng.standard_normal)((50_000, 100)), size=size, seed=1)
    if model == "phantom":
        other = system.x + size * rng.standard_normal(100)
        system.b[system.bad] = system.A[system.bad] @ other
    return system


@pytest.mark.parametrize("size", [1e-3, 1e9])
@pytest.mark.parametrize("model", ["gaussian", "coherent", "bernoulli", "phantom"])
def test_the_papers_models(model, size):
    system = paper_model(model, size)
    for method in ROBUST:
        result = ss.solve(system.A, system.b, method=method)
        assert (result.status, system.error(result.x) < 1e-10) == ("converged", True), method
        assert result.outlier_fraction == pytest.approx(0.2, abs=0.03)
    plain = ss.solve(system.A, system.b, method="rk")
    assert plain.status == "incomplete"
    assert system.error(plain.x) > 1e-6


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("memory", ["4MB", "256MB"])
def test_all_the_bad_rows_first(method, memory, tmp_path):
    system = planted(50_000, 100, bad=np.arange(50_000) < 10_000)
    result = ss.solve(
        save_hdf5(tmp_path / "s.h5", system.A, system.b), method=method, memory=memory
    )
    assert result.status == "converged"
    assert system.error(result.x) < 1e-10
    assert np.array_equal(result.outliers(), np.arange(10_000))


@pytest.mark.parametrize("save", [save_hdf5, save_zarr])
@pytest.mark.parametrize(
    ("name", "method", "must_solve"),
    [
        ("Tomography", "quantile-sgd", True),
        ("WisconsinBreastCancer", "quantile-rk", True),
        ("Tomography", "quantile-rk", False),
    ],
)
def test_the_papers_real_matrices(name, method, must_solve, save, public_data, tmp_path):
    data = scipy.io.loadmat(public_data / "quantile-paper" / f"{name}.mat")
    A, b = data["A"], data["b"]
    clean = np.setdiff1d(np.arange(len(A)), data["corrind"].ravel().astype(int) - 1)
    truth = np.linalg.lstsq(A[clean].astype(float), b[clean, 0], rcond=None)[0]
    result = ss.solve(save(tmp_path / "s", A, b), method=method, max_rows=4_000_000)
    solved = np.linalg.norm(result.x - truth) < 1e-6 * np.linalg.norm(truth)
    assert solved or not must_solve
    assert solved or result.status != "converged"


@pytest.mark.parametrize("method", [*ROBUST, ss.QuantileRK(sample=200), ss.QuantileSGD(sample=200)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_real_complex_dense_and_sparse(method, dtype, layout):
    system = planted(dtype=dtype)
    system.A[:5, 0], system.b[5:10], system.bad[:10] = np.nan, np.inf, True
    result = ss.solve(layout(system.A), system.b, method=method)
    assert result.status == "converged"
    assert system.error(result.x) < 1e-10
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))


def test_rk_solves_a_clean_system():
    system = planted(bad=0)
    result = ss.solve(system.A, system.b, method="rk")
    assert result.status == "converged"
    assert system.error(result.x) < 1e-10


@pytest.mark.parametrize("method", ROBUST)
def test_an_endless_generator_stops_by_itself(method):
    rng, x = np.random.default_rng(0), np.arange(1.0, 9)

    def rows():
        while True:
            a = rng.standard_normal(8)
            yield a, a @ x + 100 * (rng.random() < 0.2)

    result = ss.solve(rows(), method=method)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, x, rtol=1e-10)


@pytest.mark.parametrize("method", ROBUST)
def test_the_noise_floor_is_incomplete_with_advice(method):
    system = planted(noise=0.01)
    result = ss.solve(system.A, system.b, method=method)
    assert result.status == "incomplete"
    assert "noisy" in result.message
    assert system.error(result.x) < 0.05
    assert 0.005 < result.scale < 0.03


@pytest.mark.parametrize("memory", ["256MB", "100kB"])
def test_a_column_that_no_accepted_row_touches_is_never_converged(memory):
    A = normal(np.random.default_rng(0), (3000, 40))
    A[20:, 0] = 0
    system = planted(A=A, bad=0.1)
    system.b += A[:, 0] * 1e6
    result = ss.solve(A, system.b, method="quantile-rk", memory=memory)
    assert result.status == "incomplete"
    assert "undetermined" in result.message


@pytest.mark.parametrize("memory", ["256MB", "100kB"])
def test_an_x_that_fits_one_corrupt_row_exactly_is_never_converged(memory):
    A = normal(np.random.default_rng(0), (3000, 40))
    A[3:, 0] = 0
    system = planted(A=A, bad=0)
    wrong = system.x + np.eye(40)[0]
    system.b[0] = A[0] @ wrong
    result = ss.solve(A, system.b, method="quantile-rk", x0=wrong, memory=memory)
    assert result.status == "incomplete"


def test_one_of_two_equal_halves_is_unreliable():
    system = planted(bad=0)
    system.b[::2] = system.A[::2] @ (system.x + 1)
    result = ss.solve(system.A, system.b, method=ss.QuantileRK(quantile=0.3), x0=system.x)
    assert result.status == "unreliable"


def test_a_low_quantile_solves_a_corrupt_majority_and_says_so():
    system = planted(20_000, bad=0.6, size=50)
    result = ss.solve(system.A, system.b, method=ss.QuantileRK(quantile=0.25))
    assert result.status == "converged"
    assert system.error(result.x) < 1e-10
    assert "majority" in result.warnings[0]


def test_a_zero_column_is_named():
    system = planted()
    result = ss.solve(np.c_[system.A, np.zeros(4000)], system.b, method="quantile-rk")
    assert result.status == "converged"
    assert "Undetermined columns: 10." in result.warnings[0]


def test_a_system_too_wide_for_a_square_matrix_is_still_confirmed():
    system = planted(A=sparse.random_array((30_000, 300), density=0.1, rng=0, format="csr"))
    result = ss.solve(system.A, system.b, method="quantile-sgd", memory="4MB")
    assert result.status == "converged"
    assert system.error(result.x) < 1e-9


def test_single_precision_data_converge_at_their_own_precision():
    system = planted()
    result = ss.solve(system.A.astype("f4"), system.b.astype("f4"), method="quantile-rk")
    assert result.status == "converged"
    assert system.error(result.x) < 1e-5


def test_each_right_hand_side_has_its_own_outliers():
    first = planted()
    second = planted(A=first.A, seed=5)
    result = ss.solve(first.A, np.c_[first.b, second.b], method="quantile-rk")
    np.testing.assert_allclose(result.x, np.c_[first.x, second.x], rtol=1e-9)
    for found, system in zip(result.outliers(), (first, second), strict=True):
        assert np.array_equal(found, np.flatnonzero(system.bad))


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_no_usable_rows_is_not_converged(value):
    result = ss.solve(np.full((500, 3), value), np.ones(500), method="quantile-rk")
    assert result.status == "incomplete"
    assert "usable" in result.message


def objection(A, b, x0, **options):
    """Why an `x0` that most rows fit exactly is not confirmed."""
    result = ss.solve(A, b, method=ss.QuantileRK(quantile=0.3), x0=x0, **options)
    assert result.status == "incomplete"
    return result.message


def test_an_x_that_least_squares_would_move_is_not_confirmed():
    A = planted().A
    A[:, 0] = A[:, 1] + 1e-5 * A[:, 0]
    system = planted(A=A, bad=0)
    wrong = system.x + 1e-7 * (np.eye(10)[0] - np.eye(10)[1])
    assert "ill-conditioned" in objection(A, system.b, wrong)


@pytest.mark.parametrize(("agreeing", "words"), [(1, "one row"), (3, "touch column 0")])
def test_an_x_that_sides_with_a_rare_columns_corrupt_rows_is_not_confirmed(agreeing, words):
    A = planted(2000).A
    A[12:, 0] = 0
    system = planted(A=A, bad=0)
    wrong = system.x + np.eye(10)[0]
    system.b[:agreeing] = A[:agreeing] @ wrong
    assert words in objection(A, system.b, wrong)


def test_with_no_room_to_look_for_a_rival_half_the_rows_do_not_confirm_x():
    system = planted(3000, 30, bad=0.5)
    assert "another solution" in objection(system.A, system.b, system.x, memory="80kB")


def test_steps_that_overflow_are_unreliable():
    system = planted(bad=0)
    result = ss.solve(system.A * 1e-100, system.b * 1e150, method="rk")
    assert (result.status, "diverged" in result.message) == ("unreliable", True)

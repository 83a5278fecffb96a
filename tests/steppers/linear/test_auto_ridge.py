"""Noisy ill-posed systems get a penalty, and others get none."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import streamsolve as ss
from tests.helpers import planted
from tests.steppers.linear.systems import blurred


def best_penalised_error(system):
    """With the corrupt rows left out, and the penalty chosen in sight of the truth."""
    left, values, right = np.linalg.svd(system.A[~system.bad], full_matrices=False)
    seen = left.T @ system.b[~system.bad]
    ridges = np.geomspace(1e-8, 1, 60) * values[0] ** 2
    return min(system.error(right.T @ (values * seen / (values**2 + r))) for r in ridges)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_the_chosen_penalty_is_close_to_the_best(noise, layout):
    system = blurred(noise)
    result = ss.solve(layout(system.A), system.b)
    assert (result.status, result.ridge > 0) == ("converged", True)
    assert any("ridge" in warning for warning in result.warnings)
    assert system.error(result.x) < 1.5 * best_penalised_error(system)
    assert set(result.outliers()) == set(np.flatnonzero(system.bad))


def test_a_given_penalty_solves_its_own_equations():
    system = planted(300, 20, bad=0.0, noise=1.0)
    A, b = system.A, np.clip(system.b - system.A @ system.x, -1, 1) + 0.05 * system.A @ system.x
    result = ss.solve(A, b, method=ss.Auto(ridge=100))
    assert (result.status, result.ridge) == ("converged", 100)
    np.testing.assert_allclose(
        result.x, np.linalg.solve(A.T @ A + 100 * np.eye(20), A.T @ b), atol=0.01
    )


def test_zero_forbids_a_penalty():
    system = blurred(0.03)
    assert ss.solve(system.A, system.b, method=ss.Auto(ridge=0)).ridge == 0


def test_exact_data_get_none():
    system = blurred(0.0, width=1.0)
    result = ss.solve(system.A, system.b)
    assert (result.status, result.ridge) == ("converged", 0)
    assert system.error(result.x) < 1e-8


def test_a_well_posed_system_gets_none():
    system = planted(1000, 70, noise=0.3, size=30)
    result = ss.solve(system.A, system.b)
    assert (result.status, result.ridge, result.stderr.shape) == ("converged", 0, (70,))


def test_a_blurs_tiny_tails_change_nothing():
    system, places = blurred(0.01), np.arange(120)
    whole = np.exp(-(((np.linspace(0, 119, 1200)[:, None] - places) / 4) ** 2))
    cut, uncut = (ss.solve(A, system.b) for A in (system.A, whole))
    assert uncut.ridge == pytest.approx(cut.ridge, rel=0.01)
    assert system.error(uncut.x) < 1.5 * best_penalised_error(system)


def test_each_right_hand_side_has_its_own_penalty():
    quiet, loud = blurred(0.003), blurred(0.03)
    together = ss.solve(quiet.A, np.c_[quiet.b, 0 * quiet.b, loud.b])
    alone = [ss.solve(quiet.A, b).ridge for b in (quiet.b, loud.b)]
    np.testing.assert_allclose(together.ridge, [alone[0], 0, alone[1]], rtol=0.01)


@pytest.mark.parametrize("layout", [np.array, aslinearoperator])
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_a_given_penalty_obeys_tol(tol, layout):
    system = blurred(0.0)
    A, b = system.A, system.A @ system.x + np.random.default_rng(0).uniform(-0.1, 0.1, 1200)
    result = ss.solve(layout(A), b, method=ss.Auto(ridge=0.05), tol=tol)
    exact = np.linalg.solve(A.T @ A + 0.05 * np.eye(120), A.T @ b)
    assert result.status == "converged"
    assert np.linalg.norm(result.x - exact) < 3 * tol * np.linalg.norm(exact)


def test_bright_spots_on_a_dark_ground_are_not_called_corrupt():
    A, rng = blurred(0.0, rows=1500, columns=600).A, np.random.default_rng(0)
    x = 30.0 * (np.arange(600) % 200 == 100)
    result = ss.solve(A, A @ x + 0.01 * rng.standard_normal(1500))
    assert (result.status, result.ridge > 0) == ("converged", True)
    assert np.std(A @ (result.x - x)) < 0.02
    assert result.outlier_fraction < 0.005

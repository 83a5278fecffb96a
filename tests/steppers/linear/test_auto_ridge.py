"""Noisy ill-posed systems get a penalty, and others get none."""

import numpy as np
import pytest
from scipy import sparse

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

"""The losses agree with their derivatives, and the constants with their definitions."""

import numpy as np
import pytest
from scipy.stats import norm

from streamsolve.steppers.robust.loss import S_BISQUARE_C, Bisquare, Huber

Z, STEP = np.linspace(0, 9, 90_001, retstep=True)


def gaussian_mean(values):
    return np.trapezoid(2 * norm.pdf(Z) * values, Z)


@pytest.mark.parametrize("loss", [Huber(), Bisquare()])
def test_each_function_is_the_derivative_of_the_last(loss):
    np.testing.assert_allclose(np.gradient(loss.rho(Z), STEP), loss.psi(Z), atol=1e-4)
    np.testing.assert_allclose(np.cumsum(loss.psi_prime(Z)) * STEP, loss.psi(Z), atol=1e-3)
    np.testing.assert_allclose(loss.weight(Z) * Z, loss.psi(Z))


@pytest.mark.parametrize("loss", [Huber(), Bisquare()])
def test_the_default_constants_give_95_percent_efficiency(loss):
    efficiency = gaussian_mean(loss.psi_prime(Z)) ** 2 / gaussian_mean(loss.psi(Z) ** 2)
    assert efficiency == pytest.approx(0.95, abs=1e-3)


def test_the_s_estimate_breaks_down_at_a_half():
    rho = Bisquare(S_BISQUARE_C).rho(Z)
    assert gaussian_mean(rho) / rho[-1] == pytest.approx(0.5, abs=1e-3)

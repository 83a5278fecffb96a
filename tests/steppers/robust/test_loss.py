"""The losses agree with their derivatives, and the constants with their definitions."""

import numpy as np
import pytest
from scipy.stats import norm

from streamsolve.steppers.online.base import NORMAL_REACH
from streamsolve.steppers.online.fitting import WEIGHTED_VARIANCE
from streamsolve.steppers.robust import scale
from streamsolve.steppers.robust.loss import S_BISQUARE_C, Bisquare, Cauchy, Huber

Z, STEP = np.linspace(0, 9, 90_001, retstep=True)


def gaussian_mean(values):
    return np.trapezoid(2 * norm.pdf(Z) * values, Z)


@pytest.mark.parametrize("loss", [Huber(), Bisquare(), Cauchy()])
def test_each_function_is_the_derivative_of_the_last(loss):
    np.testing.assert_allclose(np.gradient(loss.rho(Z), STEP), loss.psi(Z), atol=1e-4)
    np.testing.assert_allclose(np.cumsum(loss.psi_prime(Z)) * STEP, loss.psi(Z), atol=1e-3)
    np.testing.assert_allclose(loss.weight(Z) * Z, loss.psi(Z))


@pytest.mark.parametrize("loss", [Huber(), Bisquare(), Cauchy()])
def test_the_default_constants_give_95_percent_efficiency(loss):
    efficiency = gaussian_mean(loss.psi_prime(Z)) ** 2 / gaussian_mean(loss.psi(Z) ** 2)
    assert efficiency == pytest.approx(0.95, abs=1e-3)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_tables_for_gaussian_noise(is_complex):
    density = 2 * Z * np.exp(-(Z**2)) if is_complex else 2 * norm.pdf(Z)
    below, core = np.cumsum(density) * STEP, density * (Z <= scale.CORE)
    weights = density * Bisquare().weight(Z)
    derived = [
        (scale.MEDIAN_SIZE, np.interp(0.5, below, Z)),
        (scale._LOW_QUANTILE, np.interp(0.2, below, Z)),
        (scale._CORE_MEDIAN, np.interp(core.sum() * STEP / 2, below, Z)),
        (scale._CORE_RMS, np.average(Z**2, weights=core) ** 0.5),
        (WEIGHTED_VARIANCE, np.average(Z**2, weights=weights)),
        (NORMAL_REACH, np.interp(0.95, below, Z)),
    ]
    for table, value in derived:
        assert table[is_complex] == pytest.approx(value, abs=1e-3)


def test_the_s_estimate_breaks_down_at_a_half():
    rho = Bisquare(S_BISQUARE_C).rho(Z)
    assert gaussian_mean(rho) / rho[-1] == pytest.approx(0.5, abs=1e-3)

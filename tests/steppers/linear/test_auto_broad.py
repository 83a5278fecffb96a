"""Dense systems of hundreds of columns, which `auto` solves by one Gram matrix and no search."""

import numpy as np
import pytest

import streamsolve as ss
from tests.helpers import planted
from tests.steppers.linear.systems import gaussian, miss, plant


def solved(system, **options):
    stages = set()
    result = ss.solve(system.A, system.b, callback=lambda at: stages.add(at.stage), **options)
    return result, stages


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_as_accurate_as_if_the_bad_rows_were_known(noise):
    rng = np.random.default_rng(0)
    A = (gaussian(rng, 8000, 210) + gaussian(rng, 8000, 1)) * np.geomspace(1e-3, 1e3, 210)
    system = plant(rng, A, noise=noise)
    result, stages = solved(system)
    assert (result.status, "starting" in stages, "sampling" in stages) == ("converged", True, False)
    assert miss(system, result.x) <= 1
    if noise:
        assert np.std((result.x - system.x) / result.stderr) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("fault", ["second solution", "garbage in A"])
def test_a_large_fault_is_never_a_wrong_answer(fault):
    rng = np.random.default_rng(0)
    if fault == "garbage in A":
        system = plant(rng, gaussian(rng, 6000, 210), 0.1, noise=0.01, size=0)
        system.A[system.bad] = 100 * gaussian(rng, system.bad.sum(), 210)
    else:
        system = plant(rng, gaussian(rng, 6000, 210), 0.35, "phantom", noise=0.01)
    result = ss.solve(system.A, system.b)
    assert result.status == "converged"
    assert miss(system, result.x) <= 1


def test_dependent_columns_go_to_the_path_that_can_name_them():
    system = planted(2200, 210, bad=0.0)
    system.A[:, 7] = system.A[:, 8]
    system.b = system.A @ system.x
    result, _ = solved(system)
    assert result.status == "converged"
    assert list(np.flatnonzero(np.isnan(result.stderr))) == [7, 8]

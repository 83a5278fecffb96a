"""The method that the architecture page shows, added as the page says."""

import sys
from types import ModuleType

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.steppers.table import METHODS
from tests.conftest import ROOT
from tests.helpers import code_blocks, planted
from tests.steppers.reloading import reloading


@pytest.fixture
def huber(monkeypatch):
    module = ModuleType("streamsolve.steppers.linear.huber")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(METHODS, "huber", "linear.huber:HuberFit")
    [code] = code_blocks(ROOT / "docs" / "architecture.md", "python")
    exec(code, vars(module))
    return module.HuberFit(scale=0.01)


def test_it_solves_each_right_hand_side_and_survives_reloading(huber):
    first = planted(2000, 5, bad=0.1, noise=0.01)
    second = planted(A=first.A, bad=0.1, noise=0.01, seed=1)
    A, b = first.A, np.c_[first.b, second.b]
    A[0, 0] = np.nan
    result = ss.solve(A, b, method=huber, memory="150kB")
    with reloading():
        reloaded = ss.solve(A, b, method=huber, memory="150kB")
    assert (result.status, result.x.tobytes()) == ("converged", reloaded.x.tobytes())
    np.testing.assert_allclose(result.x, np.c_[first.x, second.x], atol=0.002)
    assert set(result.outliers()[0]) - set(np.flatnonzero(first.bad)) == {0}


def test_it_refuses_a_fit_that_few_rows_support(huber):
    system = planted(2000, 5, bad=0.45, noise=0.01)
    result = ss.solve(system.A, system.b, method=huber)
    assert (result.status, "majority" in result.message) == ("unreliable", True)

"""Solvers that any release saved still open, and go on.

To add the present format's files: `python -m tests.saving.test_online_solvers VERSION`.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.saving.online import ONLINE_SOLVER

STORED = Path(__file__).parent / "stored" / "online"
# The method, the clean rows and then the garbage that it was given, and its status after them.
SOLVERS = {
    "auto": ("auto", 600, 0, "tracking"),
    "auto-waiting": ("auto", 6, 0, "waiting"),
    "auto-young": ("auto", 20, 0, "tracking"),
    "auto-holding": ("auto", 600, 100, "holding"),
    "quantile-rk": ("quantile-rk", 600, 0, "tracking"),
}
NAMED = sorted(STORED.glob("named-*.online"))


def named():
    """Its noise grows with the signal, and its sensor has fallen silent."""
    rng = np.random.default_rng(0)
    online = ss.Online(["load"], half_life=500, intercept=True, missing=[-200, "err"])
    load = rng.uniform(0, 50, 600)
    online.update(load, (1 + 2 * load) * rng.normal(1, 0.01, 600))
    online.update(load[:20], np.full(20, -200))
    return online


def rows(start, stop=None):
    with np.load(STORED / "rows.npz") as saved:
        return saved["A"][start:stop], saved["b"][start:stop]


@pytest.mark.parametrize(
    "path", sorted(set(STORED.glob("*.online")) - set(NAMED)), ids=lambda path: path.stem
)
def test_a_saved_solver_goes_on(path):
    _, clean, garbage, status = SOLVERS[path.stem.rpartition("-")[0]]
    online = ss.Online.load(path)
    assert (online.rows, online.status) == (clean + garbage, status)
    if status != "waiting" and "auto" in path.name:
        np.testing.assert_allclose(online.x, [1, 2], atol=0.03)
    online.update(*rows(clean))
    assert online.status == "tracking"
    np.testing.assert_allclose(online.x, [1, 2], atol=0.03)


@pytest.mark.parametrize("path", NAMED, ids=lambda path: path.stem)
def test_a_named_solver_keeps_its_names_and_its_noise(path):
    online = ss.Online.load(path)
    assert (online.names, online.rows) == (["intercept", "load"], 620)
    assert "20 readings are missing" in online.message
    assert np.all(np.abs(online.x - [1, 2]) < 4 * online.stderr) and online.stderr.max() < 0.1
    flags = online.update({"load": [1, 50, "err", -200]}, [5, 103, 1, 1])
    assert flags.tolist() == [True, False, True, True]


def test_the_present_version_has_its_files():
    assert len(list(STORED.glob(f"*-v{ONLINE_SOLVER.version}.online"))) == len(SOLVERS) + 1


def test_a_pickle_of_the_first_release_opens():
    online, status = pickle.loads((STORED / "auto-young-v1.pickle").read_bytes())
    assert (online.rows, online.status, status) == (20, "tracking", ss.Status.CONVERGED)


if __name__ == "__main__":
    for name, (method, clean, garbage, _) in SOLVERS.items():
        if not (path := STORED / f"{name}-v{sys.argv[1]}.online").exists():
            online = ss.Online(2, method)
            online.update(*rows(0, clean))
            online.update(rows(0, garbage)[0], 50.0 + np.arange(garbage) ** 3 % 101)
            online.save(path)
    if not (path := STORED / f"named-v{sys.argv[1]}.online").exists():
        named().save(path)

"""Solvers that any release saved still open, and go on.

To add the present format's files: `python -m tests.saving.test_online_solvers VERSION`.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss

STORED = Path(__file__).parent / "stored" / "online"
# The method, the clean rows and then the garbage that it was given, and its status after them.
SOLVERS = {
    "auto": ("auto", 600, 0, "tracking"),
    "auto-waiting": ("auto", 6, 0, "waiting"),
    "auto-young": ("auto", 20, 0, "tracking"),
    "auto-holding": ("auto", 600, 100, "holding"),
    "quantile-rk": ("quantile-rk", 600, 0, "tracking"),
}


def rows(start, stop=None):
    with np.load(STORED / "rows.npz") as saved:
        return saved["A"][start:stop], saved["b"][start:stop]


@pytest.mark.parametrize("path", sorted(STORED.glob("*.online")), ids=lambda path: path.stem)
def test_a_saved_solver_goes_on(path):
    _, clean, garbage, status = SOLVERS[path.stem.rpartition("-")[0]]
    online = ss.Online.load(path)
    assert (online.rows, online.status) == (clean + garbage, status)
    if status != "waiting" and "auto" in path.name:
        np.testing.assert_allclose(online.x, [1, 2], atol=0.03)
    online.update(*rows(clean))
    assert online.status == "tracking"
    np.testing.assert_allclose(online.x, [1, 2], atol=0.03)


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

"""Checkpoints and saved solvers of the phase and quantile methods, from every release, go on.

To add a format's files: `python -m tests.saving.test_phase_checkpoints NUMBER`.
"""

import shutil
import sys
from itertools import count, repeat
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from tests.steppers.phase.systems import distance

STORED = Path(__file__).parent / "stored" / "phase"
with np.load(STORED / "rows.npz") as saved:
    A, Y, X = saved["A"], saved["y"], saved["x"]
NOISY = Y * (1 + 0.02 * np.cos(np.arange(len(Y)) ** 2.0))
LINEAR = A @ X + 9 * (np.arange(len(Y)) % 10 == 0)


def stream(b):
    return (repeat((A, b)),)


def noisy_stream():
    rows = np.arange(len(Y))
    return (((A, Y * (1 + 0.02 * np.cos((at + rows) ** 2.0))) for at in count(0, len(Y))),)


# Each is stopped in another stage: its method, its rows, where it stops, and the error it reaches.
RUNS = {
    "start": (ss.MedianTWF(batch="full"), lambda: (A, Y), 1000, 1e-9),
    "sweep": (ss.Phase(), lambda: (A, Y), 2000, 1e-9),
    "flow": (ss.TanhWFL(batch="full"), lambda: (A, Y), 4000, 1e-9),
    "huber": (ss.HuberHalf(batch="full"), lambda: (A, Y), 3000, 1e-9),
    "index": (ss.SingleIndex(batch=50), lambda: (A, Y), 8000, 0.15),
    "audit": (ss.MedianRWF(batch="full"), lambda: (A, NOISY), 3200, 0.01),
    "polish": (ss.Phase(), lambda: (A, NOISY), 5600, 0.01),
    "sides": (ss.Phase(), lambda: (A, np.column_stack([Y, NOISY])), 5600, 0.01),
    "few-rows": (ss.Phase(), lambda: (A[:10], (A[:10] @ X) ** 2), 120, 1e-9),
    "background": (ss.Phase(), lambda: (A, Y + Y.mean()), 17_400, 1e-9),
    "stream": (ss.Phase(), lambda: (repeat((A, Y)),), 1200, 1e-9),
    "finished": (ss.Phase(), lambda: (A, NOISY), None, 0.01),
    "annealing": (ss.RTanhWF(batch="full"), lambda: (A, Y), 20_000, 1e-9),
    "stream-settling": (ss.MedianRWF(), noisy_stream, 9500, 0.01),
    "stream-polish": (ss.Phase(), noisy_stream, 8000, 0.01),
    "stream-average": (ss.HuberHalf(), noisy_stream, 12_000, 0.01),
    "stream-sampling": (ss.Phase(), lambda: stream(Y), 200, 1e-9),
    "stream-examining": (ss.Phase(), lambda: stream(Y), 3800, 1e-9),
    "stream-finished": (ss.Phase(), lambda: stream(Y), None, 1e-9),
    "stream-quantile": (ss.QuantileSGD(window=50), lambda: stream(LINEAR), 200, 1e-9),
    "stream-confirming": (ss.QuantileRK(window=50), lambda: stream(LINEAR), 3800, 1e-9),
    "quantile-finished": (ss.QuantileRK(window=50), lambda: (A, LINEAR), None, 1e-9),
}
SOLVERS = {"phase-waiting": ("phase", 1), "phase": ("phase", 40), "huber": ("huber-half", 40)}
"""A method, and how many times it was given the rows."""


@pytest.mark.parametrize("path", sorted(STORED.glob("*.checkpoint")), ids=lambda path: path.stem)
def test_a_stored_run_goes_on_to_the_answer(path, tmp_path):
    name = path.stem.rpartition("-")[0]
    method, rows, _, limit = RUNS[name]
    blocks = []
    result = ss.resume(shutil.copy(path, tmp_path), *rows(), max_rows=None, callback=blocks.append)
    assert not (name.endswith("finished") and blocks)
    assert result.status == "converged"
    assert max(distance(x, X) for x in result.x.reshape(len(X), -1).T) < limit
    if name.startswith("stream-"):
        # What it had learnt from its rows was kept.
        assert result.rows_read <= ss.solve(*rows(), method=method).rows_read


def fed(method, times):
    online = ss.Online(len(X), method)
    online.update(np.tile(A, (times, 1)), np.tile(NOISY, times))
    return online


@pytest.mark.parametrize("path", sorted(STORED.glob("*.online")), ids=lambda path: path.stem)
def test_a_saved_solver_goes_on(path):
    method, times = SOLVERS[path.stem.rpartition("-")[0]]
    online, unbroken = ss.Online.load(path), fed(method, times)
    assert online.status == unbroken.status == ("waiting" if times == 1 else "tracking")
    for _ in range(2):
        assert np.mean(online.update(A, NOISY) == unbroken.update(A, NOISY)) > 0.95
    assert distance(online.x, X) < (0.05 if times == 1 else 0.005)


if __name__ == "__main__":
    for name, (method, rows, stop, _) in RUNS.items():
        if not (path := STORED / f"{name}-v{sys.argv[1]}.checkpoint").exists():
            ss.solve(*rows(), method=method, max_rows=stop, checkpoint=path)
    for name, (method, times) in SOLVERS.items():
        if not (path := STORED / f"{name}-v{sys.argv[1]}.online").exists():
            fed(method, times).save(path)

"""Checkpoints of earlier releases still resume.

To add a format's files: `python -m tests.saving.test_phase_checkpoints NUMBER`.
"""

import shutil
import sys
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from tests.steppers.phase.systems import distance

STORED = Path(__file__).parent / "stored" / "phase"
with np.load(STORED / "rows.npz") as saved:
    A, Y, X = saved["A"], saved["y"], saved["x"]
NOISY = Y * (1 + 0.02 * np.cos(np.arange(len(Y)) ** 2.0))

# Each is stopped in another leg: its method, its rows, where it stops, and the error it reaches.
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
}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.checkpoint")), ids=lambda path: path.stem)
def test_a_stored_run_goes_on_to_the_answer(path, tmp_path):
    name = path.stem.rpartition("-")[0]
    _, rows, _, limit = RUNS[name]
    result = ss.resume(shutil.copy(path, tmp_path), *rows(), max_rows=None)
    assert result.status == "converged"
    assert max(distance(x, X) for x in result.x.reshape(len(X), -1).T) < limit


if __name__ == "__main__":
    for name, (method, rows, stop, _) in RUNS.items():
        checkpoint = STORED / f"{name}-v{sys.argv[1]}.checkpoint"
        ss.solve(*rows(), method=method, max_rows=stop, checkpoint=checkpoint)

"""Checkpoints of earlier releases still resume, and the example still runs.

To add a format's files: `python -m tests.saving.test_phase_checkpoints NUMBER`.
"""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from tests.conftest import ROOT
from tests.steppers.phase.systems import distance

STORED = Path(__file__).parent / "stored" / "phase"
# Each is stopped in another leg.
RUNS = {
    "start": (ss.MedianTWF(batch="full"), 1000),
    "sweep": (ss.Phase(), 2000),
    "flow": (ss.TanhWFL(batch="full"), 4000),
    "huber": (ss.HuberHalf(batch="full"), 3000),
    "index": (ss.SingleIndex(batch=50), 8000),
}


def rows():
    with np.load(STORED / "rows.npz") as saved:
        return saved["A"], saved["y"], saved["x"]


@pytest.mark.parametrize("path", sorted(STORED.glob("*.checkpoint")), ids=lambda path: path.stem)
def test_a_stored_run_goes_on_to_the_answer(path, tmp_path):
    A, y, x = rows()
    result = ss.resume(shutil.copy(path, tmp_path), A, y, max_rows=None)
    assert result.status == "converged"
    assert distance(result.x, x) < (0.15 if "index" in path.name else 1e-9)


def test_the_picture_example(tmp_path, capsys):
    example = runpy.run_path(ROOT / "examples" / "phase_picture.py")
    example["main"].__globals__.update(SIDE=10, ROWS=3000)
    example["main"](tmp_path / "picture.png")
    status, error, _ = capsys.readouterr().out.splitlines()
    assert status.startswith("converged")
    assert float(error.split()[-1]) < 0.04
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


if __name__ == "__main__":
    for name, (method, limit) in RUNS.items():
        checkpoint = STORED / f"{name}-v{sys.argv[1]}.checkpoint"
        ss.solve(*rows()[:2], method=method, max_rows=limit, checkpoint=checkpoint)

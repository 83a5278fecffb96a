"""Passes on several threads."""

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.engine import threads
from tests.helpers import planted, save_hdf5


@pytest.mark.parametrize(
    ("rows", "columns", "memory"),
    [(40_000, 8, "4MB"), (4000, 210, "8MB"), (3000, 90, "800kB")],
    ids=["sampled", "broad", "wide"],
)
def test_the_number_of_threads_changes_no_bit(rows, columns, memory, tmp_path, monkeypatch):
    system = planted(rows, columns, noise=0.01)
    path, answers = save_hdf5(tmp_path / "s.h5", system.A, system.b), set()
    monkeypatch.setattr(threads, "_PIECE_BYTES", 40_000)
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        answers.add(ss.solve(path, memory=memory, max_rows=12 * rows).x.tobytes())
    assert len(answers) == 1


def test_omp_num_threads_is_the_most(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.cores() == 1


def test_single_precision_rows_are_weighed_as_if_they_were_widened(tmp_path):
    system = planted(30_003, 7, noise=0.01)
    A = system.A.astype("f4")
    A[::500, 2], A[::3, 4] = np.nan, 0
    paths = (save_hdf5(tmp_path / f"{k}.h5", A.astype(k), system.b) for k in ("f4", "f8"))
    single, double = (ss.solve(path, memory="1MB") for path in paths)
    assert (np.abs(single.x - double.x) < 0.2 * double.stderr).all()
    assert single.outlier_fraction == pytest.approx(double.outlier_fraction, abs=1e-3)

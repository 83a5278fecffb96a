"""Following a file while another process writes it."""

import gzip
import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

import streamsolve as ss
from streamsolve.sources.finding.choice import Choice
from streamsolve.sources.tail import Tail
from tests.cli.in_process import run
from tests.conftest import ROOT
from tests.helpers import assert_refused, command, planted, save_hdf5, save_zarr
from tests.service.running import wait_for

SYSTEM = planted(3000, 4, noise=0.01)
STORED = ROOT / "tests" / "saving" / "stored" / "online"


def direct(rows, **settings):
    online = ss.Online(4, **settings)
    return online.update(SYSTEM.A[:rows], SYSTEM.b[:rows]), online.x.tolist()


@contextmanager
def growing(path):
    """Empty arrays A and b, in a file that stays open for writing."""
    if path.suffix == ".zarr":
        root = zarr.open_group(path, mode="w")
        yield (
            root.create_array("A", shape=(0, 4), chunks=(256, 2), dtype="f8"),
            root.create_array("b", shape=(0,), chunks=(256,), dtype="f8"),
        )
        return
    with h5py.File(path, "w", libver="latest") as file:
        A = file.create_dataset("A", (0, 4), "f8", maxshape=(None, 4), chunks=(256, 4))
        b = file.create_dataset("b", (0,), "f8", maxshape=(None,), chunks=(256,))
        file.swmr_mode = True
        yield A, b


def append(arrays, start, stop):
    """As slowly and as visibly as a writer can: each step is seen before the next."""
    for array in arrays:
        array.resize((stop, *array.shape[1:]))
        getattr(array, "flush", int)()
    for array, values in zip(arrays, (SYSTEM.A, SYSTEM.b), strict=True):
        time.sleep(0.08)
        array[start:stop] = values[start:stop]
        getattr(array, "flush", int)()


def arguments(path, **flags):
    """For the command; a flag that is True takes no value."""
    words = ["solve", path, "--follow", "--json"]
    for name, value in flags.items():
        words += [f"--{name.replace('_', '-')}", *([] if value is True else [value])]
    return words


def call(path, **flags):
    return run(*arguments(path, **flags))


@contextmanager
def following(path, **flags):
    with subprocess.Popen(command(*arguments(path, **flags)), stdout=subprocess.PIPE) as it:
        try:
            yield it
        finally:
            it.kill()


def rows_in(out):
    return json.loads(out.read_text())["rows_read"] if out.exists() else 0


@pytest.mark.process
@pytest.mark.parametrize("name", ["live.h5", "live.zarr"])
def test_a_growing_file_is_followed_across_a_kill_until_ctrl_c(tmp_path, name):
    path, out, outliers = tmp_path / name, tmp_path / "x.json", tmp_path / "bad.csv"
    flags = {"out": out, "outliers": outliers, "checkpoint": tmp_path / "run.ckpt"}
    with growing(path) as arrays:
        with following(path, checkpoint_every="1h", max_rows=500, **flags) as process:
            append(arrays, 0, 700)
            assert process.wait(120) == 3
        with following(path, checkpoint_every="1h", **flags):
            append(arrays, 700, 1000)
            wait_for(lambda: f"\n{np.flatnonzero(direct(1000)[0])[-1]}\n" in outliers.read_text())
        assert rows_in(out) == 500
        with following(path, checkpoint_every="0s", **flags) as process:
            wait_for(lambda: rows_in(out) == 1000)
            for start in range(1000, 3000, 400):
                append(arrays, start, start + 400)
            wait_for(lambda: rows_in(out) == 3000)
            process.send_signal(signal.SIGINT)
            result = json.loads(process.communicate(timeout=60)[0])
    corrupt, x = direct(3000)
    assert (process.returncode, result["rows_read"], result["x"]) == (3, 3000, x)
    assert result["message"].startswith("Stopped by Ctrl-C")
    assert outliers.read_text().split() == ["row", *map(str, np.flatnonzero(corrupt))]


@pytest.mark.process
def test_a_reader_never_locks_a_writer_out(tmp_path):
    path = save_hdf5(tmp_path / "system.h5", SYSTEM.A, SYSTEM.b)
    tail = Tail(path, Choice(), False, 10**6)
    assert len(tail.take(10)) == 10
    subprocess.run(
        [sys.executable, "-c", f"import h5py; h5py.File({str(path)!r}, 'a')"], check=True
    )
    tail.close()


def test_zeros_among_the_rows_are_taken_but_unwritten_rows_are_not(tmp_path):
    A, b = np.zeros((100, 4)), np.zeros(100)
    A[:60], b[:60] = SYSTEM.A[:60], SYSTEM.b[:60]
    A[10, 1] = b[20] = A[30] = b[30] = 0
    tail = Tail(save_zarr(tmp_path / "system.zarr", A, b), Choice(), False, 10**6)
    assert (len(tail.take(None)), tail.take(None)) == (10, None)
    assert np.array_equal(wait_for(lambda: tail.take(None)).A, A[10:60])
    assert tail.take(None) is None


def test_the_flags_of_solve_are_honoured(tmp_path):
    with h5py.File(path := tmp_path / "system.h5", "w") as file:
        file.update({"rows": SYSTEM.A, "other": SYSTEM.A, "target": SYSTEM.b + 5})
    flags = {"matrix": "rows", "rhs": "target", "intercept": True, "memory": "50kB", "seed": 3}
    # This comes first, since compiling the kernels would outlast max_time.
    online = ss.Online(5, half_life=400, seed=3)
    online.update(np.c_[np.ones(3000), SYSTEM.A], SYSTEM.b + 5)
    process = call(path, set="half_life=400", max_time="0.5s", **flags)
    assert process.returncode == 3
    result = json.loads(process.stdout)
    assert (result["x"], result["names"][0]) == (online.x.tolist(), "intercept")
    assert "time limit" in result["message"]


def test_a_checkpoint_refuses_other_settings_and_other_data(tmp_path):
    path, checkpoint = save_hdf5(tmp_path / "system.h5", SYSTEM.A, SYSTEM.b), tmp_path / "run.ckpt"
    call(path, checkpoint=checkpoint, max_rows=1000)
    saved = checkpoint.read_bytes()
    assert_refused(call(path, set="half_life=9", checkpoint=checkpoint), "half_life None, not 9")
    for rows, b, fault in ((3000, -SYSTEM.b, "values differ"), (900, SYSTEM.b, "has 900 rows")):
        save_hdf5(path, SYSTEM.A[:rows], b[:rows])
        assert_refused(call(path, checkpoint=checkpoint, max_time="0s"), fault)
    assert checkpoint.read_bytes() == saved


def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    with np.load(STORED / "rows.npz") as rows:
        path = save_hdf5(tmp_path / "system.h5", rows["A"], rows["b"])
    (tmp_path / "run.ckpt").write_bytes((STORED / "follow-v1.checkpoint").read_bytes())
    result = json.loads(call(path, checkpoint=tmp_path / "run.ckpt", max_rows=700).stdout)
    assert result["rows_read"] == 700 and 600 in [point[0] for point in result["history"]]
    np.testing.assert_allclose(result["x"], [1, 2], atol=0.002)


@pytest.mark.parametrize(
    ("name", "flags", "word"),
    [
        ("absent.h5", {}, "needs the file to exist"),
        ("table.csv.gz", {}, "none of those"),
        ("table.csv", {"rhs": "z", "max_time": "0s"}, "no column named"),
        ("table.csv", {"rhs": "p,q", "max_time": "0s"}, "one right-hand side"),
        ("system.h5", {"rhs": "nothing", "max_time": "0s"}, "no array named"),
        ("system.h5", {"set": "tol=0.1"}, "--set tol cannot"),
        ("system.h5", {"set": "half_life=soon"}, "half_life"),
        ("system.h5", {"plot": "fit.png"}, "--plot cannot"),
        ("system.h5", {"decimal": ","}, "--decimal cannot"),
        ("system.h5", {"outliers": "bad.npy"}, ".csv"),
        ("system.h5", {"checkpoint": "system.h5"}, "overwrite"),
    ],
)
def test_what_cannot_be_followed_is_refused(tmp_path, monkeypatch, name, flags, word):
    monkeypatch.chdir(tmp_path)
    save_hdf5("system.h5", SYSTEM.A, SYSTEM.b)
    Path("table.csv").write_text("p,q,b\n1,2,3\n")
    Path("table.csv.gz").write_bytes(gzip.compress(b"1,2\n"))
    assert_refused(call(name, **flags), word)

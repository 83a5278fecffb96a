"""The commands as real processes."""

import json
import os
import pty
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import streamsolve as ss
from tests.helpers import assert_refused, command, planted, run_cli, save_hdf5

pytestmark = pytest.mark.process

SYSTEM = planted(20_000, noise=0.01)
ENDLESS = ["--method", "quantile-rk", "--set", "tol=0", "--memory", "1MB"]


@pytest.fixture
def path(tmp_path):
    return save_hdf5(tmp_path / "s.h5", SYSTEM.A, SYSTEM.b)


@pytest.mark.parametrize("name", ["s.h5", "s.zarr"])
def test_generate_inspect_solve(name, tmp_path):
    path = tmp_path / name
    assert run_cli("generate", path, "--rows", 5000, "--columns", 7, "--compress").returncode == 0
    assert_refused(run_cli("generate", path), "exists")
    assert "5,000 rows x 7 columns" in run_cli("inspect", path).stdout
    with ss.open(path, rhs="corrupt") as flags:
        corrupt = np.flatnonzero(flags.read([(0, 5000)]).b)
    assert np.array_equal(ss.solve(path).outliers(), corrupt)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops_cleanly(stop, path):
    checkpoint = path.with_name("run.ckpt")
    arguments = command("solve", path, *ENDLESS, "--checkpoint", checkpoint, "--json")
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        assert " rows, residual " in run.stderr.readline()
        run.send_signal(stop)
        printed, errors = run.communicate(timeout=60)
    stopped = json.loads(printed)
    assert (run.returncode, stopped["status"], "Traceback" in errors) == (3, "incomplete", False)
    assert f"{stopped['rows_read']:,}" in run_cli("inspect", checkpoint).stdout

    rows = stopped["rows_read"] + 5000
    resumed = json.loads(run_cli("resume", checkpoint, "--max-rows", rows, "--json").stdout)
    unbroken = ss.solve(path, method="quantile-rk", tol=0, memory="1MB", max_rows=rows)
    assert resumed["x"] == unbroken.x.tolist()


def test_a_full_disk_is_named_and_the_last_checkpoint_survives(path):
    checkpoint = path.with_name("run.ckpt")
    ss.solve(path, method="quantile-rk", checkpoint=checkpoint, max_rows=30_000)
    before = checkpoint.read_bytes()

    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    assert_refused(
        run_cli("resume", checkpoint, preexec_fn=no_room), "Cannot write", "free some space"
    )
    assert checkpoint.read_bytes() == before
    assert sorted(entry.name for entry in path.parent.iterdir()) == ["run.ckpt", "s.h5"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "missing.h5"], "missing.h5"),
        (["solve", "s.h5", "--set", "quantile"], "KEY=VALUE"),
        (["solve", "s.h5", "--max-rows", "many"], "--max-rows"),
        (["resume", "s.h5"], "not a checkpoint"),
        (["generate", "new.h5", "--corrupt", "7"], "corrupt must be"),
        (["generate", "new.h5", "--rows", str(10**15)], "free"),
    ],
)
def test_bad_input_gets_one_line(arguments, words, path):
    assert_refused(run_cli(*arguments, cwd=path.parent), words)


def test_a_terminal_gets_a_bar(path):
    ours, theirs = pty.openpty()
    arguments = command("solve", path, *ENDLESS, "--max-time", "1s")
    wide = os.environ | {"COLUMNS": "140", "TERM": "xterm"}
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=theirs, env=wide) as run:
        os.set_blocking(ours, False)
        shown = b""
        while run.poll() is None:
            time.sleep(0.05)
            with open(ours, "rb", closefd=False) as screen:
                shown += screen.read() or b""
    os.close(ours)
    os.close(theirs)
    assert all(word in shown.decode() for word in ("━", "rows/s", "residual", "time left"))


def test_help_loads_nothing_heavy():
    program = [sys.executable, "-X", "importtime", "-m", "streamsolve", "--help"]
    imports = subprocess.run(program, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "h5py", "zarr", "pydantic"}


def test_the_demo_beats_least_squares_and_a_second_run_compiles_nothing():
    assert run_cli("demo").returncode == 0
    printed = run_cli("demo", env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}).stdout
    assert "data loaded" in printed and "data saved" not in printed
    ours, theirs = (float(line.split()[-1]) for line in printed.splitlines() if " error " in line)
    assert ours < 1e-10 < 0.1 < theirs

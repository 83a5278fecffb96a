"""The command on the files that people have."""

import json
import os
import signal
import subprocess
import threading

import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.cli.in_process import run
from tests.helpers import assert_refused, command, planted, run_cli
from tests.sources.writers import csv_text
from tests.steppers.phase.scenes import coded

SYSTEM = planted(600, 3)
TEXT = csv_text(SYSTEM.A, SYSTEM.b)


def solved(*arguments):
    process = run("solve", *arguments, "--json")
    assert process.returncode == 0, process.stderr + process.stdout[:600]
    return json.loads(process.stdout)


def test_air_quality_as_it_is(public_data, tmp_path):
    path = public_data / "sensors" / "AirQualityUCI.csv"
    columns = "PT08.S1(CO),PT08.S2(NMHC),PT08.S3(NOx),PT08.S4(NO2),PT08.S5(O3),T,RH"
    rows = tmp_path / "rows.npy"
    result = solved(
        path, "--rhs", "CO(GT)", "--columns", columns, "--intercept", "--outliers", rows
    )
    assert result["names"] == ["intercept", *columns.split(",")]

    frame = pd.read_csv(path, sep=";", decimal=",").dropna(how="all")
    A, b = np.c_[np.ones(len(frame)), frame[columns.split(",")]], frame["CO(GT)"].to_numpy()
    sensors_work = (A != -200).all(axis=1)
    assert np.isin(np.flatnonzero(sensors_work & (b == -200)), np.load(rows)).all()
    A, b = A[sensors_work & (b != -200)], b[sensors_work & (b != -200)]
    ours, theirs = (np.abs(A @ x - b).mean() for x in (result["x"], np.linalg.lstsq(A, b)[0]))
    assert ours < 1.02 * theirs


def test_tomography_needs_no_option(public_data, tmp_path):
    path = public_data / "quantile-paper" / "Tomography.mat"
    solved(path, "--outliers", tmp_path / "rows.npy")
    corrupt = np.sort(scipy.io.loadmat(path)["corrind"].ravel().astype(int) - 1)
    assert np.array_equal(np.load(tmp_path / "rows.npy"), corrupt)


@pytest.mark.process
def test_standard_input_is_read_in_several_passes(tmp_path):
    process = run_cli("solve", "-", "--json", "--outliers", tmp_path / "rows.npy", input=TEXT)
    assert SYSTEM.error(np.array(json.loads(process.stdout)["x"])) < 1e-10
    assert np.array_equal(np.load(tmp_path / "rows.npy"), np.flatnonzero(SYSTEM.bad))


@pytest.mark.process
def test_a_redirected_input_is_not_overwritten(tmp_path):
    (path := tmp_path / "s.csv").write_text(TEXT)
    with path.open() as file:
        assert_refused(run_cli("solve", "-", "--out", path, stdin=file), "overwrite the input")
    assert path.read_text() == TEXT


def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[TEXT], daemon=True).start()
    assert SYSTEM.error(np.array(solved(pipe)["x"])) < 1e-10


@pytest.mark.process
def test_kill_9_leaves_no_temporary_file(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command("solve", "-"), stdin=subprocess.PIPE, env=environment) as process:
        # Far more than a pipe holds, so most of it has reached the spool once this returns.
        process.stdin.write(TEXT.encode() * 100)
        process.stdin.flush()
        process.kill()
    assert process.returncode == -signal.SIGKILL and not list(tmp_path.iterdir())


def test_several_files_resume_with_their_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for part in (9, 10):
        rows = slice(300 * (part - 9), 300 * (part - 8))
        (tmp_path / f"{part}.csv").write_text(csv_text(SYSTEM.A[rows], SYSTEM.b[rows], ";"))
    choice = ["10.csv", "9.csv", "--columns", "c2,c1,c0", "--method", "quantile-rk"]
    assert run("solve", *choice, "--checkpoint", "run.ckpt", "--max-rows", 700).returncode == 3
    monkeypatch.chdir("/")
    assert "9.csv, " in run("inspect", tmp_path / "run.ckpt").stdout
    resumed = json.loads(
        run("resume", tmp_path / "run.ckpt", "--max-rows", "none", "--json").stdout
    )
    assert resumed["names"] == ["c2", "c1", "c0"]
    assert np.allclose(resumed["x"], SYSTEM.x[::-1])


def test_inspect_shows_what_was_found_and_left_out(tmp_path):
    (path := tmp_path / "s.csv").write_text(
        "Run 7\nday;flow;gain;y\n1.2.2024;1,5;2;\n2.2.2024;2;3;4\n"
    )
    printed = " ".join(run("inspect", path, "--columns", "flow").stdout.split())
    for words in (
        "2 rows x 1 columns",
        "columns flow",
        "day: dates",
        "gain: not chosen",
        "1 above",
        "1 in y",
    ):
        assert words in printed


def test_doubt_names_the_option_that_settles_it(tmp_path):
    (path := tmp_path / "s.csv").write_text(
        "x;y\n" + "".join(f"{k}.250;{k}\n" for k in range(1, 9))
    )
    assert_refused(run("solve", path), "'1.250'", "--decimal")
    assert run("inspect", path, "--decimal", ",").returncode == 0


def test_a_file_of_frames_is_recognised(tmp_path):
    (frames := coded((12, 10))).save(path := tmp_path / "s.h5")
    assert "a picture of 12 x 10" in run("inspect", path).stdout
    for name in ("x.npy", "x.csv", "x.json"):
        assert run("solve", path, "--out", tmp_path / name).returncode == 0
    x = np.load(tmp_path / "x.npy")
    assert frames.error(x) < 1e-6
    listed = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    assert np.array_equal(listed @ [1, 1j], x.ravel())
    assert_refused(run("predict", tmp_path / "x.json", path), "predict is for Ax = b")

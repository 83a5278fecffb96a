"""Result files and what is printed."""

import csv
import json
import os

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from tests.cli.in_process import run
from tests.helpers import assert_refused, planted, run_cli, save_hdf5, save_zarr

SYSTEM = planted(600, 3)
BAD = np.flatnonzero(SYSTEM.bad)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_hdf5("s.h5", SYSTEM.A, SYSTEM.b)


def with_names(names):
    system = planted(600, len(names))
    pd.DataFrame(np.c_[system.A, system.b], columns=[*names, "y"]).to_csv("s.csv", index=False)
    return "s.csv"


def test_x_is_the_same_to_the_bit_in_every_form(tmp_path):
    for name in ("x.npy", "x.CSV", "x.json"):
        printed = run("solve", "s.h5", "--out", name, "--json").stdout
    x = np.load("x.npy")
    table = pd.read_csv("x.CSV", converters={"x": float})
    assert SYSTEM.error(x) < 1e-10 and list(table.name) == ["x0", "x1", "x2"]
    assert x.tolist() == table.x.tolist() == json.loads(printed)["x"]
    assert json.loads((tmp_path / "x.json").read_text()) == json.loads(printed)


def test_outliers_in_every_form():
    for name in ("rows.npy", "rows.csv", "rows.json"):
        run("solve", "s.h5", "--outliers", name)
    assert np.array_equal(np.load("rows.npy"), BAD)
    for table in (pd.read_csv("rows.csv"), pd.read_json("rows.json")):
        assert np.array_equal(table.row, BAD)
        assert np.allclose(table.residual, (SYSTEM.b - SYSTEM.A @ SYSTEM.x)[BAD])


def test_several_complex_right_hand_sides():
    save_hdf5("c.h5", SYSTEM.A, np.c_[SYSTEM.b * 1j, SYSTEM.A @ SYSTEM.x])
    run("solve", "c.h5", "--method", "quantile-rk", "--out", "x.csv", "--outliers", "rows.npy")
    table = pd.read_csv("x.csv")
    assert np.allclose(
        table[["x_0_real", "x_0_imag", "x_1_real", "x_1_imag"]], np.outer(SYSTEM.x, [0, 1, 1, 0])
    )
    assert np.array_equal(np.load("rows.npy"), np.c_[BAD, 0 * BAD])


def test_a_name_is_never_a_formula(tmp_path):
    names = ["=SUM(A1:A9)", "+1x", "-x", "@x", "a;=b()", 'say "hi", twice', "größe"]
    run("solve", with_names(names), "--out", "x.csv")
    with (tmp_path / "x.csv").open(encoding="utf-8-sig") as file:
        written = [row[0] for row in csv.reader(file)][1:]
    assert written == ["'=SUM(A1:A9)", "'+1x", "'-x", "'@x", "a;'=b()", *names[-2:]]


def test_a_name_is_never_markup():
    path = with_names(["[bold red]x[/]", "\x1b[2Jwipe", ":smile:"])
    for process in (run("solve", path), run("inspect", path), run("solve", path, "--rhs", "z")):
        printed = process.stdout + process.stderr
        assert "\x1b" not in printed
        assert all(name in printed for name in ("[bold red]x[/]", "\\x1b[2Jwipe", ":smile:"))


@pytest.mark.process
def test_a_terminal_that_has_only_ascii():
    process = run_cli(
        "inspect", with_names(["größe"]), env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert "gr\\xf6\\xdfe" in process.stdout


@pytest.mark.parametrize("flag", ["--out", "--outliers", "--checkpoint"])
def test_no_input_is_written_over(flag, tmp_path):
    np.save("A.npy", SYSTEM.A)
    np.save("b.npy", SYSTEM.b)
    (tmp_path / "link.npy").symlink_to("A.npy")
    os.link("b.npy", "twin.npy")
    save_zarr("s.zarr", SYSTEM.A, SYSTEM.b)
    for name in ("A.npy", "b.npy", "link.npy", "twin.npy"):
        assert_refused(run("solve", "A.npy", "--rhs", "b.npy", flag, name), "overwrite the input")
    assert_refused(run("solve", "s.zarr", flag, "s.zarr/zarr.json"), "overwrite the input")
    assert np.array_equal(np.load("b.npy"), SYSTEM.b)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out x.txt", ".npy, .csv or .json"),
        ("--plot fit.doc", ".png, .svg or .pdf"),
        ("--out nowhere/x.npy", "folder does not exist"),
        ("--out x.csv --outliers ./x.csv", "same file"),
    ],
)
def test_a_bad_destination_is_refused_before_any_reading(flags, words):
    assert_refused(run("solve", "not-even-there.csv", *flags.split()), words)


def test_a_failed_write_keeps_the_old_file_and_prints_the_answer(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "x.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    process = run("solve", "s.h5", "--out", "x.csv")
    assert_refused(process, "No space left")
    assert "converged" in process.stdout and (tmp_path / "x.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.h5", "x.csv"]


def test_plot():
    assert run("solve", "s.h5", "--plot", "fit.png").returncode == 0
    picture = imread("fit.png")
    assert picture.shape[1] > 1000 and picture[..., :3].std() > 0.05

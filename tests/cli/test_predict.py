"""The command `predict`, and the table options of `solve`."""

import io
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.cli.in_process import run
from tests.conftest import ROOT
from tests.engine.test_predicting import NEW, table
from tests.helpers import assert_refused, planted, save_hdf5


@pytest.fixture
def fit(tmp_path):
    frame = table(200, 0).rename(columns={"y": "=flow"}).assign(w=[1, 4] * 100)
    frame.loc[:120, "q"] = -200
    frame.to_csv(tmp_path / "old.csv", index=False)
    NEW[["q", "site", "p"]].to_csv(tmp_path / "new.csv", index=False)
    options = ["--categories", "site", "--missing", "-200", "--weights", "w", "--intercept"]
    solved = run(
        "solve", tmp_path / "old.csv", "--rhs", "=flow", *options, "--out", tmp_path / "fit.json"
    )
    assert solved.returncode == 0, solved.stdout
    return tmp_path / "fit.json"


def test_every_form_of_output(fit, tmp_path):
    printed = run("predict", fit, tmp_path / "new.csv")
    assert (printed.returncode, printed.stderr) == (0, "")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed.stdout))["'=flow"], NEW.y)
    readers = {
        "b.npy": np.load,
        "b.json": lambda path: json.loads(path.read_text()),
        "b.csv": lambda path: np.loadtxt(path, skiprows=1),
    }
    for name, read in readers.items():
        assert run("predict", fit, tmp_path / "new.csv", "--out", tmp_path / name).returncode == 0
        np.testing.assert_allclose(read(tmp_path / name), NEW.y)


def test_each_row_has_its_line_even_without_an_answer(fit, tmp_path):
    (tmp_path / "new.csv").write_text("p,site,q\n1,south,1\n1,east,-200\n1,east,\n1,east,1\n")
    printed = run("predict", fit, tmp_path / "new.csv")
    assert printed.stdout.splitlines()[1:4] == ["nan"] * 3
    assert float(printed.stdout.splitlines()[4]) == pytest.approx(8)
    assert "warning: site has levels that the fit never saw: south" in printed.stderr


def test_bad_input_writes_nothing(fit, tmp_path):
    new, out = tmp_path / "new.csv", tmp_path / "b.csv"
    assert_refused(run("predict", fit, new, "--out", new), "overwrite")
    assert_refused(run("predict", fit, new, "--out", fit), "overwrite")
    assert_refused(run("predict", new, fit, "--out", out), "solve --out RESULT.json")
    new.write_text("p,site\n1,east\n")
    assert_refused(run("predict", fit, new, "--out", out), "no column named 'q'")
    fit.write_text(fit.read_text()[:200])
    assert_refused(run("predict", fit, new, "--out", out), "Cannot read the result")
    assert not out.exists()


@pytest.mark.parametrize("is_released", [False, True])
def test_several_complex_sides_in_many_blocks(is_released, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.engine.predicting._BLOCK_BYTES", 2000)
    system = planted(300, 3, bad=0, dtype=complex)
    both = np.c_[system.b, 1j * system.b]
    path, fit = save_hdf5(tmp_path / "s.h5", system.A, both), tmp_path / "fit.json"
    run("solve", path, "--method", "quantile-rk", "--out", fit)
    if is_released:
        fit.write_text(json.dumps(json.loads(fit.read_text()) | {"model": None}))
    run("predict", fit, path, "--out", tmp_path / "b.npy")
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), both, atol=1e-6)
    assert run("predict", fit, path).stdout.startswith("b_0_real,b_0_imag,b_1_real,b_1_imag\n")


@pytest.mark.parametrize("name", ["s.csv", "s.csv.gz", "s.jsonl", "s.parquet", "s.arrow"])
def test_parsing_shows_its_progress(name, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.files.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("streamsolve.sources.files.progress._SECONDS_PER_LINE", 0)
    frame, path = table(50, 0), tmp_path / name
    savers = {".parquet": frame.to_parquet, ".arrow": frame.to_feather}
    savers[".jsonl"] = lambda path: frame.to_json(path, orient="records", lines=True)
    savers.get(path.suffix, frame.to_csv)(path)
    assert run("inspect", path).stderr.splitlines()[-1] == f"reading {path}: 100%"


@pytest.mark.process
def test_a_terminal_gets_a_bar_while_a_table_is_parsed(tmp_path):
    table(50, 0).to_csv(tmp_path / "[red]s.csv")
    program = (
        "from streamsolve.sources.files import progress; progress._QUIET_SECONDS = 0;"
        "import streamsolve; streamsolve.open('[red]s.csv', progress=True)"
    )
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, stderr=terminal, env=environment)
    os.close(terminal)
    shown = os.read(screen, 10_000).decode()
    os.close(screen)
    assert "reading [red]s.csv" in shown and "━" in shown


@pytest.mark.process
def test_the_example(tmp_path):
    program = [sys.executable, ROOT / "examples" / "messy_table.py"]
    printed = subprocess.check_output(program, cwd=tmp_path, text=True)
    assert "converged" in printed
    found = np.loadtxt(tmp_path / "forecast.csv", skiprows=1)
    np.testing.assert_allclose(found, [68, 115, 75.5, np.nan], atol=0.2)

"""Which records were wrong, and why."""

import csv
import json

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.sparse import csr_array

import streamsolve as ss
from tests.cli.in_process import run


def pumps(rows=600):
    """power = 4 + 2 temp - 3 flow, with four faults."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"temp": rng.uniform(5, 30, rows), "flow": rng.uniform(1, 9, rows)})
    frame["y"] = 4 + 2 * frame.temp - 3 * frame.flow + rng.normal(0, 0.05, rows)
    frame["serial"] = [f"P{k}" for k in range(rows)]
    frame.loc[5, "y"] -= 30
    frame.loc[[320, 330, 590], ["flow", "y", "temp"]] += np.diag([np.nan, np.nan, 9999])
    return frame


ROWS, REASONS = [5, 320, 330, 590], ["outlier", "missing", "missing", "outlier"]
SUSPECTS = ["y", "flow", "y", "temp"]


def as_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        file.update({"A": frame[["temp", "flow"]], "y": frame.y, "serial": list(frame.serial)})
        file["A"].attrs["columns"] = ["temp", "flow"]


SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=70, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "store": lambda frame, path: frame.to_hdf(path, key="t", format="table"),
    "h5": as_hdf5,
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("streamsolve.engine.judging._BLOCK_BYTES", 5000)
    monkeypatch.setattr("streamsolve.sources.formats.text.table._MOST_CHUNK_BYTES", 9000)


@pytest.mark.parametrize("form", SAVERS)
def test_each_corrupt_row_has_its_file_its_name_and_its_reason(form):
    frame = pumps()
    SAVERS[form](frame[:300], "a"), SAVERS[form](frame[300:], "b")
    result = ss.solve(["a", "b"], intercept=True)
    report = pd.DataFrame(result.report(keep=["Serial", "temp"]))
    assert list(report) == "row file serial temp reason suspect measured predicted score".split()  # noqa: SIM905
    assert list(report.row) == ROWS and list(report.serial) == [f"P{row}" for row in ROWS]
    assert [file[-1] for file in report.file] == list("abbb")
    assert list(report.reason) == REASONS and list(report.suspect) == SUSPECTS
    np.testing.assert_allclose(report.temp.astype(float), frame.temp[ROWS])
    np.testing.assert_allclose(report.measured, frame.y[ROWS])
    np.testing.assert_allclose(report.predicted, (4 + 2 * frame.temp - 3 * frame.flow)[ROWS], 0.01)
    assert report.score[0] == pytest.approx(-30 / result.scale, 0.01)


@pytest.mark.parametrize("kind", ["dense", "sparse", "stream", "quantile-rk"])
def test_rows_that_have_only_numbers(kind):
    frame = pumps()
    A, b = np.c_[np.ones(600), frame.temp, frame.flow], frame.y.to_numpy()
    source = {"sparse": (csr_array(A), b), "stream": [(A, b)] * 2}.get(kind, (A, b))
    result = ss.solve(source, method=kind if "-" in kind else None)
    report = result.report()
    assert report["row"].tolist() == result.outliers().tolist()
    found = dict(zip(report["row"], report["suspect"], strict=True))
    assert [found.get(row) for row in ROWS[:3]] == ["b", "x2", "b"]
    with pytest.raises(ss.StreamsolveError, match="has only numbers"):
        result.report(keep="serial")


def test_stuck_and_unreadable_rows_and_a_second_header(tmp_path):
    frame = pumps()
    frame.loc[100:129, "y"] = 77.7
    later = frame[400:][["serial", "y", "flow", "temp"]].to_csv(index=False)
    lines = (frame[:400].to_csv(index=False) + later).splitlines()
    lines[51] = "1.5,2"
    (tmp_path / "a.csv").write_text("\n".join([*lines[:9], "# paused", "", *lines[9:]]))
    report = pd.DataFrame(ss.solve("a.csv", intercept=True).report("serial")).set_index("row")
    assert list(report.index) == sorted([*ROWS, 50, *range(100, 130)])
    assert set(report.reason.loc[100:129]) == {"stuck"} and report.reason[50] == "unreadable"
    assert list(report.serial[ROWS]) == [f"P{row}" for row in ROWS]


def test_the_rows_of_a_damaged_chunk_are_unreadable():
    frame = pumps()
    with h5py.File("s.h5", "w") as file:
        file["y"] = frame.y
        A = file.create_dataset("A", data=frame[["temp", "flow"]], chunks=(20, 2), compression=1)
        A.id.write_direct_chunk((40, 0), b"rotten")
    report = ss.solve("s.h5", intercept=True).report()
    assert report["row"][report["reason"] == "unreadable"].tolist() == list(range(40, 60))


def test_categories_weights_and_several_right_hand_sides():
    frame = pumps().assign(site=["east", "west"] * 300, w=1.0, z=lambda it: it.temp)
    frame.loc[7, "site"], frame.loc[9, "w"], frame.loc[11, "z"] = None, np.nan, -500
    frame.loc[5, "w"] = 0
    source = ss.open(frame, rhs="y,z", columns="temp,flow", categories="site", weights="w")
    report = pd.DataFrame(ss.solve(source).report()).set_index(["row", "rhs"])
    blamed = report.suspect[[(7, 0), (9, 1), (11, 1), (590, 0)]]
    assert list(blamed) == ["site", "w", "z", "temp"] and 5 not in report.index
    assert report.measured[9, 1] == frame.z[9] and (11, 0) not in report.index


def test_a_networks_readings_are_as_measured():
    loop = pd.DataFrame({"from": list("ABC"), "to": list("BCA"), "y": [1.5, 0.5, -2.0]})
    legs = pd.concat([loop] * 9, ignore_index=True)
    legs.loc[4, "y"] = 7
    source = ss.open(legs, differences=("from", "to"), fixed={"A": 100, "C": 102})
    report = pd.DataFrame(ss.solve(source).report(keep="from,to"))
    assert report[["row", "from", "to", "measured"]].values.tolist() == [[4, "B", "C", 7]]
    assert report.predicted[0] == pytest.approx(0.5)


TEXTS = ["=1+1", "007", "-2+3; @x", "Hörn <b>"]


def test_kept_cells_stay_text(tmp_path):
    frame = pumps().rename(columns={"serial": "score"})
    frame.loc[ROWS, "score"] = TEXTS
    frame.to_csv("=a.csv", index=False)
    for name in ("r.csv", "r.json", "r.xlsx"):
        assert not run(
            "solve", "=a.csv", "--intercept", "--report", name, "--keep", "score"
        ).returncode
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["score.1"] for row in rows] == ["'=1+1", "007", "'-2+3;' @x", "Hörn <b>"]
    assert rows[0]["file"] == "'=a.csv" and float(rows[0]["score"]) < 0 and not rows[1]["score"]
    assert [row["score.1"] for row in json.loads((tmp_path / "r.json").read_text())] == TEXTS
    cells = openpyxl.load_workbook("r.xlsx").active["C"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in TEXTS]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--report r.csv --keep serail", "no column named 'serail'"),
        ("--keep serial", "Add --report"),
        ("--report r.npy", "End its name"),
        ("--report a.csv", "overwrite"),
        ("--report r.csv --method phase", "Ax = b"),
    ],
)
def test_a_report_that_cannot_be_made_is_refused_before_the_run(flags, words):
    pumps().to_csv("a.csv", index=False)
    outcome = run("solve", "a.csv", *flags.split())
    assert outcome.returncode == 2 and words in outcome.stderr and not outcome.stdout


def test_after_an_update_the_old_rows_are_reported_and_counted_too(tmp_path):
    frame, flags = pumps(), ["solve", "a.csv", "--intercept", "--checkpoint", "c"]
    frame[:500].to_csv("a.csv", index=False)
    run(*flags)
    frame[500:].to_csv("a.csv", index=False, header=False, mode="a")
    said = run(*flags, "--report", "r.csv", "--keep", "serial").stdout
    assert list(pd.read_csv("r.csv").serial) == [f"P{row}" for row in ROWS]
    assert "missing    2 rows" in said and "outliers   2 rows" in said


def test_no_corrupt_rows_give_the_names_alone():
    frame = pumps().drop(ROWS)
    report = ss.solve(frame, intercept=True).report("serial")
    assert len(report) == 8 and not any(map(len, report.values()))

"""Following a CSV or JSON Lines log.

To add the present format's checkpoint: `python -m tests.live.test_logs`.
"""

import json
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from streamsolve._state import from_tree, to_tree
from streamsolve.live.log_lines import LogPlace
from streamsolve.live.logs import LogTail
from streamsolve.saving.follow import FOLLOW_CHECKPOINT
from streamsolve.sources.finding.choice import Choice
from tests.helpers import assert_refused
from tests.live.test_follow import STORED, SYSTEM, call, direct, following, rows_in
from tests.service.running import wait_for

NAN = np.nan
LOGS = {
    "csv": (
        "\ufeffLogger 7\r\ntime,p,q,b\r\n10:00:00,1.5,2,3\r\n\r\n# restart\r\ntime,p,q,b\r\n"
        '10:00:01,"4",ERR,-200\r\n10:00:02,7,810:00:09,1,2,3\r\n\0\0\0time,b,q,p\r\n'
        "10:00:10,12,11,10.25\r\n"
    ),
    "european": "p;q;b\n1,5;2;3\n4;;-200\n7;8\nb;p;q;r\n12;10,250;11;0\n",
    "json": (
        '{"at": "noon", "p": 1.5, "q": 2, "b": 3}\n\n{"p": "4", "q": null, "b": -200}\n'
        '{"p": 7, "q{"p": 1}\n{"b": 12, "q": 11, "p": 10.25, "r": 0}\n'
    ),
}
ROWS = [[1.5, 2, 3], [4, NAN, NAN], [NAN, NAN, NAN], [10.25, 11, 12]]


def drained(tail, most=None):
    blocks = iter(lambda: tail.take(most), None)
    return [row for block in blocks for row in np.c_[block.A, block.b].tolist()]


@pytest.mark.parametrize("step", [1, 1000])
@pytest.mark.parametrize("form", LOGS)
def test_the_rows_are_the_same_however_the_log_grows_and_is_resumed(tmp_path, form, step):
    path, data, rows, old = tmp_path / "log", LOGS[form].encode(), [], None
    for end in range(0, len(data) + step, step):
        path.write_bytes(data[:end])
        if old is None or data[end - 1 : end] == b"\n":
            tail = LogTail(path, Choice(columns="p,q"), False, [-200.0], None)
            if old and old.place:
                tail.place, tail.probes = from_tree(LogPlace, to_tree(old.place)), old.probes
        rows += drained(old := tail, most=1)
    np.testing.assert_array_equal(rows, ROWS)


@pytest.mark.parametrize(
    ("text", "choice", "names"),
    [
        ("1 2 3\n4 5 6\n7 8", Choice(rhs="-1"), ["0", "1"]),
        ("[1, 2, 3]\n[4, 5, 6]\n[7, 8, 9]", Choice(rhs="-1"), ["0", "1"]),
        ('{"a": [1, 2], "b": 3}\n{"a": [4, 5], "b": 6}\n', Choice(), ["a[0]", "a[1]"]),
        (
            '{"m": {"p": 1, "q": 2}, "y": 3}\n{"m": {"p": 4, "q": 5}, "y": 6}\n',
            Choice(),
            ["m.p", "m.q"],
        ),
        ("time,P,q,y\n2026-03-01,1,2,3\n2026-03-02,4,5,6\n", Choice(), ["P", "q"]),
    ],
)
def test_columns_are_chosen_as_by_solve(tmp_path, text, choice, names):
    (path := tmp_path / "log").write_text(text)
    tail = LogTail(path, choice, False, [], None)
    assert (drained(tail), tail.names) == ([[1, 2, 3], [4, 5, 6]], names)


def lines(start, stop):
    rows = np.c_[SYSTEM.A, SYSTEM.b][start:stop].tolist()
    return "p,q,r,s,b\n" * (not start) + "".join(",".join(map(repr, row)) + "\n" for row in rows)


@pytest.mark.process
def test_a_log_is_followed_from_empty_and_across_a_kill(tmp_path):
    path, out, outliers = tmp_path / "log.csv", tmp_path / "x.json", tmp_path / "bad.csv"
    flags = {"out": out, "outliers": outliers, "checkpoint": tmp_path / "run.ckpt"}
    with path.open("wb", buffering=0) as log:
        with following(path, checkpoint_every="0s", **flags):
            log.write(lines(0, 1001).encode()[:-9])
            wait_for(lambda: rows_in(out) == 1000)
        log.write(lines(1000, 1001).encode()[-9:] + lines(1001, 3000).encode())
        with following(path, checkpoint_every="0s", **flags) as process:
            wait_for(lambda: rows_in(out) == 3000)
            process.send_signal(signal.SIGTERM)
            result = json.loads(process.communicate(timeout=60)[0])
    corrupt, x = direct(3000)
    assert (result["x"], result["names"]) == (x, [*"pqrs"])
    assert outliers.read_text().split() == ["row", *map(str, np.flatnonzero(corrupt))]


def test_a_header_that_lacks_a_column_is_told_of(tmp_path):
    (path := tmp_path / "log.csv").write_text(lines(0, 100) + "p,q,r,b\n" + "1,2,3,4\n" * 20)
    process = call(path, columns="p,q,r,s", max_rows=120)
    assert process.returncode == 3, process.stderr
    result = json.loads(process.stdout)
    assert "line 102 lacks s" in str(result["warnings"]) and "are missing" in result["message"]


def test_a_checkpoint_refuses_another_log_and_other_columns(tmp_path):
    path, checkpoint = tmp_path / "log.csv", tmp_path / "run.ckpt"
    path.write_text(lines(0, 500))
    call(path, checkpoint=checkpoint, max_rows=400)
    assert_refused(call(path, checkpoint=checkpoint, columns="p,q"), "columns None, not p,q")
    for text in (lines(0, 300), lines(0, 100) + lines(101, 900)):
        path.write_text(text)
        assert_refused(call(path, checkpoint=checkpoint, max_time="0s"), "rotated")
    shutil.copy(STORED / "follow-v1.checkpoint", checkpoint)
    assert_refused(call(path, checkpoint=checkpoint), "not a log")


def plug_log(folder):
    rows = [(1 + i % 7, 230 * (1 + i % 7) + i % 3 - 1) for i in range(200)]
    text = "amps,b\n" + "".join(f"{amps},{watts}\n" for amps, watts in rows[:50])
    text += "b,amps\n" + "".join(f"{watts},{amps}\n" for amps, watts in rows[50:])
    (path := Path(folder) / "plug.csv").write_text(text)
    return path


@pytest.mark.parametrize("version", range(2, FOLLOW_CHECKPOINT.version + 1))
def test_a_stored_checkpoint_goes_on(tmp_path, version):
    checkpoint = shutil.copy(STORED / f"follow-v{version}.checkpoint", tmp_path)
    result = json.loads(call(plug_log(tmp_path), checkpoint=checkpoint, max_rows=200).stdout)
    assert (result["rows_read"], result["outlier_fraction"]) == (200, 0)
    assert result["x"] == pytest.approx([230], abs=0.1) and result["history"][0][0] == 100


def test_a_year_of_real_gas_sensors(public_data):
    path = public_data / "sensors" / "AirQualityUCI.csv"
    columns = ["PT08.S1(CO)", "PT08.S2(NMHC)", "T", "RH"]
    tail = LogTail(path, Choice(rhs="CO(GT)", columns=columns), False, [-200.0], None)
    with ss.open(path, rhs="CO(GT)", columns=columns, missing=[-200]) as source:
        block = source.read([(0, source.rows)])
        np.testing.assert_array_equal(drained(tail), np.c_[block.A, block.b])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        stored = STORED / f"follow-v{FOLLOW_CHECKPOINT.version}.checkpoint"
        call(plug_log(folder), checkpoint=stored, max_rows=100)

import os
import shutil

import h5py
import numpy as np
import pytest

import streamsolve as ss
from streamsolve.results.history import History
from streamsolve.sources import fingerprint
from tests.helpers import in_blocks, planted, save_hdf5

SYSTEM = planted(8000, noise=0.01)
OPTIONS = {"method": "quantile-rk", "memory": "400kB"}


@pytest.fixture
def saved(tmp_path):
    """A file, and the checkpoint of a run on it that stopped at its row limit."""
    path, checkpoint = save_hdf5(tmp_path / "s.h5", SYSTEM.A, SYSTEM.b), tmp_path / "run.ckpt"
    ss.solve(path, checkpoint=checkpoint, max_rows=5000, **OPTIONS)
    return path, checkpoint


def test_the_same_solve_again_goes_on(saved):
    path, checkpoint = saved
    seen = []
    result = ss.solve(path, checkpoint=checkpoint, max_rows=9000, callback=seen.append, **OPTIONS)
    assert seen[0].rows_read > 4000
    assert np.array_equal(result.x, ss.solve(path, max_rows=9000, **OPTIONS).x)


def test_limits_stay_until_they_are_lifted(saved):
    assert ss.resume(saved[1]).rows_read == 5000
    assert "Stalled" in ss.resume(saved[1], max_rows=None).message


def test_a_finished_run_gives_its_result_again(tmp_path):
    first = ss.solve(SYSTEM.A, SYSTEM.b, checkpoint=tmp_path / "c")
    again = ss.resume(tmp_path / "c", SYSTEM.A, SYSTEM.b)
    assert (again.status, again.rows_read, again.scale) == ("converged", 8000, first.scale)
    assert np.array_equal(again.stderr, first.stderr)


def test_data_that_moved(saved, monkeypatch):
    path, checkpoint = saved
    monkeypatch.chdir(path.parent)
    moved = shutil.move(path, "elsewhere.h5")
    with pytest.raises(ss.StreamsolveError, match="--source"):
        ss.resume(checkpoint)
    assert ss.resume(checkpoint, source=moved, max_rows=7000).rows_read == 7000
    monkeypatch.chdir("/")
    assert ss.resume(checkpoint, max_rows=9000).rows_read == 9000


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"method": "rk"}, "method quantile-rk, not rk"),
        ({"method": ss.QuantileRK(window=50)}, "window 400, not 50"),
        ({"memory": "1MB"}, "memory 400kB"),
        ({"intercept": True}, "intercept"),
        ({"x0": np.ones(10)}, "x0"),
    ],
)
def test_other_settings_are_refused_by_name(saved, change, words):
    path, checkpoint = saved
    before = checkpoint.read_bytes()
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(path, checkpoint=checkpoint, **OPTIONS | change)
    assert checkpoint.read_bytes() == before


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ((SYSTEM.A, SYSTEM.b + (np.arange(8000) == 4321)), "values differ"),
        ((SYSTEM.A[:, :9], SYSTEM.b), "10 columns, not 9"),
        ((SYSTEM.A[:7000], SYSTEM.b[:7000]), "8,000 rows, not 7,000"),
        ((lambda: in_blocks(SYSTEM.A, SYSTEM.b),), "not a stream"),
    ],
)
def test_other_data_are_refused_by_name(saved, source, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.resume(saved[1], *source)


@pytest.mark.parametrize("max_rows", [None, 1000])
def test_a_source_that_grew_is_taken_in(max_rows, tmp_path):
    A, b = SYSTEM.A.copy(), SYSTEM.b.copy()
    b[:2000] -= A[:2000, 0] * SYSTEM.x[0]
    A[:2000, 0] = 0
    path = save_hdf5(tmp_path / "s.h5", A[:2000], b[:2000])
    ss.solve(path, checkpoint=tmp_path / "c", max_rows=max_rows)
    save_hdf5(path, A, b)
    result = ss.resume(tmp_path / "c", max_rows=None)
    assert (result.status, SYSTEM.error(result.x) < 1e-3) == ("converged", True)
    assert "grew from 2,000 to 8,000" in result.warnings[0]


def test_an_edit_between_the_probes_never_gets_the_old_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(fingerprint, "_PROBE_BYTES", 1)
    path = save_hdf5(tmp_path / "s.h5", SYSTEM.A, SYSTEM.b)
    ss.solve(path, checkpoint=tmp_path / "c")
    probed = np.isin(np.arange(8000), 7999 * np.arange(32) // 31)
    with h5py.File(path, "r+") as file:
        file["b"][:] = np.where(probed, 1, 2) * SYSTEM.b
    os.utime(path, ns=(1, 1))
    assert SYSTEM.error(ss.resume(tmp_path / "c").x / 2) < 1e-3


def test_a_generator_that_raises_leaves_a_checkpoint_for_its_replay(tmp_path):
    def failing():
        yield from in_blocks(SYSTEM.A[:5000], SYSTEM.b[:5000])
        raise OSError("sensor\nunplugged")

    checkpoint = tmp_path / "c"
    with pytest.raises(ss.StreamsolveError, match=r"after 5,000 rows .*sensor unplugged"):
        ss.solve(failing(), checkpoint=checkpoint, **OPTIONS)
    with pytest.raises(ss.StreamsolveError, match="source="):
        ss.resume(checkpoint)
    with pytest.raises(ss.StreamsolveError, match="replayed"):
        ss.resume(checkpoint, in_blocks(SYSTEM.A[::-1], SYSTEM.b[::-1]))
    resumed = ss.resume(checkpoint, in_blocks(SYSTEM.A, SYSTEM.b, 33))
    assert np.array_equal(resumed.x, ss.solve(in_blocks(SYSTEM.A, SYSTEM.b), **OPTIONS).x)


def test_a_stream_that_ended_goes_on_when_replayed_longer(tmp_path):
    ss.solve(in_blocks(SYSTEM.A[:3333], SYSTEM.b[:3333]), checkpoint=tmp_path / "c")
    resumed = ss.resume(tmp_path / "c", in_blocks(SYSTEM.A, SYSTEM.b))
    assert np.array_equal(resumed.x, ss.solve(in_blocks(SYSTEM.A, SYSTEM.b)).x)


def test_a_finished_answer_outlives_its_last_checkpoint(tmp_path):
    def fill_the_disk(_):
        (tmp_path / ".c.partial").mkdir(exist_ok=True)

    options = {"checkpoint": tmp_path / "c", "callback": fill_the_disk, "memory": "2MB"}
    result = ss.solve(SYSTEM.A, SYSTEM.b, **options)
    assert result.status == "converged" and "checkpoint was not saved" in result.warnings[0]
    with pytest.raises(ss.StreamsolveError, match="Cannot write"):
        ss.solve(SYSTEM.A, SYSTEM.b, max_rows=100, **options)


def test_two_runs_cannot_share_a_checkpoint(saved):
    def second_run(_):
        with pytest.raises(ss.StreamsolveError, match="in use by another run"):
            ss.resume(saved[1])
        return True

    assert "callback" in ss.resume(saved[1], max_rows=None, callback=second_run).message


def test_a_foreign_file_or_an_input_is_never_overwritten(saved):
    path, _ = saved
    notes = path.with_name("notes.txt")
    notes.write_text("mine")
    for target, words in ((notes, "not a checkpoint"), (path, "overwrite the input")):
        before = target.read_bytes()
        with pytest.raises(ss.StreamsolveError, match=words):
            ss.solve(path, checkpoint=target)
        assert target.read_bytes() == before


def test_history_stays_short_and_keeps_both_ends():
    history = History()
    for rows in range(100_000):
        history.record(rows, 1.0)
    rows = history.as_array()[:, 0]
    assert (rows[0], rows[-1], 256 <= len(rows) <= 512) == (0, 99_999, True)
    assert np.diff(rows).max() < 600

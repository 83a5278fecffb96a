"""A checkpoint whose source has grown, rotted or moved to a machine with other memory."""

import os

import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from streamsolve.engine.state import RunState
from streamsolve.sources import fingerprint
from tests.cli.in_process import run
from tests.helpers import in_blocks, planted, save_hdf5
from tests.sources.design.test_edge_lists import ENDS, HEIGHTS, LABELS, edges
from tests.sources.formats import test_rot as rot

LEVELS = {"a": 1, "b": 2, "c": 3, "d": 4, "9": 5, "10": 6}


def day(seed, sites="bd", rows=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"u": rng.normal(size=rows), "site": rng.choice(list(sites), rows)})
    return frame.assign(y=2 * frame.u + frame.site.map(LEVELS) + rng.normal(0, 0.01, rows))


def solved(folder, checkpoint="c", **options):
    with ss.open(str(folder / "*.csv"), **options or {"categories": "site"}) as source:
        saved = checkpoint and folder / checkpoint
        return ss.solve(source, intercept=not options, checkpoint=saved)


@pytest.mark.parametrize("sites", [("bd", "abcd"), (["9", "10"], "a")])
@pytest.mark.parametrize("name", ["0.csv", "2.csv"])
def test_new_levels_are_taken_in_wherever_they_and_their_file_sort(sites, name, tmp_path):
    day(0, sites[0]).to_csv(tmp_path / "1.csv", index=False)
    first = solved(tmp_path)
    day(1, sites[1]).to_csv(tmp_path / name, index=False)
    result, fresh = solved(tmp_path), solved(tmp_path, None)
    assert result.status == "converged" and result.names == fresh.names != first.names
    assert (np.abs(result.x - fresh.x) < fresh.stderr / 3).all()
    assert "since the added rows have new levels" in result.message
    assert solved(tmp_path).rows_read == result.rows_read


@pytest.mark.parametrize("fixed", [None, {"g": HEIGHTS[6]}, {"c": HEIGHTS[2], "g": HEIGHTS[6]}])
def test_new_labels_that_sort_first_and_rows_that_join_two_parts(fixed, tmp_path):
    options = {"differences": ENDS, "fixed": fixed}
    for name, part in ("1.csv", slice(1, 4)), ("2.csv", slice(4, 8)):
        edges(100, LABELS[part], HEIGHTS[part]).to_csv(tmp_path / name, index=False)
    solved(tmp_path, **options)
    edges().to_csv(tmp_path / "3.csv", index=False)
    result = solved(tmp_path, **options)
    assert (result.status, result.names) == ("converged", list(LABELS))
    np.testing.assert_allclose(result.x, HEIGHTS - HEIGHTS[0] * (not fixed), atol=0.01)
    with pytest.raises(ss.StreamsolveError, match="other fixed labels"):
        solved(
            tmp_path, differences=ENDS, fixed={"h": 0, "d": 1} if len(fixed or ()) > 1 else {"h": 0}
        )


@pytest.mark.parametrize("change", ["a value", "a level", "a row", "a file"])
def test_old_rows_that_differ_are_refused_though_levels_were_added(change, tmp_path):
    for seed in range(2):
        day(seed).to_csv(tmp_path / f"{seed}.csv", index=False)
    solved(tmp_path)
    day(2, "abcd", 1000).to_csv(tmp_path / "2.csv", index=False)
    frame = day(0)
    frame.loc[5, "y"] += change == "a value"
    frame.loc[5, "site"] = "a" if change == "a level" else frame.site[5]
    frame[int(change == "a row") :].to_csv(tmp_path / "0.csv", index=False)
    if change == "a file":
        (tmp_path / "0.csv").unlink()
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(ss.StreamsolveError, match="made from other data"):
        solved(tmp_path)
    assert (tmp_path / "c").read_bytes() == before


@pytest.mark.parametrize("kind", ["hdf5", "parquet"])
def test_rows_that_rot_between_runs_and_are_restored(kind, tmp_path):
    options = {"checkpoint": tmp_path / "c"}
    ss.solve(rot.damaged(kind, tmp_path, []), **options)
    rot.assert_survived(ss.solve(rot.damaged(kind, tmp_path, [3]), **options), 3)
    restored = ss.solve(rot.damaged(kind, tmp_path, []), **options)
    assert "decode" not in str(restored.warnings) and restored.outlier_fraction < 0.11


def test_an_old_file_that_rots_is_left_out_and_not_taken_for_other_data(tmp_path):
    for seed in range(6):
        day(seed, "b").drop(columns="site").to_parquet(tmp_path / f"{seed}.parquet")
    options = {"source": str(tmp_path / "*.parquet"), "checkpoint": tmp_path / "c"}
    ss.solve(**options, intercept=True)
    os.truncate(tmp_path / "1.parquet", 1000)
    result = ss.solve(**options, intercept=True)
    assert "1.parquet" in result.warnings[0] and np.allclose(result.x, 2, atol=0.01)


def test_the_probes_of_a_large_source_stay_few_and_spread_out(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(fingerprint, "_PROBE_BYTES", 1)
    system, probes, rows = planted(20_000, 2), [], 0
    for stop in range(2000, 20_001, 100):
        source = ss.sources.opening.as_source(system.A[:stop], system.b[:stop])
        probes, rows = fingerprint.probes_after_growth(source, probes, [(rows, stop)]), stop
    assert len(probes) <= 64 and np.diff([0, *(it.start for it in probes), rows]).max() < 2000


@pytest.mark.parametrize("method", ["auto", "quantile-rk"])
def test_a_run_goes_on_from_its_x_with_other_memory(method, tmp_path):
    system, saved, seen = planted(20_000, noise=0.01), tmp_path / "c", []
    path = save_hdf5(tmp_path / "s.h5", system.A, system.b)
    ss.solve(path, checkpoint=saved, memory="500kB", max_rows=12_000, method=method)
    assert run("resume", saved, "--memory", "1MB", "--max-rows", 12_001).returncode == 3
    state = RunState.load(saved)
    assert state.settings["memory"] == 10**6 and system.error(state.start[:, 0]) < 0.01
    result = ss.resume(saved, max_rows=None, callback=seen.append)
    assert system.error(result.x) < 0.01 and seen[0].rows_read > 12_000
    assert ss.resume(saved, memory="1MB").rows_read == result.rows_read
    with pytest.raises(ss.StreamsolveError, match="use resume"):
        ss.solve(path, checkpoint=saved, method=method)
    with pytest.raises(ss.StreamsolveError, match="too small"):
        ss.resume(saved, memory="1kB")
    assert ss.resume(saved).rows_read == result.rows_read


def test_a_stream_with_other_memory_is_read_from_its_start(tmp_path):
    system = planted(9000, noise=0.01)
    ss.solve(in_blocks(system.A, system.b), checkpoint=tmp_path / "c", max_rows=5000)
    rows = in_blocks(system.A, system.b)
    result = ss.resume(tmp_path / "c", rows, memory="4MB", max_rows=None)
    assert (result.status, result.rows_read) == ("converged", 9000) and system.error(
        result.x
    ) < 0.01

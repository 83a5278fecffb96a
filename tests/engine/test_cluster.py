"""A real scheduler and two worker processes, all on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import streamsolve as ss
from streamsolve.engine.cluster import feed, worker
from tests.cases import CASES
from tests.helpers import assert_refused, planted, run_cli, save_hdf5, save_zarr
from tests.sources.design.test_edge_lists import HEIGHTS, edges
from tests.sources.files.test_remote import server  # noqa: F401
from tests.sources.formats import test_rot as rot
from tests.steppers.linear.networks import mosaic, with_blunders

pytestmark = pytest.mark.process

SYSTEM = planted(120_000, noise=0.01)
MEMORY = "2MB"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": 50}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return save_zarr(
        tmp_path_factory.mktemp("cluster") / "s.zarr", SYSTEM.A, SYSTEM.b, chunks=(2000, 10)
    )


@pytest.fixture(scope="module")
def unbroken(client, path):
    return ss.solve(path, memory=MEMORY, client=client)


def test_the_answer_is_one_machines(path, unbroken):
    alone = ss.solve(path, memory=MEMORY)
    assert unbroken.status == "converged"
    assert (np.abs(unbroken.x - alone.x) < 0.01 * alone.stderr).all()
    assert np.array_equal(unbroken.outliers(), alone.outliers())


def test_rows_do_not_pass_through_the_client(client, path, monkeypatch):
    with ss.open(path) as source:
        real, rows_read = source.A.read_into, []

        def counted(spans, out):
            rows_read.append(len(out))
            real(spans, out)

        monkeypatch.setattr(source.A, "read_into", counted)
        (result := ss.solve(source, memory=MEMORY, client=client)).outliers()
    assert 0 < sum(rows_read) < 10
    assert result.explained == pytest.approx(ss.solve(path, memory=MEMORY).explained)


@pytest.mark.parametrize("name", ["auto-broad", "auto-ridge"])
def test_each_path_of_auto_gives_one_machines_answer(name, client, tmp_path):
    path, options = save_hdf5(tmp_path / "s.h5", *CASES[name].system()), CASES[name].options()
    shared, alone = ss.solve(path, client=client, **options), ss.solve(path, **options)
    assert (shared.status, shared.ridge) == ("converged", pytest.approx(alone.ridge))
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-4)


def test_a_network_gets_one_machines_answer_and_standard_errors(client, tmp_path):
    system = with_blunders(mosaic(60))
    path = save_hdf5(tmp_path / "s.h5", system.A, system.b)
    shared, alone = (ss.solve(path, memory="12MB", client=it) for it in (client, None))
    assert (shared.status, "sparse normal" in shared.message) == ("converged", True)
    np.testing.assert_allclose([shared.x, shared.stderr], [alone.x, alone.stderr], atol=1e-5)
    assert np.array_equal(shared.outliers(), alone.outliers())


def test_sparse_rows_an_intercept_and_two_right_hand_sides(client, tmp_path):
    A = sparse.random_array((6000, 520), density=0.02, rng=0, format="csr")
    b = np.stack([planted(A=A, seed=seed).b for seed in (1, 2)], axis=1)
    options = {"memory": "4MB", "intercept": True, "max_rows": 70_001}
    path = save_hdf5(tmp_path / "s.h5", A, b)
    shared, alone = ss.solve(path, client=client, **options), ss.solve(path, **options)
    assert shared.rows_read == 70_001
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-6)


def test_a_question_too_large_for_each_task_gives_the_same_bits(
    client, path, unbroken, monkeypatch
):
    monkeypatch.setattr(feed, "_MOST_BYTES_IN_A_TASK", 0)
    assert np.array_equal(ss.solve(path, memory=MEMORY, client=client).x, unbroken.x)


def test_killing_a_worker_changes_no_bit(client, path, unbroken):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill_one(progress):
        if progress.rows_read > 40_000 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    result = ss.solve(path, memory=MEMORY, client=client, callback=kill_one)
    assert not victims
    assert np.array_equal(result.x, unbroken.x)
    client.wait_for_workers(2, timeout=60)


def test_killing_the_client_leaves_a_run_that_resumes(client, path, unbroken, tmp_path):
    program = f"""
import os, distributed, streamsolve
streamsolve.solve({str(path)!r}, memory={MEMORY!r}, checkpoint="c", checkpoint_every=0,
    client=distributed.Client({client.scheduler.address!r}),
    callback=lambda progress: progress.rows_read > 80_000 and os.kill(os.getpid(), 9))
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -9
    shutil.copy(tmp_path / "c", tmp_path / "copy")
    assert np.array_equal(ss.resume(tmp_path / "c", client=client).x, unbroken.x)
    np.testing.assert_allclose(ss.resume(tmp_path / "copy").x, unbroken.x, atol=1e-6)


@pytest.mark.parametrize("replaced", [False, True])
def test_a_worker_that_cannot_see_the_same_file_says_so(replaced, client, tmp_path):
    path = save_hdf5(tmp_path / "s.h5", SYSTEM.A, SYSTEM.b)
    with ss.open(path) as source:
        path.unlink()
        if replaced:
            save_hdf5(path, SYSTEM.A, -SYSTEM.b)
        words = "finds other data" if replaced else "cannot open the source"
        with pytest.raises(ss.StreamsolveError, match=f"A worker on .* {words}.*same path"):
            ss.solve(source, memory=MEMORY, client=client)


def test_what_a_cluster_cannot_do_is_refused(client, path):
    with pytest.raises(ss.StreamsolveError, match=r"quantile-rk.* is sequential by nature"):
        ss.solve(path, method="quantile-rk", client=client)
    with pytest.raises(ss.StreamsolveError, match="needs a path"):
        ss.solve(SYSTEM.A, SYSTEM.b, client=client)
    with pytest.raises(ss.StreamsolveError, match="client must be"):
        ss.solve(path, client="somewhere")


def test_the_command_takes_a_schedulers_address(client, path, unbroken, tmp_path):
    flags = ["--memory", MEMORY, "--json", "--outliers", tmp_path / "rows.npy"]
    run = run_cli("solve", path, "--scheduler", client.scheduler.address, *flags)
    assert (run.returncode, json.loads(run.stdout)["x"]) == (0, unbroken.x.tolist())
    assert np.array_equal(np.load(tmp_path / "rows.npy"), unbroken.outliers())
    assert_refused(run_cli("solve", path, "--scheduler", "nonsense://"), "Cannot reach")


def test_a_full_gradient_phase_method(client, tmp_path):
    system = planted(4000, 8, bad=0.1, size=30)
    y = system.b - system.A @ system.x + (system.A @ system.x) ** 2
    path = save_hdf5(tmp_path / "s.h5", system.A, y)
    result = ss.solve(path, method=ss.MedianRWF(batch="full"), memory="500kB", client=client)
    assert result.status == "converged"
    assert min(system.error(result.x), system.error(-result.x)) < 1e-8
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))


def table_in_parts(kind, folder):
    """Its last level and its vectors are only in some parts. Gives `open`'s arguments."""
    rows = slice(24_000)
    frame = pd.DataFrame(SYSTEM.A[rows], columns=list("cdefghijkl"))
    site = np.where(frame.index > 21_000, "west", np.array(["east", "north"])[frame.index % 2])
    frame = frame.assign(site=site, w=1.0 + frame.index % 3, y=SYSTEM.b[rows] + (site == "west"))
    frame.loc[::50, "c"] = -200
    options = {"categories": "site", "weights": "w", "missing": [-200]}
    if kind == "row groups":
        frame["l"] = [None if 4000 <= at < 6000 else [v] for at, v in enumerate(frame["l"])]
        frame.to_parquet(folder / "t.parquet", row_group_size=2000)
        return options | {"source": folder / "t.parquet"}
    if kind == "partitions":
        frame.to_parquet(folder / "t", partition_cols=["site"], row_group_size=3000)
        return options | {"source": folder / "t"}
    for at in range(8):
        part = frame[3000 * at : 3000 * (at + 1)]
        part[frame.columns[:: 1 if at % 2 == 0 else -1]].to_csv(folder / f"{at}.csv", index=False)
    return options | {"source": str(folder / "*.csv")}


def rows_decoded():
    run = next(reversed(worker._runs.values()), {})
    return sum(opened.source.rows for opened in run.values())


@pytest.mark.parametrize("kind", ["row groups", "partitions", "csv"])
def test_each_worker_decodes_only_its_share(kind, client, tmp_path):
    decoded = {}
    with ss.open(**table_in_parts(kind, tmp_path)) as source:
        options = {"memory": MEMORY, "intercept": True}
        alone = ss.solve(source, **options)
        shared = ss.solve(
            source,
            client=client,
            callback=lambda _: decoded.update(client.run(rows_decoded)),
            **options,
        )
        assert shared.status == "converged" and shared.names[-1] == "site=west"
        assert (np.abs(shared.x - alone.x) < 0.01 * alone.stderr).all()
        assert np.array_equal(shared.outliers(), alone.outliers())
    assert sum(decoded.values()) == 24_000 and max(decoded.values()) < 16_000


def test_shares_of_an_edge_list_have_the_whole_networks_labels_and_datum(client, tmp_path):
    frame = edges(24_000).sort_values(["from", "to"], ignore_index=True)
    frame.loc[::20, "y"] += 3
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=2000)
    fixed = {"b": HEIGHTS[1], "g": HEIGHTS[6]}
    with ss.open(tmp_path / "t.parquet", differences=("from", "to"), fixed=fixed) as source:
        shared = ss.solve(source, memory=MEMORY, client=client)
        assert shared.status == "converged" and np.allclose(shared.x, HEIGHTS, atol=0.002, rtol=0)
        assert np.isin(np.arange(0, 24_000, 20), shared.outliers()).all()


@pytest.mark.parametrize("kind", ["hdf5", "parquet"])
def test_workers_go_past_damage_and_the_client_tells_of_it(kind, client, tmp_path):
    path = rot.damaged(kind, tmp_path, [5])
    rot.assert_survived(ss.solve(path, memory="300kB", client=client), 5)
    with pytest.raises(ss.StreamsolveError, match="Over 25% of the rows"):
        ss.solve(rot.damaged(kind, tmp_path, range(1, 12, 2)), memory="300kB", client=client)


def test_a_dead_workers_share_goes_to_another_with_the_same_bits(client, tmp_path):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill_one(_):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    with ss.open(**table_in_parts("row groups", tmp_path)) as source:
        options = {"memory": MEMORY, "client": client}
        expected = ss.solve(source, **options).x
        assert np.array_equal(ss.solve(source, callback=kill_one, **options).x, expected)
        client.wait_for_workers(2, timeout=60)
        ss.solve(source, checkpoint=tmp_path / "c", callback=lambda _: True, **options)
    assert np.array_equal(ss.resume(tmp_path / "c", client=client).x, expected)


def test_chunks_that_only_workers_find_absent_are_told(client, server, tmp_path):  # noqa: F811
    store = save_zarr(tmp_path / "s.zarr", SYSTEM.A[:8000], SYSTEM.b[:8000], chunks=(500, 10))
    (store / "A" / "c" / "7" / "0").unlink()
    result = ss.solve(f"{server.url}/s.zarr", client=client)
    assert sum("such as A/c/7/0" in warning for warning in result.warnings) == 1

"""A finished dense fit takes in added rows without reading the others."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.signal import lfilter

import streamsolve as ss
from streamsolve.engine.state import RunState
from streamsolve.steppers.linear.auto.dense.weighing import COUNTED
from streamsolve.steppers.replay.log import from_plain
from tests.cli.in_process import run
from tests.conftest import ROOT
from tests.helpers import code_blocks, normal
from tests.saving.test_linear_checkpoints import RUNS, STORED
from tests.sources.finding.test_recall import opened  # noqa: F401
from tests.steppers.reloading import reloading

X = np.array([1.0, 2, 3, 4])
OLD = 30_000


def rows(seed, count, x=X, noise=0.1, bad=0.1, spread=1.0):
    rng = np.random.default_rng(seed)
    A = spread * normal(rng, (count, len(x)), np.iscomplexobj(x))
    b = A @ x
    b += noise * normal(rng, b.shape, np.iscomplexobj(x))
    return A, b + (rng.random(b.shape) < bad) * rng.uniform(5, 50, b.shape)


def joined(*parts):
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def assert_as_fresh(result, fresh):
    assert result.status == fresh.status == "converged"
    assert np.sqrt(np.mean(np.abs((result.x - fresh.x) / fresh.stderr) ** 2)) < 0.5
    np.testing.assert_allclose(result.stderr, fresh.stderr, rtol=0.15)
    np.testing.assert_allclose(result.outlier_fraction, fresh.outlier_fraction, atol=0.002)


def grown(folder, *parts, **options):
    """The last result, the rows that it read, and a fresh solve's result."""
    read = [0]
    for count in range(1, len(parts) + 1):
        A, b, *weights = joined(*parts[:count])
        options["weights"] = weights[0] if weights else None
        result = ss.solve(A, b, checkpoint=folder / "c", **options)
        read.append(result.rows_read)
    return result, read[-1] - read[-2], ss.solve(A, b, **options)


def weighted(seed, count):
    weights = np.random.default_rng([seed, 1]).choice([0, 1, 25], count)
    return *rows(seed, count, noise=0.1 / np.sqrt(np.maximum(weights, 1))), weights


def serial(seed, count):
    slow = lfilter([0.4], [1, -0.9], np.random.default_rng(seed).normal(size=(count, 5)), axis=0)
    return slow[:, :4], slow[:, :4] @ X + 0.1 * slow[:, 4]


KINDS = {
    "plain": rows,
    "complex": lambda *place: rows(*place, x=X * (1 + 1j)),
    "two sides": lambda *place: rows(*place, x=np.c_[X, -X]),
    "weights": weighted,
    "more corrupt": lambda seed, count: rows(seed, count, bad=0.1 + 0.3 * seed),
    "wider": lambda seed, count: rows(seed, count, spread=1 + seed / 2),
    "serial noise": serial,
}


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_added_rows_are_read_and_the_answer_is_a_fresh_ones(kind, tmp_path):
    parts = [KINDS[kind](seed, count) for seed, count in enumerate([OLD, 15_000, 3000])]
    result, read, fresh = grown(tmp_path, *parts)
    assert (read, result.message, result.warnings) == (
        3000,
        "Updated with the 3,000 added rows.",
        [],
    )
    assert result.rows_read < fresh.rows_read + OLD
    np.testing.assert_allclose(result.scale, fresh.scale, rtol=0.1)
    if kind == "serial noise":
        # Batch means are themselves uncertain by a tenth.
        np.testing.assert_allclose(result.stderr, fresh.stderr, rtol=0.35)
        assert "correlate" in result.noise and (abs(result.x - fresh.x) < fresh.stderr / 3).all()
    else:
        assert_as_fresh(result, fresh)


def test_hundreds_of_columns(tmp_path):
    x = np.linspace(-1, 1, 210)
    result, read, fresh = grown(tmp_path, rows(0, 12_000, x), rows(1, 1500, x))
    assert read == 1500
    assert_as_fresh(result, fresh)


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        (rows(0, OLD, -X), rows(1, 2 * OLD), "move or overturn"),
        (rows(0, OLD), rows(1, OLD // 2, X + 0.05), "moved too far"),
        (rows(0, OLD), rows(1, OLD, noise=0.2), "change the noise"),
        (rows(0, OLD), rows(1, 300, spread=30), "unlike the others"),
        (rows(0, OLD, spread=[1, 1, 1, 0]), rows(1, 300), "All the rows were read again"),
        (rows(0, 500), rows(1, 500), "few rows"),
    ],
)
def test_all_rows_are_read_again_where_that_is_safer_and_the_message_says_why(
    old, new, why, tmp_path
):
    result, read, fresh = grown(tmp_path, old, new)
    assert why in result.message and read >= len(old[1]) + len(new[1])
    assert_as_fresh(result, fresh)


def test_another_method_begins_again_from_its_x(tmp_path):
    result, *_ = grown(tmp_path, rows(0, 3000), rows(1, 300), method="quantile-rk")
    assert "this method cannot" in result.message and np.allclose(result.x, X, atol=0.2)


@pytest.mark.parametrize("kind", ["hdf5", "zarr", "csv", "parquet"])
def test_files_that_grow_and_a_file_that_sorts_first(kind, tmp_path, opened):  # noqa: F811
    def append(name, A, b):
        path, frame = tmp_path / f"{name}.data", pd.DataFrame(A).add_prefix("s").assign(y=b)
        if kind == "csv":
            frame.to_csv(path, mode="a", header=not path.exists(), index=False)
        elif kind == "parquet":
            frame.to_parquet(path.with_stem(name + "x" * path.exists()))
        else:
            store = h5py.File(path, "a") if kind == "hdf5" else zarr.open_group(path, mode="a")
            for key, values in ("A", A), ("b", b):
                if key in store:
                    values = np.concatenate([store[key][:], values])
                    del store[key]
                store[key] = values
            getattr(store, "close", list)()

    pattern, saved = str(tmp_path / "*.data"), tmp_path / "c"
    append("b", *rows(0, 10_000)), append("c", *rows(1, 10_000))
    first = ss.solve(pattern, checkpoint=saved)
    append("b", *rows(2, 700)), append("a", *rows(3, 500))
    second = ss.solve(pattern, checkpoint=saved)
    append("c", *rows(4, 300))
    opened.clear()
    third = ss.resume(saved, pattern)
    assert (second.rows_read - first.rows_read, third.rows_read - second.rows_read) == (1200, 300)
    assert len(opened) == (3 if kind in ("hdf5", "zarr") else 1)
    assert_as_fresh(third, fresh := ss.solve(pattern))
    assert len(np.setxor1d(third.outliers(), fresh.outliers())) < 5
    assert ss.resume(saved).x.tobytes() == third.x.tobytes()


def counted(path):
    """The rows that the checkpoint's summary stands for, and those that its sums counted."""
    summary = from_plain(RunState.load(path).stepper["kept"]["summary"])
    return summary.rows, summary.state.iterates[0].sums[COUNTED]


PARTS = [rows(seed, count) for seed, count in enumerate([OLD, 20_000, 20_000])]
SMALL = {"memory": "1500kB"}


def test_an_update_that_is_stopped_after_every_block_gives_the_same_bits(tmp_path):
    ss.solve(*PARTS[0], checkpoint=tmp_path / "c", **SMALL)
    for copy in "de":
        shutil.copy(tmp_path / "c", tmp_path / copy)
    unbroken, stops = ss.resume(tmp_path / "d", *(both := joined(*PARTS[:2]))), 0
    while (
        result := ss.resume(tmp_path / "c", *both, callback=lambda _: True)
    ).status != "converged":
        stops += 1
    assert stops > 1 and (result.x.tobytes(), result.rows_read) == (
        unbroken.x.tobytes(),
        unbroken.rows_read,
    )
    with reloading():
        assert ss.resume(tmp_path / "e", *both).x.tobytes() == unbroken.x.tobytes()
    assert counted(tmp_path / "c") == (50_000, 50_000)


def test_more_rows_come_while_an_update_is_unfinished(tmp_path):
    first = ss.solve(*PARTS[0], checkpoint=tmp_path / "c", **SMALL)
    stopped = ss.resume(tmp_path / "c", *joined(*PARTS[:2]), max_rows=first.rows_read + 9000)
    assert stopped.status == "incomplete" and np.array_equal(stopped.x, first.x)
    result = ss.resume(tmp_path / "c", *joined(*PARTS), max_rows=None)
    assert "40,000 added" in result.message and counted(tmp_path / "c") == (70_000, 70_000)
    assert_as_fresh(result, ss.solve(*joined(*PARTS)))


def updates_with_kills(folder):
    """As a program. A child is killed after each block of two updates, until one finishes."""
    options = {"checkpoint": f"{folder}/killed", "checkpoint_every": 0, **SMALL}
    ss.solve(*PARTS[0], **options)
    for count in 2, 3:
        while True:
            if not (child := os.fork()):
                ss.solve(*joined(*PARTS[:count]), callback=die, **options)
                os._exit(0)
            if not os.waitpid(child, 0)[1]:
                break
            print("killed in update", count - 1, flush=True)


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.process
def test_kills_in_two_updates_lose_and_double_no_row(tmp_path):
    unbroken, *_ = grown(tmp_path, *PARTS, **SMALL)
    program = [sys.executable, "-m", "tests.engine.test_update", tmp_path]
    printed = subprocess.check_output(program, text=True, cwd=ROOT, timeout=300)
    assert printed.count("update 1") > 1 and printed.count("update 2") > 1
    result = ss.resume(tmp_path / "killed", *joined(*PARTS))
    assert (result.x.tobytes(), result.rows_read) == (unbroken.x.tobytes(), unbroken.rows_read)
    assert counted(tmp_path / "killed") == (70_000, 70_000)


def test_a_finished_checkpoint_of_version_2_takes_added_rows(tmp_path):
    stored = RUNS["auto-finished"]
    (A, b), x = stored.system()
    saved = shutil.copy(STORED / "auto-finished-v2.checkpoint", tmp_path)
    for rows_in_all in 3500, 3600:
        result = ss.resume(saved, *(np.concatenate([v, v])[:rows_in_all] for v in (A, b)))
        assert result.status == "converged" and np.allclose(result.x, x, rtol=1e-3)
    assert result.message == "Updated with the 100 added rows."


def test_a_stored_update_goes_on(tmp_path):
    """It was stopped in its second update, from 3,300 rows to 4,500."""
    (A, b), x = RUNS["auto-finished"].system()
    saved = shutil.copy(STORED.with_name("updates") / "auto-updating-v3.checkpoint", tmp_path)
    result = ss.resume(saved, *(np.concatenate([v, v])[:4500] for v in (A, b)), max_rows=None)
    assert (
        result.message == "Updated with the 1,200 added rows." and counted(Path(saved))[0] == 4500
    )
    assert result.status == "converged" and np.allclose(result.x, x, rtol=1e-3)


def test_the_daily_recipe(tmp_path, monkeypatch, opened):  # noqa: F811
    [recipe] = [it for it in code_blocks(ROOT / "docs" / "long-runs.md", "sh") if "daily" in it]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    sizes = []
    for day in range(5):
        A, b = rows(day, 18_000 if day == 0 else 3000)
        site = np.arange(len(b)) % 2
        frame = pd.DataFrame(A).add_prefix("s").assign(power=b + 7 + 2 * site)
        frame.assign(site=np.where(site, "west", "east")).to_csv(f"logs/{day}.csv", index=False)
        opened.clear()
        assert run(*shlex.split(recipe.replace("\\\n", ""))[1:]).returncode == 0
        assert opened == [(f"{day}.csv", 0)]
        sizes.append((tmp_path / "daily.ckpt").stat().st_size)
    fit = json.loads((tmp_path / "fit.json").read_text())
    assert fit["message"].startswith("Updated") and max(sizes[1:]) < 1.1 * sizes[0]
    np.testing.assert_allclose(fit["x"], [7, *X, 2], atol=0.01)


if __name__ == "__main__":
    updates_with_kills(sys.argv[1])

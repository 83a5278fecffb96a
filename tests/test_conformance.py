"""What every method promises on every kind of source."""

import random
import signal
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import streamsolve as ss
from tests.conformance import CASES, SOURCES


@cache
def system_of(name):
    return CASES[name].system()


def sources_for(name):
    needs = CASES[name].configured()._needs()
    unfit = {"generator"} if needs.several_passes else set()
    unfit |= {"sparse", "hdf5-csr"} if needs.dense_rows else set()
    return [source for source in CASES[name].sources or SOURCES if source not in unfit]


def same(first, second):
    return (
        first.x.tobytes() == second.x.tobytes()
        and (first.status, first.rows_read) == (second.status, second.rows_read)
        and first.history.tobytes() == second.history.tobytes()
    )


def file_contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "source"),
    [
        pytest.param(name, source, marks=() if source == "hdf5" else pytest.mark.slow)
        for name in CASES
        for source in sources_for(name)
    ],
)
def test_seeded_resumable_and_inputs_untouched(name, source, tmp_path):
    case, folder = CASES[name], tmp_path / "input"
    folder.mkdir()
    A, b = (array.copy() for array in system_of(name))

    def arguments():
        return SOURCES[source](folder, A, b)

    arguments()
    files_before = file_contents(folder)
    unbroken = ss.solve(*arguments(), **case.options())

    # Stopped in the middle of a block, and then at the end of another.
    checkpoint = tmp_path / "run.ckpt"
    early = case.options() | {"max_rows": unbroken.rows_read // 3 + 1}
    assert ss.solve(*arguments(), checkpoint=checkpoint, **early).rows_read == early["max_rows"]
    ss.resume(checkpoint, *arguments(), max_rows=case.max_rows, callback=lambda _: True)
    assert same(ss.resume(checkpoint, *arguments()), unbroken)

    assert file_contents(folder) == files_before
    assert all(np.array_equal(*pair) for pair in zip((A, b), system_of(name), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_the_seed_alone_decides_the_order(name):
    options = CASES[name].options() | {"max_rows": 5 * len(system_of(name)[1])}
    np.random.seed(1)
    global_state = np.random.get_state()[1].copy()
    first, again, other = (ss.solve(*system_of(name), seed=s, **options) for s in (3, 3, 4))
    assert same(first, again)
    assert not same(first, other)
    assert np.array_equal(np.random.get_state()[1], global_state)


@pytest.mark.process
@pytest.mark.parametrize("name", CASES)
def test_kill_9_then_resume_gives_the_same_bits(name, tmp_path):
    case, rng, kills = CASES[name], random.Random(name), []
    for source in sources_for(name):
        (tmp_path / source / "input").mkdir(parents=True)
        SOURCES[source](tmp_path / source / "input", *system_of(name))
        moment = rng.choice(["half-written", "written", "renamed"])
        kills += [f"{source}:{moment}:{rng.randint(2, 4)}", f"{source}:timer:{rng.randint(0, 20)}"]
    program = [sys.executable, "-m", "tests.conformance", tmp_path, name, *kills]
    lines = subprocess.run(program, capture_output=True, text=True, check=True, timeout=400).stdout
    codes = [int(line.split()[1]) for line in lines.splitlines()]
    assert codes[::2] == [-signal.SIGKILL] * len(sources_for(name))
    assert set(codes[1::2]) <= {0, -signal.SIGKILL}

    for source in sources_for(name):
        folder = tmp_path / source
        resumed = ss.resume(
            folder / "run.ckpt", *SOURCES[source](folder / "input", *system_of(name))
        )
        unbroken = ss.solve(*SOURCES[source](folder / "input", *system_of(name)), **case.options())
        assert same(resumed, unbroken), source
        assert sorted(path.name for path in folder.iterdir()) == ["input", "run.ckpt"]

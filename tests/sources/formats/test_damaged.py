"""Truncated and garbled files are refused or read: no crash, no hang, no huge allocation."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import streamsolve as ss
from tests.helpers import planted
from tests.sources.writers import WRITERS, rows_of, warnings_of

SYSTEM = planted(150, 3)
SEEDS = 24
CHECKED_LENGTH = [
    name
    for name in WRITERS
    if name.startswith(("hdf5", "matlab", "np", "netcdf", "csv-", "pandas"))
    or name in ("parquet", "zarr-zip", "arrow", "arrow-lz4")
    if name != "csv-utf16"
]


@pytest.mark.process
def test_seeded_damage_to_every_format(tmp_path):
    # A small process in between, since Linux hands a parent's peak memory down to its child.
    launcher = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
    program = [sys.executable, "-m", "tests.sources.formats.damage", tmp_path, "0", str(SEEDS)]
    process = subprocess.run(
        [sys.executable, "-c", launcher, *program], capture_output=True, text=True
    )
    *lines, last = (line.split() for line in process.stdout.splitlines())
    assert (process.returncode, process.stderr) == (0, ""), last
    assert Counter(name for name, _, _ in lines) == dict.fromkeys(WRITERS, SEEDS)
    assert {outcome for _, _, outcome in lines} == {"read", "refused"}
    assert int(last[1]) * (1 if sys.platform == "darwin" else 1024) < 600e6


@pytest.mark.parametrize("name", [*CHECKED_LENGTH, "mtx", "mtx-sparse"])
def test_a_file_that_knows_its_length_is_never_read_short(name, tmp_path):
    options = WRITERS[name](tmp_path, SYSTEM.A, SYSTEM.b)
    data = options["source"].read_bytes()
    for share in (0.02, 0.5, 0.95):
        options["source"].write_bytes(data[: int(share * len(data))])
        with pytest.raises(ss.StreamsolveError):
            rows_of(**options)


@pytest.mark.parametrize("seed", range(20))
def test_garbled_text_spoils_only_its_own_rows(seed, tmp_path):
    rng, path = np.random.default_rng(seed), WRITERS["csv"](tmp_path, SYSTEM.A, SYSTEM.b)["source"]
    header, *lines = path.read_bytes().splitlines()
    hit = rng.random(len(lines)) < 0.2
    for row in np.flatnonzero(hit):
        at = rng.integers(1, len(lines[row]))
        junk = bytes(rng.choice(list(b'x\0\xff\xc3;:=\t@"'), 2).tolist()).replace(b'""', b"x")
        lines[row] = lines[row][:at] + junk + b"x" + lines[row][at:]
    path.write_bytes(b"\n".join([header, *lines]))
    found = np.column_stack(rows_of(path))
    assert np.array_equal(np.isnan(found).any(axis=1), hit)
    assert np.array_equal(found[~hit], np.c_[SYSTEM.A, SYSTEM.b][~hit])
    assert f"{np.isnan(found).sum()} cells are missing or garbled" in warnings_of(path)

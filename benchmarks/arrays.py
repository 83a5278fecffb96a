"""Chunked arrays, against their own library's read: `python -m benchmarks.arrays`."""

import os
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import zarr

import streamsolve as ss
from benchmarks.auto import in_memory
from benchmarks.measure import bare_read, best_times, print_table
from streamsolve._units import parse_size
from streamsolve.sources.schedule.order import stored_blocks
from streamsolve.sources.schedule.plan import make_plan
from streamsolve.sources.synthetic import Recipe

ARRAY_BYTES = 160_000_000
MEMORY = "256MB"
LAYOUTS = [
    ("Zarr", ".zarr", 100, "f8", {"chunks": (1250, 100), "compressors": None}),
    ("Zarr, zstd", ".zarr", 100, "f8", {"chunks": (1250, 100)}),
    ("Zarr, zstd, shards", ".zarr", 100, "f8", {"chunks": (1250, 100), "shards": (20_000, 100)}),
    ("HDF5, `chunks=True`", ".h5", 100, "f8", {"chunks": True}),
    ("HDF5, one-column chunks", ".h5", 100, "f8", {"chunks": (15_625, 1)}),
    ("HDF5, gzip", ".h5", 100, "f8", {"chunks": (1250, 100), "compression": 1}),
    ("HDF5, float32", ".h5", 100, "f4", {}),
    ("HDF5, n = 10", ".h5", 10, "f8", {}),
]


def write_arrays(path: Path, A: np.ndarray, b: np.ndarray, options: dict) -> None:
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="w")
        group.create_array("A", data=A, **options)
        group.create_array("b", data=b)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=A, **options)
            file["b"] = b


def one_pass(path: Path, rows: int) -> None:
    result = ss.solve(path, method="quantile-rk", memory=MEMORY, tol=0, max_rows=rows)
    assert result.rows_read == rows


def main() -> None:
    rows = []
    for title, suffix, columns, dtype, options in LAYOUTS:
        A, b = in_memory(Recipe(ARRAY_BYTES // 8 // columns, columns, noise=0.01))
        with tempfile.TemporaryDirectory() as folder:
            write_arrays(path := Path(folder) / f"s{suffix}", A.astype(dtype), b, options)
            os.sync()
            bare, reading, solving = best_times(
                partial(bare_read, path),
                partial(read_in_blocks, path),
                partial(one_pass, path, len(b)),
                repeats=3,
            )
        rows.append([title, bare, reading / bare, solving / bare])
    header = ["storage", "bare read, s", "shuffled blocks / bare", "a pass of `quantile-rk` / bare"]
    print_table(f"{ARRAY_BYTES // 10**6} MB of doubles, n = 100 unless stated", header, rows)


def read_in_blocks(path: Path) -> None:
    with ss.open(path) as source:
        plan = make_plan(source, parse_size(MEMORY))
        blocks, rows = stored_blocks(source, plan, seed=0, position=0), 0
        while rows < source.rows:
            rows += len(next(blocks).block)


if __name__ == "__main__":
    main()

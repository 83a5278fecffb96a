"""The readers: tables against pyarrow, and chunked arrays against their own library's read.

`python -m benchmarks.tables [tables] [arrays]` runs either part, or both.
"""

import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import zarr

import streamsolve as ss
from benchmarks.auto import in_memory
from benchmarks.measure import bare_read, best_times, peak_memory, print_table
from streamsolve._units import parse_size
from streamsolve.sources.schedule.order import stored_blocks
from streamsolve.sources.schedule.plan import make_plan
from streamsolve.sources.synthetic import Recipe

MEMORY = 32_000_000
ARRAY_BYTES = 160_000_000
ARRAY_MEMORY = "256MB"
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


def write_table(path: Path, recipe: Recipe) -> None:
    A, b = in_memory(recipe)
    table = pa.table({**{f"c{j}": column for j, column in enumerate(A.T)}, "y": b})
    write = pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table
    write(table, path)


def solve_table(path: Path) -> None:
    assert ss.solve(path, memory=MEMORY).status == "converged"


def command_peak(path: Path, recipe: Recipe) -> float:
    peak, printed = peak_memory("-m", "streamsolve", "solve", path, "--memory", MEMORY, "--json")
    assert np.allclose(json.loads(printed)["x"], recipe.solutions()[0], atol=0.01)
    return peak


def tables(folder: Path) -> None:
    rows = []
    for name, recipe, parse in (
        ("s.csv", Recipe(1_000_000, 20, noise=0.01), pyarrow.csv.read_csv),
        ("s.parquet", Recipe(2_000_000, 20, noise=0.01), pyarrow.parquet.read_table),
    ):
        path, tenth = folder / name, Recipe(recipe.rows // 10, recipe.columns, noise=0.01)
        write_table(path, tenth)
        solve_table(path)  # Compiles, so that no peak includes the compiler's.
        small_peak = command_peak(path, tenth)
        write_table(path, recipe)
        os.sync()
        parsing, opening, solving = best_times(
            partial(parse, path),
            lambda path=path: ss.open(path).close(),
            partial(solve_table, path),
            repeats=3,
        )
        times = [parsing, opening, solving, solving / parsing]
        size = round(path.stat().st_size / 1e6)
        rows.append([name, size, *times, round(command_peak(path, recipe)), round(small_peak)])
        path.unlink()
    header = ["file", "MB", "pyarrow's read, s", "`open`, s", "`solve`, s", "`solve` / pyarrow"]
    header += ["peak, MB", "peak at a tenth of the rows, MB"]
    print_table(
        f"20 columns, with `auto` in {MEMORY // 10**6} MB; pyarrow on all cores", header, rows
    )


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
    result = ss.solve(path, method="quantile-rk", memory=ARRAY_MEMORY, tol=0, max_rows=rows)
    assert result.rows_read == rows


def arrays(_: Path) -> None:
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
        plan = make_plan(source, parse_size(ARRAY_MEMORY))
        blocks, rows = stored_blocks(source, plan, seed=0, position=0), 0
        while rows < source.rows:
            rows += len(next(blocks).block)


if __name__ == "__main__":
    for part in (tables, arrays):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))

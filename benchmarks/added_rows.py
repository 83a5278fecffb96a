"""Add 1% to a solved file, five times, and compare the updates with a fresh solve.

python -m benchmarks.added_rows [rows]. The 20 million rows of the default need 17 GB of disk.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import streamsolve as ss
from benchmarks.measure import print_table
from streamsolve.sources.synthetic import Recipe

COLUMNS, UPDATES = 100, 5


def grow(path: Path, pieces, rows: int, recipe: Recipe) -> None:
    with h5py.File(path, "a") as file:
        for name, rest in ("A", (COLUMNS,)), ("b", ()):
            if name not in file:
                chunks = (recipe.chunk_rows, *rest)
                file.create_dataset(name, (0, *rest), "f8", maxshape=(None, *rest), chunks=chunks)
        while (wanted := rows - len(file["b"])) > 0:
            for name, values in zip("Ab", (it[:wanted] for it in next(pieces)), strict=False):
                file[name].resize(len(file[name]) + len(values), axis=0)
                file[name][-len(values) :] = values
    os.sync()


def timed(path: Path, **options) -> tuple[float, ss.Result]:
    started = time.perf_counter()
    result = ss.solve(path, **options)
    return time.perf_counter() - started, result


if __name__ == "__main__":
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000_000
    recipe = Recipe(2 * rows, COLUMNS, noise=0.01)
    with tempfile.TemporaryDirectory() as folder:
        path, saved, pieces = Path(folder) / "system.h5", Path(folder) / "run.ckpt", recipe.pieces()
        grow(path, pieces, rows, recipe)
        results, sizes, times = [ss.solve(path, checkpoint=saved)], [saved.stat().st_size], []
        for count in range(1, UPDATES + 1):
            grow(path, pieces, rows + count * rows // 100, recipe)
            seconds, result = timed(path, checkpoint=saved)
            results.append(result), times.append(seconds), sizes.append(saved.stat().st_size)
        fresh_seconds, fresh = timed(path)

    table = [
        ["slowest update, s", max(times)],
        ["fresh solve, s", fresh_seconds],
        ["update / fresh", max(times) / fresh_seconds],
        ["most rows read by an update", f"{np.diff([it.rows_read for it in results]).max():,}"],
        ["checkpoint, MB: first, last", f"{sizes[0] / 1e6:.1f}, {sizes[-1] / 1e6:.1f}"],
        [
            "x from the fresh x, in stderr",
            np.sqrt(np.mean(((result.x - fresh.x) / fresh.stderr) ** 2)),
        ],
        ["stderr / the fresh one", np.median(result.stderr / fresh.stderr)],
    ]
    print_table(f"1% added to {rows:,} x {COLUMNS} in HDF5", ["", "auto"], table)

"""`auto` from disk against a bare read: by size, by format, and when it can stop early.

python -m benchmarks.auto [size] [formats] [early]. `size` needs 16 GB of disk.
"""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

import streamsolve as ss
from benchmarks.measure import bare_read, best_times, peak_memory, print_table
from streamsolve.sources.synthetic import Recipe, write_system

NOISE = 0.01


@contextmanager
def on_disk(recipe: Recipe, name: str = "system.h5", compress: bool = False) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        write_system(path := Path(folder) / name, recipe, compress)
        # Or the disk would still be writing while the clock runs.
        os.sync()
        yield path


def in_memory(recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    A, b, _ = (np.concatenate(parts) for parts in zip(*recipe.pieces(), strict=True))
    return A, b


def oracle_error(recipe: Recipe) -> float:
    """Of least squares on the clean rows."""
    sums = sum(A[~bad].T @ np.c_[A, b][~bad] for A, b, bad in recipe.pieces())
    return error(recipe, np.linalg.solve(sums[:, :-1], sums[:, -1]))


def error(recipe: Recipe, x: np.ndarray) -> float:
    truth = recipe.solutions()[0]
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def size() -> None:
    table = []
    for rows in (2_000_000, 20_000_000):
        recipe = Recipe(rows, 100, noise=NOISE)
        with on_disk(recipe) as path:
            bare, ours = best_times(partial(bare_read, path), partial(ss.solve, path), repeats=3)
            peak, printed = peak_memory("-m", "streamsolve", "solve", path, "--json")
        result = json.loads(printed)
        accuracy = error(recipe, np.array(result["x"])) / oracle_error(recipe)
        table.append([f"{rows:,}", bare, ours, ours / bare, accuracy, peak])
    header = ["rows", "bare read, s", "auto, s", "ratio", "error / oracle's", "peak MB"]
    print_table("100 columns in HDF5, noise and 20% corruption", header, table)


def formats() -> None:
    table = []

    def measure(label: str, path: Path) -> None:
        bare, ours = best_times(partial(bare_read, path), partial(ss.solve, path), repeats=3)
        table.append([label, bare, ours, ours / bare])

    recipe = Recipe(2_000_000, 100, noise=NOISE)
    for label, name, compress in (("Zarr", "s.zarr", False), ("Zarr, zstd", "s.zarr", True)):
        with on_disk(recipe, name, compress) as path:
            measure(label, path)
    with on_disk(recipe) as path:
        for label, options in (("`chunks=True`", {"chunks": True}), ("float32", {"dtype": "f4"})):
            with h5py.File(path) as source, h5py.File(copy := path.with_name("c.h5"), "w") as file:
                for name in "Ab":
                    file.create_dataset(name, data=source[name][:], **options)
            measure(f"HDF5, {label}", copy)
    header = ["file", "bare read, s", "auto, s", "ratio"]
    print_table("2,000,000 x 100", header, table)


def early() -> None:
    recipe = Recipe(20_000_000, 20)
    with on_disk(recipe) as path:
        result = ss.solve(path)
    row = [result.status, f"{result.rows_read / recipe.rows:.1%}", error(recipe, result.x)]
    print_table("20,000,000 x 20, no noise", ["status", "rows read", "error"], [row])


if __name__ == "__main__":
    parts = {"size": size, "formats": formats, "early": early}
    for part in sys.argv[1:] or parts:
        parts[part]()

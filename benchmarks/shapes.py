"""`auto` from disk at every shape, against a bare read and against forming AᵀA.

python -m benchmarks.shapes [shapes] [budgets]
"""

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

NOISE = 0.1
SHAPES = [
    (20_000_000, 10, 1),
    (2_000_000, 100, 1),
    (1_000_000, 200, 1),
    (660_000, 300, 1),
    (200_000, 1000, 1),
    (60_000, 3000, 1),
    (500_000, 100, 50),
]


@contextmanager
def on_disk(rows: int, columns: int, sides: int) -> Iterator[tuple[Path, np.ndarray]]:
    """The file and its x. Columns are correlated, and a fifth of each b is corrupt."""
    rng, step = np.random.default_rng(0), 2_000_000 // columns
    x, widths = rng.standard_normal((columns, sides)), (("A", columns), ("b", sides))
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "system.h5", "w") as file:
            A, b = (file.create_dataset(k, (rows, n), "f8") for k, n in widths)
            for start in range(0, rows, step):
                size = min(step, rows - start)
                part = rng.standard_normal((size, columns)) + rng.normal(0, 0.3, (size, 1))
                errors = rng.uniform(-5, 5, (size, sides)) * np.sqrt(columns)
                errors *= rng.random((size, sides)) < 0.2
                A[start : start + size] = part
                b[start : start + size] = part @ x + rng.normal(errors, NOISE)
        yield path, x


def normal_equations(path: Path) -> None:
    """Plain least squares in one pass, with BLAS on every core."""
    with h5py.File(path) as file:
        A, b = file["A"], file["b"][:]
        gram, moments = np.zeros((A.shape[1],) * 2), np.zeros((A.shape[1], b.shape[1]))
        step = max(2_000_000 // A.shape[1], 4000)
        for start in range(0, len(b), step):
            part = A[start : start + step]
            gram += part.T @ part
            moments += part.T @ b[start : start + step]
    np.linalg.solve(gram, moments)


def shapes() -> None:
    table = []
    for rows, columns, sides in SHAPES:
        with on_disk(rows, columns, sides) as (path, x):
            tasks = (partial(task, path) for task in (bare_read, normal_equations, ss.solve))
            bare, plain, ours = best_times(*tasks, repeats=3)
            result = ss.solve(path)
        assert result.status == "converged"
        deviation = float(np.std((result.x.reshape(x.shape) - x) / result.stderr.reshape(x.shape)))
        label = f"{rows:,} x {columns:,}" + (f", {sides} sides" if sides > 1 else "")
        table.append([label, ours, ours / bare, ours / plain, result.rows_read / rows, deviation])
    header = ["system", "s", "/ bare read", "/ forming AᵀA", "passes", "error / stderr"]
    print_table("HDF5, noise and 20% corruption", header, table)


def budgets() -> None:
    table, sizes = [], ("64MB", "256MB", "1GB", "4GB")
    for rows, columns in (2_000_000, 100), (200_000, 1000):
        with on_disk(rows, columns, 1) as (path, _):
            times = best_times(*(partial(ss.solve, path, memory=size) for size in sizes), repeats=3)
            command = "-m", "streamsolve", "solve", path, "--memory"
            peaks = [peak_memory(*command, size)[0] for size in sizes]
        cells = (f"{t:.2g} s, {peak:,.0f} MB" for t, peak in zip(times, peaks, strict=True))
        table.append([f"{rows:,} x {columns:,}", *cells])
    print_table("Time and peak memory, by budget", ["system", *sizes], table)


if __name__ == "__main__":
    parts = {"shapes": shapes, "budgets": budgets}
    for part in sys.argv[1:] or parts:
        parts[part]()

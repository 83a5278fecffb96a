"""The plain steppers through `solve`: against `A @ x`, a peer, and the disk."""

from functools import partial

import kaczmarz
import numpy as np
from threadpoolctl import threadpool_limits

import streamsolve as ss
from benchmarks.auto import in_memory, on_disk
from benchmarks.measure import bare_read, best_times, print_table
from streamsolve.sources.synthetic import Recipe

METHODS = ("quantile-rk", "quantile-sgd")
PEER_ROWS = 3000


def run_for(rows: int, *source: object, method: str = "quantile-rk") -> None:
    assert ss.solve(*source, method=method, tol=0, max_rows=rows).rows_read == rows


def run_peer(A: np.ndarray, b: np.ndarray, rows: int) -> None:
    kaczmarz.WindowedQuantile.solve(A, b, quantile=0.7, window_size=400, maxiter=rows, tol=None)


def against_a_product() -> None:
    table = []
    for columns in (10, 100, 1000):
        rows, passes = 100_000_000 // 8 // columns, 8
        A, b = in_memory(Recipe(rows, columns, noise=0.01))
        with threadpool_limits(1):
            product, *ours = best_times(
                lambda A=A, x=A[0]: [A @ x for _ in range(8)],
                *(partial(run_for, passes * rows, A, b, method=method) for method in METHODS),
            )
        # The peer's set-up is timed apart and taken off, and it gets few rows to choose from.
        peer = partial(run_peer, A[:5000], b[:5000])
        set_up, total = best_times(partial(peer, 1), partial(peer, PEER_ROWS + 1), repeats=3)
        for method, seconds in zip(METHODS, ours, strict=True):
            speed = passes * rows / seconds
            lead = round(speed * (total - set_up) / PEER_ROWS)
            table.append([columns, method, speed / 1e6, seconds / product, lead])
    header = ["n", "method", "million rows/s", "time / `A @ x`", "speed / WindowedQuantile"]
    print_table("In memory, 100 MB", header, table)


def against_the_disk() -> None:
    recipe, table = Recipe(2_000_000, 100, noise=0.01), []
    A, b = in_memory(Recipe(125_000, 100, noise=0.01))
    for name in ("system.h5", "system.zarr"):
        with on_disk(recipe, name) as path:
            reading, computing, both = best_times(
                partial(bare_read, path, multiply=False),
                partial(run_for, recipe.rows, A, b),
                partial(run_for, recipe.rows, path),
            )
        table.append([name, reading, computing, both, both / max(reading, computing)])
    header = ["file", "reading alone, s", "computing alone, s", "solve, s", "solve / the slower"]
    print_table("One pass of quantile-rk over 2,000,000 x 100", header, table)


if __name__ == "__main__":
    against_a_product()
    against_the_disk()

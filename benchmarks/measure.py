"""Timing, peak memory, and the bare read that disk speeds are compared with."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zarr
from threadpoolctl import threadpool_limits

_SLAB_BYTES = 8_000_000


def best_times(*tasks: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each task's shortest time. They take turns, so that a busy moment hurts all alike."""
    times = np.empty((repeats, len(tasks)))
    for repeat in range(repeats):
        for at, task in enumerate(tasks):
            started = time.perf_counter()
            task()
            times[repeat, at] = time.perf_counter() - started
    return list(times.min(axis=0))


@contextmanager
def arrays_in(path: Path) -> Iterator[Any]:
    if path.suffix == ".zarr":
        yield zarr.open_group(path, mode="r")
    else:
        with h5py.File(path, "r") as file:
            yield file


def bare_read(path: Path, multiply: bool = True) -> None:
    """The file's own library reading whole chunks in order, and a one-thread `A @ x - b`."""
    with arrays_in(path) as file, threadpool_limits(1):
        A, b = file["A"], file["b"]
        chunk_rows = A.chunks[0] if A.chunks else 1
        step = chunk_rows * max(1, _SLAB_BYTES // (A.shape[1] * A.dtype.itemsize * chunk_rows))
        x = np.ones(A.shape[1], A.dtype)
        for start in range(0, A.shape[0], step):
            rows, values = A[start : start + step], b[start : start + step]
            if multiply:
                _ = rows @ x - values.T


def peak_memory(*arguments: object) -> tuple[float, str]:
    """Run Python with the arguments: its peak resident size in MB, and what it printed."""
    # Linux carries a parent's peak over into its child, so a small process stands in between.
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:]);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    program = [sys.executable, "-c", launcher, sys.executable, *map(str, arguments)]
    *printed, peak = subprocess.run(program, capture_output=True, text=True).stdout.splitlines()
    return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6, "\n".join(printed)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, ready for the docs."""
    print(f"\n{title} ({os.cpu_count()} cores)\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)

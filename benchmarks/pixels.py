"""One small network for each of many pixels, beside least absolute values by HiGHS.

python -m benchmarks.pixels
"""

import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from scipy.optimize import linprog

import streamsolve as ss
from benchmarks.measure import peak_memory, print_table

DATES, PEER_PIXELS, MEMORY = 13, 500, "64MB"
SOLVE = "import sys, streamsolve; print(streamsolve.solve(sys.argv[1], memory=sys.argv[2]).seconds)"


def network() -> np.ndarray:
    """Each date against the next three, as in radar interferometry. The first is held at 0."""
    pairs = np.array([(i, i + gap) for gap in (1, 2, 3) for i in range(DATES - gap)])
    return (np.eye(DATES)[pairs[:, 1]] - np.eye(DATES)[pairs[:, 0]])[:, 1:]


def pixels(A: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """x and b. Of the readings, 3% are off by a whole turn and 3% are missing."""
    rng = np.random.default_rng(0)
    x, draws = rng.normal(0, 3, (A.shape[1], count)), rng.random((len(A), count))
    b = A @ x + rng.normal(0, 0.15, draws.shape)
    b += 2 * np.pi * rng.choice([-1, 1], draws.shape) * (draws < 0.03)
    return x, np.where(draws > 0.97, np.nan, b)


def least_absolute(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By the dual programme, which is the quicker."""
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).eqlin.marginals


def against_highs(A: np.ndarray) -> None:
    x, b = pixels(A, 20_000)
    ss.solve(A, b[:, :2000])
    ours, started = ss.solve(A, b), time.perf_counter()
    theirs = np.transpose([least_absolute(A, own) for own in b.T[:PEER_PIXELS]])
    times = ours.seconds / b.shape[1], (time.perf_counter() - started) / PEER_PIXELS
    is_sure = np.array(ours.statuses) == "converged"
    wrong = [np.abs(it - x[:, : it.shape[1]]).max(axis=0) > 1 for it in (ours.x, theirs)]
    table = [
        [
            "**streamsolve**",
            round(1e6 * times[0]),
            f"{np.mean(wrong[0] & is_sure):.1%}",
            f"{np.mean(~is_sure):.1%}",
        ],
        ["HiGHS", round(1e6 * times[1]), f"{wrong[1].mean():.1%}", "–"],
    ]
    header = ["solver", "µs a pixel", "over a radian off, unawares", "called `unreliable`"]
    print_table(f"{len(A)} x {A.shape[1]}", header, table)


def from_disk(A: np.ndarray) -> None:
    table = []
    for count in 1000, 100_000, 1_000_000:
        with tempfile.TemporaryDirectory() as folder:
            with h5py.File(path := Path(folder) / "stack.h5", "w") as file:
                file["A"], file["b"] = A, pixels(A, count)[1]
            peak, seconds = peak_memory("-c", SOLVE, path, MEMORY)
        sizes = (round(8e-6 * count * size) for size in (len(A), 2 * A.shape[1]))
        table.append([f"{count:,}", *sizes, float(seconds), round(peak)])
    header = ["pixels", "`b`, MB", "`x` and `stderr`, MB", "s", "peak MB"]
    print_table(f"From HDF5, in {MEMORY}", header, table)


if __name__ == "__main__":
    against_highs(network())
    from_disk(network())

"""`phase` against the median-RWF paper's algorithm and against solvephase, and on a large file."""

import json
import tempfile
from pathlib import Path

import h5py
import numpy as np
import solvephase
from threadpoolctl import threadpool_limits

import streamsolve as ss
from benchmarks.measure import best_times, peak_memory, print_table
from benchmarks.phase_problems import distance, normal, with_outliers

GOAL = 1e-8
POWER_STEPS = 50
BUDGET_MB = 48


def paper_median_rwf(A: np.ndarray, y: np.ndarray, x: np.ndarray, power_steps: int) -> None:
    """In plain NumPy. It is told the truth, so that it stops the moment it is close enough."""
    length = np.sqrt(np.median(y) / 0.455)
    weights, amplitudes = np.where(np.abs(y) <= 9 * length**2, y, 0), np.sqrt(y.clip(0))
    z = np.random.default_rng(0).standard_normal(A.shape[1])
    for _ in range(power_steps):
        z = (weights * (A @ z)) @ A
        z *= length / np.linalg.norm(z)
    for _ in range(500):
        u = A @ z
        gaps = np.abs(u) - amplitudes
        kept = np.abs(gaps) <= 5 * np.median(np.abs(gaps))
        z = z - 0.8 / len(y) * ((kept * gaps * np.sign(u)) @ A)
        if distance(z, x) <= GOAL:
            return
    raise AssertionError("the paper's algorithm did not converge")


def ours(A: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    result = ss.solve(A, y, method="phase", tol=GOAL, memory="512MB")
    assert result.status == "converged" and distance(result.x, x) <= GOAL


def against_the_paper() -> None:
    A, y, x = with_outliers(np.random.default_rng(0), 500, 25_000, share=0.1)
    with threadpool_limits(1):
        own, *papers = best_times(
            lambda: ours(A, y, x),
            lambda: paper_median_rwf(A, y, x, POWER_STEPS),
            lambda: paper_median_rwf(A, y, x, 10),
        )
    names = [f"median-RWF in NumPy, {steps} power steps" for steps in (POWER_STEPS, 10)]
    table = [["`phase`, with its audit", own, 1.0]]
    table += [[name, seconds, seconds / own] for name, seconds in zip(names, papers, strict=True)]
    title = "To an error of 1e-8: 25,000 x 500, real, 10% outliers, one thread"
    print_table(title, ["solver", "seconds", "time / `phase`"], table)


def against_solvephase() -> None:
    table = []
    for columns, ratio in ((500, 8), (250, 50)):
        A, y, x = with_outliers(np.random.default_rng(0), columns, ratio * columns, 0, True)
        found = {"`phase`": lambda A=A, y=y: ss.solve(A, y, method="phase", tol=GOAL).x}
        for method in ("raf", "lbfgs"):
            found[f"solvephase {method}"] = lambda A=A, y=y, method=method: (
                solvephase.wirtinger(solvephase.MatrixOperator(A), y, method=method, tol=GOAL).x
            )
        with threadpool_limits(1):
            times = best_times(*found.values(), repeats=2)
            errors = [distance(np.ravel(solve()), x) for solve in found.values()]
        size = f"{len(y):,} x {columns}"
        table += [[size, *row] for row in zip(found, times, errors, strict=True)]
    print_table("Clean complex data, one thread", ["size", "solver", "seconds", "error"], table)


def write_complex_file(path: Path, rows: int, x: np.ndarray) -> None:
    rng = np.random.default_rng(1)
    with h5py.File(path, "w") as file:
        A = file.create_dataset("A", (rows, len(x)), complex, chunks=(250, len(x)))
        y = file.create_dataset("y", (rows,), float)
        for start in range(0, rows, 5000):
            A[start : start + 5000] = part = normal(rng, (min(5000, rows - start), len(x)), True)
            outliers = (rng.random(len(part)) < 0.1) * rng.uniform(-5, 5, len(part))
            y[start : start + 5000] = np.abs(part @ x) ** 2 + outliers * np.linalg.norm(x) ** 2


def inside_the_budget() -> None:
    x, table = normal(np.random.default_rng(0), 100, True), []
    with tempfile.TemporaryDirectory() as folder:
        # The small file shows what Python and the libraries take with next to no rows in hand.
        for rows in (1200, 10 * BUDGET_MB * 10**6 // x.nbytes):
            path, out = Path(folder) / f"{rows}.h5", Path(folder) / f"{rows}.npy"
            write_complex_file(path, rows, x)
            ss.solve(path, method="phase", memory=f"{BUDGET_MB}MB")
            flags = "--method", "phase", "--memory", f"{BUDGET_MB}MB", "--json", "--out", out
            peak, printed = peak_memory("-m", "streamsolve", "solve", path, *flags)
            result, error = json.loads(printed), distance(np.load(out), x)
            size = round(path.stat().st_size / 1e6)
            table.append([size, result["status"], error, result["rows_read"] / rows, peak])
    table = [[*row, row[-1] - table[0][-1]] for row in table]
    header = ["file, MB", "status", "error", "passes", "peak, MB", "over the small file, MB"]
    print_table(f"Complex HDF5, n = 100, 10% outliers, memory {BUDGET_MB} MB", header, table)


if __name__ == "__main__":
    against_the_paper()
    against_solvephase()
    inside_the_budget()

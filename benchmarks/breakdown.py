"""Where `auto` stops working, what it then says, and whether its standard errors are right."""

from collections import Counter

import numpy as np

import streamsolve as ss
from benchmarks.measure import print_table

TRIALS = 5
NOISE = 0.01


def trial(kind: str, share: float, rows: int, columns: int, seed: int) -> str:
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((rows, columns)), rng.standard_normal(columns) / np.sqrt(columns)
    b, bad = A @ x + NOISE * rng.standard_normal(rows), rng.permutation(rows) < share * rows
    if kind == "scattered":
        b[bad] += rng.uniform(-5, 5, bad.sum())
    elif kind == "agreeing on another x":
        b[bad] = A[bad] @ rng.permutation(x)
    elif kind == "stuck at zero":
        b[bad] = 0
    elif kind == "garbage in A":
        A[bad] = 100 * rng.standard_normal((bad.sum(), columns))
    elif kind == "-9999 in a column of A":
        A[bad, np.abs(x).argmax()] = -9999
    elif kind == "3 noise levels off":
        b[bad] = A[bad] @ (x + 3 * NOISE * np.eye(columns)[0]) + NOISE * rng.standard_normal(
            bad.sum()
        )
    result = ss.solve(A, b)
    # Three times the error of least squares on the clean rows.
    right = np.linalg.norm(result.x - x) < 3 * NOISE * np.sqrt(
        columns / max((~bad).sum() - columns, 1)
    )
    if result.status != "converged":
        return str(result.status)
    if not right and result.warnings and (np.abs(result.x - x) < 4 * result.stderr).all():
        return "loose, and says so"
    return "right" if right else "wrong with a warning" if result.warnings else "**wrong**"


def breakdown() -> None:
    table = []
    for kind, rows, columns, shares in (
        ("scattered", 30_000, 20, (0.7, 0.85, 0.9, 0.95, 0.99)),
        ("scattered", 500, 50, (0.3, 0.5, 0.7)),
        ("scattered", 150, 50, (0.1, 0.2, 0.4)),
        ("agreeing on another x", 30_000, 20, (0.45, 0.5, 0.6)),
        ("stuck at zero", 30_000, 20, (0.45, 0.6)),
        ("garbage in A", 30_000, 20, (0.3, 0.45, 0.6)),
        ("-9999 in a column of A", 30_000, 20, (0.2, 0.35, 0.45, 0.6)),
        ("3 noise levels off", 30_000, 20, (0.2,)),
    ):
        for share in shares:
            counts = Counter(trial(kind, share, rows, columns, seed) for seed in range(TRIALS))
            outcomes = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
            table.append([kind, f"{rows:,} x {columns}", f"{share:.0%}", outcomes])
    print_table(f"{TRIALS} trials each", ["corrupt rows", "size", "share", "outcomes"], table)


def coverage() -> None:
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        rows, columns = int(10 ** rng.uniform(2.7, 5)), int(rng.integers(2, 21))
        A, x = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
        b = A @ x + NOISE * rng.standard_normal(rows)
        b += (rng.random(rows) < rng.uniform(0, 0.4)) * rng.uniform(-5, 5, rows)
        result = ss.solve(A, b, memory="16MB")
        covered += list(np.abs(result.x - x) <= 1.96 * result.stderr)
    row = [len(covered), f"{np.mean(covered):.1%}"]
    print_table("200 systems, 500 to 100,000 rows", ["95% intervals", "hold the truth"], [row])


if __name__ == "__main__":
    breakdown()
    coverage()

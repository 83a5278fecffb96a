"""Adjusting a levelling network from a CSV file.

    python examples/levelling.py

It writes `levels.csv`: the rises measured between 120 marks on a grid of roads, each leg out and
back, with an error of 1 mm a root kilometre. One reading in thirty is misread by a decimetre or a
metre. Two marks have known heights. The same adjustment on the command line:

    streamsolve solve levels.csv --rhs rise --weights weight --differences from,to \\
        --fix BM1=102.3 --fix BM120=131.85 --out heights.csv --outliers misread.csv
"""

import csv
from pathlib import Path

import numpy as np

import streamsolve as ss

ROWS, COLUMNS = 10, 12
KNOWN = {"BM1": 102.3, "BM120": 131.85}


def survey(path: Path) -> tuple[dict[str, float], list[int]]:
    """Write the field book, and return the true heights and the rows that were misread."""
    rng = np.random.default_rng(0)
    marks = np.array([f"BM{k + 1}" for k in range(ROWS * COLUMNS)]).reshape(ROWS, COLUMNS)
    heights = dict(zip(marks.flat, 115 + rng.normal(0, 8, marks.size), strict=True)) | KNOWN
    legs = [(line[k], line[k + 1]) for line in [*marks, *marks.T] for k in range(len(line) - 1)]
    misread = []
    with path.open("w", newline="") as file:
        book = csv.writer(file)
        book.writerow(["from", "to", "rise", "weight"])
        for row, (start, end) in enumerate(legs + [leg[::-1] for leg in legs]):
            kilometres = 0.5 + row % len(legs) % 7 / 2
            rise = heights[end] - heights[start] + rng.normal(0, 0.001 * np.sqrt(kilometres))
            if rng.random() < 1 / 30:
                rise += rng.choice([-1, -0.1, 0.1, 1])
                misread.append(row)
            book.writerow([start, end, f"{rise:.4f}", f"{1 / kilometres:.3f}"])
    return heights, misread


def main() -> None:
    heights, misread = survey(path := Path("levels.csv"))
    with ss.open(
        path, rhs="rise", weights="weight", differences=("from", "to"), fixed=KNOWN
    ) as source:
        result = ss.solve(source)
        found = result.outliers()
    print(result)
    errors = result.x - [heights[name] for name in result.names]
    print(f"\nlargest error: {1000 * np.abs(errors).max():.1f} mm")
    print(f"misread rows found: {len(np.intersect1d(found, misread))} of {len(misread)}")
    print(f"good rows rejected: {len(np.setdiff1d(found, misread))}")


if __name__ == "__main__":
    main()

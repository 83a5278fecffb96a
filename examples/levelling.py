"""Adjusting a levelling network from a CSV file.

    python examples/levelling.py [PICTURE.png]

It writes `levels.csv`: the rises measured between 120 marks on a grid of roads, each leg out and
back, with an error of 1 mm a root kilometre. One reading in thirty is misread by a decimetre or a
metre. Two marks have known heights. The same adjustment on the command line:

    streamsolve solve levels.csv --rhs rise --weights weight --differences from,to \\
        --fix BM1=102.3 --fix BM120=131.85 --out heights.csv --outliers misread.csv
"""

import csv
import sys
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


def draw(path: Path, result: ss.Result, heights: dict[str, float], picture: str) -> None:
    """Each mark's error, beside that of least squares. It needs the `plot` extra."""
    from matplotlib.figure import Figure

    with path.open() as file:
        book = list(csv.DictReader(file))
    ends = np.array([[int(row[end][2:]) - 1 for end in ("from", "to")] for row in book])
    rises, roots = (np.array([float(row[name]) for row in book]) for name in ("rise", "weight"))
    truth, roots = np.array(list(heights.values())), np.sqrt(roots)
    A = np.diff(np.eye(len(truth))[ends], axis=1)[:, 0]
    plain = np.linalg.lstsq(roots[:, None] * A[:, 1:-1], roots * (rises - A @ truth))[0]
    ours = [result.x[result.names.index(name)] for name in heights] - truth

    figure = Figure((10, 3.9), layout="constrained")
    down, across = np.divmod(np.arange(len(truth)), COLUMNS)
    panels = {"Least squares": np.r_[0, plain, 0], "streamsolve": ours}
    for axes, (title, errors) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.plot(across[ends].T, down[ends].T, color="0.85", zorder=0)
        sizes = 1000 * np.abs(errors)
        marks = axes.scatter(across, down, 90, sizes.clip(0.1), norm="log", vmin=0.1, vmax=300)
        axes.set(title=f"{title}: heights up to {sizes.max():.0f} mm off", aspect=1)
        axes.set_axis_off()
    rejected = ends[result.outliers()]
    lines = axes.plot(across[rejected].T, down[rejected].T, color="crimson", lw=4, zorder=0)
    axes.legend(lines[:1], ["a reading was rejected"], loc=(0.25, -0.08), frameon=False)
    figure.colorbar(marks, ax=figure.axes, label="error of a mark's height, mm")
    figure.savefig(picture, dpi=90)


def main(picture: str | None = None) -> None:
    heights, misread = survey(path := Path("levels.csv"))
    with ss.open(
        path, rhs="rise", weights="weight", differences=("from", "to"), fixed=KNOWN
    ) as source:
        result = ss.solve(source)
        found = result.outliers()
        if picture:
            draw(path, result, heights, picture)
    print(result)
    errors = result.x - [heights[name] for name in result.names]
    print(f"\nlargest error: {1000 * np.abs(errors).max():.1f} mm")
    print(f"misread rows found: {len(np.intersect1d(found, misread))} of {len(misread)}")
    print(f"good rows rejected: {len(np.setdiff1d(found, misread))}")


if __name__ == "__main__":
    main(*sys.argv[1:2])

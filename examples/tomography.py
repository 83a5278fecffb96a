"""Recover a picture from sparse rays on disk, 5% of them corrupt, and draw it beside least squares.

python examples/tomography.py [--side 128] [--out tomography.png]
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import lsqr

import streamsolve as ss

# Brightness, centre and half-axes of some ellipses.
ELLIPSES = [
    (1.0, 0.0, 0.0, 0.72, 0.92),
    (-0.7, 0.0, 0.0, 0.65, 0.85),
    (0.4, -0.25, -0.1, 0.16, 0.38),
    (-0.2, 0.25, -0.1, 0.12, 0.3),
    (0.5, 0.0, 0.5, 0.25, 0.12),
    (0.6, 0.1, -0.62, 0.05, 0.05),
]


def picture(side):
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    return sum(v * (((x - cx) / a) ** 2 + ((y - cy) / b) ** 2 < 1) for v, cx, cy, a, b in ELLIPSES)


def random_rays(side, count, rng):
    """A row for each ray, holding the length of its path through each pixel."""
    angle = rng.uniform(0, np.pi, (count, 1))
    point = rng.uniform(0, side, (2, count, 1))
    heading = np.array([np.cos(angle), np.sin(angle)])
    crossings = np.sort(np.hstack(list((np.arange(side + 1) - point) / heading)), axis=1)
    middles = np.floor(point + heading * (crossings[:, 1:] + crossings[:, :-1]) / 2).astype(int)
    inside = ((middles >= 0) & (middles < side)).all(axis=0)
    places = np.nonzero(inside)[0], (middles[1] * side + middles[0])[inside]
    return sparse.csr_array((np.diff(crossings)[inside], places), shape=(count, side**2))


def scan(side, seed=0):
    """Four rays a pixel, their readings, and the picture."""
    rng, truth = np.random.default_rng(seed), picture(side).ravel()
    A = sparse.vstack([random_rays(side, side**2 // 4, rng) for _ in range(16)], format="csr")
    b = A @ truth
    bad = rng.random(len(b)) < 0.05
    b[bad] += rng.uniform(-5, 5, bad.sum()) * b.std()
    return A, b, truth


def save(path, A, b):
    with h5py.File(path, "w") as file:
        group = file.create_group("A")
        group.attrs["shape"] = A.shape
        group.update({"data": A.data, "indices": A.indices.astype("i4"), "indptr": A.indptr})
        file["b"] = b


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--out", default="tomography.png")
    arguments = parser.parse_args()

    A, b, truth = scan(arguments.side)
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder) / "scan.h5", A, b)
        result = ss.solve(path, memory="256MB", progress=True)
    print(f"{result.status} after {result.rows_read // len(b)} passes, {result.seconds:.0f} s")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    panels = {"truth": truth, "least squares": lsqr(A, b, iter_lim=200)[0], "streamsolve": result.x}
    for axes, (name, x) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
        title = name if x is truth else f"{name}: error {error:.0e}"
        print(title)
        axes.imshow(x.reshape(arguments.side, -1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.out, dpi=90)


if __name__ == "__main__":
    main()

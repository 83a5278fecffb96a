"""Recover a picture from a noisy scan on disk, with 5% of its rays corrupt, beside least squares.

python examples/tomography.py [SCAN.h5] [--side 128] [--out tomography.png]

SCAN.h5 is a real parallel-beam scan in the Data Exchange layout, such as TomoPy's tooth.h5.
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


def view(side, angle, offsets):
    """A row for each of some parallel rays, holding the length of its path through each pixel."""
    # A ray exactly along the grid would cross half of its lines nowhere.
    heading = np.array([np.cos(angle + 1e-9), np.sin(angle + 1e-9)])[:, None, None]
    point = side / 2 + np.array([-heading[1], heading[0]]) * offsets[:, None]
    crossings = np.sort(np.hstack(list((np.arange(side + 1) - point) / heading)), axis=1)
    middles = np.floor(point + heading * (crossings[:, 1:] + crossings[:, :-1]) / 2).astype(int)
    inside = ((middles >= 0) & (middles < side)).all(axis=0)
    places = np.nonzero(inside)[0], (middles[1] * side + middles[0])[inside]
    return sparse.csr_array((np.diff(crossings)[inside], places), shape=(len(offsets), side**2))


def projector(side, angles, offsets):
    return sparse.vstack([view(side, angle, offsets) for angle in angles], format="csr")


def simulated_scan(side, rng):
    """A, the readings with 1% noise, and the picture."""
    angles = np.linspace(0, np.pi, 180, endpoint=False)
    A, truth = projector(side, angles, np.arange(side) - (side - 1) / 2), picture(side).ravel()
    return A, A @ truth + 0.01 * (A @ truth).max() * rng.standard_normal(A.shape[0]), truth


def real_scan(path, side):
    """Its first layer. Least squares on the untouched readings stands for the picture."""
    with h5py.File(path) as file:
        angles = np.radians(file["exchange/theta"][:])
        seen, dark, white = (file[f"exchange/data{k}"][:, 0] for k in ("", "_dark", "_white"))
    absorbed = -np.log((seen - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0)))
    joined = absorbed.shape[1] // side
    b = absorbed[:, : joined * side].reshape(len(angles), side, joined).mean(axis=2, dtype=float)
    # The shadow's centre of mass circles the axis of rotation.
    circle = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    axis = ss.solve(circle, b @ np.arange(side) / b.sum(axis=1)).x[0]
    A = projector(side, angles, np.arange(side) - axis)
    return A, b.ravel(), lsqr(A, b.ravel(), iter_lim=20)[0]


def save(path, A, b):
    with h5py.File(path, "w") as file:
        group = file.create_group("A")
        group.attrs["shape"] = A.shape
        group.update({"data": A.data, "indices": A.indices.astype("i4"), "indptr": A.indptr})
        file["b"] = b


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--out", default="tomography.png")
    arguments = parser.parse_args()

    rng, side, path = np.random.default_rng(0), arguments.side, arguments.scan
    A, b, truth = real_scan(path, side) if path else simulated_scan(side, rng)
    bad = rng.random(len(b)) < 0.05
    b[bad] = rng.uniform(1.2, 3, bad.sum()) * b.max()
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder) / "scan.h5", A, b)
        result = ss.solve(path, memory="64MB", progress=True)
    print(f"{result.status} after {result.rows_read // len(b)} passes, {result.seconds:.0f} s")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    stopped = (lsqr(A, b, iter_lim=steps)[0] for steps in range(1, 12))
    panels = {
        "no corrupt rays" if arguments.scan else "truth": truth,
        "best-stopped LSQR": min(stopped, key=lambda x: np.linalg.norm(x - truth)),
        "streamsolve": result.x,
    }
    for axes, (name, x) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
        title = name if x is truth else f"{name}: error {error:.0%}"
        print(title)
        axes.imshow(x.reshape(side, -1), cmap="gray", vmin=0, vmax=truth.max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.out, dpi=90)


if __name__ == "__main__":
    main()

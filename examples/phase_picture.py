"""Recover a picture from intensities stored in Zarr, a fifth of them corrupt, and draw it.

python examples/phase_picture.py [picture.png]      (needs the `plot` extra)
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from matplotlib.figure import Figure

import streamsolve as ss

SIDE, ROWS, CHUNK = 28, 16_000, 250


def picture() -> np.ndarray:
    """A face, with a phase that twists across it."""
    down, across = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    radius = np.hypot(down, across)
    eyes = np.hypot(down + 0.3, abs(across) - 0.35) < 0.15
    mouth = (abs(radius - 0.55) < 0.08) & (down > 0.2)
    return np.where((radius < 0.92) & ~eyes & ~mouth, 1, 0.25) * np.exp(2.5j * down * across)


def record(path: Path, x: np.ndarray) -> np.ndarray:
    """Light through random phase masks onto a detector that glitches. Returns the bad rows."""
    rng, store = np.random.default_rng(0), zarr.open_group(path, mode="w")
    shape, chunks = (ROWS, x.size), (CHUNK, x.size)
    A = store.create_array("A", shape=shape, chunks=chunks, dtype="complex64", compressors=None)
    y = np.empty(ROWS)
    for start in range(0, ROWS, CHUNK):
        A[start : start + CHUNK] = masks = np.exp(2j * np.pi * rng.random(chunks))
        y[start : start + CHUNK] = rng.poisson(abs(masks @ x) ** 2)
    bad = np.flatnonzero(rng.random(ROWS) < 0.2)
    y[bad] = rng.uniform(0, 10 * y.mean(), len(bad))
    store.create_array("y", data=y)
    return bad


def main(out: str = "picture.png") -> None:
    truth = picture()
    with tempfile.TemporaryDirectory() as folder:
        bad = record(path := Path(folder) / "intensities.zarr", truth.ravel())
        result = ss.solve(path, method="phase", memory="64MB")
        flagged = result.outliers()

    # Intensities cannot tell the global phase, so it is matched to the truth for drawing.
    found = result.x.reshape(truth.shape)
    found = found * np.exp(1j * np.angle(np.vdot(found, truth)))
    print(f"{result.status}: {result.message}")
    print(f"true error: {np.linalg.norm(found - truth) / np.linalg.norm(truth):.3f}")
    print(f"flagged {len(flagged):,} rows, {np.isin(flagged, bad).sum():,} of them truly corrupt")

    figure = Figure((9, 2.6), layout="constrained")
    panels = iter(figure.subplots(1, 4))
    for part, values, colours, limits in (
        ("amplitude", np.abs, "gray", (0, 1.1)),
        ("phase", np.angle, "twilight", (-np.pi, np.pi)),
    ):
        for name, image in (("true", truth), ("recovered", found)):
            axes = next(panels)
            axes.imshow(values(image), colours, clim=limits)
            axes.set(title=f"{name} {part}", xticks=[], yticks=[])
    figure.savefig(out, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])

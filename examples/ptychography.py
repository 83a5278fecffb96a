"""Recover a picture from a noisy scan with hot pixels, read from HDF5, and draw it.

python examples/ptychography.py [scan.png]      (needs the `plot` extra)

The specimen is made of Matplotlib's sample data: the US Navy's portrait of Grace Hopper absorbs
the light, and the elevations of the Jacksboro fault delay it.
"""

import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from matplotlib import cbook, image
from matplotlib.figure import Figure
from scipy.ndimage import zoom

import streamsolve as ss

SIDE, WIDTH, STEP = 152, 32, 6
PHOTONS, HOT_SHARE = 300, 0.01


def specimen() -> np.ndarray:
    portrait = image.imread(cbook.get_sample_data("grace_hopper.jpg")).mean(axis=2)[:512]
    terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    shade, height = (zoom(a / a.max(), SIDE / np.array(a.shape)) for a in (portrait, terrain))
    return (0.3 + 0.7 * shade) * np.exp(3j * height)


def record(path: Path, x: np.ndarray) -> np.ndarray:
    """Move a defocused beam across x, and count photons. Returns the detector's hot pixels."""
    rng = np.random.default_rng(0)
    radius = np.hypot(*(np.indices((WIDTH, WIDTH)) - (WIDTH - 1) / 2)) / (WIDTH / 2)
    probe = np.exp((-1.5 + 12j) * radius**2)
    probe *= np.sqrt(PHOTONS) / np.linalg.norm(probe)
    last = SIDE - WIDTH
    grid = np.mgrid[0 : last + 1 : STEP, 0 : last + 1 : STEP].reshape(2, -1).T
    # A regular grid would leave its own pattern undetermined.
    positions = grid + (grid % last > 0) * rng.integers(-1, 2, grid.shape)
    hot = rng.random(probe.shape) < HOT_SHARE
    with h5py.File(path, "w") as file:
        file["probe"], file["positions"] = probe, positions
        frames = file.create_dataset("intensities", (len(positions), WIDTH, WIDTH), "uint16")
        for k, (i, j) in enumerate(positions):
            light = abs(np.fft.fft2(probe * x[i : i + WIDTH, j : j + WIDTH])) ** 2
            frames[k] = np.where(hot, 65535, rng.poisson(light))
    return hot


def main(out: str = "scan.png") -> None:
    truth = specimen()
    with tempfile.TemporaryDirectory() as folder:
        hot = record(path := Path(folder) / "scan.h5", truth)
        result = ss.solve(path)
        # A row is one pixel of one frame.
        flags = np.bincount(result.outliers() % hot.size, minlength=hot.size).reshape(hot.shape)
        with h5py.File(path) as file:
            frame, count = file["intensities"][0], len(file["intensities"])

    # Intensities cannot tell the global phase, so it is matched to the truth. The rim is dim.
    inner = np.s_[WIDTH // 2 : -WIDTH // 2, WIDTH // 2 : -WIDTH // 2]
    found = result.x * np.exp(1j * np.angle(np.vdot(result.x[inner], truth[inner])))
    error = np.linalg.norm((found - truth)[inner]) / np.linalg.norm(truth[inner])
    always = flags > count / 2
    print(f"{result.status}: {result.message}")
    print(f"true error inside the rim: {error:.3f}")
    print(f"{always.sum()} hot pixels: {'' if (always == hot).all() else 'not '}the right ones")

    figure = Figure((11, 2.5), layout="constrained")
    panels = (
        ("one frame, logarithm", np.log1p(np.fft.fftshift(frame)), "magma", None),
        ("true amplitude", abs(truth), "gray", (0.3, 1)),
        ("recovered amplitude", abs(found), "gray", (0.3, 1)),
        ("true phase", np.angle(truth), "cividis", (0.6, 3)),
        ("recovered phase", np.angle(found) % (2 * np.pi), "cividis", (0.6, 3)),
    )
    for axes, (title, values, colours, limits) in zip(figure.subplots(1, 5), panels, strict=True):
        axes.imshow(values, colours, clim=limits)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(out, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])

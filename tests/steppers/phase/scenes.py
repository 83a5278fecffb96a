"""What optical benches record, with known answers."""

from dataclasses import dataclass

import h5py
import numpy as np
import zarr
from scipy.ndimage import gaussian_filter

import streamsolve as ss
from tests.helpers import normal
from tests.steppers.phase.systems import Signal, distance

PATTERNS = {
    "phases": lambda rng, shape: np.exp(2j * np.pi * rng.random(shape)),
    "signs": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "mirrors": lambda rng, shape: rng.choice([0.0, 1.0], shape),
}


def recorded(rng, light, photons=None, background=0.0, bad=0.0):
    """The readings, which of them are zingers, and what `light` was multiplied by."""
    gain = 1 if photons is None else photons / light.mean()
    y = gain * light + background
    y = y if photons is None else rng.poisson(y).astype(float)
    mask = rng.random(y.shape) < bad
    return np.where(mask, y + rng.uniform(10, 30, y.shape) * y.mean(), y), mask, gain


def pixel(patterns="phases", rows=800, columns=12, seed=0, **camera):
    """One pixel behind a scatterer, lit through a modulator."""
    rng = np.random.default_rng(seed)
    A, x = PATTERNS[patterns](rng, (rows, columns)), normal(rng, columns, True)
    y, bad, gain = recorded(rng, abs(A @ x) ** 2, **camera)
    return Signal(A, y, x * np.sqrt(gain), bad)


def specimen(rng, shape):
    absorption, delay = (gaussian_filter(normal(rng, shape), 2.5) for _ in range(2))
    return np.exp(-0.2 * abs(absorption) / absorption.std() + 0.5j * delay / delay.std())


def beam(width, defocus=8.0):
    radius = np.hypot(*(np.indices((width, width)) - (width - 1) / 2)) / (width / 2)
    return np.exp((-1.5 + 1j * defocus) * radius**2)


@dataclass
class Frames:
    arrays: dict
    x: np.ndarray
    bad: np.ndarray
    rim: int = 0
    """Few frames light a scan's rim, so it is not scored."""

    def source(self, **changes):
        kind = ss.CodedDiffraction if "masks" in self.arrays else ss.Ptychography
        return kind(**self.arrays | changes)

    def error(self, x):
        inner = tuple(slice(self.rim, side - self.rim) for side in self.x.shape)
        return distance(x[inner], self.x[inner])

    def save(self, path):
        if path.suffix == ".zarr":
            root = zarr.open_group(path, mode="w")
            for name, values in self.arrays.items():
                chunks = (8, *values.shape[1:]) if values.ndim == 3 else values.shape
                root.create_array(name, data=values, chunks=chunks)
        else:
            with h5py.File(path, "w") as file:
                file.update(self.arrays)
        return path


def coded(shape=(24, 24), masks=8, seed=0, x=None, **camera):
    rng = np.random.default_rng(seed)
    x = specimen(rng, shape) if x is None else x
    masks = rng.choice([1, -1, 1j, -1j], (masks, *x.shape))
    light = abs(np.fft.fftn(masks * x, axes=range(1, masks.ndim))) ** 2
    y, bad, gain = recorded(rng, light, **camera)
    return Frames({"masks": masks, "intensities": y}, x * np.sqrt(gain), bad)


def scan(side=36, width=16, step=4, seed=0, x=None, probe=None, **camera):
    rng = np.random.default_rng(seed)
    x = specimen(rng, (side, side)) if x is None else x
    probe = beam(width) if probe is None else probe
    (h, w), last = probe.shape, np.subtract(x.shape, probe.shape)
    lines = (np.linspace(0, end, -(-end // step) + 1).round().astype(int) for end in last)
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
    positions = grid + ((grid > 0) & (grid < last)) * rng.integers(-1, 2, grid.shape)
    light = abs(np.fft.fft2([probe * x[i : i + h, j : j + w] for i, j in positions])) ** 2
    y, bad, gain = recorded(rng, light, **camera)
    arrays = {"probe": probe, "positions": positions, "intensities": y}
    return Frames(arrays, x * np.sqrt(gain), bad, h // 2)

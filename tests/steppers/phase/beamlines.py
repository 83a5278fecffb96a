"""Simulated scans as a beamline gives them: an unknown probe, and positions that are a bit off."""

from dataclasses import dataclass

import h5py
import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

import streamsolve as ss

WAVELENGTH, DISTANCE, PITCH, FOCUS = 1e-10, 1.2, 55e-6, 4e-3


def ramp(shape, by):
    down, across = (
        np.exp(-2j * np.pi * fft.fftfreq(n) * f) for n, f in zip(shape, by, strict=True)
    )
    return np.outer(down, across)


def frames_of(x, probe, positions, transfer=None):
    """The documented model, in plain NumPy."""
    (h, w), frames = probe.shape[1:], []
    for position in positions:
        i, j = np.round(position).astype(int)
        moved = ramp((h, w), position - (i, j))
        waves = fft.fft2(fft.ifft2(fft.fft2(probe) * moved) * x[i : i + h, j : j + w])
        if transfer is not None:
            waves = fft.ifft2(waves * transfer * moved.conj())
        frames.append((abs(waves) ** 2).sum(axis=0))
    return np.array(frames)


def focused(frame, defocus=0.2):
    """A lens's beam, whose radius is `defocus` windows, with some aberration."""
    down, across = np.meshgrid(*map(fft.fftfreq, frame), indexing="ij")
    radii = np.hypot(down, across) / 0.22
    phase = np.pi * defocus * 0.22 * (frame[0] * down**2 + frame[1] * across**2) / 0.22**2
    pupil = np.exp(-(radii**6) + 1j * (phase + 60 * down**3))
    return fft.fftshift(fft.ifft2(pupil))


def near_transfer(frame):
    zoom = 1 + DISTANCE / FOCUS
    down, across = np.meshgrid(*(fft.fftfreq(n, PITCH / zoom) for n in frame), indexing="ij")
    return np.exp(-1j * np.pi * WAVELENGTH * DISTANCE / zoom * (down**2 + across**2))


@dataclass
class Beamline:
    x: np.ndarray
    probe: np.ndarray
    true_positions: np.ndarray
    positions: np.ndarray
    frames: np.ndarray
    transfer: np.ndarray | None

    def source(self, probe=None, **changes):
        arrays = {"positions": self.positions, "intensities": self.frames, "shape": self.x.shape}
        return ss.Ptychography(probe, **arrays | changes, refine=True, transfer=self.transfer)

    def error(self, x, offset=(0, 0)):
        """Inside the scan, over the specimen's contrast, without shift, ramp and scale."""
        half = np.array(self.probe.shape[1:]) // 2
        first, last = (f(self.true_positions, axis=0).astype(int) + half for f in (np.min, np.max))
        inner = np.s_[first[0] : last[0], first[1] : last[1]]
        truth, x = self.x[inner], np.nan_to_num(x)
        x = np.roll(x, np.negative(np.round(offset)).astype(int), (0, 1))
        places, found = np.indices(truth.shape), np.zeros(4)
        spectrum = fft.fft2(x)

        def misses(by):
            moved = fft.ifft2(spectrum * ramp(x.shape, by[:2]))[inner]
            moved = moved * np.exp(1j * np.tensordot(by[2:], places, 1) / len(truth))
            return (
                (moved * np.vdot(moved, truth) / np.vdot(moved, moved) - truth).ravel().view(float)
            )

        for _ in range(8):
            slopes = [(misses(found + 1e-3 * unit) - misses(found)) * 1e3 for unit in np.eye(4)]
            found -= np.linalg.lstsq(np.transpose(slopes), misses(found))[0]
        return np.linalg.norm(misses(found)) / np.linalg.norm(truth - truth.mean())

    def position_error(self, positions):
        return float(np.std(positions - self.true_positions, axis=0).max())

    def save_cxi(self, path):
        frame = np.array(self.frames.shape[1:])
        is_near = self.transfer is not None
        pixel = PITCH / (1 + DISTANCE / FOCUS) if is_near else WAVELENGTH * DISTANCE / frame / PITCH
        down, across = (self.positions * pixel).T
        with h5py.File(path, "w") as file:
            file["cxi_version"] = 160
            file["entry_1/instrument_1/source_1/wavelength"] = WAVELENGTH
            moves = np.column_stack([across + 0.003, down - 0.001, 0 * down])
            file["entry_1/sample_1/geometry_1/translation"] = moves
            detector = file.create_group("entry_1/instrument_1/detector_1")
            detector["data"] = self.frames if is_near else fft.fftshift(self.frames, (1, 2))
            detector.update(distance=DISTANCE, x_pixel_size=PITCH, y_pixel_size=PITCH)
        return path


def beamline(
    frame=(32, 32), steps=8, step=4.0, photons=300, jitter=0.0, modes=1, near=False, seed=0, **given
):
    """`photons` is the mean count of a pixel. An `x` or a `probe` may be given."""
    rng = np.random.default_rng(seed)
    grid = np.indices((steps, steps)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (steps**2, 2))
    positions = 8 + step * (grid + 0.3)
    shape = np.add(frame, 16 + round(step * steps))
    absorption, delay = (gaussian_filter(rng.normal(size=shape), 1.5) for _ in range(2))
    x = np.exp(-0.15 * abs(absorption) / absorption.std() + 0.5j * delay / delay.std())
    x = given["x"](x) if "x" in given else x
    down, across = (np.indices(frame) - np.reshape(frame, (2, 1, 1)) // 2) / min(frame)
    if near:
        speckle = gaussian_filter(rng.normal(size=frame), 1.5)
        probe = np.exp(-((down**2 + across**2) ** 2) * 80 + 0.4j * speckle / speckle.std())
    else:
        probe = focused(frame)
    probe = given.get("probe", probe)
    probe = np.array([probe, 3 * probe * down, 2.5 * probe * across][:modes])
    transfer = near_transfer(frame) if near else None
    frames = frames_of(x, probe, positions, transfer)
    gain = (photons or 1) / frames.mean()
    frames = rng.poisson(gain * frames).astype(float) if photons else gain * frames
    given_positions = positions + jitter * rng.normal(size=positions.shape)
    return Beamline(x, probe * np.sqrt(gain), positions, given_positions, frames, transfer)

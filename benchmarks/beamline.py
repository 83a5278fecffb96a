"""Measured ptychography beside plain ePIE and cdtools, and a refined scan beyond the budget.

STREAMSOLVE_TEST_DATA=FOLDER python -m benchmarks.beamline [far near memory]

FOLDER/ptychography holds the two scans that docs/pictures.md credits. Nobody knows their true
pictures, so a tenth of the frames is kept from each program, which must then predict them.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage

import streamsolve as ss
from benchmarks.measure import peak_memory, print_table

Predictor = Callable[[np.ndarray], np.ndarray]
"""From a position to the amplitudes of its frame."""
PASSES = 30
MARGIN = 8
FOCUS = 3.65e-3
BUDGET_MB = 8


@dataclass(frozen=True)
class Scan:
    frames: np.ndarray
    positions: np.ndarray
    probe: np.ndarray
    transfer: np.ndarray | None = None
    geometry: tuple[float, float, float] = (1e-10, 1.0, 75e-6)
    """The wavelength, the distance and the detector's pitch. In the far field any will do."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.ceil(self.positions.max(axis=0)).astype(int) + self.probe.shape + MARGIN)

    def to_detector(self, waves: np.ndarray, unshift: np.ndarray | int = 1) -> np.ndarray:
        spectra = fft.fft2(waves)
        return spectra if self.transfer is None else fft.ifft2(spectra * self.transfer * unshift)

    def from_detector(self, fields: np.ndarray) -> np.ndarray:
        return fft.ifft2(fields if self.transfer is None else fft.fft2(fields) / self.transfer)

    def predictor(self, x: np.ndarray, modes: np.ndarray) -> Predictor:
        (h, w), spectra = self.probe.shape, fft.fft2(modes)

        def amplitudes(position: np.ndarray) -> np.ndarray:
            i, j = np.round(position).astype(int)
            shift = ndimage.fourier_shift(np.ones((h, w), complex), position - (i, j))
            waves = fft.ifft2(spectra * shift) * x[i : i + h, j : j + w]
            return np.linalg.norm(self.to_detector(waves, shift.conj()), axis=0)

        return amplitudes


def far_scan(folder: Path) -> Scan:
    with np.load(folder / "siemens.npz") as file:
        positions = file["positions"] - np.floor(file["positions"].min(axis=0)) + MARGIN
        return Scan(file["intensities"].astype(np.float32), positions, file["probe"])


def near_scan(folder: Path) -> Scan:
    with ss.open(path := folder / "p25_near_field.cxi", focus=FOCUS) as source:
        scan = source._scan
    with h5py.File(path) as file:
        frames = np.where(scan.mask, np.nan, file["entry_1/data_1/data"]).astype(np.float32)
        names = "source_1/wavelength", "detector_1/distance", "detector_1/x_pixel_size"
        geometry = tuple(float(file["entry_1/instrument_1"][name][()]) for name in names)
    usual = ndimage.median_filter(np.sqrt(np.median(np.nan_to_num(frames), axis=0)), 3)
    transfer = scan.transfer.astype(np.complex64)
    return Scan(frames, scan.positions, fft.ifft2(fft.fft2(usual) / transfer), transfer, geometry)


def spoilt(frames: np.ndarray) -> np.ndarray:
    """5% of the frames dark, dim or doubled; 20 stray readings in each; 0.5% hot or dead pixels."""
    rng, frames, top = np.random.default_rng(0), frames.copy(), np.nanmax(frames)
    bad = rng.choice(len(frames), len(frames) // 20, replace=False)
    frames[bad] *= rng.choice([0, 0.3, 2.5], (len(bad), 1, 1))
    rays = rng.random(frames.shape) < 20 / frames[0].size
    frames[rays] += top * rng.uniform(0.1, 3, rays.sum())
    kind = rng.random(frames.shape[1:])
    frames[:, kind < 0.003] += rng.poisson(3 * top, (len(frames), np.sum(kind < 0.003)))
    frames[:, kind > 0.998] = 0
    return frames


def ours(scan: Scan) -> Predictor:
    arrays = scan.probe, scan.positions, scan.frames, scan.shape
    result = ss.solve(ss.Ptychography(*arrays, refine=True, transfer=scan.transfer))
    assert result.status == "converged", result.message
    return scan.predictor(np.nan_to_num(result.x), result.probe)


def epie(scan: Scan) -> Predictor:
    """One mode and whole pixels, in single precision. The last third has small steps."""
    x, rng, (h, w) = np.ones(scan.shape, np.complex64), np.random.default_rng(0), scan.probe.shape
    usual = np.median(np.nansum(scan.frames, axis=(1, 2)))
    probe = scan.probe * np.sqrt(usual) / np.linalg.norm(scan.to_detector(scan.probe))
    probe, amplitudes = probe.astype(np.complex64), np.sqrt(scan.frames)
    for number in range(PASSES):
        step = 1.0 if 3 * number < 2 * PASSES else 0.2
        for k in rng.permutation(len(amplitudes)):
            i, j = np.round(scan.positions[k]).astype(int)
            window = x[i : i + h, j : j + w]
            field = scan.to_detector(probe * window)
            gain = np.nan_to_num(amplitudes[k] / (abs(field) + 1e-9) - 1)
            change, before = step * scan.from_detector(field * gain), window.copy()
            window += probe.conj() * change / abs(probe).max() ** 2
            probe += before.conj() * change / abs(before).max() ** 2
    return scan.predictor(x, probe[None])


def with_cdtools(scan: Scan) -> Predictor:
    """It refines positions, gains and a background. Its near-field example has one mode."""
    import cdtools
    import torch

    (wavelength, distance, pitch), is_near = scan.geometry, scan.transfer is not None
    far_pixel = wavelength * distance / (pitch * len(scan.probe))
    pixel = pitch / (1 + distance / FOCUS) if is_near else far_pixel
    centred = (lambda frames: frames) if is_near else (lambda f: fft.fftshift(f, (-2, -1)))

    def moves(positions: np.ndarray) -> "torch.Tensor":
        return torch.tensor(np.pad(positions[:, ::-1] * pixel, ((0, 0), (0, 1))), dtype=torch.float)

    basis = np.array([[0, -pitch], [-pitch, 0], [0, 0]], np.float32)
    frames = cdtools.datasets.Ptycho2DDataset(
        moves(scan.positions),
        centred(np.nan_to_num(scan.frames)),
        wavelength=wavelength,
        detector_geometry={"basis": basis, "distance": distance},
        mask=centred(np.isfinite(scan.frames).all(axis=0)),
    )
    near = {"near_field": True, "propagation_distance": FOCUS} if is_near else {}
    modes = 1 if is_near else 3
    model = cdtools.models.FancyPtycho.from_dataset(frames, n_modes=modes, obj_padding=40, **near)
    if not is_near:
        guess = torch.tensor(scan.probe, dtype=torch.complex64)
        model.probe.data[0] = guess * (model.probe.data[0].norm() / guess.norm())
    adam = cdtools.reconstructors.AdamReconstructor(model, frames)
    for passes, rate in ((40, 0.04), (20, 0.005)) if is_near else ((20, 0.02), (10, 0.005)):
        list(adam.optimize(passes, lr=rate, batch_size=10))
    model.translation_offsets.data[0], model.weights.data[0] = 0, 1

    def amplitudes(position: np.ndarray) -> np.ndarray:
        frame = model.forward(torch.tensor([0]), moves(position[None])).detach().numpy()[0]
        return np.sqrt(frame if is_near else fft.ifftshift(frame))

    return amplitudes


def misfit(predict: Predictor, frame: np.ndarray, position: np.ndarray) -> float:
    """‖√frame − prediction‖ / ‖√frame‖, with the best gain, and a shift of up to 4 pixels."""
    good, least = np.isfinite(frame), 1.0
    measured = np.sqrt(frame[good])
    for _ in range(5):
        here, *beside = (predict(position + d)[good] for d in ((0, 0), (0.1, 0), (0, 0.1)))
        scaled = here * (here @ measured) / (here @ here)
        least = min(least, np.linalg.norm(measured - scaled) / np.linalg.norm(measured))
        slopes = np.column_stack([here, *((each - here) / 0.1 for each in beside)])
        gain, *move = np.linalg.lstsq(slopes, measured)[0]
        position = position + np.clip(np.divide(move, gain), -1, 1)
    return float(least)


def compare(title: str, scan: Scan) -> None:
    programs = {"streamsolve": ours, "plain ePIE": epie}
    programs |= {"cdtools": with_cdtools} if find_spec("cdtools") else {}
    unseen, table = np.arange(len(scan.frames)) % 10 == 5, []
    seen = replace(scan, frames=scan.frames[~unseen], positions=scan.positions[~unseen])
    ss.solve(ss.Ptychography(None, scan.positions[:12], scan.frames[:12, :16, :16], refine=True))
    for name, program in programs.items():
        table.append([name])
        for given in (seen, replace(seen, frames=spoilt(seen.frames))):
            started = time.perf_counter(), time.process_time()
            predict = program(given)
            times = time.perf_counter() - started[0], time.process_time() - started[1]
            pairs = zip(scan.frames[unseen], scan.positions[unseen], strict=True)
            misfits = [misfit(predict, *pair) for pair in pairs]
            table[-1] += [float(np.sqrt(np.mean(np.square(misfits)))), *times]
    header = ["misfit", "seconds", "CPU seconds"]
    print_table(title, ["program", *header, "spoilt: misfit", *header[1:]], table)


def memory() -> None:
    rng, table, side = np.random.default_rng(0), [], 64
    radii = np.hypot(*np.meshgrid(*[fft.fftfreq(side)] * 2))
    probe = fft.fftshift(fft.ifft2(np.exp(-((radii / 0.2) ** 6) + 170j * radii**2)))
    x = np.exp(3j * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 1.5))
    predict = Scan(x, x, probe).predictor(x, 30 * probe[None])
    with tempfile.TemporaryDirectory() as folder:
        # The small file shows what Python and the libraries take with next to no frames in hand.
        for count in (25, 10 * BUDGET_MB * 10**6 // (8 * side**2) + 1):
            with h5py.File(path := Path(folder) / f"{count}.h5", "w") as file:
                file["positions"] = positions = rng.uniform(0, 22, (count, 2))
                frames = file.create_dataset("intensities", (count, side, side), float)
                for k, position in enumerate(positions):
                    frames[k] = rng.poisson(predict(position) ** 2)
            flags = "--memory", f"{BUDGET_MB}MB", "--json"
            peak, printed = peak_memory("-m", "streamsolve", "solve", path, *flags)
            table.append([round(path.stat().st_size / 1e6), json.loads(printed)["status"], peak])
    table = [[*row, row[-1] - table[0][-1]] for row in table]
    header = ["file, MB", "status", "peak, MB", "over the small file, MB"]
    print_table(f"A simulated scan with no probe, in HDF5, memory {BUDGET_MB} MB", header, table)


if __name__ == "__main__":
    data = Path(os.environ.get("STREAMSOLVE_TEST_DATA", ".")) / "ptychography"
    for part in sys.argv[1:] or ["far", "near", "memory"]:
        if part == "memory":
            memory()
        elif not data.is_dir():
            sys.exit("Set STREAMSOLVE_TEST_DATA to the folder that holds ptychography/.")
        else:
            compare(f"The {part} field", {"far": far_scan, "near": near_scan}[part](data))

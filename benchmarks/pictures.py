"""Coded diffraction against bare FFTs, ptychography against ePIE, and frames beyond the budget.

python -m benchmarks.pictures [coded scan photographs memory]
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_sample_image
from threadpoolctl import threadpool_limits

import streamsolve as ss
from benchmarks.measure import best_times, peak_memory, print_table
from benchmarks.phase_problems import distance

Rng = np.random.Generator
WIDTH, STEP = 32, 6
EPIE_PASSES = 300
BUDGET_MB = 16


def specimen(rng: Rng, side: int) -> np.ndarray:
    absorption, delay = (gaussian_filter(rng.normal(size=(side, side)), side / 32) for _ in "ab")
    return np.exp(-0.2 * abs(absorption) / absorption.std() + 0.5j * delay / delay.std())


def photograph(side: int) -> np.ndarray:
    """scikit-learn's sample of a temple as the amplitude, and of a flower as the phase."""
    step = 427 // side
    temple, flower = (
        load_sample_image(name).mean(axis=2)[::step, 100::step][:side, :side] / 255
        for name in ("china.jpg", "flower.jpg")
    )
    return (0.2 + 0.8 * temple) * np.exp(3j * flower)


def recorded(rng: Rng, light: np.ndarray, photons: int | None, share: float) -> np.ndarray:
    """`photons` is the mean count of a pixel. The readings keep the light's units."""
    if photons:
        light = rng.poisson(light * photons / light.mean()) * light.mean() / photons
    spikes = rng.uniform(10, 30, light.shape) * light.mean()
    return np.where(rng.random(light.shape) < share, spikes, light)


def masked(rng: Rng, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    masks = rng.choice([1, -1, 1j, -1j], (count, *x.shape))
    return masks, abs(np.fft.fft2(masks * x)) ** 2


def scanned(rng: Rng, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    radius = np.hypot(*(np.indices((WIDTH, WIDTH)) - (WIDTH - 1) / 2)) / (WIDTH / 2)
    probe, last = np.exp((-1.5 + 12j) * radius**2), len(x) - WIDTH
    grid = np.mgrid[0 : last + 1 : STEP, 0 : last + 1 : STEP].reshape(2, -1).T
    positions = grid + (grid % last > 0) * rng.integers(-1, 2, grid.shape)
    waves = [probe * x[i : i + WIDTH, j : j + WIDTH] for i, j in positions]
    return probe, positions, abs(np.fft.fft2(waves)) ** 2


def inside_the_rim(z: np.ndarray, x: np.ndarray) -> float:
    inner = np.s_[WIDTH // 2 : -WIDTH // 2, WIDTH // 2 : -WIDTH // 2]
    return distance(z[inner], x[inner])


def epie(probe: np.ndarray, positions: np.ndarray, y: np.ndarray, x: np.ndarray) -> list[float]:
    """With the probe known. It is told the truth: it gives the time and error of its best pass."""
    z, amplitudes, rng = np.ones_like(x), np.sqrt(y), np.random.default_rng(0)
    weight, seconds, passes = probe.conj() / abs(probe).max() ** 2, 0.0, []
    for _ in range(EPIE_PASSES):
        started = time.perf_counter()
        for k in rng.permutation(len(y)):
            i, j = positions[k]
            window = z[i : i + WIDTH, j : j + WIDTH]
            field = np.fft.fft2(wave := probe * window)
            window += weight * (np.fft.ifft2(amplitudes[k] * field / (abs(field) + 1e-30)) - wave)
        seconds += time.perf_counter() - started
        passes.append([seconds, inside_the_rim(z, x)])
    return min(passes, key=lambda pair: pair[1])


def coded() -> None:
    rng = np.random.default_rng(0)
    masks, light = masked(rng, x := specimen(rng, 256), 8)
    source = ss.CodedDiffraction(masks, recorded(rng, light, None, 0.1))

    def transforms() -> None:
        for _ in range(50):
            np.fft.ifft2(np.fft.fft2(masks))

    result = ss.solve(source)
    ours, bare = best_times(lambda: ss.solve(source), transforms, repeats=3)
    header = ["status", "error", "seconds", "50 FFTs there and back, seconds", "ratio"]
    row = [result.status, distance(result.x, x), ours, bare, ours / bare]
    print_table("256 x 256, 8 masks, 10% outliers, one thread", header, [row])


def scan() -> None:
    rng, table = np.random.default_rng(0), []
    probe, positions, light = scanned(rng, x := specimen(rng, 128))
    ss.solve(ss.Ptychography(probe, positions[:2], recorded(rng, light[:2], 100, 0)))
    for photons in (None, 1000):
        for share in (0, 0.02):
            y = recorded(rng, light, photons, share)
            result = ss.solve(ss.Ptychography(probe, positions, y))
            ours = result.status, result.seconds, inside_the_rim(result.x, x)
            table.append([photons or "exact", f"{share:.0%}", *ours, *epie(probe, positions, y, x)])
    header = ["photons a pixel", "outliers", "status", "seconds", "error", "ePIE: seconds", "error"]
    print_table(f"128 x 128, {len(light)} frames of 32 x 32, one thread", header, table)


def photographs() -> None:
    rng, x, table = np.random.default_rng(0), photograph(128), []
    (masks, patterns), (probe, positions, frames) = masked(rng, x, 8), scanned(rng, x)
    for photons in (None, 1000, 30):
        row = [photons or "exact"]
        for source, error in (
            (ss.CodedDiffraction(masks, recorded(rng, patterns, photons, 0.1)), distance),
            (
                ss.Ptychography(probe, positions, recorded(rng, frames, photons, 0.02)),
                inside_the_rim,
            ),
        ):
            result = ss.solve(source)
            row += [result.status, error(result.x, x), result.message.split()[-1][:-1]]
        table.append(row)
    header = ["photons a pixel", "coded", "error", "as estimated", "scan", "error", "as estimated"]
    print_table("Photographs as amplitude and phase, 128 x 128, with outliers", header, table)


def memory() -> None:
    rng, table = np.random.default_rng(0), []
    x = specimen(rng, 128)
    with tempfile.TemporaryDirectory() as folder:
        # The small file shows what Python and the libraries take with next to no frames in hand.
        for truth, count in ((x[:16, :16], 8), (x, 10 * BUDGET_MB * 10**6 // (8 * x.size) + 1)):
            path, out = Path(folder) / f"{count}.h5", Path(folder) / f"{count}.npy"
            with h5py.File(path, "w") as file:
                masks = file.create_dataset("masks", (count, *truth.shape), complex)
                frames = file.create_dataset("intensities", masks.shape, float)
                for k in range(count):
                    masks[k], light = (part[0] for part in masked(rng, truth, 1))
                    frames[k] = recorded(rng, light, None, 0.1)
            flags = "--memory", f"{BUDGET_MB}MB", "--json", "--out", out
            peak, printed = peak_memory("-m", "streamsolve", "solve", path, *flags)
            result, error = json.loads(printed), distance(np.load(out), truth)
            size, passes = (
                round(path.stat().st_size / 1e6),
                result["rows_read"] / count / truth.size,
            )
            table.append([size, result["status"], error, passes, peak])
    table = [[*row, row[-1] - table[0][-1]] for row in table]
    header = ["file, MB", "status", "error", "passes", "peak, MB", "over the small file, MB"]
    print_table(f"Coded patterns in HDF5, 10% outliers, memory {BUDGET_MB} MB", header, table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coded, scan, photographs, memory)}
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()

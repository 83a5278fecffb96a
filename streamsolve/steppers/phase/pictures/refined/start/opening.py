"""The first two passes: what the detector is like, and how bright and varied each frame is."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamsolve._block import Array, Block
from streamsolve._frames import Scan
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import count_of
from streamsolve.steppers.phase.pictures.refined import budget
from streamsolve.steppers.phase.pictures.refined.detector import (
    Detector,
    background_of,
    ceiling_of,
    dead_pixels,
    filled,
    hot_pixels,
    in_order,
)
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.scale import median_scale, thinned

_LAGS = np.array([[0], [1], [7]])
"""A pixel itself, its neighbour, and one that shares only what the whole frame does."""


@dataclass
class Setup:
    """What the source says of the scan."""

    positions: Array
    guess: Array | None
    pixel: tuple[float, float] | None


@dataclass
class Frames:
    """A number for each frame."""

    brightness: Array
    contrast: Array
    """How far it is from the usual frame."""


@dataclass
class _Sample:
    setup: Setup
    detector: Detector
    numbers: Array
    amplitudes: Array
    lowest: Array
    highest: Array
    photons: Array
    """Each sampled frame's guess at one photon's reading."""


def sample_frames(run: Run, problem: Problem) -> Steps[tuple[Setup, Detector, Array]]:
    """With the median amplitudes, and those past which a reading is taken for a stray ray."""

    def step(found: list[_Sample], block: Block) -> None:
        if not found:
            found.append(_empty(problem, block.A.scan))
        sample = found[0]
        for number, stored in zip(block.A.numbers, _frames_of(block), strict=True):
            (frame,) = in_order(stored, sample.lowest.shape, sample.detector.centered)
            frame = np.where(np.isfinite(frame) & ~sample.detector.given, frame, np.nan)
            np.fmin(sample.lowest, frame, out=sample.lowest)
            np.fmax(sample.highest, frame, out=sample.highest)
            for at in np.flatnonzero(sample.numbers == number):
                sample.amplitudes[at], sample.photons[at] = _amplitudes(frame), _photon(frame)

    found: list[_Sample] = yield from run.sweep("scaling", step, [], problem.shape.rows)
    return found[0].setup, found[0].detector, _judge_pixels(found[0])


def _empty(problem: Problem, scan: Scan) -> _Sample:
    frames, blank = len(scan.positions), np.zeros(scan.frame, bool)
    count = budget.sampled_frames(problem, scan)
    rng = np.random.default_rng([problem.seed, 210])
    numbers = ((np.arange(count) + rng.random(count)) * frames / count).astype(int)
    given = blank if scan.mask is None else in_order(scan.mask, scan.frame, scan.centered)[0]
    transfer = scan.transfer
    if transfer is not None:
        transfer = transfer.astype(np.complex64)
    pattern = np.zeros(scan.frame, np.float32)
    detector = Detector(pattern, blank, blank, given, 1.0, 0.0, np.inf, scan.centered, transfer)
    amplitudes = np.zeros((count, *scan.frame), np.float32)
    lowest, highest = np.full(scan.frame, np.nan), np.full(scan.frame, np.nan)
    setup = Setup(scan.positions, scan.guess, scan.pixel)
    return _Sample(setup, detector, numbers, amplitudes, lowest, highest, np.zeros(count))


def _frames_of(block: Block) -> Array:
    return block.b.reshape(len(block.A.numbers), -1)


def _amplitudes(frame: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(frame, 0)))


def _photon(frame: Array) -> float:
    """Counts show it by their steps. Once they are corrected, it is the least reading above 0."""
    readings = thinned(frame[np.isfinite(frame)], 2000)
    lit = readings[readings > 0]
    if not len(lit):
        return np.nan
    return count_of(readings) or (float(lit.min()) if (readings == 0).mean() > 0.1 else 0.0)


def _judge_pixels(sample: _Sample) -> Array:
    detector, ordered = sample.detector, sample.amplitudes
    ordered.sort(axis=0)
    counts = np.count_nonzero(ordered < np.inf, axis=0)

    def quantile(share: float) -> Array:
        ranks = np.round(share * np.maximum(counts - 1, 0)).astype(int)
        return np.nan_to_num(np.take_along_axis(ordered, ranks[None], 0)[0], posinf=0)

    photons = sample.photons[np.isfinite(sample.photons)]
    photon = float(np.median(photons)) if len(photons) else 0.0
    usual, high = quantile(0.5), quantile(0.75)
    noise = max(np.sqrt(photon) / 2, median_scale((high - quantile(0.25)).ravel() / 2))
    detector.given = np.isnan(sample.highest)
    live = ~detector.given & ~((sample.lowest == sample.highest) & (sample.highest > 0))
    hot = live & hot_pixels(filled(usual, live), noise)
    dead = dead_pixels(live & (quantile(0.9) == 0), usual, live & ~hot, noise)
    detector.suspect = hot | dead
    detector.good = live & ~detector.suspect
    detector.ceiling = ceiling_of(sample.highest[detector.good], photon)
    detector.photon_noise = float(np.sqrt(photon) / 2)
    return np.stack([usual, 3 * high + 6 * noise])


def measure_frames(run: Run, problem: Problem, detector: Detector, usual: Array) -> Steps[Frames]:
    """This also sets the detector's pattern and its working units."""
    assert problem.shape.rows is not None
    good, (median, cap) = detector.good.ravel(), usual.reshape(2, -1)
    count, smooth = problem.shape.rows // len(good), ndimage.median_filter(usual[0], 5).ravel()
    dark = thinned(np.flatnonzero(smooth <= np.quantile(smooth, 0.4)), 2000)

    def step(sums: tuple[Frames, Array, Array], block: Block) -> None:
        frames, total, products = sums
        for number, stored in zip(block.A.numbers, _frames_of(block), strict=True):
            amplitudes = _amplitudes(detector.readings(stored[None])[0])
            usable = good & np.isfinite(amplitudes)
            amplitudes = np.where(usable, np.minimum(amplitudes, cap), median * good)
            total += amplitudes
            frames.brightness[number] = amplitudes @ amplitudes if usable.any() else 0
            frames.contrast[number] = np.linalg.norm(departures := amplitudes - median * good)
            products += departures[dark - _LAGS] @ departures[dark]

    blank = Frames(np.zeros(count), np.zeros(count)), np.zeros(len(good)), np.zeros(len(_LAGS))
    frames, total, (own, beside, apart) = yield from run.sweep(
        "scaling", step, blank, problem.shape.rows
    )
    pattern = filled(total.reshape(detector.good.shape) / count, detector.good)
    detector.unit = float(np.mean(pattern**2))
    detector.pattern = (pattern / np.sqrt(detector.unit or 1)).astype(np.float32)
    detector.background = background_of(detector.pattern, (beside - apart) / (own - apart))
    detector.photon_noise /= np.sqrt(detector.unit or 1)
    frames.contrast /= np.sqrt(good.sum() * (detector.unit or 1))
    detector.contrast = float(np.quantile(frames.contrast, 0.75))
    return frames

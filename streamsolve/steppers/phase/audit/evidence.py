"""What the pairs (|u|, amplitude) of a sample of rows say about a fit."""

from math import lgamma

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.phase.camera import Camera, estimate_camera
from streamsolve.steppers.phase.iterate import Iterate, Misfit
from streamsolve.steppers.phase.units import Measured
from streamsolve.steppers.robust.loss import BISQUARE_C
from streamsolve.steppers.robust.scale import clean_scale

TYPICAL_SUM = 1.3
"""An intensity's residual is the amplitude's times |u| + √y, whose median is 2 · 0.67."""


def noise_of(recent: Array) -> Misfit:
    """From rows of |u|, amplitude and gain, or from a window of the amplitudes' residuals."""
    if recent.ndim == 1:
        scale = clean_scale(recent)
        return Misfit(scale, TYPICAL_SUM * scale, float(np.mean(recent > BISQUARE_C * scale)))
    sizes, amplitudes, gains = recent.T
    gaps = np.abs(sizes - amplitudes)
    intensity_gaps = gaps * (sizes + amplitudes) / gains**2
    amplitude, intensity = (clean_scale(values) for values in (gaps, intensity_gaps))
    corrupt = (gaps > BISQUARE_C * amplitude) & (intensity_gaps > BISQUARE_C * intensity)
    return Misfit(amplitude, intensity, float(corrupt.mean()))


def camera_of(it: Iterate, readings: Array, predicted: Array, fitted: float) -> Camera:
    """`fitted` is the number of real unknowns for each row."""
    unit, floor = it.units.size**2, max(it.target, 1e-15)
    background = it.units.background / unit
    # Negative readings may be many, and all corrupt. Any that are noise are like the others.
    signed = readings + background >= 0
    kept = signed if signed.any() else slice(None)
    return estimate_camera(readings[kept], predicted[kept], background, unit, fitted, floor)


def fits(seen: Measured, readings: Array, noise: Misfit, floor: float) -> Array:
    sizes = np.abs(seen.u)
    gaps = np.where(seen.blank, np.abs(readings), np.abs(sizes - seen.amplitude))
    if noise.camera is not None:
        predicted = np.where(seen.blank, 0, seen.predicted)
        return np.asarray((gaps <= floor) | noise.camera.fits(readings, predicted))
    # Photon noise is even in the amplitudes and a detector's in the intensities: either will do.
    allowed = BISQUARE_C * noise.intensity * seen.gain**2
    close = gaps <= max(BISQUARE_C * noise.amplitude, floor)
    return np.asarray(close | (gaps * (sizes + seen.amplitude) <= allowed))


def log_chance_fits(sizes: Array, amplitudes: Array, rows: float, unknowns: float) -> float:
    """The log of how many x would fit this well if the amplitudes had nothing to do with A.

    The sample stands for `rows` rows. For k of them within a gap, it counts the ways to choose
    them and the x that can be told apart, against the chance that the rows left over once x is
    fixed agree too. That chance is taken from pairs of different rows, so stuck or dark readings,
    which any x of the right length fits, prove nothing.
    """
    gaps, ordered = np.sort(np.abs(sizes - amplitudes)), np.sort(amplitudes)
    count, best, sizes = len(gaps), np.inf, np.sort(sizes)
    spread = float(np.sqrt(np.mean(sizes**2)))
    for within in np.unique(np.ceil(np.linspace(0.5, 1, 11) * count).astype(int)):
        k, gap = within / count * rows, gaps[within - 1]
        if k <= unknowns or not spread > 0:
            continue
        pairs = np.searchsorted(ordered, sizes + gap * (1 + 1e-9), side="right").sum()
        pairs -= np.searchsorted(ordered, sizes - gap * (1 + 1e-9)).sum()
        chance = min(1, max((pairs - within) / count / max(count - 1, 1), gap / spread, 1e-16))
        choices = lgamma(rows + 1) - lgamma(k + 1) - lgamma(rows - k + 1)
        candidates = unknowns * (1 + np.log(k / unknowns) / 2)
        best = min(best, choices + candidates + (k - unknowns) * np.log(chance))
    return float(best)


def clusters(sketches: Array, radius: float) -> float:
    """About how many different rows there are, if those within `radius` count as one.

    `sketches` holds some rows' products with a few random vectors, which keep their angles.
    """
    unit = sketches / np.linalg.norm(sketches, axis=1, keepdims=True)
    close = sum(
        int((np.abs(unit[at : at + 16] @ unit.conj().T) ** 2 > 1 - radius**2).sum())
        for at in range(0, len(unit), 16)
    ) - len(unit)
    return len(unit) * (len(unit) - 1) / close if close >= 6 else np.inf


def agreement(readings: Array, predicted: Array) -> float:
    """The squared correlation of their ranks; 0 unless they rise together."""
    ranks = []
    for values in (readings, predicted):
        _, at, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks.append((np.cumsum(counts) - counts / 2)[at] - len(values) / 2)
    product, (one, other) = ranks[0] @ ranks[1], (rank @ rank for rank in ranks)
    return float(product**2 / one / other) if product > 0 else 0.0


def log_chance_agrees(agreement: float, rows: float, unknowns: float) -> float:
    """As `log_chance_fits`, for noise so loud that only many rows together show the signal."""
    candidates = unknowns * (1 + np.log(max(rows / unknowns, 1)) / 2)
    return float(candidates + (rows - unknowns) / 2 * np.log(max(1 - agreement, 1e-16)))


def trend(camera: Camera, readings: Array, predicted: Array) -> float:
    """The residuals' part that follows the prediction beyond chance: the mark of a wrong model.

    It is an amplitude, relative to the signal's.
    """
    weights, usual = camera.weights(readings, predicted), float(np.mean(predicted))
    order = np.argsort(predicted)[: np.count_nonzero(np.isfinite(predicted))]
    order, squares = order[weights[order] > 0], []
    if not (len(order) and usual > 0):
        return 0.0
    for group in np.array_split(order, min(8, max(1, len(order) // 25))):
        mean = np.average(readings[group] - predicted[group], weights=weights[group])
        variance = 4 * camera.noise.scale**2 / weights[group].sum()
        squares.append((mean**2 - 3 * variance) / (4 * np.median(predicted[group]) + usual))
    return float(np.sqrt(max(np.mean(squares), 0) / usual))

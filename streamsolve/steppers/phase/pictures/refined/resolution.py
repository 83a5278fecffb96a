"""The resolution, by Fourier ring correlation of two pictures from disjoint halves of the frames.

Both begin from a blurred copy of the picture, and keep its probe and positions. The threshold is
the half-bit curve of van Heel and Schatz, "Fourier shell correlation threshold criteria".
"""

import numpy as np
from scipy import fft, ndimage

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit.model import Bench, Fit
from streamsolve.steppers.phase.pictures.refined.fit.steps import Pace, sweep
from streamsolve.steppers.replay.run import Run, Steps

_FRAMES = 200
_STEPS = (1.0, 1.0, 0.6, 0.3)
_BLUR = 1 / 16
"""Of a window."""
_MOST_RINGS = 50


def ring_correlation(
    run: Run, problem: Problem, detector: Detector, fit: Fit, centre: Array, aspect: float
) -> Steps[Array]:
    """Each ring's frequency, correlation and threshold, from the frames round `centre`.

    `aspect` is a pixel's width over its height.
    """
    bench = run.kept("halves", Bench)
    run.once("halves", lambda: bench.fits.extend(_halves(fit, centre)))
    for s in run.loop(passes=0):
        pace = Pace(_STEPS[s.passes], probe=False, positions=False, momentum=0)
        yield from sweep(run, problem, "measuring the resolution", detector, bench.fits, pace)
        if (passes := s.passes + 1) == len(_STEPS):
            break
        s.passes = passes
    halves, bench.fits = bench.fits, []
    light = np.minimum(halves[0].light, halves[1].light)
    taper = np.clip(2 * light / np.average(light, weights=light + 1e-30) - 0.5, 0, 1)
    taper = ndimage.gaussian_filter(np.nan_to_num(taper), 2, mode="constant")
    start = _halves(fit, centre)[0].z
    for half in halves:
        half.z -= start
        half.z *= taper
    return correlation(halves[0].z, halves[1].z, float(taper.mean()), aspect)


def _halves(fit: Fit, centre: Array) -> list[Fit]:
    frame, numbers = fit.probe.shape[1:], np.flatnonzero(fit.fitting)
    distances = np.linalg.norm((fit.given[numbers] - centre) / frame, axis=1)
    numbers = numbers[distances <= max(np.sort(distances)[:_FRAMES][-1], 0.6)]
    corners = np.round(fit.positions[numbers]).astype(int)
    first, last = corners.min(axis=0), corners.max(axis=0) + frame
    z = fit.z[first[0] : last[0], first[1] : last[1]]
    blur = np.multiply(frame, _BLUR)
    # Blurring a phase that turns fast would leave holes, so the amplitude is blurred apart.
    start = np.exp(1j * np.angle(ndimage.gaussian_filter(z, blur)))
    start *= ndimage.gaussian_filter(np.abs(z), blur)
    return [
        Fit.of(start.copy(), fit.probe, half, np.maximum(fit.positions[half] - first, -0.499))
        for half in (numbers[::2], numbers[1::2])
    ]


def correlation(one: Array, other: Array, lit_share: float, aspect: float = 1.0) -> Array:
    """As `ring_correlation` gives it. The pictures are overwritten."""
    one, other = fft.fft2(one, overwrite_x=True), fft.fft2(other, overwrite_x=True)
    side, highest = np.sqrt(lit_share * one.size), 0.5 / max(aspect, 1)
    count = int(np.clip(side / 4, 4, _MOST_RINGS))
    sums, across = np.zeros((4, count)), fft.fftfreq(one.shape[1]) / aspect
    for down, a, b in zip(fft.fftfreq(len(one)), one, other, strict=True):
        rings = (np.hypot(down, across) * (count / highest)).astype(int)
        for total, values in zip(
            sums, ((a * b.conj()).real, abs(a) ** 2, abs(b) ** 2, None), strict=True
        ):
            total += np.bincount(rings, values, count)[:count]
    roots = np.sqrt(np.maximum(sums[3] * lit_share, 1))
    threshold = (0.2071 + 1.9102 / roots) / (1.2071 + 0.9102 / roots)
    correlations = np.nan_to_num(sums[0] / np.sqrt(sums[1] * sums[2]))
    return np.column_stack([(np.arange(count) + 0.5) * highest / count, correlations, threshold])


def half_period(rings: Array) -> float:
    """In pixels' heights, where the correlation falls under its threshold. NaN if never over."""
    frequencies, margins = rings[:, 0], rings[:, 1] - rings[:, 2]
    if not (margins > 0).any():
        return np.nan
    # The first rings hold so few samples that even a perfect correlation may not pass.
    (fallen,) = np.nonzero(np.logical_or.accumulate(margins > 0) & (margins <= 0))
    if not len(fallen):
        return float(0.5 / (frequencies[-1] + frequencies[0]))
    around = [fallen[0], fallen[0] - 1]
    return float(0.5 / np.interp(0, margins[around], frequencies[around]))

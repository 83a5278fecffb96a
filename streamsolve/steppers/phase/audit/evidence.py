"""What the pairs (|u|, amplitude) of a sample of rows say about a fit."""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.noise.scale import core_scale
from streamsolve.steppers.phase.legs import Noise
from streamsolve.steppers.phase.units import Measured, Units

OUTLIER_SCALES = 4.685
# An intensity's residual is the amplitude's times |u| + amplitude, which is typically this.
TYPICAL_SUM = 1.3


def noise_of(sizes: Array, amplitudes: Array, gains: Array) -> Noise:
    gaps = np.abs(sizes - amplitudes)
    intensity_gaps = gaps * (sizes + amplitudes) / gains**2
    amplitude, intensity = (_scale(values) for values in (gaps, intensity_gaps))
    corrupt = (gaps > OUTLIER_SCALES * amplitude) & (intensity_gaps > OUTLIER_SCALES * intensity)
    return Noise(amplitude, intensity, float(corrupt.mean()))


def noise_in_window(gaps: Array) -> Noise:
    scale = _scale(gaps)
    return Noise(scale, TYPICAL_SUM * scale, float(np.mean(gaps > OUTLIER_SCALES * scale)))


def _scale(gaps: Array) -> float:
    # From the median down: with few rows for each unknown, the smallest gaps are overfitted.
    return core_scale(gaps, start=1.48 * float(np.median(gaps)))


def fits(seen: Measured, noise: Noise, floor: float) -> Array:
    """Photon noise is even in the amplitudes a detector's in the intensities: either will do."""
    sizes = np.abs(seen.u)
    gaps = np.abs(sizes - seen.amplitude)
    close = gaps <= max(OUTLIER_SCALES * noise.amplitude, floor)
    allowed = OUTLIER_SCALES * noise.intensity * seen.gain**2
    return np.asarray(close | (gaps * (sizes + seen.amplitude) <= allowed))


@dataclass(frozen=True)
class FitJudge:
    """A row is corrupt if it does not fit z, or its b is negative, or it is not finite."""

    units: Units
    z: Array
    noise: Noise | None
    """None before there is a fit. Only rows that no x could fit are then corrupt."""
    floor: float

    def __call__(self, block: Block) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            seen = self.units.measure(block, np.arange(len(block)), self.z)
            sizes, b = np.abs(block.A @ self.units.to_x(self.z)), block.b[:, 0]
            clean = seen.usable if self.noise is None else fits(seen, self.noise, self.floor)
            says_nothing = (seen.gain == 0) & (sizes == 0) & (b == 0)
            residual = b - (sizes**2 if self.units.squared else sizes)
        return residual[:, None], ~(clean | says_nothing)[:, None]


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


def trend(sizes: Array, amplitudes: Array) -> float:
    """The size of the residuals' part that follows |u|: the mark of a model that is wrong."""
    order = np.argsort(sizes)
    groups = np.array_split((amplitudes - sizes)[order], min(8, max(1, len(order) // 25)))
    return float(np.sqrt(np.mean([np.median(group) ** 2 for group in groups])))

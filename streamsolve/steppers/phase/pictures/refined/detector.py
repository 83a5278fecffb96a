"""The detector: its usual pattern, its noise, and the pixels that cannot be trusted.

Its arrays are (h, w). In the far field they have the zero frequency at [0, 0], whatever the order
of the stored frames.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamsolve._block import Array
from streamsolve.steppers.robust.scale import median_scale

_WITNESSES = 192
_GOLDEN = (5**0.5 - 1) / 2
_HOT = 5.0
"""In noise levels, over the median of a pixel's neighbours."""
_SHARPEST = 3.0
"""A real peak's rise over its neighbours is under this many times their rise over theirs."""
_LIT = 4.0
"""In noise levels: an amplitude of four photons."""
_FLOORS = 0.03, 0.9
"""In working units. A lower background does no harm, and a higher one may be the beam itself."""
_SATURATED_PIXELS = 10
_SATURATED_PHOTONS = 50


@dataclass
class Detector:
    pattern: Array
    """Each pixel's mean amplitude. In working units, their mean square is 1."""
    good: Array
    suspect: Array
    """Pixels that are not good only because of how the pattern looks there."""
    given: Array
    """Pixels that the file masks, or that are never finite."""
    unit: float
    """The reading that counts as 1."""
    photon_noise: float
    """Half the amplitude of one photon; 0 where the readings show none."""
    ceiling: float
    """The reading at which the detector saturates."""
    centered: bool
    transfer: Array | None
    background: float = 0.0
    """What every pixel reads without the beam."""
    contrast: float = 0.0
    """How far a frame that shows the specimen is from the pattern, as a root-mean-square."""

    @property
    def beam(self) -> Array:
        """The pattern without the background."""
        return np.asarray(np.sqrt(np.maximum(self.pattern**2 - self.background, 1e-8)))

    def readings(self, stored: Array) -> Array:
        """(frames, pixels), in the order of the transforms."""
        return in_order(stored, self.pattern.shape, self.centered).reshape(len(stored), -1)

    def as_stored(self, values: Array) -> Array:
        frames = values.reshape(-1, *self.pattern.shape)
        return np.fft.fftshift(frames, (1, 2)) if self.centered else frames

    def witnesses(self) -> Array:
        """Two lists of good pixels: one from all over, and one drawn by their amplitudes."""
        turns = np.sort(np.arange(1, _WITNESSES + 1) * _GOLDEN % 1)
        totals = np.cumsum([self.good.ravel(), (self.good * self.pattern).ravel()], 1, float)
        return np.array([np.searchsorted(total, total[-1] * turns) for total in totals])


def in_order(stored: Array, frame: tuple[int, ...], centered: bool) -> Array:
    frames = stored.reshape(-1, *frame)
    return np.fft.ifftshift(frames, (1, 2)) if centered else frames


def filled(values: Array, good: Array) -> Array:
    """Each pixel that is not good gets the value of the nearest one that is."""
    if good.all() or not good.any():
        return values
    nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
    return np.asarray(values[tuple(nearest)])


def hot_pixels(usual: Array, noise: float) -> Array:
    """Those that stand out more sharply than light can, in the median of some frames' amplitudes.

    The fine structure spares a narrow beam, as it spares stars in van Dokkum, "Cosmic-ray rejection
    by Laplacian edge detection".
    """
    near = ndimage.median_filter(usual, 3, mode="wrap")
    far = ndimage.median_filter(near, 7, mode="wrap")
    bright = near > np.vdot(near, near) / near.sum() / 2
    speckle = median_scale(np.abs(usual - near)[bright] / near[bright]) if bright.any() else 0.0
    limit = _HOT * np.hypot(noise, speckle * near)
    hot = usual - near > np.maximum(limit + _SHARPEST * np.maximum(near - far, 0), 0.8 * near)
    # Of a cluster only the edges stand out, so its other pixels are found from those.
    margin = _HOT * np.hypot(noise, speckle * far)
    joined = usual > 2 * far + margin
    at_edge = ndimage.binary_dilation(~joined) & (usual > 8 * far + margin)
    hot |= at_edge & (far < far.max() / 4)
    # The flank of a narrow beam is as steep as any edge.
    hot &= 2 * usual > ndimage.maximum_filter(usual, 3, mode="wrap")
    return np.asarray(ndimage.binary_propagation(hot, np.ones((3, 3)), joined | hot))


def dead_pixels(silent: Array, usual: Array, good: Array, noise: float) -> Array:
    """Those of the `silent` pixels whose nearest live neighbours are lit, as round a gap."""
    beside = ndimage.median_filter(filled(usual, good & ~silent), 3, mode="wrap")
    return np.asarray(silent & (beside > _LIT * noise))


def background_of(pattern: Array, speckle: float) -> float:
    """A floor under the pattern that is flat, and differs from frame to frame by noise alone.

    Light that the specimen scatters falls off, or else correlates neighbouring pixels by `speckle`.
    """
    lowest, floor, low = np.quantile(ndimage.median_filter(pattern, 5), [0.05, 0.2, 0.4])
    is_floor = low < 1.15 * lowest and speckle < 0.05
    return float(floor**2) if is_floor and _FLOORS[0] < floor < _FLOORS[1] else 0.0


def ceiling_of(highest: Array, photon: float) -> float:
    """Light does not bring many pixels to the very same top reading, unless it is a few photons."""
    top = highest.max(initial=0)
    ties = np.count_nonzero(highest == top)
    is_flat = ties >= _SATURATED_PIXELS and top >= _SATURATED_PHOTONS * photon
    return float(top) if is_flat else np.inf

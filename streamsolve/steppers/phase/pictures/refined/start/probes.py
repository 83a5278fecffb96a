"""First guesses at the probe, and its modes. A probe is the spectra of its modes: (modes, h, w)."""

import numpy as np
from scipy import fft

from streamsolve._block import Array
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.robust.scale import thinned

_RADII = np.geomspace(0.03, 0.4, 30)
_RAYS = 2500
_CELLS = 40
"""Across a window."""
_NEW_MODE = 0.1
"""Its amplitude, over the strongest mode's."""


def from_guess(guess: Array, detector: Detector) -> Array:
    """At the scale of the frames."""
    probe = fft.fft2(guess / np.abs(guess).max())
    arriving = probe if detector.transfer is None else probe * detector.transfer
    return np.asarray(probe * (np.linalg.norm(detector.beam) / np.linalg.norm(arriving)))


def from_pattern(detector: Detector, radius: float) -> Array:
    """A probe that would give the usual frame through an empty specimen.

    In the far field it is defocused until half its light lies within `radius` windows. The sign of
    that is the sign of the defocus.
    """
    pattern = detector.beam
    if detector.transfer is not None:
        return np.asarray(fft.fft2(pattern, norm="ortho") * detector.transfer.conj())[None]
    down, across, half = _angles(pattern)
    spectrum = pattern * np.exp(1j * np.pi * radius / half * (down**2 + across**2))
    return np.asarray(fft.fft2(fft.fftshift(fft.ifft2(spectrum))))[None]


def _shadows(detector: Detector, stored: Array) -> tuple[Array, Array]:
    """Some good pixels in the beam, and each frame's departure from the usual amplitudes there."""
    pattern = detector.pattern.ravel()
    bright = (beam := detector.beam.ravel()) > 0.4 * np.average(beam, weights=beam**2)
    rays = thinned(np.flatnonzero(bright & detector.good.ravel()), _RAYS)
    readings = np.array([detector.readings(frame[None])[0, rays] for frame in stored], np.float32)
    shadows = np.minimum(np.sqrt(readings.clip(0) / detector.unit), 2 * pattern[rays])
    shadows = np.where(np.isfinite(readings), shadows, pattern[rays])
    shadows -= shadows.mean(axis=0)
    return rays, shadows - shadows.mean(axis=1, keepdims=True)


def radii_by_parallax(detector: Detector, stored: Array, layouts: list[Array]) -> list[float]:
    """For each layout of the positions, the radius at which the frames' shadows agree best.

    Out of focus, each pixel in the beam sees one point of the specimen. A radius is scored by the
    products of rays from two frames that meet in one cell of the specimen, in standard errors.
    """
    (down, across, half), (rays, shadows) = _angles(detector.beam), _shadows(detector, stored)
    i, j = np.unravel_index(rays, detector.pattern.shape)
    angles, side = np.column_stack([down[i, 0], across[0, j]]) / half, 4 * _CELLS
    corners = [np.round(each / detector.pattern.shape * _CELLS).astype(int) for each in layouts]
    radii, scores = [*_RADII, *-_RADII], []
    for radius in radii:
        places = np.round(-radius * angles * _CELLS).astype(int) @ [side, 1]
        cells, within = np.unique(places, return_inverse=True)
        views = np.array([np.bincount(within, shadow) for shadow in shadows]).ravel()
        squares = views**2
        for corner in corners:
            at = np.add.outer(corner @ [side, 1], cells).ravel() % side**2
            sums, powers = np.bincount(at, views), np.bincount(at, squares)
            variance = powers @ powers - squares @ squares
            scores.append((sums @ sums - squares.sum()) / np.sqrt(variance) if variance > 0 else 0)
    return [float(radii[at]) for at in np.reshape(scores, (len(radii), -1)).argmax(axis=0)]


def _angles(pattern: Array) -> tuple[Array, Array, float]:
    """Rows and columns from the middle of the beam, and the radius that holds half its light."""
    down, across = _from_centre(pattern**2)
    radii = np.hypot(down, across).ravel()
    order = np.argsort(radii)
    light = np.cumsum(pattern.ravel()[order] ** 2, dtype=float)
    return down, across, max(radii[order[np.searchsorted(light, light[-1] / 2)]], 1.0)


def looks_shifted(detector: Detector) -> bool:
    """The beam lies round the highest frequency, not round zero."""
    turns = _mean_turns(detector.pattern)
    return detector.transfer is None and all(turn.real < -0.02 for turn in turns)


def _mean_turns(powers: Array) -> list[complex]:
    """On each axis, the mean of the light's places round the circle that the FFT makes of it."""
    lines = powers.sum(axis=1), powers.sum(axis=0)
    return [np.average(np.exp(2j * np.pi * fft.fftfreq(len(w))), weights=w) for w in lines]


def _from_centre(powers: Array) -> tuple[Array, Array]:
    """Each pixel's row and column, counted from the middle of the light."""
    down, across = (
        (np.arange(side) - np.angle(turn) / (2 * np.pi) * side + side / 2) % side - side / 2
        for side, turn in zip(powers.shape, _mean_turns(powers), strict=True)
    )
    return down[:, None], across[None, :]


def with_more_modes(probe: Array, count: int) -> Array:
    """Partial coherence adds modes like the strongest one times y, x, y², x², xy and so on."""
    first = fft.ifft2(probe[0])
    down, across = _from_centre(np.abs(first) ** 2)
    orders = [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1), (3, 0), (0, 3)]
    modes = list(probe)
    for i, j in orders[len(probe) - 1 :][:count]:
        new = fft.fft2(first * down**i * across**j)
        for mode in modes:
            new -= mode * (np.vdot(mode, new) / np.vdot(mode, mode))
        modes.append(new * (_NEW_MODE * np.linalg.norm(probe[0]) / np.linalg.norm(new)))
    return np.array(modes, np.complex64)


def orthogonal(probe: Array) -> Array:
    """The modes that give the same frames and are orthogonal, the strongest first."""
    lines = probe.reshape(len(probe), -1)
    mixing = np.linalg.eigh(lines @ lines.conj().T)[1][:, ::-1]
    return np.asarray((mixing.conj().T @ lines).reshape(probe.shape))

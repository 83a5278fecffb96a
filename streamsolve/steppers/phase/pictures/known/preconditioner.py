"""About the inverse of the loss's curvature, for the descent.

A pixel's curvature is the light that it gets. But a phase that changes slowly across a scan hardly
changes any frame, so such changes are magnified, each by how little the frames feel it.
"""

import numpy as np
from scipy import fft

from streamsolve._block import Array
from streamsolve.steppers.phase.pictures.known.optics import Piece, power
from streamsolve.steppers.phase.pictures.known.scene import Scene

WAVES = 8
_DIMMEST = 1e-3
_MOST_MAGNIFIED = 1e5


def frequencies(scene: Scene) -> Array:
    """In radians a pixel: from the slowest wave that fits in the picture to a fast one."""
    return np.geomspace(np.pi / max(*scene.z.shape, 3), np.pi / 2, WAVES)


def sensitivity(scene: Scene, piece: Piece) -> Array:
    """The share of a ripple in the phase that shows in the amplitudes, at each frequency."""
    waves = piece.exit_waves(scene.z)[:4]
    fields = fft.fft2(waves)
    energy = power(fields).sum() or 1.0
    turns = np.exp(-1j * np.angle(fields))
    felt = np.zeros(WAVES)
    for at, frequency in enumerate(frequencies(scene)):
        for axis in np.ogrid[: waves.shape[1], : waves.shape[2]]:
            for ripple in (np.cos, np.sin):
                felt[at] += np.sum((turns * fft.fft2(waves * ripple(frequency * axis))).imag ** 2)
    return np.asarray(felt / energy)


def magnification(scene: Scene, felt: Array) -> Array:
    """For each term of the picture's cosine transform, beyond the 1 that all get."""
    down, across = (np.pi * np.arange(side, dtype=np.float32) / side for side in scene.z.shape)
    shares = np.maximum.accumulate(np.maximum(felt, 1 / _MOST_MAGNIFIED))
    logs = np.log(np.maximum(np.hypot.outer(down, across), 1e-9))
    more = np.exp(-np.interp(logs, np.log(frequencies(scene)), np.log(shares))) - 1
    more[0, 0] = 0
    return np.asarray(np.maximum(more, 0), np.float32)


def preconditioned(scene: Scene, magnified: Array | None, gradient: Array) -> Array:
    """`gradient` is a picture, in single precision."""
    light = scene.light
    step = gradient * (2 / (light + np.float32(_DIMMEST) * light.max()))
    if magnified is not None:
        z = scene.z.astype(np.complex64)
        holds = light * power(z)
        usual = float(np.vdot(holds, holds) / holds.sum()) or 1.0
        torque = gradient.imag * z.real - gradient.real * z.imag
        turns = fft.idctn(magnified * fft.dctn(torque, norm="ortho"), norm="ortho")
        z *= turns
        z *= 2j / usual
        step += z
    return np.asarray(step)

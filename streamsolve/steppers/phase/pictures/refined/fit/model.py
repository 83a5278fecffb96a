"""From a picture, a probe and positions to frames, and from their residuals back.

A frame is Σ_modes |F(Q·o)|², where o is the picture's window at the rounded position and Q the
probe, shifted by the remainder. In the near field F also undoes that shift, since there it is the
specimen that moves. All transforms are unitary.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from streamsolve._block import Array
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit import kernels

_LEAST_NOISE = 0.01
"""Of the amplitudes. No beamline is modelled more closely, so a smaller residual is never wrong."""


@dataclass
class Fit:
    """A picture and a probe, and the frames that they are fitted to."""

    z: Array
    probe: Array
    """The modes' spectra: (modes, h, w)."""
    numbers: Array
    """Of its frames in the source, ascending. The arrays below have an entry for each."""
    given: Array
    positions: Array
    slopes: Array
    """(frames, 2, 2): see `kernels.position_slopes`."""
    moves: Array
    """The move that its position made after the last pass."""
    trusted: Array
    """Its brightness is plausible."""
    held: Array
    """It is kept back, so it moves only its own position."""
    misfits: Array
    limits: Array
    """With a misfit past this, it too moves only its position."""
    light: Array
    """What each pixel of z has had in this pass, or had in the last."""
    before: list[Array] = field(default_factory=list)
    """z and the probe as the last pass left them."""
    last_level: float = np.inf
    unseen_excess: float = 1.0
    """How many times worse a frame is fitted if it has no say."""

    @classmethod
    def of(cls, z: Array, probe: Array, numbers: Array, positions: Array) -> "Fit":
        count = len(numbers)
        return cls(
            z,
            probe.astype(np.complex64),
            numbers,
            given=positions,
            positions=positions.copy(),
            slopes=np.zeros((count, 2, 2)),
            moves=np.zeros((count, 2)),
            trusted=np.ones(count, bool),
            held=np.zeros(count, bool),
            misfits=np.full(count, np.nan),
            limits=np.full(count, np.inf),
            light=np.zeros(z.shape, np.float32),
        )

    @property
    def fitting(self) -> Array:
        return np.asarray(self.misfits <= self.limits)

    @property
    def level(self) -> float:
        """The root-mean-square misfit of the frames that count."""
        misfits = self.misfits[self.fitting & ~self.held]
        return float(np.sqrt(np.mean(misfits**2))) if len(misfits) else np.nan


@dataclass
class Bench:
    """Fits that are run side by side, and then dropped."""

    fits: list[Fit] = field(default_factory=list)


@dataclass
class Prediction:
    """For some frames."""

    corners: Array
    unshifts: Array
    """The ramps that take the probe's spectrum back to where it was."""
    lights: Array
    windows: Array
    fields: Array
    sizes: Array
    residuals: Array
    noise: Array
    """See `kernels.measure_noise`."""


def predict(fit: Fit, at: Array, stored: Array, detector: Detector, witnesses: Array) -> Prediction:
    """`at` is the frames' place in the fit."""
    count, (height, width), positions = len(at), fit.probe.shape[1:], fit.positions[at]
    corners = np.rint(positions).astype(np.int64)
    ramps, windows = (np.empty((count, height, width), np.complex64) for _ in range(2))
    kernels.place(fit.z, positions, corners, ramps, windows)
    ramps = ramps[:, None]
    lights = fft.ifft2(fit.probe * ramps, norm="ortho", overwrite_x=True)
    fields = fft.fft2(lights * windows[:, None], norm="ortho", overwrite_x=True)
    np.conjugate(ramps, out=ramps)
    if detector.transfer is not None:
        fields *= detector.transfer * ramps
        fields = fft.ifft2(fields, norm="ortho", overwrite_x=True)
    sizes, residuals = np.zeros((2, count, height * width), np.float32)
    sizes += np.float32(detector.background)
    readings, noise = (
        detector.readings(stored).astype(float, copy=False),
        np.empty((count, 2), np.float32),
    )
    kernels.compare(fields, readings, detector.unit, detector.ceiling, sizes, residuals)
    least = max(detector.photon_noise, _LEAST_NOISE)
    kernels.measure_noise(sizes, residuals, detector.pattern.ravel(), witnesses, least, noise)
    return Prediction(corners, ramps, lights, windows, fields, sizes, residuals, noise)


def noise_levels(found: Prediction, detector: Detector) -> Array:
    light = np.maximum(found.sizes, detector.pattern.ravel())
    return np.asarray(np.sqrt(found.noise[:, :1] ** 2 + found.noise[:, 1:] ** 2 * light))


def back(found: Prediction, detector: Detector) -> Array:
    """From the fields at the detector, which it overwrites, to the exit waves."""
    fields = found.fields
    if detector.transfer is not None:
        fields = fft.fft2(fields, norm="ortho", overwrite_x=True)
        fields *= (detector.transfer * found.unshifts).conj()
    return np.asarray(fft.ifft2(fields, norm="ortho", overwrite_x=True))

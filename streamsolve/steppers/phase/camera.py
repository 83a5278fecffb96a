"""A camera's noise, brought to a form that the shared noise model can judge.

Photon counts are skewed, and their variance follows the light over many decades. The residual
`√(y + κ) − √(μ + κ)` between a reading y and its prediction μ is neither (Anscombe's transform).
With κ = 0 it is the amplitudes' residual; read noise raises κ, towards the intensities' residual.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.robust.estimation import estimate_noise
from streamsolve.steppers.robust.loss import Bisquare
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.scale import clean_scale
from streamsolve.steppers.robust.ties import is_on_grid, resolution

SIGNIFICANT = 4.5
"""In standard errors. Chance goes so far in one trial of 150,000."""
BACKGROUND_GAIN = 9.0
"""In χ². A background that is not there gains so much in one trial of 700."""
LOOSE_ERROR = 0.1
"""An answer whose relative error is larger gets a warning."""
MAX_ERROR = 0.3
"""One whose relative error is larger is refused."""

_LEAST_ROWS = 50
"""They give the bright rows' noise to about a sixth."""
_UNSEEN = 4.0
"""A row that is predicted so many times brighter than it reads is taken for garbled."""
_LARGEST_OFFSET = 1e3
"""Times a bright reading. Past it, the transform is as good as linear."""


@dataclass(frozen=True)
class Camera:
    offset: float
    """κ."""
    noise: Noise
    """Of the transformed residuals, against the predicted amplitudes."""
    photon: float = 0.0
    """One photon's reading, where the noise is that of counting them."""

    def residuals(self, readings: Array, predicted: Array) -> Array:
        roots = np.sqrt(np.maximum(readings, 0) + self.offset) + np.sqrt(predicted + self.offset)
        return np.asarray((readings - predicted) / roots)

    def ratios(self, readings: Array, predicted: Array) -> Array:
        """The residuals in noise levels."""
        return np.asarray(self.residuals(readings, predicted) / self._levels(predicted))

    def _levels(self, predicted: Array) -> Array | float:
        if self.noise.is_even:
            return max(self.noise.scale, self.noise.floor)
        return self.noise.levels(np.sqrt(predicted).ravel()).reshape(predicted.shape)

    def variances(self, predicted: Array) -> Array:
        """Of the readings."""
        predicted = np.maximum(predicted, 0)
        return np.asarray(4 * self._levels(predicted) ** 2 * (predicted + self.offset))

    def fits(self, readings: Array, predicted: Array) -> Array:
        return np.asarray(np.abs(self.ratios(readings, predicted)) <= self.noise.cut)

    def weights(self, readings: Array, predicted: Array) -> Array:
        """For the intensities' residuals: `4 scale²` over their variance, and 0 for an outlier.

        The variance is the prediction's and not the reading's, which would bias dim light.
        """
        levels = self._levels(predicted)
        sizes = np.abs(self.residuals(readings, predicted))
        weights = Bisquare(self.noise.width * levels).weight(sizes)
        return np.asarray(weights * (self.noise.scale / levels) ** 2 / (predicted + self.offset))

    @staticmethod
    def moments(weights: Array, readings: Array, predicted: Array) -> Array:
        """The normal equations of the residuals on 1 and the predictions. They add up."""
        terms = np.stack([np.ones(len(weights)), predicted, readings - predicted])[:, weights > 0]
        return np.asarray((terms[:2] * weights[weights > 0]) @ terms.T)

    def line(self, moments: Array) -> tuple[float, float, float]:
        """For `readings ≈ constant + factor · predicted`: both, and the constant's error."""
        (total, mean, _), (_, square, _) = moments
        if not total * square - mean**2 > 1e-9 * total * square:
            return 0.0, 1.0, np.inf
        inverse = np.linalg.inv(moments[:, :2])
        constant, excess = inverse @ moments[:, 2]
        error = 2 * self.noise.scale * np.sqrt(inverse[0, 0])
        return float(constant), float(max(1 + excess, 0.01)), float(error)

    def is_background(self, constant: float, error: float = 0.0) -> bool:
        """An x that has taken in some noise predicts too much, by up to a photon."""
        beyond = max(constant, -constant - 4 * self.noise.scale**2)
        return bool(beyond > SIGNIFICANT * error)

    def describe(self, typical: float) -> str:
        """`typical` is a usual prediction."""
        kind = "photon counts" if self.photon else "as of photons"
        findings = [
            "even" if self.offset > 10 * typical else kind,
            "relative to the signal" if self.noise.grows else "",
            "heavy tails" if self.noise.heavy_tails else "",
        ]
        return "; ".join(filter(None, findings))


def count_of(readings: Array) -> float:
    """The step between readings that are whole counts; otherwise 0."""
    # Taking off a background and putting it back may have changed their last digits.
    readings = readings.astype(np.float32).astype(float)
    readings[np.abs(readings) < 1e-9 * np.median(np.abs(readings))] = 0
    step = resolution(readings)
    return step if is_on_grid(readings, step) else 0.0


def estimate_camera(
    readings: Array, predicted: Array, background: float, unit: float, fitted: float, floor: float
) -> Camera:
    """From a sample whose readings are finite, and have the `background` taken off.

    Args:
        unit: The stored reading that counts as 1.
        fitted: The unknowns that were fitted, as a share of the rows.
        floor: The least noise level, as an amplitude.
    """
    order = np.argsort(predicted)
    readings, predicted = readings[order], predicted[order]
    offset, gain, high, least_bright = _variance_line(readings, predicted, floor)
    count = count_of((readings + background) * unit) / unit
    # A background's photons are noise too. Where they outshine the signal, no line shows that.
    counted = max(background, 0) + count / 4
    bright = predicted >= least_bright
    own = Camera(counted, Noise(0.0)).residuals(readings[bright], predicted[bright])
    if count and background > 0 and 0.5 < 4 * clean_scale(np.abs(own)) ** 2 / count < 1.3:
        offset, gain = counted, count
    camera = Camera(offset, Noise(0.0))
    # Rows that expect less than a photon mostly read nothing, and would show no noise at all.
    lit = predicted >= min(least_bright, gain - offset)
    residuals = camera.residuals(readings[lit], predicted[lit])
    noise = estimate_noise(
        residuals,
        np.sqrt(predicted[lit]),
        fitted=int(min(fitted, 0.5) * len(residuals)),
        floor=floor * np.sqrt(high / (high + offset)),
    )
    noise = replace(noise, scale=max(noise.scale, noise.floor, 1e-100))
    counting = count > 0 and 0.5 < 4 * noise.scale**2 / count < 2
    if counting:
        noise = replace(noise, floor=np.sqrt(count) / 2)
    return Camera(offset, noise, count * counting)


def _variance_line(readings: Array, predicted: Array, floor: float) -> tuple[float, ...]:
    """For `variance = gain · (offset + prediction)`, through the bright rows and the dark ones.

    The predictions ascend. It gives the offset, the gain, and the bright rows' median and least.
    """
    # Garbled rows predict light that never came, and would pass for most of the bright ones.
    seen = predicted <= _UNSEEN * (np.maximum(readings, 0) + np.median(predicted))
    readings, predicted = readings[seen], predicted[seen]
    light = np.cumsum(np.sqrt(predicted))
    first_bright = max(0, min(int(np.searchsorted(light, light[-1] / 2)), len(light) - _LEAST_ROWS))
    bright, dark = slice(first_bright, None), slice(max(len(light) // 4, 1))
    errors = np.abs(readings - predicted)
    high, low = max(float(np.median(predicted[bright])), 1e-100), float(np.median(predicted[dark]))
    loud = clean_scale(errors[bright] * np.sqrt(high / np.maximum(predicted[bright], 1e-100))) ** 2
    quiet = clean_scale(errors[dark]) ** 2
    # The line through both: variance = gain · (offset + prediction).
    gain = max((loud - quiet) / max(high - low, 1e-100), loud / high / _LARGEST_OFFSET)
    gain = max(gain, 4 * floor**2, 1e-100)
    offset = min(max(quiet / gain - low, gain / 4), _LARGEST_OFFSET * high)
    return offset, gain, high, float(predicted[first_bright])

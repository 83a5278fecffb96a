"""The audit's first round: the noise, and whether chance or a wrong model could fit as well."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit import evidence, rivalry
from streamsolve.steppers.phase.camera import Camera
from streamsolve.steppers.phase.legs import Work

_LOG_CHANCE = -12.0
_QUIET = 0.3
"""Of the amplitudes. Louder residuals are what a wrong z leaves, so they need more proof."""
_MANY_ROWS = {True: 5, False: 10}
"""For each unknown, with noise that is known to be photons' and without."""
_LEAST_AGREEMENT = 0.35
_MAX_TREND = 0.04
_SMALL_BACKGROUND = 0.03

NO_FIT = "No x was found that fits: the residuals are nearly as large as the signal."


@dataclass(frozen=True)
class Sample:
    """Rows whose readings are finite, at one z. A negative one has NaN as its amplitude."""

    sizes: Array
    amplitudes: Array
    gains: Array
    readings: Array
    keys: Array
    """Equal rows have equal keys."""
    rivals: Array
    """What the rival predicts; NaN where none is compared."""

    @property
    def predicted(self) -> Array:
        return np.asarray((self.sizes / self.gains) ** 2)

    def take(self, rows: Array) -> "Sample":
        return Sample(*(values[rows] for values in vars(self).values()))


@dataclass
class Fit:
    rows_behind: float
    """How many different rows z rests on."""
    spread: float = 1.0
    """The root-mean-square of |u|."""
    trend: float = 0.0
    is_loose: bool = False
    """No rows fit closely enough to rule out chance: it takes them all together."""
    lacks_dark_rows: bool = False
    holds_background: bool = False
    """Beyond any that was fitted."""


def weigh(problem: Problem, work: Work, sample: Sample, rows: int, free: int) -> tuple[Fit, Sample]:
    """Set the work's noise from a sample of `rows` rows. Also give its different usable rows."""
    usable = sample.take(~np.isnan(sample.amplitudes))
    distinct = np.unique((usable.keys + 1j * usable.sizes).round(4), return_index=True)[1]
    total = problem.shape.rows or max(rows, work.rows_averaged)
    repeats = len(distinct) < 0.8 * len(usable.keys) and work.z.view(float).size > 1
    fit = Fit(len(distinct) if repeats else total * len(usable.keys) / rows)
    fit.spread = float(np.sqrt(np.mean(usable.sizes**2)))
    readings, predicted = sample.readings, sample.predicted
    camera = evidence.camera_of(work, readings, predicted, free / fit.rows_behind, work.target)
    noise = evidence.noise_of(usable.sizes, usable.amplitudes, usable.gains)
    corrupt = 1 - camera.fits(readings, predicted).sum() / rows
    work.noise = replace(noise, outlier_fraction=float(corrupt), camera=camera)
    work.level = float(np.median(np.abs(usable.sizes - usable.amplitudes)))
    fit.trend = evidence.trend(camera, readings, predicted)
    fit.lacks_dark_rows = rivalry.lacks_dark_rows(predicted)
    moments = camera.moments(camera.weights(readings, predicted), readings, predicted)
    constant, _, error = camera.line(moments)
    is_large = constant > _SMALL_BACKGROUND * np.median(predicted)
    fit.holds_background = bool(is_large and camera.is_background(constant, error))
    if work.rival is not None and not np.isnan(sample.rivals).all():
        share = min(len(readings) / fit.rows_behind, 1)
        work.lead = rivalry.lead(work, readings, predicted, sample.rivals, share)
    return fit, usable.take(distinct) if repeats else usable


def fault_of(
    problem: Problem, work: Work, fit: Fit, sample: Sample, sketches: Array, used: int, free: int
) -> str | None:
    """z uses `used` columns, which make `free` real unknowns."""
    noise, columns = work.noise, problem.shape.columns
    assert noise is not None and noise.camera is not None
    if fit.rows_behind <= free:
        return (
            f"{fit.rows_behind:,.0f} different usable rows cannot determine {free:,} "
            "real unknowns from intensities. Add rows, or use huber-half if x is sparse."
        )
    # A sparse x also had the choice of its columns.
    freedom = used * np.log(np.e * columns / used) * (used < columns) if used else 0
    # Rows of one column differ in their gains alone.
    sizes, amplitudes = np.array([sample.sizes, sample.amplitudes]) / (
        sample.gains if columns == 1 else 1
    )
    is_quiet = noise.amplitude < _QUIET * fit.spread
    chance = evidence.log_chance_fits(sizes, amplitudes, fit.rows_behind, free) + freedom
    fit.is_loose = not (is_quiet and chance <= _LOG_CHANCE)
    if fit.is_loose and not _agrees(noise.camera, fit, sample, free, freedom):
        by_chance = "No x was found that fits better than chance allows with this many unknowns."
        return by_chance if is_quiet else NO_FIT
    # Rows closer together than the noise would all agree with a wrong sign as well.
    radius = float(np.clip(3 * noise.amplitude / fit.spread, 1e-6, min(0.25, 0.06 * free)))
    apart = evidence.clusters(sketches, radius)
    if apart < fit.rows_behind and columns > 1:
        few = apart < _MANY_ROWS[False] * free or not fit.is_loose
        if few and evidence.log_chance_fits(sizes, amplitudes, apart, free) > 0:
            return f"The rows are near copies of about {apart:,.0f}, which is too few to fix x."
    return _fault_of_model(work, noise.camera, fit)


def _agrees(camera: Camera, fit: Fit, sample: Sample, free: int, freedom: float) -> bool:
    """Loud noise passes if it is a camera's, and many rows follow z through it."""
    agreement, count = evidence.agreement(sample.readings, sample.predicted), len(sample.readings)
    share = min(count / fit.rows_behind, 1)
    chance = evidence.log_chance_agrees(agreement, count, free * share) + freedom * share
    is_cameras = camera.photon or (agreement > _LEAST_AGREEMENT and camera.noise.is_even)
    many = fit.rows_behind >= _MANY_ROWS[bool(camera.photon)] * free
    return bool(is_cameras and many and chance <= _LOG_CHANCE)


def _fault_of_model(work: Work, camera: Camera, fit: Fit) -> str | None:
    given = "intensities" if work.units.squared else "amplitudes"
    if fit.holds_background:
        return (
            f"b is not plain {given}: it seems to hold a background, which only the method phase "
            "fits. Also check the setting amplitudes."
        )
    if fit.trend > max(_MAX_TREND, (camera.noise.scale / fit.spread) ** 2 * bool(camera.photon)):
        return (
            f"The residuals follow |a·x|, so b does not hold plain {given}. Check the setting "
            "amplitudes, and that the detector is linear."
        )
    return None

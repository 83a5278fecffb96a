"""The audit's first round: the noise, and whether chance or a wrong model could fit as well."""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.phase.attempt import NO_USABLE_ROWS, Attempt, Refused, stage
from streamsolve.steppers.phase.audit import evidence, rivalry
from streamsolve.steppers.phase.camera import Camera
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.replay.run import Steps

_LOG_CHANCE = -12.0
"""Readings that have nothing to do with A fit so well in one case of 160,000."""
_QUIET = 0.3
"""Of the amplitudes. Louder residuals are what a wrong z leaves, so they need more proof."""
_MANY_ROWS = {True: 5, False: 10}
"""For each unknown, with noise that is known to be photons' and without."""
_LEAST_AGREEMENT = 0.35
"""Of the ranks' variance, which a fit must explain if its loud noise is not that of photons."""
_MAX_TREND = 0.04
"""Of the signal's amplitude. Amplitudes taken for intensities, or the reverse, leave more."""
_SMALL_BACKGROUND = 0.03
"""Of the median prediction. Less shifts x by about a percent, and passes."""
_SKETCHED_ROWS, _SKETCH_SIZE = 400, 12
"""So many rows have enough close pairs to count up to 26,000 clusters."""

NO_FIT = "No x was found that fits: the residuals are nearly as large as the signal."
STUCK = "Every reading is the same, as from a dead or stuck pixel, so b says nothing about x."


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


@dataclass(frozen=True)
class Fit:
    rows_behind: float
    """How many different rows z rests on."""
    spread: float
    """The root-mean-square of |u|."""
    trend: float
    lacks_dark_rows: bool
    is_loose: bool = False
    """No rows fit closely enough to rule out chance: it takes them all together."""


@dataclass
class Drawn:
    tables: list[Array] = field(default_factory=list)
    """Their columns are a `Sample`'s."""
    sketches: list[Array] = field(default_factory=list)
    """The first rows' products with a few random vectors."""
    rows: int = 0


def is_exact(it: Iterate) -> bool:
    """The window that stopped the steps may have read a few times too low."""
    return it.residual <= 8 * it.target


@stage
def weigh_fit(
    attempt: Attempt, it: Iterate, drawn: Drawn | None, rows: int, used: int, free: int
) -> Steps[tuple[Iterate, Fit]]:
    """Measure the noise on so many `rows`. z uses `used` columns, or `free` real unknowns."""
    shape, rival = attempt.problem.shape, attempt.rival
    sample, sketches = yield from _draw(attempt, it, drawn, rows)
    if np.isnan(sample.amplitudes).all():
        raise Refused(it, NO_USABLE_ROWS)
    if is_dark := not (it.units.background or np.nansum(sample.amplitudes)):
        it, sample = it.having(z=np.zeros_like(it.z)), replace(sample, sizes=0 * sample.sizes)

    usable = np.flatnonzero(~np.isnan(sample.amplitudes))
    distinct = np.unique((sample.keys + 1j * sample.sizes)[usable].round(4), return_index=True)[1]
    repeats = len(distinct) < 0.8 * len(usable) and it.unknowns > 1
    total = shape.rows or max(rows, it.rows_averaged)
    behind = len(distinct) if repeats else total * len(usable) / rows

    readings, predicted = sample.readings, sample.predicted
    camera = evidence.camera_of(it, readings, predicted, free / behind)
    recent = np.column_stack([sample.sizes, sample.amplitudes, sample.gains])[usable]
    noise, (sizes, amplitudes, _) = evidence.noise_of(recent), recent.T
    corrupt = float(1 - camera.fits(readings, predicted).sum() / rows)
    residual = float(np.median(np.abs(sizes - amplitudes)))
    noise = replace(noise, outlier_fraction=corrupt, camera=camera)
    it = it.having(residual=residual, noise=noise, recent=None)
    if rival and not np.isnan(sample.rivals).all():
        share = min(len(readings) / behind, 1)
        it = it.having(lead=rivalry.lead(it, rival, readings, predicted, sample.rivals, share))
    spread, trend = float(np.sqrt(np.mean(sizes**2))), evidence.trend(camera, readings, predicted)
    fit = Fit(behind, spread, trend, rivalry.lacks_dark_rows(predicted))
    if is_dark:
        return it, fit

    if behind <= free:
        message = (
            f"{behind:,.0f} different usable rows cannot determine {free:,} "
            "real unknowns from intensities. Add rows, or use huber-half if x is sparse."
        )
        is_every_model = used == len(it.z) and it.is_complex == shape.complex_a
        raise Refused(it, message, final=is_every_model and shape.rows is not None)
    if np.ptp(readings) == 0:
        raise Refused(it, STUCK, final=rows == shape.rows)
    different = usable[distinct] if repeats else usable
    fit = _rule_out_chance(it, fit, sample.take(different), sketches, used, free)
    _rule_out_other_models(it, camera, fit, sample)
    return it, fit


@stage
def _draw(
    attempt: Attempt, it: Iterate, drawn: Drawn | None, count: int
) -> Steps[tuple[Sample, Array]]:
    key, units = attempt.random_direction(it, 1), it.units
    most_sketches = int(np.clip(attempt.problem.memory // 4000, 64, _SKETCHED_ROWS))

    def add(drawn: Drawn, block: Block, rows: Array) -> None:
        seen, readings = units.measure(block, rows, it.z), units.readings(block, rows)
        keys, rivals = np.abs(units.measure(block, rows, key).u), np.full(len(rows), np.nan)
        if attempt.rival:
            rivals = rivalry.predictions(attempt.rival, it, block, rows)
        table = np.column_stack([np.abs(seen.u), seen.amplitude, seen.gain, readings, keys, rivals])
        drawn.tables.append(table[np.isfinite(readings) & (seen.gain > 0)])
        if len(rows := rows[seen.usable][: most_sketches - sum(map(len, drawn.sketches))]):
            probes = (attempt.random_direction(it, 10 + k) for k in range(_SKETCH_SIZE))
            drawn.sketches.append(
                np.column_stack([units.measure(block, rows, p).u for p in probes])
            )

    attempt.show(it)
    drawn, at_once = drawn or Drawn(), attempt.dense_rows(it.unknowns)
    drawn = yield from attempt.run.take("confirming", add, drawn, count - drawn.rows, at_once)
    return Sample(*np.concatenate(drawn.tables).T), np.concatenate(drawn.sketches or [np.empty(0)])


def _rule_out_chance(
    it: Iterate, fit: Fit, sample: Sample, sketches: Array, used: int, free: int
) -> Fit:
    noise, columns = it.noise, len(it.z)
    assert noise is not None and noise.camera is not None
    # A sparse x also had the choice of its columns.
    freedom = used * np.log(np.e * columns / used) * (used < columns) if used else 0
    # Rows of one column differ in their gains alone.
    sizes, amplitudes = np.array([sample.sizes, sample.amplitudes]) / (
        sample.gains if columns == 1 else 1
    )
    is_quiet = noise.amplitude < _QUIET * fit.spread
    chance = evidence.log_chance_fits(sizes, amplitudes, fit.rows_behind, free) + freedom
    fit = replace(fit, is_loose=not (is_quiet and chance <= _LOG_CHANCE))
    if fit.is_loose and not _agrees(noise.camera, fit, sample, free, freedom):
        by_chance = "No x was found that fits better than chance allows with this many unknowns."
        raise Refused(it, by_chance if is_quiet else NO_FIT)
    # Rows closer together than the noise would all agree with a wrong sign as well.
    radius = float(np.clip(3 * noise.amplitude / fit.spread, 1e-6, min(0.25, 0.06 * free)))
    apart = evidence.clusters(sketches, radius)
    if apart < fit.rows_behind and columns > 1:
        few = apart < _MANY_ROWS[False] * free or not fit.is_loose
        if few and evidence.log_chance_fits(sizes, amplitudes, apart, free) > 0:
            message = f"The rows are near copies of about {apart:,.0f}, which is too few to fix x."
            raise Refused(it, message)
    return fit


def _agrees(camera: Camera, fit: Fit, sample: Sample, free: int, freedom: float) -> bool:
    """Loud noise passes if it is a camera's, and many rows follow z through it."""
    agreement, count = evidence.agreement(sample.readings, sample.predicted), len(sample.readings)
    share = min(count / fit.rows_behind, 1)
    chance = evidence.log_chance_agrees(agreement, count, free * share) + freedom * share
    is_cameras = camera.photon or (agreement > _LEAST_AGREEMENT and camera.noise.is_even)
    many = fit.rows_behind >= _MANY_ROWS[bool(camera.photon)] * free
    return bool(is_cameras and many and chance <= _LOG_CHANCE)


def _rule_out_other_models(it: Iterate, camera: Camera, fit: Fit, sample: Sample) -> None:
    readings, predicted = sample.readings, sample.predicted
    given = "intensities" if it.units.squared else "amplitudes"
    moments = camera.moments(camera.weights(readings, predicted), readings, predicted)
    constant, _, error = camera.line(moments)
    if constant > _SMALL_BACKGROUND * np.median(predicted) and camera.is_background(
        constant, error
    ):
        raise Refused(
            it,
            f"b is not plain {given}: it seems to hold a background, which only the method phase "
            "fits. Also check the setting amplitudes.",
        )
    if fit.trend > max(_MAX_TREND, (camera.noise.scale / fit.spread) ** 2 * bool(camera.photon)):
        raise Refused(
            it,
            f"The residuals follow |a·x|, so b does not hold plain {given}. Check the setting "
            "amplitudes, and that the detector is linear.",
        )

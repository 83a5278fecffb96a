"""Fits to the rows that the tracker still holds. Rows have b as their last entry."""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.fit import fit_sample
from streamsolve.steppers.online.factor import ROUNDING, extended, residuals
from streamsolve.steppers.online.measuring import leverages
from streamsolve.steppers.online.screening import plain_fit
from streamsolve.steppers.online.state import Fit
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.rounding import DOUBLE
from streamsolve.steppers.robust.scale import clean_scale, core_scale, has_gap
from streamsolve.steppers.robust.ties import (
    HIT,
    ROUNDED_LEVEL,
    is_blurred,
    repeated_value,
    resolution,
)

WEIGHTED_VARIANCE = {False: 0.828, True: 0.909}
"""Of unit Gaussian noise, real and complex, under bisquare weights."""
STRONG_SIGNAL = 5.0

_AT_REST = 0.8
"""The share of some rows that must have one b for the others to be glitches."""
_POLISHES = 4


def rounding_floor(rows: Array, x: Array) -> float:
    """The residual that the rounding of arithmetic alone gives a typical row."""
    magnitudes = np.einsum("ij,j->i", np.abs(rows[:, :-1]), np.abs(x))
    return max(ROUNDING * float(np.median(magnitudes)), 1e-300)


def floor_of(rows: Array, x: Array) -> float:
    """The least level: that of b's own rounding, if it is rounded.

    Its values may also be a plant's few states. Then x tells them apart, and misses none by a step.
    """
    b, exact = rows[:, -1], rounding_floor(rows, x)
    # One value that keeps coming back among wild ones makes no grid.
    if not (step := resolution(b)) or np.sum(np.unique(b, return_counts=True)[1] > 1) < 2:
        return exact
    misses = residuals(rows, x)
    hits = np.abs(misses) <= HIT * step
    are_states = (
        hits.mean() > 0.4 and len(np.unique(b[hits])) > 1 and not is_blurred(b, misses, step)
    )
    return exact if are_states else max(exact, ROUNDED_LEVEL * step)


def in_motion(rows: Array, x: Array) -> Array:
    """The mask of the rows that tell of the noise, which those of a plant at rest do not.

    They share one residual. The odd row that should have been at rest with them is a glitch.
    """
    b, moving = rows[:, -1], np.ones(len(rows), bool)
    if not len(b):
        return moving
    values, counts = np.unique(b, return_counts=True)
    value = values[counts.argmax()] if counts.max() > _AT_REST * len(b) else repeated_value(b)
    if value is None:
        return moving
    resting, predicted = b == value, np.einsum("ij,j->i", rows[:, :-1], x).real
    alike = (predicted >= predicted[resting].min()) & (predicted <= predicted[resting].max())
    moving = ~(alike if resting.sum() > _AT_REST * alike.sum() else resting)
    return moving if moving.any() else resting


def noise_of(rows: Array, x: Array, fitted: int = 0) -> float:
    """The scale of most rows, or of fewer that stand clear of the rest, if x explains only them."""
    moving, is_complex, floor = rows[in_motion(rows, x)], rows.dtype.kind == "c", floor_of(rows, x)
    sizes = np.sort(np.abs(residuals(moving, x)))[min(fitted, len(moving) // 2) :]
    core = float(np.fmax(core_scale(sizes, is_complex), floor))
    most = float(np.fmax(clean_scale(sizes, is_complex), floor))
    stand_alone = signal_of(moving, x, most) < STRONG_SIGNAL < signal_of(moving, x, core)
    return core if stand_alone and has_gap(sizes, core) else most


def weighted_scale(sizes: Array, noise: Noise, dtype: np.dtype[Any]) -> float:
    """The scale that the kernel would settle on. Under heavy tails it is above the core's."""
    scale = max(noise.scale, noise.floor)
    weights = Bisquare(BISQUARE_C * noise.cut / CUT * scale).weight(sizes)
    return scale * _weighted_rms(np.minimum(sizes / scale, noise.cut), weights, dtype)


def _weighted_rms(z: Array, weights: Array, dtype: np.dtype[Any]) -> float:
    """1 for unit Gaussian noise under the bisquare's weights."""
    variance = np.sum(weights * z**2) / max(weights.sum(), 1e-300)
    return float(np.sqrt(variance / WEIGHTED_VARIANCE[dtype.kind == "c"]))


def signal_of(rows: Array, x: Array, scale: float) -> float:
    """0 if the rows that fit all have one b, as those of a stuck sensor do."""
    misses = residuals(rows, x)
    fitting = np.abs(misses) <= BISQUARE_C * scale
    values = rows[fitting, -1]
    if _is_stuck(values):
        return 0.0
    noise = max(float(np.sqrt(np.mean(np.abs(misses[fitting] / scale) ** 2))), 1e-3)
    return float(min(np.std(values) / scale / noise, 1e30))


def _is_stuck(values: Array) -> bool:
    """Nearly all the same: a few other rows fit a stuck sensor's solution by chance."""
    return len(values) < 2 or bool(np.mean(values == np.sort(values)[len(values) // 2]) > 0.7)


def search(rows: Array, seed: int) -> tuple[Array, bool]:
    """The x that most rows agree on, and whether about as many agree on another."""
    try:
        if (x := plain_fit(rows, seed)) is not None:
            return x, False
        fit = fit_sample(np.ascontiguousarray(rows[:, :-1]), rows[:, -1], DOUBLE, seed)
    except np.linalg.LinAlgError:
        # Garbage may span hundreds of orders of magnitude, and the stream must go on after it.
        fit = None
    if fit is None or not np.isfinite(fit.x).all():
        return np.zeros_like(rows[0, :-1]), False
    fitting = np.abs(residuals(rows, fit.x)) <= fit.noise.cut * fit.noise.scale
    sides = (fitting, ~fitting)
    # A stuck sensor is a fault, not a second solution.
    return fit.x, bool(fit.evidence.tied) and not any(_is_stuck(rows[it, -1]) for it in sides)


def polish(rows: Array, x: Array, half_life: float) -> tuple[Fit, Array]:
    """The bisquare fit nearest to x, and the rows that it leaves out because none can check them.

    Residuals are studentised: on few rows a fit lies closer to them than their noise does.
    """
    empty = np.zeros((len(x), len(x)), rows.dtype)
    ages = 0.5 ** (np.arange(len(rows))[::-1] / half_life)
    # A search leaves up to n residuals at zero, which say nothing of the noise.
    scale, floor = noise_of(rows, x, fitted=len(x)), floor_of(rows, x)
    weights = Bisquare(BISQUARE_C * scale).weight(np.abs(residuals(rows, x)))
    telling = in_motion(rows, x)
    for _ in range(_POLISHES):
        R, x = extended(empty, x, rows, weights * ages)
        leverage = np.minimum(leverages(R, rows), 1e30)
        own = np.minimum(weights * ages * leverage, 1)
        # The variance of a residual: less for a row that was fitted, more for one that was not.
        spread = np.sqrt(np.maximum(1 + leverage - 2 * own, 1e-6))
        sizes = np.abs(residuals(rows, x)) / spread
        weights = Bisquare(BISQUARE_C * scale).weight(sizes)
        if (counted := weights * (telling & (own < 0.99))).any():
            scale *= _weighted_rms(np.minimum(sizes / scale, BISQUARE_C), counted, rows.dtype)
        scale = max(scale, floor, rounding_floor(rows, x))
    limit = np.clip(3 * len(x) / max(np.sum(weights * ages), 1), 0.6, 0.95)
    unchecked = (leverage > limit) & (weights > 0) & ((own > limit) | (leverage > 10))
    weights[unchecked] = 0
    R, x = extended(empty, x, rows, weights * ages)
    fit = Fit(x, R, scale, max(float(np.sum(weights * ages)), 1), signal_of(rows, x, scale))
    return fit, rows[unchecked]

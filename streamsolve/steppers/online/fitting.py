"""Fits to the rows that the tracker still holds. Rows have b as their last entry."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.fit import fit_sample
from streamsolve.steppers.online.factor import extended, residuals
from streamsolve.steppers.online.measuring import leverages
from streamsolve.steppers.online.sweep import CUT, ROUNDING, WEIGHTED_VARIANCE
from streamsolve.steppers.scale import core_scale

_POLISHES = 4
_PRECISION = float(np.finfo(float).eps)


@dataclass
class Fit:
    x: Array
    R: Array
    scale: float
    weight: float
    """How many rows it rests on."""
    signal: float
    """How many scales b varies by, on the rows that fit. Near 1, x explains nothing."""


def bisquare(sizes: Array, scale: float | Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.fmax(1 - (sizes / (CUT * scale)) ** 2, 0) ** 2)


def rounding_floor(rows: Array, x: Array) -> float:
    """The residual that rounding alone gives a typical row."""
    magnitudes = np.einsum("ij,j->i", np.abs(rows[:, :-1]), np.abs(x))
    return max(ROUNDING * float(np.median(magnitudes)), 1e-300)


def noise_of(rows: Array, x: Array, start: float | None = None) -> float:
    """The scale of the rows that fit x best."""
    scale = core_scale(np.abs(residuals(rows, x)), rows.dtype.kind == "c", start)
    return float(np.fmax(scale, rounding_floor(rows, x)))


def signal_of(rows: Array, x: Array, scale: float) -> float:
    """0 if the rows that fit all have one b, as those of a stuck sensor do."""
    misses = residuals(rows, x)
    fitting = np.abs(misses) <= CUT * scale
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
    fit = fit_sample(np.ascontiguousarray(rows[:, :-1]), rows[:, -1], _PRECISION, seed)
    if fit is None or not np.isfinite(fit.x).all():
        return np.zeros_like(rows[0, :-1]), False
    fitting = np.abs(residuals(rows, fit.x)) <= fit.outlier_width
    # A stuck sensor is a fault, not a second solution.
    return fit.x, bool(fit.tied) and not any(_is_stuck(rows[it, -1]) for it in (fitting, ~fitting))


def polish(rows: Array, x: Array, half_life: float) -> tuple[Fit, Array]:
    """The bisquare fit nearest to x, and the rows that it leaves out because none can check them.

    Residuals are studentised: on few rows a fit lies closer to them than their noise does.
    """
    empty = np.zeros((len(x), len(x)), rows.dtype)
    ages = 0.5 ** (np.arange(len(rows))[::-1] / half_life)
    # A search leaves up to n residuals at zero, which say nothing of the noise.
    sizes = np.sort(np.abs(residuals(rows, x)))[len(x) :]
    scale = max(core_scale(sizes, rows.dtype.kind == "c"), rounding_floor(rows, x))
    weights = bisquare(np.abs(residuals(rows, x)), scale)
    for _ in range(_POLISHES):
        R, x = extended(empty, x, rows, weights * ages)
        leverage = np.minimum(leverages(R, rows), 1e30)
        own = np.minimum(weights * ages * leverage, 1)
        # The variance of a residual: less for a row that was fitted, more for one that was not.
        spread = np.sqrt(np.maximum(1 + leverage - 2 * own, 1e-6))
        sizes = np.abs(residuals(rows, x)) / spread
        weights = bisquare(sizes, scale)
        if counted := np.sum(weights, where=own < 0.99):
            squares = weights * np.minimum(sizes / scale, CUT) ** 2
            variance = np.sum(squares, where=own < 0.99) / counted
            scale *= float(np.sqrt(variance / WEIGHTED_VARIANCE[rows.dtype.kind == "c"]))
        scale = max(scale, rounding_floor(rows, x))
    limit = np.clip(3 * len(x) / max(np.sum(weights * ages), 1), 0.6, 0.95)
    unchecked = (leverage > limit) & (weights > 0) & ((own > limit) | (leverage > 10))
    weights[unchecked] = 0
    R, x = extended(empty, x, rows, weights * ages)
    fit = Fit(x, R, scale, max(float(np.sum(weights * ages)), 1), signal_of(rows, x, scale))
    return fit, rows[unchecked]

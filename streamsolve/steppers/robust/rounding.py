"""What rounding does to a fit: that of each column's type, and that of a display."""

from typing import TypeAlias

import numpy as np
from scipy.special import ndtr

from streamsolve._block import Array
from streamsolve.steppers.robust.loss import Bisquare
from streamsolve.steppers.robust.scale import thinned

Precision: TypeAlias = float | Array
"""A rounding unit: one for all the data, or one for each column of A and then one for b."""

DOUBLE = float(np.finfo(float).eps)
_TELLING_ROWS = 500
_PHASES = 64
_HARMONICS = 16
"""Of the sawtooth that rounding adds. They hold 96% of its variance."""
_NEGLIGIBLE = 1e-3
"""In steps. No sample that is held can tell a smaller bias from chance."""


def column_precisions(A: Array, b: Array, coarsest: float) -> Precision:
    """From the values of some dense rows, and the unit of the coarsest type among their columns.

    A column was not rounded to a type that cannot hold its values, or if they are small integers.
    """
    if coarsest <= DOUBLE or not len(b):
        return coarsest
    table = np.c_[thinned(A, _TELLING_ROWS), thinned(b, _TELLING_ROWS)]
    table = np.vstack([table.real, table.imag]) if np.iscomplexobj(table) else table
    table, found = np.where(np.isfinite(table), table, 0), np.full(table.shape[1], DOUBLE)
    for kind in np.float32, np.float16:
        if (unit := float(np.finfo(kind).eps)) <= coarsest:
            with np.errstate(over="ignore"):
                is_held = (table.astype(kind) == table).all(axis=0)
            is_whole = ((table == np.round(table)) & (np.abs(table) < 1 / unit)).all(axis=0)
            found[is_held & ~(is_whole & table.any(axis=0))] = unit
    return float(found[0]) if np.ptp(found) == 0 else found


def rounding_errors(
    predicted: Array, residual: Array, step: float, width: float, influence: Array, share: float
) -> Array:
    """The errors of x that no number of rows would lessen, where b is rounded to `step`.

    With noise of σ before it, rounding biases a row by β(u), which has the period `step` in its
    true value u. Rows with like u share that bias, as a category's all do. Where the grid lies is
    a matter of chance, so β = Σ cₖ exp(2πiku / step) gives x the variance
    Σ |cₖ|² |Σᵢ tᵢ exp(2πikuᵢ / step)|². The terms i = j are left out: the noise already has them.

    Args:
        predicted, residual: Of the accepted rows.
        width: The bisquare's, in the units of b.
        influence: (rows, n): tᵢ, the change of x for a unit change of a row's b.
        share: Of the rows that x will rest on, those that are given.
    """
    # Readings on the grid with this mean vary by f (1 − f) at least, however small σ is.
    f = residual / step % 1
    sigma = max(float(np.mean((residual / step) ** 2 - f * (1 - f))), 1e-6) ** 0.5
    amplitudes = np.abs(np.fft.rfft(_bias(sigma, width / step))[1 : _HARMONICS + 1]) / _PHASES
    harmonics = np.flatnonzero(amplitudes > _NEGLIGIBLE)
    angles = 2 * np.pi * np.outer(harmonics + 1, predicted / step)
    shared = (np.cos(angles) @ influence) ** 2 + (np.sin(angles) @ influence) ** 2
    # A fit to a few values of u is drawn towards the grid, so their true phases are not known.
    order = np.argsort(predicted)
    firsts = np.flatnonzero(np.diff(predicted[order], prepend=-np.inf) > 1e-9 * step)
    apart = np.sum(np.add.reduceat(influence[order], firsts) ** 2, axis=0)
    # By chance, `shared` is `own` times an exponential variable. So what passes this bound adds
    # the same small part to the variance, on average, however many rows x rests on.
    own = np.sum(influence**2, axis=0) * (1 - np.log(share))
    powers = 2 * amplitudes[harmonics] ** 2
    excess = np.maximum(powers @ (shared - own), powers.sum() * (apart - own))
    return np.asarray(step * np.sqrt(np.maximum(excess, 0)))


def _bias(sigma: float, width: float) -> Array:
    """β over one period: the bisquare's estimate of a level u from rounded readings, less u."""
    u = np.arange(_PHASES)[:, None] / _PHASES
    readings = np.arange(-(reach := int(4 * sigma) + 2), reach + 2)
    chances = ndtr((readings + 0.5 - u) / sigma) - ndtr((readings - 0.5 - u) / sigma)
    level = u
    for _ in range(20):
        weights = chances * Bisquare(width).weight(np.abs(readings - level))
        level = (weights @ readings / weights.sum(axis=1))[:, None]
    return np.asarray(level - u)[:, 0]

"""The shared noise model, kept up to date on a stream.

Its shape and its cut are fitted to the recent rows now and then, and its scale follows every row.
Rows in time order add one thing. Where residuals persist from row to row, they are the model's own
error, which wanders: an excursion that builds up is followed, and a jump of the same size is not.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online import fitting
from streamsolve.steppers.online.factor import residuals
from streamsolve.steppers.online.state import LONG_MEMORY
from streamsolve.steppers.robust.estimation import GROUP_ROWS, QUIETEST_AT_REST, estimate_noise
from streamsolve.steppers.robust.loss import BISQUARE_C, bisquare_root
from streamsolve.steppers.robust.model import CUT, PREDICTION, QUIETEST, Noise, Rest, capped
from streamsolve.steppers.robust.scale import CORE, clean_scale, spread
from streamsolve.steppers.rows import abs2

_FADING = 0.9
"""What is left of an excursion after each row that has no weight."""
_BAND_STEP = 0.01
_SPREADS = 3.5
"""However loud the noise is found to be, a row this many spreads of b off teaches nothing."""
_SPREAD_MEMORY = 10 * LONG_MEMORY
_MOST_REJECTED = 0.4
"""Past this share, the recent rows say more of a fault than of the noise."""
_GROWN = 1.25
_PERSISTENT = 0.3
"""The least correlation of one residual with the next that counts."""
_CROWDED = 0.005
"""The share of the rows that may lie just past the cut, if there is a gap there."""
_SHRINKING = 0.85
"""At one fit, the cut of a wandering stream keeps at least this much: calm spells come and go."""
_WIDENING = 1.5
"""The most that one fit widens a settled cut. Of many fits, one takes outliers for a tail."""
_LEAST_THINNED = 128
_MEAN_DEVIATIONS = float(np.sqrt(np.pi / 2))
"""In the standard deviation of a Gaussian."""


def packed(noise: Noise) -> Array:
    """For the kernels; empty if the noise is even. The rows are θ; its unit, the ceiling and the
    level at rest; each split; and each column that rests, with its value and a factor of 0.
    """
    rest = noise.rest
    rows = [noise.growth, (noise.unit, noise.ceiling, rest.noise.level if rest else 0)]
    rows += [(split.column, split.threshold, split.factor) for split in noise.splits]
    rows += [(j, v.real, 0) for j, v in zip(rest.columns, rest.values, strict=True)] if rest else []
    return np.array([] if noise.is_even else rows, float).reshape(-1, 3)


@kernel
def is_resting(model: Array, A: Array, i: int) -> bool:
    resting = len(model) > 0 and model[1, 2] > 0
    for k in range(2, len(model) if resting else 0):
        resting &= model[k, 2] > 0 or A[i, int(model[k, 0])].real == model[k, 1]
    return resting


@kernel
def shape_of(model: Array, A: Array, i: int, predicted: Any, g: Any) -> float:
    """A row's level over the scale, as `Noise.levels` gives it."""
    if is_resting(model, A, i):
        return model[1, 2] / g["scale"]
    size = min(abs(predicted) / model[1, 0], 1e100)
    shape = np.sqrt(model[0, 0] + size * (model[0, 1] + size * model[0, 2]))
    for k in range(2, len(model)):
        value = predicted.real if model[k, 0] == PREDICTION else A[i, int(model[k, 0])].real
        shape *= model[k, 2] if value > model[k, 1] and model[k, 2] > 0 else 1.0
    return max(capped(shape, model[1, 1], abs(predicted) / max(g["scale"], g["floor"])), QUIETEST)


@kernel
def news(g: Any) -> float:
    """How much of a level is new at each row: less than all, where residuals persist."""
    return min(g["stride"] / CORE, 1.0) if g["stride"] > 0 else 1.0


def news_in(ratios: Array) -> float:
    """The same, for these residuals in levels."""
    return min(_persistence(ratios, np.abs(ratios) <= CUT)[1] / CORE, 1.0) or 1.0


@kernel
def judge(g: Any, residual: Any, error: float, level: float, rounding: float) -> tuple[bool, float]:
    """Whether a row is rejected, and the root of its bisquare weight.

    `error` is its `level` with the uncertainty of x added.
    """
    if g["stride"] > 0:
        # Only what lies outside the range from 0 to the excursion is news.
        residual -= min(max(residual.real, min(g["excursion"], 0.0)), max(g["excursion"], 0.0))
    ratio2 = abs2(residual / error) if error < np.inf else 0.0
    widest = max(
        BISQUARE_C * max(news(g) * g["scale"], g["floor"], rounding), _SPREADS * g["spread_b"]
    )
    width = min(BISQUARE_C / CUT * g["cut"], widest / level)
    # In a fault, a row gets no benefit of the doubt.
    cut = width * (CUT / BISQUARE_C) if g["held_since"] > 0 else g["cut"]
    if not ratio2 < cut * cut:
        g["near_misses"] += ratio2 < 4 * cut * cut
        return True, 0.0
    return False, bisquare_root(np.sqrt(ratio2), width)


@kernel
def follow_excursion(g: Any, residual: float, level: float, has_weight: bool) -> None:
    stride = g["stride"] * level
    # In a burst of noise, chance hits would lead it all the way to the wrong rows.
    is_erratic = g["held_since"] > 0 and abs(residual - g["last_residual"]) > stride
    g["last_residual"] = residual
    if has_weight and not is_erratic:
        g["excursion"] += min(max(residual - g["excursion"], -stride), stride)
    else:
        g["excursion"] *= _FADING


@kernel
def learn_level(g: Any, b: float, miss2: float, weight: float, least: float) -> None:
    """From a row that has weight. `miss2` is its squared residual in levels.

    `least` is the scale that would give this row's level, which is more where a floor holds.
    """
    g["scale_rows"] = min(g["scale_rows"] + weight, LONG_MEMORY, max(64.0, g["half_life"] / 2))
    g["reach"] *= 1 + _BAND_STEP * ((miss2 > g["reach"] * g["reach"]) - 0.05)
    share, apart = 1 / min(g["seen"], _SPREAD_MEMORY), b - g["mean_b"]
    g["mean_b"] += share * apart
    g["spread_b"] += share * (_MEAN_DEVIATIONS * abs(apart) - g["spread_b"])
    rate, before = weight / g["scale_rows"], (g["scale"] / least) ** 2
    # At the onset of a fault the scale must not grow to take it in before x is held.
    if g["agreement"] < 0.8 * g["usual_agreement"]:
        rate *= 0.1
    g["scale"] = least * np.sqrt(before + rate * (miss2 / g["weighted_variance"] - before))


def refitted(noise: Noise, rows: Array, x: Array, is_young: bool, g: Any) -> tuple[Noise, float]:
    """The model for `rows`, after `noise`, and the stride of an excursion.

    `is_young`: x was fitted to these rows alone.
    """
    floor, rows = fitting.floor_of(rows, x), rows[fitting.in_motion(rows, x)]
    if rest := _rest_after(noise, rows, x):
        rows = rows[~rest.holds(rows[:, :-1])]
        if len(rows) < 2 * GROUP_ROWS:
            return replace(noise, rest=rest), float(g["stride"])
    A, misses = rows[:, :-1], residuals(rows, x)
    predicted = np.einsum("ij,j->i", A, x)
    before = replace(noise, floor=floor, rest=None)
    ratios = misses / before.levels(predicted, A)
    accepted = np.abs(ratios) <= noise.cut
    persistence, stride = _persistence(ratios, accepted)
    if not persistence and is_young:
        # A calm start may have shown nothing but the sensor's own noise.
        persistence = _persistence(ratios, ~accepted)[0]
    noise = before
    if accepted.mean() > 1 - _MOST_REJECTED and not g["held_since"]:
        # Neighbours that are alike would each vouch for the same chance pattern.
        step = int(np.clip(1 / (1.01 - persistence), 1, max(len(rows) // _LEAST_THINNED, 1)))
        some = np.arange(len(rows))[::-step]
        fitted = len(x) * is_young // step
        fresh = estimate_noise(misses[some], predicted[some], A[some], fitted=fitted, floor=floor)
        if not rest and (rest := _rest_after(fresh, rows, x)):
            moving = ~rest.holds(A)
            A, misses, predicted = A[moving], misses[moving], predicted[moving]
        most = np.inf if is_young or persistence else _WIDENING * before.cut
        fresh = replace(fresh, rest=None, cut=min(fresh.cut, most))
        if not (before.is_even and fresh.is_even) or fresh.scale > _GROWN * before.scale:
            sizes = np.abs(misses) / np.maximum(fresh.shape(predicted, A), QUIETEST)
            noise = replace(fresh, scale=fitting.weighted_scale(sizes, fresh, rows.dtype))
        else:
            noise = replace(fresh, scale=before.scale)
    if persistence and (level := max(noise.scale, floor)):
        sizes = np.abs(misses) / noise.levels(predicted, A)
        most = max(g["spread_b"], spread(rows[accepted, -1])) / level
        cut = max(noise.cut, min(_SHRINKING * before.cut * max(before.scale, floor) / level, most))
        while cut < most and np.mean((sizes > cut) & (sizes <= 2 * cut)) > _CROWDED:
            cut = min(1.5 * cut, most)
        noise = replace(noise, cut=cut)
    return replace(noise, rest=rest), stride


def _rest_after(noise: Noise, rows: Array, x: Array) -> Rest | None:
    """It is kept while no row is at rest, as by day, and for as long as such rows are quiet."""
    if (rest := noise.rest) is None:
        return None
    sizes, level = np.abs(residuals(rows[rest.holds(rows[:, :-1])], x)), rest.noise.level
    level = clean_scale(sizes, rows.dtype.kind == "c") if len(sizes) >= GROUP_ROWS else level
    level = max(level, QUIETEST_AT_REST * noise.scale)
    return replace(rest, noise=Noise(level)) if level <= QUIETEST * noise.scale else None


def _persistence(ratios: Array, chosen: Array) -> tuple[float, float]:
    """Among the chosen, a residual's correlation with the next, and three usual steps; or zeros."""
    pairs = chosen[1:] & chosen[:-1]
    if ratios.dtype.kind == "c" or pairs.sum() < 16:
        return 0.0, 0.0
    earlier, later = ratios[:-1][pairs], ratios[1:][pairs]
    middle = np.median(later)
    # By signs, which for Gaussian noise agree by 2 arcsin(ρ) / π.
    alike = np.mean(np.sign(earlier - middle) * np.sign(later - middle))
    correlation = float(np.sin(np.pi / 2 * alike))
    if correlation < _PERSISTENT or alike < 3 / np.sqrt(len(later)):
        return 0.0, 0.0
    return correlation, CORE * float(np.mean(np.abs(later - earlier))) * _MEAN_DEVIATIONS

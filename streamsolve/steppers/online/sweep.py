"""The online `auto`'s work on every row: judge it, weigh it, and keep watch.

It is recursive least squares: x minimises Σ λᵗ⁻ⁱ wᵢ (rᵢ / sᵢ)², where λ sets the half-life, s is
the noise model's level, and w is the bisquare's weight of a row as it came. Whatever needs more
thought than that is left to Python, for which the kernel stops.
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online.factor import ROUNDING, absorb, forget
from streamsolve.steppers.online.inputs import SOUND, STUCK, watch_inputs
from streamsolve.steppers.online.levels import (
    follow_excursion,
    is_resting,
    judge,
    learn_level,
    news,
    shape_of,
)
from streamsolve.steppers.online.measuring import (
    LANES,
    LEVERAGE,
    MAGNITUDE,
    SIZE,
    ZEROS,
    clear,
    measure,
)
from streamsolve.steppers.online.repeats import NOTHING_NEW, is_switched_off, watch_repeats
from streamsolve.steppers.online.state import LONG_MEMORY
from streamsolve.steppers.robust.loss import BISQUARE_C, bisquare_weight
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.robust.usable import LARGEST
from streamsolve.steppers.rows import abs2

BATCH_ROWS = 128
DISSENT = 0.5
"""Rows with a column whose rows are rejected more often than this are judged again."""

_ROWS_PER_STALE_ROW = 8
"""The x that judges rows is brought up to date before it lacks one row in this many.

Where residuals persist, the latest rows say the most of the next, and batches are shorter.
"""
_SINGLE = 2 * float(np.finfo(np.float32).eps) / ROUNDING
"""The rounding of single precision, over that of double."""
_SHORT_MEMORY = 24
_BATCHES_REMEMBERED = 32
_PULL = 0.66
"""The mean of ψ² over the mean weight, for unit Gaussian noise under bisquare weights."""


@kernel
def sweep(
    A: Array,
    b: Array,
    start: int,
    flags: Array,
    predicted: Array,
    reach: Array,
    x: Array,
    R: Array,
    faded: Array,
    batch: Array,
    recent: Array,
    doubtful: Array,
    dissent: Array,
    inputs: Array,
    model: Array,
    gauges: Array,
) -> int:
    """Take rows from `start` on. If Python is needed, stop and return the next row; else -1.

    `predicted` and `reach` are those of a `Forecast`, or empty. `model` is the packed noise
    model, and `AutoState` describes the rest.
    """
    g, n = gauges[0], len(x)
    lanes = LANES if len(b) - start > 4 else 1
    tile, measures = np.empty((n + 1, lanes), x.dtype), np.empty((4, lanes))
    tile_start = tile_stop = start
    for i in range(start, len(b)):
        if i == tile_stop:
            tile_start, tile_stop = i, min(i + lanes, len(b))
            measure(A, b, tile_start, tile_stop, x, R, tile, measures)
        lane = i - tile_start
        size, residual, leverage = measures[SIZE, lane], tile[n, lane], measures[LEVERAGE, lane]
        finite, expected = size + abs2(b[i]) < LARGEST, b[i] - residual
        shape = shape_of(model, A, i, expected, g) if len(model) and finite else 1.0
        rounding = ROUNDING * measures[MAGNITUDE, lane]
        level = max(g["scale"] * shape, g["floor"], rounding)
        # A row is judged by what x can promise for it, which is less far from the usual rows.
        variance = 1 + leverage / (shape * shape)
        if len(reach) and g["scale"] >= 0 and size < LARGEST:
            predicted[i], reach[i] = expected, band(g) * level * np.sqrt(variance)
            if not (finite and abs(residual) * ROUNDING <= 1000 * rounding):
                predicted[i], reach[i] = _forecast(A, i, x, leverage, model, g)
        g["rows"] += 1
        error, doubt = level * np.sqrt(variance), SOUND
        if finite and g["scale"] >= 0:
            if size > 0:
                watch_repeats(g, b[i], expected.real, max(news(g) * level, g["floor"], rounding))
            weight = bisquare_weight(abs(residual) / error, BISQUARE_C / CUT * g["cut"])
            doubt = watch_inputs(inputs, A, i, b[i].real, x, level, weight, g)
        if not finite or size == 0 or doubt == STUCK:
            is_far = g["scale"] >= 0 and abs(b[i]) > g["cut"] * level
            flags[i] = not finite or doubt == STUCK or is_far
            _count_outlier(g, flags[i])
            if finite:
                g["last_row_fitted"] = g["scale"] >= 0 and not flags[i]
            continue
        flags[i] = False
        if g["scale"] >= 0:
            rejected, root = judge(g, residual, error, level, rounding)
            if rejected and not g["stuck"] and is_switched_off(g, b[i], expected, level):
                _count_outlier(g, False)
                continue
            novel = not (variance < 2 or (variance - 1) * g["weight"] < 10 * n)
            flags[i] = g["stuck"] > 0 or (
                rejected and not (abs(residual) < _SINGLE * rounding and _is_single(A, b, i))
            )
            _count_outlier(g, flags[i])
            g["last_row_fitted"] = not (flags[i] or novel or doubt != SOUND)
            if g["usual_agreement"] > 0 and (rejected or not novel) and not g["stuck"]:
                _watch_agreement(g, root * root)
            if g["stuck"] > 0 or (not rejected and (g["repeats"] >= NOTHING_NEW or doubt != SOUND)):
                continue
            if g["stride"] > 0 and not novel:
                follow_excursion(g, residual.real, level, root > 0)
            if g["held_since"] == 0 and g["repeats"] < NOTHING_NEW:
                g["zeros"] += measures[ZEROS, lane]
                disputed = g["zeros"] > 0 and _note_dissent(A, i, rejected, dissent)
                if disputed if rejected else novel:
                    _copy_row(A, b, i, doubtful, int(g["doubtful"]))
                    g["doubtful"] += 1
                elif root > 0:
                    factor = root * max(g["scale"], g["floor"]) / level if len(model) else root
                    at = int(g["batched"])
                    for j in range(n):
                        batch[j, at] = factor * A[i, j]
                    batch[n, at] = factor * residual
                    g["batched"] += 1
                    g["batch_leverage"] += factor * factor * leverage
                    g["weight"] += root * root
                    if (
                        g["repeats"] < 2
                        and b[i] != g["resting_value"]
                        and not is_resting(model, A, i)
                    ):
                        miss2 = abs2(residual / error)
                        learn_level(g, b[i].real, miss2, root * root, level / shape)
                g["age"] += 1
                full = LANES if g["stride"] > 0 else BATCH_ROWS
                if g["batched"] >= full or _ROWS_PER_STALE_ROW * g["age"] >= g["weight"]:
                    flush(x, R, faded, batch, gauges)
                    tile_stop = i + 1
        g["seen"], g["slot"] = g["seen"] + 1, g["slot"] + 1 if g["slot"] + 1 < len(recent) else 0
        _copy_row(A, b, i, recent, int(g["slot"]))
        if (
            g["seen"] >= g["review_at"]
            or g["doubtful"] >= g["hearing_at"]
            or g["seen"] >= g["refit_at"]
            or g["near_misses"] >= g["near_miss_limit"]
        ):
            flush(x, R, faded, batch, gauges)
            return i + 1
    return -1


@kernel
def flush(x: Array, R: Array, faded: Array, batch: Array, gauges: Array) -> None:
    """Age the earlier rows and absorb the batch."""
    g = gauges[0]
    if g["half_life"] < np.inf:
        kept = 0.5 ** (g["age"] / g["half_life"])
        forget(R, faded, kept)
        g["spent"] = kept * (kept * g["spent"] + (1 - kept) * g["weight"])
        g["weight"] = max(g["weight"] * kept, 1.0)
    # Padded with zeros, the batch fills whole vector instructions.
    count = int(g["batched"])
    padded = count if count < 4 else -(-count // LANES) * LANES
    clear(batch, count, padded)
    moved = absorb(R, batch, padded, x, faded, max(g["scale"], g["floor"]))
    if g["batch_leverage"] > 0:
        g["batches"] = min(g["batches"] + 1, _BATCHES_REMEMBERED)
        inflation = min(moved / (_PULL * g["batch_leverage"]), 4 * BATCH_ROWS)
        g["inflation"] += (inflation - g["inflation"]) / (g["batches"] + 4)
    g["age"] = g["batched"] = g["batch_leverage"] = 0


@kernel
def band(g: Any) -> float:
    """Half the width of the 95% band, in levels. It is wider while few rows give the scale."""
    return g["reach"] * (1 + 1.3 / g["scale_rows"])


@kernel
def _forecast(
    A: Array, i: int, x: Array, leverage: float, model: Array, g: Any
) -> tuple[Any, float]:
    """For a missing or a wild b, whose residual has nothing left of the prediction."""
    expected = 0 * x[0]
    for j in range(len(x)):
        expected += A[i, j] * x[j]
    shape = shape_of(model, A, i, expected, g) if len(model) else 1.0
    return expected, band(g) * max(g["scale"] * shape, g["floor"]) * np.sqrt(
        1 + leverage / shape**2
    )


@kernel
def _copy_row(A: Array, b: Array, i: int, rows: Array, slot: int) -> None:
    for j in range(A.shape[1]):
        rows[slot, j] = A[i, j]
    rows[slot, A.shape[1]] = b[i]


@kernel
def _is_single(A: Array, b: Array, i: int) -> bool:
    """Whether row `i` may have been stored in single precision, whose rounding is no fault."""
    unchanged = int(np.complex64(b[i]) == b[i])
    for j in range(A.shape[1]):
        unchanged += np.complex64(A[i, j]) == A[i, j]
    return unchanged > A.shape[1]


@kernel
def _count_outlier(g: Any, corrupt: bool) -> None:
    g["outlier_fraction"] += (corrupt - g["outlier_fraction"]) / min(g["rows"], LONG_MEMORY)


@kernel
def _watch_agreement(g: Any, weight: float) -> None:
    """Hold x while rows agree with it half as well as they used to: chance hits would teach it."""
    g["agreement"] += (weight - g["agreement"]) / _SHORT_MEMORY
    if g["held_since"] > 0:
        if g["agreement"] > 0.8 * g["usual_agreement"]:
            g["held_since"] = 0
    elif g["agreement"] < 0.5 * g["usual_agreement"]:
        g["held_since"] = g["seen"]
        g["review_at"] = g["seen"] + g["hold_review_after"]
    else:
        g["usual_agreement"] += (weight - g["usual_agreement"]) / LONG_MEMORY


@kernel
def _note_dissent(A: Array, i: int, corrupt: bool, dissent: Array) -> bool:
    """Update each column's share of rejected rows; say whether one of this row's is high."""
    disputed = 0
    for j in range(len(dissent)):
        touched = A[i, j] != 0
        dissent[j] += touched * (corrupt - dissent[j]) * (1 / 16)
        disputed += touched & (dissent[j] > DISSENT)
    return disputed > 0

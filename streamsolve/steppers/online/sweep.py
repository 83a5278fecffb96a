"""The online `auto`'s work on every row: judge it, weigh it, and keep watch.

It is recursive least squares with bisquare weights. Whatever needs more thought than that is left
to Python, for which the kernel stops.
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online.factor import absorb, forget
from streamsolve.steppers.online.measuring import (
    LANES,
    LEVERAGE,
    MAGNITUDE,
    SIZE,
    ZEROS,
    clear,
    measure,
)
from streamsolve.steppers.rows import abs2

CUT = 4.685
"""Residuals beyond this many scales are corrupt."""
ROUNDING = 8 * float(np.finfo(float).eps)
BATCH_ROWS = 128
WEIGHTED_VARIANCE = {False: 0.828, True: 0.909}
"""Of unit Gaussian noise, real and complex, under bisquare weights."""
DISSENT = 0.5
"""Rows with a column whose rows are rejected more often than this get a second hearing."""

_ROWS_PER_STALE_ROW = 8
"""The x that judges rows is brought up to date before it lacks one row in this many."""
_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_LARGEST = 1e290
_MOST_REPEATS = 16
_SHORT_MEMORY = 24
_LONG_MEMORY = 1000

GAUGES = np.dtype(
    [
        (name, np.float64)
        for name in (
            "half_life",
            "weighted_variance",
            "rows",  # all that came
            "seen",  # those that were finite and not zero
            "slot",  # of the latest of them in `recent`
            "review_at",  # the `seen` at which to stop for a review
            "hold_review_after",
            "scale",  # NaN until there is a fit
            "floor",  # of the scale: rounding level
            "scale_rows",  # how many rows the scale rests on
            "weight",  # how many rows x rests on
            "age",  # rows since the batch was last absorbed
            "batched",
            "agreement",  # the mean weight of the last few rows
            "usual_agreement",  # 0 while the fit is still made afresh from all rows
            "held_since",  # the `seen` at which rows began to disagree, or 0
            "outlier_fraction",
            "zeros",  # how many entries of A were zero
            "repeats",  # of one value of b, in a row
            "doubtful",  # how many rows wait for a hearing
            "hearing_at",  # the `doubtful` at which to stop for one
        )
    ]
)


@kernel
def sweep(
    A: Array,
    b: Array,
    start: int,
    flags: Array,
    x: Array,
    R: Array,
    faded: Array,
    batch: Array,
    recent: Array,
    doubtful: Array,
    dissent: Array,
    gauges: Array,
) -> int:
    """Take rows from `start` on. If Python is needed, stop and return the next row; else -1.

    `AutoState` describes the arrays.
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
        g["rows"] += 1
        finite = size + abs2(b[i]) < _LARGEST
        if not finite or size == 0:
            flags[i] = not finite or abs(b[i]) > CUT * g["scale"]
            _count_outlier(g, flags[i])
            continue
        last = int(g["slot"])
        slot = last + 1 if last + 1 < len(recent) else 0
        g["repeats"] = g["repeats"] + 1 if b[i] == recent[last, n] else 0
        g["seen"], g["slot"] = g["seen"] + 1, slot
        for j in range(n):
            recent[slot, j] = A[i, j]
        recent[slot, n], flags[i] = b[i], False
        if g["scale"] >= 0:
            magnitude = measures[MAGNITUDE, lane]
            scale = max(g["scale"], g["floor"], ROUNDING * magnitude)
            # A row is judged by what x can promise for it, which is less far from the usual rows.
            ratio2 = abs2(residual / scale) / (1 + leverage) if leverage < np.inf else 0.0
            rejected = not ratio2 < CUT * CUT
            weight = 0.0 if rejected else (1 - ratio2 / (CUT * CUT)) ** 2
            novel = not (leverage < 1 or leverage * g["weight"] < 10 * n)
            flags[i] = rejected and not (
                abs(residual) < _SINGLE_ROUNDING * magnitude and _is_single(recent, slot)
            )
            _count_outlier(g, flags[i])
            if g["usual_agreement"] > 0 and (rejected or not novel):
                _watch_agreement(g, weight)
            # A sensor that repeats itself is stuck, or has nothing to add.
            if g["held_since"] == 0 and g["repeats"] < _MOST_REPEATS:
                g["zeros"] += measures[ZEROS, lane]
                disputed = g["zeros"] > 0 and _note_dissent(A, i, rejected, dissent)
                if disputed if rejected else novel:
                    for j in range(n + 1):
                        doubtful[int(g["doubtful"]), j] = recent[slot, j]
                    g["doubtful"] += 1
                elif not rejected:
                    at, root = int(g["batched"]), 1 - ratio2 / (CUT * CUT)
                    for j in range(n):
                        batch[j, at] = root * A[i, j]
                    batch[n, at] = root * residual
                    g["batched"] += 1
                    g["weight"] += weight
                    _learn_scale(g, scale, weight, ratio2)
                g["age"] += 1
                if g["batched"] == BATCH_ROWS or _ROWS_PER_STALE_ROW * g["age"] >= g["weight"]:
                    flush(x, R, faded, batch, gauges)
                    tile_stop = i + 1
        if g["seen"] >= g["review_at"] or g["doubtful"] >= g["hearing_at"]:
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
        g["weight"] = max(g["weight"] * kept, 1.0)
    # Padded with zeros, the batch fills whole vector instructions.
    count = int(g["batched"])
    padded = count if count < 4 else -(-count // LANES) * LANES
    clear(batch, count, padded)
    absorb(R, batch, padded, x, faded)
    g["age"] = g["batched"] = 0


@kernel
def _is_single(rows: Array, i: int) -> bool:
    """Whether row `i` may have been stored in single precision, whose rounding is no fault."""
    unchanged = 0
    for j in range(rows.shape[1]):
        unchanged += np.complex64(rows[i, j]) == rows[i, j]
    return unchanged == rows.shape[1]


@kernel
def _count_outlier(g: Any, corrupt: bool) -> None:
    g["outlier_fraction"] += (corrupt - g["outlier_fraction"]) / min(g["rows"], _LONG_MEMORY)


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
        g["usual_agreement"] += (weight - g["usual_agreement"]) / _LONG_MEMORY


@kernel
def _note_dissent(A: Array, i: int, corrupt: bool, dissent: Array) -> bool:
    """Update each column's share of rejected rows; say whether one of this row's is high."""
    disputed = 0
    for j in range(len(dissent)):
        touched = A[i, j] != 0
        dissent[j] += touched * (corrupt - dissent[j]) * (1 / 16)
        disputed += touched & (dissent[j] > DISSENT)
    return disputed > 0


@kernel
def _learn_scale(g: Any, scale: float, weight: float, ratio2: float) -> None:
    g["scale_rows"] = min(g["scale_rows"] + weight, _LONG_MEMORY, max(64.0, g["half_life"] / 2))
    rate, before = weight / g["scale_rows"], (g["scale"] / scale) ** 2
    # At the onset of a fault the scale must not grow to take it in before x is held.
    if g["agreement"] < 0.8 * g["usual_agreement"]:
        rate *= 0.1
    g["scale"] = scale * np.sqrt(before + rate * (ratio2 / g["weighted_variance"] - before))

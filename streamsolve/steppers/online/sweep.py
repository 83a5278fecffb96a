"""The online `auto`'s work on every row: judge it, weigh it, and keep watch.

It is recursive least squares with bisquare weights. Whatever needs more thought than that is left
to Python, for which the kernel stops.
"""

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online.factor import absorb, forget, whiten
from streamsolve.steppers.rows import abs2

CUT = 4.685
"""Residuals beyond this many scales are corrupt."""
ROUNDING = 8 * float(np.finfo(float).eps)
BATCH_ROWS = 64
WEIGHTED_VARIANCE = {False: 0.828, True: 0.909}
"""Of unit Gaussian noise, real and complex, under bisquare weights."""
DISSENT = 0.5
"""Rows with a column whose rows are rejected more often than this get a second hearing."""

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
            "review_at",  # the `seen` at which to stop for a review
            "hold_review_after",
            "scale",  # NaN until there is a fit
            "floor",  # of the scale: rounding level
            "scale_rows",  # how many rows the scale rests on
            "weight",  # how many rows x rests on
            "age",  # rows since the batch was last absorbed
            "batched",
            "agreement",  # the mean weight of the last few rows
            "usual_agreement",
            "held_since",  # the `seen` at which rows began to disagree, or 0
            "outlier_fraction",
            "pull_variance",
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
    pull: Array,
    gauges: Array,
) -> int:
    """Take rows from `start` on. If Python is needed, stop and return the next row; else -1.

    `AutoState` describes the arrays.
    """
    g, n, z = gauges[0], len(x), np.empty_like(x)
    for i in range(start, len(b)):
        g["rows"] += 1
        size = 0.0
        for j in range(n):
            size += abs2(A[i, j])
        finite = size + abs2(b[i]) < _LARGEST
        if not finite or size == 0:
            flags[i] = not finite or abs(b[i]) > CUT * g["scale"]
            _count_outlier(gauges, flags[i])
            continue
        slot = int(g["seen"]) % len(recent)
        g["repeats"] = g["repeats"] + 1 if b[i] == recent[slot - 1, n] else 0
        g["seen"] += 1
        residual, magnitude = b[i], 0.0
        for j in range(n):
            recent[slot, j] = z[j] = A[i, j]
            residual -= A[i, j] * x[j]
            magnitude += abs(A[i, j] * x[j])
        recent[slot, n] = b[i]
        flags[i] = False
        if g["scale"] >= 0:
            # A row is judged by what x can promise for it, which is less far from the usual rows.
            leverage = whiten(R, z)
            scale = max(g["scale"], g["floor"], ROUNDING * magnitude)
            ratio2 = abs2(residual / scale) / (1 + leverage) if leverage < np.inf else 0.0
            flags[i] = not ratio2 < CUT * CUT
            weight = 0.0 if flags[i] else (1 - ratio2 / (CUT * CUT)) ** 2
            novel = not leverage < max(1.0, 10 * n / g["weight"])
            _count_outlier(gauges, flags[i])
            if flags[i] or not novel:
                _watch_agreement(gauges, weight)
            # A sensor that repeats itself is stuck, or has nothing to add.
            if g["held_since"] == 0 and g["repeats"] < _MOST_REPEATS:
                disputed = _note_dissent(A, i, flags[i], dissent)
                if (flags[i] and disputed) or (novel and not flags[i]):
                    for j in range(n + 1):
                        doubtful[int(g["doubtful"]), j] = recent[slot, j]
                    g["doubtful"] += 1
                elif weight > 0:
                    at, root, signed = int(g["batched"]), np.sqrt(weight), weight * residual / scale
                    for j in range(n):
                        batch[j, at] = root * A[i, j]
                        pull[j] += signed * z[j].conjugate()
                    batch[n, at] = root * residual
                    g["batched"] += 1
                    g["weight"] += weight
                    g["pull_variance"] += abs2(signed) * leverage
                    _learn_scale(gauges, scale, weight, ratio2)
                g["age"] += 1
                if g["age"] >= min(BATCH_ROWS, g["weight"] / 16):
                    flush(x, R, faded, batch, gauges)
        if g["seen"] >= g["review_at"] or g["doubtful"] >= g["hearing_at"]:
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
    absorb(R, batch, int(g["batched"]), x, faded)
    g["age"] = g["batched"] = 0


@kernel
def _count_outlier(gauges: Array, corrupt: bool) -> None:
    g = gauges[0]
    g["outlier_fraction"] += (corrupt - g["outlier_fraction"]) / min(g["rows"], _LONG_MEMORY)


@kernel
def _watch_agreement(gauges: Array, weight: float) -> None:
    """Hold x while rows agree with it half as well as they used to: chance hits would teach it."""
    g = gauges[0]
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
def _learn_scale(gauges: Array, scale: float, weight: float, ratio2: float) -> None:
    g = gauges[0]
    g["scale_rows"] = min(g["scale_rows"] + weight, _LONG_MEMORY, max(64.0, g["half_life"] / 2))
    rate, before = weight / g["scale_rows"], (g["scale"] / scale) ** 2
    g["scale"] = scale * np.sqrt(before + rate * (ratio2 / g["weighted_variance"] - before))

"""Runs of one value in a column of A: a sensor that is stuck, or an input that rests.

Only a column that used to move like a measurement is watched, and only when a run is far longer
than its usual one. The residuals then decide where they can. Had the true value gone on moving by
e noise levels' worth of b, they would have grown by √(1 + e²): if they have not, the input really
rests. Where e is too small to tell, the run's length decides, and its rows wait meanwhile.

No run is a fault at a value where the column is known to rest: an end of its range, or that of an
earlier rest. Nor is it while b rests too, or at a 0 that it glided to, as sunlight does, unless
the residuals say so.
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online.repeats import long_run, usual_run_after
from streamsolve.steppers.online.state import LONG_MEMORY
from streamsolve.steppers.robust.suspect import suspects

# The rows of the table `inputs`, which has a column for each of A's.
LAST, REPEATS, USUAL_REPEATS, MOST_REPEATS = range(4)
LOW, HIGH = 4, 5
"""The range of the rows that fitted, before the present run."""
CHANGES, STEP, BEFORE = 6, 7, 8
"""How often the value was seen to change, by how much on average, and from what the last time."""
FIT_BEFORE, MOTION_BEFORE = 9, 10
"""`fit_sum` and `motion_sum`, as the present run began."""
VERDICT, DUE = 11, 12
"""That run's verdict, and the repeats from which it is judged."""
RESTING_VALUE, STUCK_VALUE = 13, 14

OFF, SOUND, DOUBTFUL, STUCK = -1.0, 0.0, 1.0, 2.0
"""`OFF` counts as sound, but is warned of."""

_LEAST_CHANGES = 32
_SAMPLED = 7
"""On a long stream the steps are learned from one row in so many, which saves time."""
_SLOWEST = 16
"""A column whose runs are usually longer, and which then jumps, is a set point."""
_JUMP, _WILD = 4, 10
"""In usual steps: of a column, and of b."""
_PATIENCE = 4
"""In long runs, like the next: when length alone decides."""
_SETTLED = 16
"""A run that is sound so far on stays so, and later faults are not its own."""
_SPREADS = 6
"""About so many standard deviations fill a column's range."""
_TELLING = 2.0
"""The least e that shows in the residuals of a few dozen rows."""
_CALM = 0.15
"""Of its usual motion: with less, b rests too."""
_CLEARED = 0.85
"""Of the usual agreement: what a run needs once it has been called stuck."""
_WEIGHT_LOSS = 0.21
"""Gaussian residuals of variance 1 + e² have 1 / √(1 + 0.21 e²) of the mean bisquare weight."""


def new_table(n: int) -> Array:
    table = np.zeros((STUCK_VALUE + 1, n))
    table[[LAST, RESTING_VALUE, STUCK_VALUE]] = np.nan
    table[[LOW, DUE]], table[HIGH], table[USUAL_REPEATS] = np.inf, -np.inf, 1
    return table


@kernel
def watch_inputs(
    inputs: Array, A: Array, i: int, b: float, x: Array, level: float, weight: float, g: Any
) -> float:
    """The worst verdict on row `i`'s columns. `weight` is the bisquare's, of its residual."""
    events = 0
    for j in range(len(x)):
        events += (_value(A[i, j]) == inputs[LAST, j]) | (inputs[REPEATS, j] > 0)
    motion, g["previous_b"] = abs(b - g["previous_b"]) * (g["fit_rows"] > 0), b
    g["fit_sum"] += weight
    g["motion_sum"] += min(motion / g["usual_motion"], 2.0) if motion > 0 else 0.0
    worst = _follow_runs(inputs, A, i, x, level, weight, g) if events else SOUND
    # Each of these loops is short enough to be vectorised.
    last, low, high = inputs[LAST], inputs[LOW], inputs[HIGH]
    if g["last_row_fitted"] > 0:
        for j in range(len(x)):
            has_ended = _value(A[i, j]) != last[j]
            low[j] = last[j] if has_ended & (last[j] < low[j]) else low[j]
            high[j] = last[j] if has_ended & (last[j] > high[j]) else high[j]
    if int(g["rows"]) % _SAMPLED == 0 or g["rows"] < LONG_MEMORY:
        for j in range(len(x)):
            # A wild value counts as a step across the range.
            step = min(abs(_value(A[i, j]) - last[j]), high[j] - low[j])
            if step > 0:
                inputs[STEP, j] += (step - inputs[STEP, j]) / _LEAST_CHANGES
                inputs[CHANGES, j] += 1
    for j in range(len(x)):
        value = _value(A[i, j])
        inputs[BEFORE, j] = last[j] if value != last[j] else inputs[BEFORE, j]
        last[j] = value
    if worst == SOUND:
        g["fit_rows"] = min(g["fit_rows"] + 1, LONG_MEMORY)
        g["usual_fit"] += (weight - g["usual_fit"]) / g["fit_rows"]
        # A wild b must not make the next thousand rows look calm.
        motion = min(motion, _WILD * g["usual_motion"]) if g["usual_motion"] > 0 else motion
        g["usual_motion"] += (motion - g["usual_motion"]) / g["fit_rows"]
    g["last_row_fitted"] = 0
    return worst


@kernel
def _follow_runs(
    inputs: Array, A: Array, i: int, x: Array, level: float, weight: float, g: Any
) -> float:
    worst = SOUND
    for j in range(len(x)):
        repeats = inputs[REPEATS, j]
        if _value(A[i, j]) != inputs[LAST, j]:
            if repeats > 0:
                _end_run(inputs, j)
            continue
        if repeats == 0:
            inputs[FIT_BEFORE, j] = g["fit_sum"] - weight
            inputs[MOTION_BEFORE, j] = g["motion_sum"]
            inputs[DUE, j] = long_run(inputs[USUAL_REPEATS, j]) if _is_odd(inputs, j) else np.inf
        if repeats >= inputs[DUE, j]:
            verdict = inputs[VERDICT, j] = _verdict(inputs, j, abs(x[j]) / level, g)
            if verdict == STUCK:
                inputs[STUCK_VALUE, j] = inputs[LAST, j]
            is_settled = verdict == SOUND and inputs[STUCK_VALUE, j] != inputs[LAST, j]
            if is_settled and repeats >= _SETTLED * inputs[DUE, j]:
                inputs[DUE, j] = np.inf
            worst = max(worst, verdict)
        elif inputs[DUE, j] < np.inf and (
            _has_jumped(inputs, j) or repeats + 1 >= 2 * inputs[USUAL_REPEATS, j] ** 2
        ):
            # Even a few such rows can bend x. They wait where that is likely, or costs few rows.
            worst = max(worst, DOUBTFUL)
        inputs[REPEATS, j] += 1
    return worst


@kernel
def _is_odd(inputs: Array, j: int) -> bool:
    """Whether a long run of the column's last value would be."""
    value, low, high = inputs[LAST, j], inputs[LOW, j], inputs[HIGH, j]
    is_measured = inputs[USUAL_REPEATS, j] < _SLOWEST or inputs[STEP, j] < (high - low) / 8
    is_known = value in (low, high, inputs[RESTING_VALUE, j])
    return bool(inputs[CHANGES, j] >= _LEAST_CHANGES and is_measured and not is_known)


@kernel
def _has_jumped(inputs: Array, j: int) -> bool:
    value, step = inputs[LAST, j], inputs[STEP, j]
    is_outside = not inputs[LOW, j] - step <= value <= inputs[HIGH, j] + step
    return bool(is_outside or abs(value - inputs[BEFORE, j]) > _JUMP * step)


@kernel
def _verdict(inputs: Array, j: int, gain: float, g: Any) -> float:
    """`gain` is the noise levels of b for each unit of the column."""
    repeats = inputs[REPEATS, j]
    if g["motion_sum"] - inputs[MOTION_BEFORE, j] < _CALM * repeats:
        return SOUND
    agreement = (g["fit_sum"] - inputs[FIT_BEFORE, j]) / (repeats + 1) / g["usual_fit"]
    # The true value would have gone on as a random walk, within the column's range.
    walked = inputs[STEP, j] * np.sqrt(repeats / inputs[USUAL_REPEATS, j])
    effect = gain * min(walked, (inputs[HIGH, j] - inputs[LOW, j]) / _SPREADS)
    if agreement < 0.5:
        return STUCK
    halfway = (1 + 1 / np.sqrt(1 + _WEIGHT_LOSS * effect**2)) / 2
    if inputs[VERDICT, j] == STUCK:
        is_resting = effect > 2 * _TELLING and agreement > max(halfway, _CLEARED)
    else:
        is_resting = effect > _TELLING and agreement > halfway
    if is_resting:
        return SOUND
    is_long = repeats >= max(_PATIENCE * inputs[DUE, j], 2 * inputs[MOST_REPEATS, j])
    if inputs[LAST, j] == 0 and not _has_jumped(inputs, j):
        return OFF if is_long else SOUND
    return STUCK if is_long else DOUBTFUL


@kernel
def _end_run(inputs: Array, j: int) -> None:
    repeats, usual, value = inputs[REPEATS, j], inputs[USUAL_REPEATS, j], inputs[LAST, j]
    # A plant that is off may be missed by x, and must not be blamed every night.
    if repeats >= long_run(usual) and (inputs[VERDICT, j] == SOUND or value == 0):
        inputs[RESTING_VALUE, j] = value
    if inputs[VERDICT, j] != STUCK and inputs[DUE, j] < np.inf:
        inputs[MOST_REPEATS, j] = max(inputs[MOST_REPEATS, j], repeats)
    inputs[USUAL_REPEATS, j] = usual_run_after(usual, repeats)
    inputs[REPEATS, j], inputs[DUE, j], inputs[VERDICT, j] = 0, np.inf, SOUND


@kernel
def _value(entry: Any) -> float:
    """A complex one goes by its modulus."""
    return abs(entry) if entry.imag != 0 else entry.real


def suspects_among(A: Array, b: Array, inputs: Array) -> Array:
    """By the shared rule, but a value at which a column last stuck comes first."""
    found = suspects(A, b, inputs[[LOW, HIGH]])
    stuck = (np.abs(A) if A.dtype.kind == "c" else A) == inputs[STUCK_VALUE]
    is_whole = np.isfinite(A).all(axis=1) & np.isfinite(b)
    return np.where(stuck.any(axis=1) & is_whole, stuck.argmax(axis=1), found)

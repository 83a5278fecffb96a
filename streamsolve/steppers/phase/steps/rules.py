"""What each dense method makes of one row. Both forms of a method, and all kernels, share it.

A row's term, times `ā`, is its part of the gradient. It is kept if its `misfit` is at most a
threshold times the median `deviation`.
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.phase.scaled_rows import add_weighted_conjugate, dot_and_weighted_norm2
from streamsolve.steppers.phase.units import LONG_ROW
from streamsolve.steppers.rows import Rows, abs2, prefetch
from streamsolve.steppers.window import count_below

RWF, TWF, TANH_WFL, TANH_WFQ, RTANH_WFL, RTANH_WF, CLIPPED = range(7)

_LOOKAHEAD = 6


@kernel
def deviation(rule: int, size: float, amplitude: float) -> float:
    """The residual whose median is tracked, for `size = |u|`."""
    return abs(size - amplitude) * (size + amplitude if rule == TWF else 1.0)


@kernel
def misfit(rule: int, size: float, amplitude: float, length: float) -> float:
    """`length` is ‖z‖."""
    if rule != TWF:
        return abs(size - amplitude)
    ratio = size / length
    return deviation(rule, size, amplitude) / ratio if 0.3 <= ratio <= 5 else np.inf


@kernel
def pull(rule: int, size: float, amplitude: float, dial: float) -> float:
    """The term over `u / |u|`. `dial` falls from 1 to 0 over time."""
    gap = size - amplitude
    if rule == RWF or gap == 0:
        return gap
    if rule == TWF:
        return gap * (size + amplitude) / size
    if rule == CLIPPED:
        reach = 0.5 * dial**0.2
        return max(-reach, min(gap, reach))
    xi = -amplitude / gap
    if rule == TANH_WFL:
        return size - amplitude * np.tanh(abs(xi - 0.5) - 0.5)
    if rule == TANH_WFQ:
        return size - amplitude * np.tanh((xi - 0.5) ** 2 - 0.25)
    trust = np.tanh((1 - dial) * size**2 / amplitude**2) if amplitude > 0 else 1.0
    if rule == RTANH_WF:
        return trust * gap
    return trust * (size - amplitude * np.tanh((1 - 0.9 * dial) * (abs(xi) + 0.25)))


@kernel
def pulls(
    rule: int, sizes: Array, amplitudes: Array, length: float, cut: float, dial: float
) -> Array:
    """Each row's `pull`; zero for a row whose misfit is over `cut`, or NaN."""
    found = np.zeros(len(sizes))
    for i in range(len(sizes)):
        distance = misfit(rule, sizes[i], amplitudes[i], length)
        if distance <= cut and distance < np.inf:
            found[i] = pull(rule, sizes[i], amplitudes[i], dial)
    return found


@kernel
def sweep(
    A: Rows,
    rows: Array,
    amplitudes: Array,
    weights: Array,
    x: Array,
    moved: Array,
    window: Array,
    seen: int,
    rule: int,
    threshold: float,
    step: float,
    length: float,
    dial: float,
) -> int:
    """Judge each of `rows` at `x` (n,), and add its step to `moved`, which may be `x` itself.

    `amplitudes` has an entry for each of `rows`, and `weights` (n,) undoes the columns' scales.
    """
    n, slots = len(x), len(window)
    for at, i in enumerate(rows):
        prefetch(A, rows[min(at + _LOOKAHEAD, len(rows) - 1)])
        u, norm2 = dot_and_weighted_norm2(A, i, x, weights)
        gain, modulus = np.sqrt(n / norm2), np.sqrt(abs2(u))
        size, amplitude = modulus * gain, amplitudes[at] * gain
        recorded = deviation(rule, size, amplitude)
        if not (recorded < np.inf and gain > 0):
            continue
        distance = misfit(rule, size, amplitude, length) / threshold
        if seen >= slots and count_below(window, distance) < slots // 2:
            factor = -step * pull(rule, size, amplitude, dial) * gain / n
            factor *= min(1.0, (LONG_ROW * gain) ** 2)
            phase: Any = u / modulus if modulus > 0 else u + 1
            add_weighted_conjugate(A, i, factor * phase, weights, moved)
        window[seen % slots] = recorded
        seen += 1
    return seen


@kernel
def project_out(A: Rows, rows: Array, phases: Array, weights: Array, probe: Array) -> None:
    """Take from `probe`, row by row, the part that would change the row's modulus."""
    for at, i in enumerate(rows):
        u, norm2 = dot_and_weighted_norm2(A, i, probe, weights)
        change = (u * phases[at].conjugate()).real
        add_weighted_conjugate(A, i, -change * phases[at] / norm2, weights, probe)

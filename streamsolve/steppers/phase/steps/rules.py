"""What each dense method makes of one row. Both forms of a method, and all kernels, share it.

A row adds `ψ · (u / |u|) · ā` to the gradient, where `u = a·z`. It is kept if its `misfit` is at
most a threshold times the median `deviation`. With r = |u| − √y, and ξ = −√y / r:

| rule      | ψ                                                          | from            |
|-----------|------------------------------------------------------------|-----------------|
| RWF       | r                                                          | `papers.median` |
| TWF       | (|u|² − y) / |u|                                           | `papers.median` |
| TANH_WFL  | |u| − √y tanh(|ξ − ½| − ½)                                 | `papers.tanh`   |
| TANH_WFQ  | |u| − √y tanh((ξ − ½)² − ¼)                                | `papers.tanh`   |
| RTANH_WF  | g r, with g = tanh((1 − t) |u|² / y) at the temperature t  | `papers.tanh`   |
| RTANH_WFL | g (|u| − √y tanh((1 − 0.9 t)(|ξ| + ¼)))                    | `papers.tanh`   |
| CLIPPED   | Huber's ψ of r, with a k that falls with t                 | `auto`          |
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.phase.scaled_rows import add_weighted_conjugate, dot_and_weighted_norm2
from streamsolve.steppers.phase.units import leverage_weight
from streamsolve.steppers.robust.loss import huber_weight
from streamsolve.steppers.rows import LOOKAHEAD, Rows, abs2, prefetch
from streamsolve.steppers.window import count_below

RWF, TWF, TANH_WFL, TANH_WFQ, RTANH_WFL, RTANH_WF, CLIPPED = range(7)


@kernel
def deviation(rule: int, size: float, amplitude: float) -> float:
    """The residual whose median is tracked, for `size = |u|`."""
    return abs(size - amplitude) * (size + amplitude if rule == TWF else 1.0)


@kernel
def misfit(rule: int, size: float, amplitude: float, length: float) -> float:
    """`length` is ‖z‖. TWF also drops rows outside the paper's α_l = 0.3 and α_u = 5 of it."""
    if rule != TWF:
        return abs(size - amplitude)
    ratio = size / length
    return deviation(rule, size, amplitude) / ratio if 0.3 <= ratio <= 5 else np.inf


@kernel
def psi(rule: int, size: float, amplitude: float, temperature: float) -> float:
    """The `temperature` falls from 1 to 0 over time."""
    gap = size - amplitude
    if rule == RWF or gap == 0:
        return gap
    if rule == TWF:
        return gap * (size + amplitude) / size
    if rule == CLIPPED:
        return gap * huber_weight(abs(gap), 0.5 * temperature**0.2)
    xi = -amplitude / gap
    if rule == TANH_WFL:
        return size - amplitude * np.tanh(abs(xi - 0.5) - 0.5)
    if rule == TANH_WFQ:
        return size - amplitude * np.tanh((xi - 0.5) ** 2 - 0.25)
    g = np.tanh((1 - temperature) * size**2 / amplitude**2) if amplitude > 0 else 1.0
    if rule == RTANH_WF:
        return g * gap
    return g * (size - amplitude * np.tanh((1 - 0.9 * temperature) * (abs(xi) + 0.25)))


@kernel
def truncated_psi(
    rule: int, sizes: Array, amplitudes: Array, length: float, cut: float, temperature: float
) -> Array:
    """Each row's `psi`; zero for a row whose misfit is over `cut`, or NaN."""
    found = np.zeros(len(sizes))
    for i in range(len(sizes)):
        distance = misfit(rule, sizes[i], amplitudes[i], length)
        if distance <= cut and distance < np.inf:
            found[i] = psi(rule, sizes[i], amplitudes[i], temperature)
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
    temperature: float,
) -> int:
    """Judge each of `rows` at `x` (n,), and add its step to `moved`, which may be `x` itself.

    `amplitudes` has an entry for each of `rows`, and `weights` (n,) undoes the columns' scales.
    """
    n, slots = len(x), len(window)
    for at, i in enumerate(rows):
        prefetch(A, rows[min(at + LOOKAHEAD, len(rows) - 1)])
        u, norm2 = dot_and_weighted_norm2(A, i, x, weights)
        gain, modulus = np.sqrt(n / norm2), np.sqrt(abs2(u))
        size, amplitude = modulus * gain, amplitudes[at] * gain
        recorded = deviation(rule, size, amplitude)
        if not (recorded < np.inf and gain > 0):
            continue
        distance = misfit(rule, size, amplitude, length) / threshold
        if seen >= slots and count_below(window, distance) < slots // 2:
            factor = -step * psi(rule, size, amplitude, temperature) * gain / n
            factor *= leverage_weight(norm2, n)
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

"""The loops over some frames' pixels, in single precision. Waves are (frames, modes, h, w).

Whatever lies between two transforms is one call, since Python would hold up the other threads.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from streamsolve._block import Array
from streamsolve.steppers.jit import OPTIONS, kernel
from streamsolve.steppers.robust.loss import bisquare_weight, huber_weight
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.robust.scale import MEDIAN_SIZE

_GAUSSIAN_MEDIAN = MEDIAN_SIZE[False]


@kernel
def place(z: Array, positions: Array, corners: Array, ramps: Array, windows: Array) -> None:
    """Each window, and the ramp by which a spectrum is multiplied to shift it by the remainder."""
    height, width = windows.shape[1:]
    for k in range(len(positions)):
        top, left = corners[k, 0], corners[k, 1]
        across = ramps[k, 0]
        for j in range(width):
            across[j] = _turn(j, width, positions[k, 1] - left)
        for i in range(height):
            down, ramp = _turn(i, height, positions[k, 0] - top), ramps[k, i]
            window, row = windows[k, i], z[top + i, left:]
            for j in range(width):
                ramp[j], window[j] = down * across[j], row[j]


@register_jitable(**OPTIONS)
def _turn(at: int, size: int, shift: float) -> Any:
    angle = -2 * np.pi * shift * (at if 2 * at < size else at - size) / size
    return np.complex64(complex(np.cos(angle), np.sin(angle)))


@register_jitable(**OPTIONS)
def _times(value: Any, factor: Any) -> Any:
    """Numba would make the factor complex first, which takes twice as long."""
    return np.complex64(complex(value.real * factor, value.imag * factor))


@kernel
def compare(
    fields: Array, readings: Array, unit: float, ceiling: float, sizes: Array, residuals: Array
) -> None:
    """The predicted amplitudes, and the measured ones less those. A saturated pixel is a bound.

    `sizes` comes with the background in it.
    """
    for k in range(len(fields)):
        size, residual = sizes[k], residuals[k]
        for mode in range(fields.shape[1]):
            field = fields[k, mode].ravel()
            for i in range(len(size)):
                size[i] += field[i].real * field[i].real + field[i].imag * field[i].imag
        for i in range(len(size)):
            reading = readings[k, i]
            size[i] = np.sqrt(size[i])
            gap = np.sqrt(np.float32(0.0 if reading < 0 else reading * (1 / unit))) - size[i]
            residual[i] = 0 if reading == ceiling and gap < 0 else gap


@kernel
def measure_noise(
    sizes: Array, residuals: Array, pattern: Array, witnesses: Array, least: float, noise: Array
) -> None:
    """Each frame's floor, from pixels all over it, and its model's error, from bright ones."""
    gaps = np.empty(witnesses.shape[1], np.float32)
    for k in range(len(sizes)):
        for kind in range(2):
            count = 0
            for j, i in enumerate(witnesses[kind]):
                light = sizes[k, i] if sizes[k, i] > pattern[i] else pattern[i]
                gaps[j] = abs(residuals[k, i]) / (np.sqrt(light) if kind else 1)
                count += gaps[j] < np.inf
            noise[k, kind] = _ranked(gaps, count // 2) / _GAUSSIAN_MEDIAN
        # What the model misses in the beam is in part scattered out of it.
        noise[k, 0] = max(noise[k, 0], least, noise[k, 1] / 3)


@register_jitable(**OPTIONS)
def _ranked(values: Array, rank: int) -> Any:
    """Counting beats sorting on so few values, and compiles in a fraction of the time."""
    for value in values:
        below = up_to = 0
        for j in range(len(values)):
            below += values[j] < value
            up_to += values[j] <= value
        if below <= rank < up_to:
            return value
    return np.nan


@kernel
def influence(
    fields: Array,
    sizes: Array,
    residuals: Array,
    pattern: Array,
    good: Array,
    noise: Array,
    cut: float,
    redescends: bool,
    misfits: Array,
) -> None:
    """Multiply the fields by ψ(r) / size, which overwrites `sizes`.

    A pixel's noise level is √(floor² + error² · amplitude). A frame's misfit is the
    root-mean-square of its residuals that are not outliers.
    """
    for k in range(len(sizes)):
        size, residual, squares, count = sizes[k], residuals[k], np.float32(0), np.float32(0)
        floor, error = noise[k, 0], noise[k, 1]
        for i in range(len(size)):
            light = size[i] if size[i] > pattern[i] else pattern[i]
            z = abs(residual[i]) / np.sqrt(floor * floor + error * error * light)
            usable = good[i] & (z < np.inf) & (size[i] > 0)
            weight = bisquare_weight(z, cut) if redescends else huber_weight(z, cut)
            within = usable & (z < CUT)
            squares += residual[i] * residual[i] if within else np.float32(0)
            count += np.float32(within)
            size[i] = weight * residual[i] / size[i] if usable else 0.0
        misfits[k] = np.sqrt(squares / count)
        for mode in range(fields.shape[1]):
            field = fields[k, mode].ravel()
            for i in range(len(size)):
                field[i] = _times(field[i], size[i])


@kernel
def split_change(
    lights: Array, windows: Array, changes: Array, pulls: Array, powers: Array
) -> None:
    """Share the exit waves' `changes` between the picture and the probe.

    The picture gets g = Σ conj(Q)·D in `pulls`, and q = Σ|Q|² in `powers`. The probe's part,
    conj(o)·D / max(|o|², 1), replaces D.
    """
    for k in range(len(lights)):
        window, pull, power = windows[k].ravel(), pulls[k].ravel(), powers[k].ravel()
        for mode in range(lights.shape[1]):
            light, change = lights[k, mode].ravel(), changes[k, mode].ravel()
            for i in range(len(window)):
                o, q = window[i], light[i]
                pull[i] += q.conjugate() * change[i]
                power[i] += q.real * q.real + q.imag * q.imag
                own = o.real * o.real + o.imag * o.imag
                share = np.float32(1) / (own if own > 1 else np.float32(1))
                change[i] *= _times(o.conjugate(), share)


@kernel
def position_slopes(windows: Array, pulls: Array, powers: Array, found: Array) -> None:
    """On each axis, the slope Re⟨∂o, g⟩ and the curvature Σ q|∂o|² for a frame's position.

    The curvature leaves out the part of ∂o that only turns the whole wave's phase.
    """
    for k in range(len(windows)):
        for axis in range(2):
            slope = curvature = turn = total = np.float32(0)
            for i in range(1, windows.shape[1] - 1):
                row, pull, power = windows[k, i, 1:-1], pulls[k, i, 1:-1], powers[k, i, 1:-1]
                after = windows[k, i, 2:] if axis else windows[k, i + 1, 1:-1]
                before = windows[k, i, :-2] if axis else windows[k, i - 1, 1:-1]
                for j in range(len(row)):
                    d, o, q = after[j] - before[j], row[j], power[j]
                    slope += d.real * pull[j].real + d.imag * pull[j].imag
                    curvature += q * (d.real * d.real + d.imag * d.imag)
                    turn += q * (o.real * d.imag - o.imag * d.real)
                    total += q * (o.real * o.real + o.imag * o.imag)
            found[k, 0, axis], found[k, 1, axis] = slope / 2, (curvature - turn * turn / total) / 4


@kernel
def add_light(total: Array, corners: Array, powers: Array, kept: float) -> None:
    """In each window, total = kept · (total + q)."""
    for k in range(len(corners)):
        for i in range(powers.shape[1]):
            row, power = total[corners[k, 0] + i, corners[k, 1] :], powers[k, i]
            for j in range(len(power)):
                row[j] = np.float32(kept) * (row[j] + power[j])


@kernel
def move_picture(
    z: Array, corners: Array, pulls: Array, peaks: Array, light: Array, step: float, even: float
) -> None:
    """z += step · g / divisor, where `light` has Σq over the batch.

    The divisor is Σq, so that frames that overlap share one step. Where that is under the probe's
    peak, it is raised by the share `even` of the difference.
    """
    for k in range(len(corners)):
        peak = peaks[k]
        for i in range(pulls.shape[1]):
            down, across = corners[k, 0] + i, corners[k, 1]
            row, own, pull = z[down, across:], light[down, across:], pulls[k, i]
            for j in range(len(pull)):
                raised = np.float32(even) * (peak - own[j]) if own[j] < peak else np.float32(0)
                row[j] += _times(pull[j], np.float32(step) / (own[j] + raised))

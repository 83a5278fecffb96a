"""A frame a step: give its field the measured amplitudes, and move the picture to match.

Without the dropping of rows, this is the relaxed ptychographic iterative engine (rPIE).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.pictures.known.optics import pieces
from streamsolve.steppers.phase.pictures.known.scene import Scene, witnesses
from streamsolve.steppers.replay.run import Run, Steps

_FOUND_LEVEL = 0.05
_EVEN_SHARE = 0.5
"""Of the light's peak in a step's divisor. At 0 a probe's dim rim would diverge."""


@dataclass(frozen=True)
class Tactic:
    cut: float
    """In medians. A row that is further off is dropped."""
    patience: int
    """Passes that may go by without a marked fall of the residual, while nothing fits."""
    stride: float = 1.0
    """Steps that overshoot leave the false minima that few masks have."""


def tolerances(envelope: Array, bright: Array) -> Array:
    """How a wrong picture's residuals vary across the detector: between even and as the light."""
    relative = np.maximum(envelope / (np.median(envelope[bright]) or 1.0), 1 / 16)
    # An undiffracted beam's few pixels may be all that knows the picture's mean.
    return np.asarray(np.maximum(np.sqrt(relative), relative / 2))


@kernel
def correct(
    field: Array, readings: Array, tolerance: Array, bright: Array, cut: float, most: float
) -> float:
    """Turn `field` into its change, and give the median residual. Past `most`, nothing changes."""
    gaps, count = np.empty(len(bright)), 0
    for i in bright:
        if abs(readings[i]) < np.inf:
            gaps[count] = abs(np.sqrt(max(readings[i], 0.0)) - abs(field[i])) / tolerance[i]
            count += 1
    level = np.median(gaps[:count]) if count else np.nan
    limit = cut * level if level <= most else 0.0
    for i in range(len(field)):
        size = np.sqrt(field[i].real ** 2 + field[i].imag ** 2)
        gap = np.sqrt(0.0 if readings[i] < 0 else readings[i]) - size
        field[i] *= gap / size if abs(gap) < limit * tolerance[i] and size > 0 else 0.0
    return float(level)


@kernel
def add_powers(field: Array, total: Array) -> None:
    for i in range(len(field)):
        total[i] += field[i].real ** 2 + field[i].imag ** 2


@kernel
def update(window: Array, light: Array, change: Array, factor: float) -> None:
    """Move the picture's `window` so that its exit wave makes most of `change`."""
    peak = 0.0
    for value in light.flat:
        peak = max(peak, value.real**2 + value.imag**2)
    for i in range(light.shape[0] if peak > 0 else 0):
        for j in range(light.shape[1]):
            own = light[i, j].real ** 2 + light[i, j].imag ** 2
            share = factor / ((1 - _EVEN_SHARE) * own + _EVEN_SHARE * peak)
            window[i, j] += light[i, j].conjugate() * change[i, j] * share


def search(
    run: Run, problem: Problem, stage: str, scene: Scene, tactic: Tactic, enough: Callable[[], bool]
) -> Steps[None]:
    # A scan's residuals are uneven, and each part of the picture has few frames to mend it.
    cut = tactic.cut * (2.5 if scene.is_scan else 1)
    for s in run.loop(passes=0, lost_from=np.inf, searching=True, plateau=Plateau()):
        stride = tactic.stride if s.searching and not scene.is_scan else 1.0
        powers = yield from _sweep(run, problem, stage, scene, cut, stride, s.lost_from)
        scene.envelope = np.sqrt(powers / len(scene.levels))
        level = scene.level / scene.brightness
        s.passes, s.lost_from, s.searching = s.passes + 1, scene.lost_from(), level > _FOUND_LEVEL
        s.plateau = s.plateau.after(level, 0.05 if s.searching else 0.25)
        if scene.is_scan:
            # Smooth phases take hundreds of these passes, and a few of the descent's.
            done = s.passes >= tactic.patience // 2
        else:
            patience = tactic.patience if s.searching else 3
            done = scene.is_exact(problem) or s.plateau.idle >= patience
        if done or enough():
            return


def _sweep(
    run: Run, problem: Problem, stage: str, scene: Scene, cut: float, stride: float, most: float
) -> Steps[Array]:
    """One pass. It gives the sum of the frames that were predicted."""
    bright, passes = witnesses(scene.envelope), run.passes
    tolerance = tolerances(scene.envelope, bright)

    def step(powers: Array, block: Block) -> None:
        numbers = block.A.numbers
        rng = np.random.default_rng([problem.seed, 200, passes, numbers[0]])
        for piece in pieces(block, 1, rng.permutation(len(numbers))):
            (field,), (readings,) = piece.fields(scene.z, scene.gain), scene.readings(piece)
            add_powers(field, powers)
            scene.levels[piece.numbers] = correct(field, readings, tolerance, bright, cut, most)
            change = fft.ifft2(field.reshape(scene.frame), overwrite_x=True)
            update(scene.z[piece.windows[0]], piece.lights[0], change, stride / scene.gain)

    return run.sweep(stage, step, np.zeros(len(scene.envelope)), problem.shape.rows)

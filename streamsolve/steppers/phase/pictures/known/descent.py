"""Quasi-Newton passes over all the frames, which finish what the search began.

`descend` fits the amplitudes, until they are exact or only noise is left. `settle` then weighs
each row by the camera's noise, and fits a background.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.pictures.known import preconditioner
from streamsolve.steppers.phase.pictures.known.optics import Piece, pieces, power
from streamsolve.steppers.phase.pictures.known.scene import (
    PICTURE_BYTES,
    PIECE_BYTES,
    Scene,
    camera_from,
    medians,
    piece_pixels,
    sampled,
    witnesses,
)
from streamsolve.steppers.phase.pictures.known.search import tolerances
from streamsolve.steppers.phase.pictures.threads import in_parallel
from streamsolve.steppers.phase.steps.quasi_newton import QuasiNewton
from streamsolve.steppers.replay.run import Run, Steps

REWEIGHTING = 0.6
"""A rival's rows weigh this much more or less, at random."""

_MOST_PAIRS = 6
_PAIR_BYTES = 16
_LONGEST_STEP = 0.3
_MOST_PASSES = 400
_HALVING_PASSES = 20
_RETUNE_EVERY = 10
_CUT_MEDIANS = 8.0
_FLOOR_SPREADS = 30.0
_WIDEST_FLOOR = 0.1
_MOST_ESTIMATES = 12
_MOST_AT_ONCE = 8
_SINGLE_LEVEL = 1e-3
"""Of the amplitudes. Under noise this loud, the rounding of single precision is lost."""


@dataclass
class _Sums:
    energy: float = 0.0
    """Of the squared residuals that count."""
    weight: float = 0.0
    """Of the rows that count. In `settle`, what they know of the amplitudes."""
    background_slope: float = 0.0
    background_weight: float = 0.0
    sample: list[Array] = field(default_factory=list)

    def merge(self, other: "_Sums") -> None:
        self.energy += other.energy
        self.weight += other.weight
        self.background_slope += other.background_slope
        self.background_weight += other.background_weight
        self.sample += other.sample


@dataclass
class _Pass:
    gradient: Array
    """The picture's parts, real and imaginary in turn, and last the background's."""
    powers: Array
    sums: _Sums = field(default_factory=_Sums)
    felt: Array | None = None


@dataclass(frozen=True)
class _Course:
    """What each pass hands on to the next."""

    passes: int = 0
    lost_from: float = np.inf
    magnified: Array | None = None
    halving: Plateau = field(default_factory=Plateau)


_Psi: TypeAlias = Callable[[Piece, Array, Array, Array], tuple[Array, _Sums]]
"""From the readings, their predictions and which frames count: each row's ψ over its field."""


def descend(
    run: Run, problem: Problem, stage: str, scene: Scene, enough: Callable[[], bool]
) -> Steps[None]:
    for s in run.loop(course=_Course(), method=_method(problem, scene), floor=_WIDEST_FLOOR):
        tolerance = tolerances(scene.envelope, witnesses(scene.envelope))
        psi = partial(_amplitude_psi, scene, tolerance, s.floor)
        found, s.course = yield from _pass(run, problem, stage, scene, s.course, psi, complex)
        done = _is_spent(problem, scene, s.course)
        spread = np.sqrt(found.sums.energy / max(found.sums.weight, 1)) / scene.brightness
        s.floor = min(s.floor, _FLOOR_SPREADS * spread)
        if s.method.has_gained_under(0.01 * found.sums.energy) or not spread > 0:
            # Outliers under the floor may be all that is left.
            done |= not s.floor > _CUT_MEDIANS * scene.level / scene.brightness
            s.floor, s.method.gains = s.floor / 4, []
        if done or not _step(problem, scene, s.course, s.method, found) or enough():
            return
        del found


def settle(
    run: Run,
    problem: Problem,
    stage: str,
    scene: Scene,
    reweighted: bool,
    enough: Callable[[], bool],
) -> Steps[None]:
    """A pass that measures the noise, steps until they gain no more, and again if it has fallen."""
    rng = np.random.default_rng([problem.seed, 201])
    signs = rng.random(2 * len(scene.envelope), np.float32) < 0.5 if reweighted else None
    for s in run.loop(course=_Course(), method=None, estimates=0, dtype="complex128"):
        psi = partial(_camera_psi, scene, signs) if s.method else partial(_sampling, problem)
        found, s.course = yield from _pass(run, problem, stage, scene, s.course, psi, s.dtype)
        done = _is_spent(problem, scene, s.course)
        if s.method is None:
            done |= _measure_noise(problem, scene, np.concatenate(found.sums.sample), s.estimates)
            s.method, s.estimates = _method(problem, scene), s.estimates + 1
            is_loud = scene.usual_level > _SINGLE_LEVEL * scene.brightness
            s.dtype = "complex64" if is_loud else "complex128"
        elif not done:
            done = not _step(problem, scene, s.course, s.method, found)
            s.method = None if _has_settled(scene, s.method) else s.method
        if done or enough():
            return
        del found


def _spare_bytes(problem: Problem, scene: Scene) -> tuple[int, int]:
    """What is left beside the picture and one piece, and what a piece takes."""
    piece = PIECE_BYTES * max(len(scene.envelope), piece_pixels(problem))
    return problem.memory - piece - PICTURE_BYTES * scene.z.size, piece


def _method(problem: Problem, scene: Scene) -> QuasiNewton:
    pairs = _spare_bytes(problem, scene)[0] // (_PAIR_BYTES * scene.z.size)
    return QuasiNewton(int(np.clip(pairs, 1, _MOST_PAIRS)))


def _pass(
    run: Run,
    problem: Problem,
    stage: str,
    scene: Scene,
    course: _Course,
    psi: _Psi,
    dtype: DTypeLike,
) -> Steps[tuple[_Pass, _Course]]:
    bright = witnesses(scene.envelope)
    tolerance = tolerances(scene.envelope, bright)[bright]
    retunes = scene.is_scan and course.passes % _RETUNE_EVERY == 0
    spare, piece_bytes = _spare_bytes(problem, scene)
    spare -= _MOST_PAIRS * _PAIR_BYTES * scene.z.size
    at_once = int(np.clip(1 + spare // piece_bytes, 1, _MOST_AT_ONCE))

    def transform(piece: Piece) -> tuple[Array, Array, _Sums]:
        fields = piece.fields(scene.z, scene.gain, dtype)
        predicted = power(fields)
        readings = scene.readings(piece).astype(predicted.dtype, copy=False)
        gaps = np.sqrt(np.maximum(readings[:, bright], 0)) - np.sqrt(predicted[:, bright])
        scene.levels[piece.numbers] = levels = medians(np.abs(gaps) / tolerance)
        factors, sums = psi(piece, readings, predicted, levels <= course.lost_from)
        fields *= factors
        return piece.back(fields, scene.gain), predicted.sum(axis=0), sums

    def step(total: _Pass, block: Block) -> None:
        gradient, waiting = _picture(scene, total.gradient), pieces(block, piece_pixels(problem))
        while group := list(islice(waiting, at_once)):
            for piece, (waves, powers, sums) in in_parallel(problem, transform, group):
                for window, wave in zip(piece.windows, waves, strict=True):
                    gradient[window] += wave
                total.powers += powers
                total.sums.merge(sums)
                if retunes and len(scene.levels) // 2 in piece.numbers:
                    total.felt = preconditioner.sensitivity(scene, piece)

    total = _Pass(np.zeros(2 * scene.z.size + 2, np.float32), np.zeros(len(scene.envelope)))
    total = yield from run.sweep(stage, step, total, problem.shape.rows)
    total.gradient[-2] = total.sums.background_slope
    scene.envelope = np.sqrt(total.powers / len(scene.levels))
    felt, halving = total.felt, course.halving.after(scene.level, 0.5)
    magnified = course.magnified if felt is None else preconditioner.magnification(scene, felt)
    return total, _Course(course.passes + 1, scene.lost_from(), magnified, halving)


def _is_spent(problem: Problem, scene: Scene, course: _Course) -> bool:
    # The last digits of a scan lie in its dim rim, and come slowly.
    crawls = course.halving.idle > _HALVING_PASSES and problem.tol is None and scene.is_fine
    return scene.is_exact(problem) or course.passes >= _MOST_PASSES or crawls


def _picture(scene: Scene, vector: Array) -> Array:
    return vector[:-2].view(np.complex64).reshape(scene.z.shape)


def _step(
    problem: Problem, scene: Scene, course: _Course, method: QuasiNewton, found: _Pass
) -> bool:
    """Move the picture and the background, unless the move is not finite."""
    assert problem.shape.rows is not None
    share = max(found.sums.weight / problem.shape.rows, 1e-6)

    def precondition(vector: Array) -> Array:
        step = np.zeros_like(vector)
        picture = preconditioner.preconditioned(scene, course.magnified, _picture(scene, vector))
        np.multiply(picture, 1 / share, out=_picture(scene, step))
        step[-2] = vector[-2] / (found.sums.background_weight or np.inf)
        return step

    def shortened(step: Array) -> Array:
        own, whole = (np.vdot(scene.light, power(v)) for v in (_picture(scene, step), scene.z))
        step *= min(1.0, _LONGEST_STEP * np.sqrt(whole / own))
        return step

    move = method.move(found.gradient, precondition, shortened)
    if is_finite := bool(np.isfinite(move).all()):
        scene.z += _picture(scene, move)
        scene.background += float(move[-2])
    return is_finite


def _amplitude_psi(
    scene: Scene,
    tolerance: Array,
    floor: float,
    piece: Piece,
    readings: Array,
    predicted: Array,
    kept: Array,
) -> tuple[Array, _Sums]:
    sizes = np.sqrt(predicted)
    gaps = sizes - np.sqrt(np.maximum(readings, 0))
    # The floor keeps the rows that a small wrong patch disturbs, which alone can mend it.
    cuts = _CUT_MEDIANS * scene.levels[piece.numbers, None] * tolerance
    floors = floor * scene.brightness * np.maximum(tolerance, 1)
    trust = np.square(gaps / np.maximum(cuts, floors, out=cuts))
    trust *= trust
    trust += 1
    np.divide(kept[:, None], trust, out=trust)
    if not (usable := trust > 0).all():
        trust[~usable] = gaps[~usable] = 0
    gaps *= trust
    sums = _Sums(float(np.vdot(gaps, gaps)), float(trust.sum()))
    return gaps / np.maximum(sizes, 1e-100, out=sizes), sums


def _camera_psi(
    scene: Scene, signs: Array | None, piece: Piece, readings: Array, predicted: Array, kept: Array
) -> tuple[Array, _Sums]:
    assert scene.camera is not None
    weights = scene.camera.weights(readings, predicted)
    weights *= kept[:, None]
    if signs is not None:
        pixels = weights.shape[1]
        for line, start in zip(weights, piece.numbers * 7919 % pixels, strict=True):
            line *= 1 - REWEIGHTING + 2 * REWEIGHTING * signs[start : start + pixels]
    psi = np.where(weights > 0, weights * (predicted - readings) / 2, 0)
    sums = _Sums(weight=float(np.vdot(weights, predicted)))
    if scene.background:
        sums.background_slope = float(psi.sum()) / 2
        sums.background_weight = float(weights.sum()) / 4
    return psi, sums


def _sampling(
    problem: Problem, piece: Piece, readings: Array, predicted: Array, kept: Array
) -> tuple[Array, _Sums]:
    sample = sampled(problem, piece, readings, predicted, kept)
    return np.zeros(1), _Sums(sample=[sample.astype(float, copy=False)])


def _has_settled(scene: Scene, method: QuasiNewton) -> bool:
    assert scene.camera is not None
    # Noise alone moves the loss by half a variance for each unknown.
    slack = 1e-3 * np.count_nonzero(scene.light) * scene.camera.noise.scale**2
    quick = not scene.is_scan and method.promise() < slack
    shrunk = len(method.gains) > 5 and scene.level < 0.1 * scene.camera.noise.scale
    return bool(quick or shrunk or method.has_gained_under(slack))


def _measure_noise(problem: Problem, scene: Scene, sample: Array, earlier: int) -> bool:
    """Set the camera and the background, and say whether they are as the last estimate had them."""
    if not len(sample):
        return True
    readings, predicted = sample.T
    last, camera = scene.camera, camera_from(problem, scene, readings, predicted)
    scene.camera = camera
    if not (earlier or scene.background):
        moments = camera.moments(camera.weights(readings, predicted), readings, predicted)
        constant, factor, error = camera.line(moments)
        if camera.is_background(constant, error):
            scene.background, scene.z = constant, scene.z * np.sqrt(factor)
    elif scene.background and not camera.is_background(scene.background):
        scene.background = 0.0
    elif earlier and last is not None:
        return bool(
            0.8 < camera.noise.scale / last.noise.scale < 1.25 or earlier >= _MOST_ESTIMATES
        )
    return False

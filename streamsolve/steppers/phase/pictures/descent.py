"""Quasi-Newton passes over all the frames, which finish what the search began.

`Descent` fits the amplitudes, until they are exact or only noise is left. `Settling` then weighs
each row by the camera's noise, and fits a background.
"""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures import preconditioner
from streamsolve.steppers.phase.pictures.optics import Piece, power
from streamsolve.steppers.phase.pictures.scene import (
    PICTURE_BYTES,
    PIECE_BYTES,
    Scene,
    Stage,
    medians,
    witnesses,
)
from streamsolve.steppers.phase.pictures.search import tolerances
from streamsolve.steppers.phase.steps.quasi_newton import QuasiNewton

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


@dataclass
class DescentState:
    method: QuasiNewton
    powers: Array
    gradient: Array | None = None
    """The picture's parts, real and imaginary in turn, and last the background's."""
    magnified: Array | None = None
    felt: Array | None = None
    passes: int = 0
    lost_from: float = np.inf
    energy: float = 0.0
    """The sum of the squared residuals that count."""
    weight: float = 0.0
    """Of the rows that count. In `Settling`, what they know of the amplitudes."""
    background_weight: float = 0.0
    floor: float = _WIDEST_FLOOR
    sample: list[Array] = field(default_factory=list)
    estimates: int = 0
    measuring: bool = True
    halved_level: float = np.inf
    halved_at: int = 0


class _Passes(Stage):
    def __init__(self, problem: Problem, scene: Scene) -> None:
        super().__init__(problem, scene)
        working = PIECE_BYTES * max(len(scene.envelope), self.piece_pixels)
        spare = (problem.memory - working) // scene.z.size - PICTURE_BYTES
        self._pairs = int(np.clip(spare // _PAIR_BYTES, 1, _MOST_PAIRS))
        self.state = DescentState(QuasiNewton(self._pairs), np.zeros(len(scene.envelope)))
        self._look_at_envelope()

    def _look_at_envelope(self) -> None:
        self._bright = witnesses(self.scene.envelope)
        self._tolerance = tolerances(self.scene.envelope, self._bright)

    @abstractmethod
    def _pulls(self, piece: Piece, readings: Array, predicted: Array, kept: Array) -> Array:
        """Each row's part of the gradient, over its field. Only the `kept` frames have any."""

    def take(self, piece: Piece) -> None:
        scene, state, bright = self.scene, self.state, self._bright
        if state.gradient is None:
            state.gradient = np.zeros(2 * scene.z.size + 2, np.float32)
        if scene.is_scan and state.passes % _RETUNE_EVERY == 0:
            self._feel(piece)
        fields, readings = piece.fields(scene.z, scene.gain), scene.readings(piece)
        predicted = power(fields)
        state.powers += predicted.sum(axis=0)
        gaps = np.sqrt(np.maximum(readings[:, bright], 0)) - np.sqrt(predicted[:, bright])
        scene.levels[piece.numbers] = levels = medians(np.abs(gaps) / self._tolerance[bright])
        fields *= self._pulls(piece, readings, predicted, levels <= state.lost_from)
        piece.add_back(fields, scene.gain, self._picture(state.gradient))

    def _feel(self, piece: Piece) -> None:
        middle = len(self.scene.levels) // 2
        if middle in piece.numbers:
            self.state.felt = preconditioner.sensitivity(self.scene, piece)

    def _picture(self, vector: Array) -> Array:
        return vector[:-2].view(np.complex64).reshape(self.scene.z.shape)

    def _close_pass(self) -> None:
        scene, state = self.scene, self.state
        scene.envelope = np.sqrt(state.powers / len(scene.levels))
        self._look_at_envelope()
        state.powers[:], state.passes = 0, state.passes + 1
        state.lost_from = scene.lost_from()
        if state.felt is not None:
            state.magnified, state.felt = preconditioner.magnification(scene, state.felt), None
        if scene.level < state.halved_level / 2:
            state.halved_level, state.halved_at = scene.level, state.passes
        # The last digits of a scan lie in its dim rim, and come slowly.
        crawls = state.passes - state.halved_at > _HALVING_PASSES and self.problem.tol is None
        self.done = self.is_exact() or state.passes >= _MOST_PASSES or (crawls and scene.is_fine)

    def _step(self) -> None:
        scene, state = self.scene, self.state
        assert state.gradient is not None and self.problem.shape.rows is not None
        share = max(state.weight / self.problem.shape.rows, 1e-6)

        def precondition(vector: Array) -> Array:
            step = np.zeros_like(vector)
            picture = preconditioner.preconditioned(scene, state.magnified, self._picture(vector))
            np.multiply(picture, 1 / share, out=self._picture(step))
            step[-2] = vector[-2] / (state.background_weight or np.inf)
            return step

        def shortened(step: Array) -> Array:
            own, whole = (np.vdot(scene.light, power(v)) for v in (self._picture(step), scene.z))
            step *= min(1.0, _LONGEST_STEP * np.sqrt(whole / own))
            return step

        move = state.method.move(state.gradient, precondition, shortened)
        if np.isfinite(move).all():
            scene.z += self._picture(move)
            scene.background += float(move[-2])
        else:
            self.done = True

    def _forget_pass(self) -> None:
        state = self.state
        state.gradient, state.energy, state.weight, state.background_weight = None, 0.0, 0.0, 0.0


class Descent(_Passes):
    def _pulls(self, piece: Piece, readings: Array, predicted: Array, kept: Array) -> Array:
        scene, state = self.scene, self.state
        sizes = np.sqrt(predicted)
        gaps = sizes - np.sqrt(np.maximum(readings, 0))
        # The floor keeps the rows that a small wrong patch disturbs, which alone can mend it.
        cuts = _CUT_MEDIANS * scene.levels[piece.numbers, None] * self._tolerance
        floors = state.floor * scene.brightness * np.maximum(self._tolerance, 1)
        trust = np.square(gaps / np.maximum(cuts, floors, out=cuts))
        trust *= trust
        trust += 1
        np.divide(kept[:, None], trust, out=trust)
        if not (usable := trust > 0).all():
            trust[~usable] = gaps[~usable] = 0
        gaps *= trust
        state.energy += float(np.vdot(gaps, gaps))
        state.weight += float(trust.sum())
        return np.asarray(gaps / np.maximum(sizes, 1e-100, out=sizes))

    def end_pass(self) -> None:
        scene, state = self.scene, self.state
        self._close_pass()
        spread = np.sqrt(state.energy / max(state.weight, 1)) / scene.brightness
        state.floor = min(state.floor, _FLOOR_SPREADS * spread)
        if state.method.has_gained_under(0.01 * state.energy) or not spread > 0:
            # Outliers under the floor may be all that is left.
            self.done |= not state.floor > _CUT_MEDIANS * scene.level / scene.brightness
            state.floor, state.method.gains = state.floor / 4, []
        if not self.done:
            self._step()
        self._forget_pass()


class Settling(_Passes):
    """A pass that measures the noise, steps until they gain no more, and again if it has fallen."""

    def __init__(self, problem: Problem, scene: Scene, reweighted: bool) -> None:
        super().__init__(problem, scene)
        self._signs: Array | None = None
        if reweighted:
            rng = np.random.default_rng([problem.seed, 201])
            self._signs = rng.random(2 * len(scene.envelope), np.float32) < 0.5

    def _pulls(self, piece: Piece, readings: Array, predicted: Array, kept: Array) -> Array:
        scene, state = self.scene, self.state
        if state.measuring:
            state.sample.append(self.sampled(piece, readings, predicted, kept))
            return np.zeros(1)
        assert scene.camera is not None and state.gradient is not None
        weights = scene.camera.weights(readings, predicted)
        weights *= kept[:, None]
        if self._signs is not None:
            pixels = weights.shape[1]
            for line, start in zip(weights, piece.numbers * 7919 % pixels, strict=True):
                line *= 1 - REWEIGHTING + 2 * REWEIGHTING * self._signs[start : start + pixels]
        pulls = np.where(weights > 0, weights * (predicted - readings) / 2, 0)
        state.weight += float(np.vdot(weights, predicted))
        if scene.background:
            state.gradient[-2] += pulls.sum() / 2
            state.background_weight += float(weights.sum()) / 4
        return pulls

    def end_pass(self) -> None:
        scene, state = self.scene, self.state
        self._close_pass()
        if state.measuring:
            self._estimate()
        elif not self.done:
            assert scene.camera is not None
            # Noise alone moves the loss by half a variance for each unknown.
            slack = 1e-3 * np.count_nonzero(scene.light) * scene.camera.noise.scale**2
            self._step()
            method = state.method
            quick = not scene.is_scan and method.promise() < slack
            shrunk = len(method.gains) > 5 and scene.level < 0.1 * scene.camera.noise.scale
            state.measuring = quick or shrunk or method.has_gained_under(slack)
        self._forget_pass()

    def _estimate(self) -> None:
        scene, state = self.scene, self.state
        sample, state.sample = np.concatenate(state.sample), []
        if not len(sample):
            self.done = True
            return
        readings, predicted = sample.T
        last, camera = scene.camera, self.camera_from(readings, predicted)
        scene.camera = camera
        if not (state.estimates or scene.background):
            moments = camera.moments(camera.weights(readings, predicted), readings, predicted)
            constant, factor, error = camera.line(moments)
            if camera.is_background(constant, error):
                scene.background, scene.z = constant, scene.z * np.sqrt(factor)
        elif scene.background and not camera.is_background(scene.background):
            scene.background = 0.0
        elif state.estimates and last is not None:
            change = camera.noise.scale / last.noise.scale
            self.done |= 0.8 < change < 1.25 or state.estimates >= _MOST_ESTIMATES
        state.estimates, state.measuring = state.estimates + 1, False
        state.method = QuasiNewton(self._pairs)

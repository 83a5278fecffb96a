"""The end of `phase` on noisy rows: weigh each by the camera's noise, and fit a background.

The steps solve `Σ w (|u|² + c − y) u ā = 0`, with w the inverse of the variance that the prediction
implies. For photon counts that is the maximum of the likelihood, however dim the light.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit.evidence import camera_of
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.camera import BACKGROUND_GAIN, Camera
from streamsolve.steppers.phase.legs import Leg, Question, Round, Rounds, Tally, Work
from streamsolve.steppers.phase.steps.quasi_newton import QuasiNewton
from streamsolve.steppers.phase.steps.sweep import HOPELESS_LEVEL

_PAIRS = 6
_LONGEST_STEP = 0.3
_MOST_ESTIMATES = 20
_MOST_STEPS = 60
"""Under one estimate of the noise."""
_SLACK = 0.003
"""Of what noise alone adds to the loss through the unknowns."""
_HINT = 0.3
"""In standard errors."""
_SAMPLE_ROWS = 8192
_STREAM_ROWS_PER_UNKNOWN = 2000
_STREAM_BATCH_PER_UNKNOWN = 20


@dataclass(frozen=True)
class _Score(Question):
    """The gradient, its curvature, and `Camera.moments`. Without a camera, only a sample."""

    z: Array
    camera: Camera | None

    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen = self.units.measure(block, rows, self.z)
        readings, predicted = self.units.readings(block, rows), seen.predicted
        known = np.isfinite(readings) & (seen.gain > 0)
        gaps = np.abs(np.abs(seen.u) - seen.amplitude)
        sample = self.sampled(block, rows, known, readings, predicted, gaps)
        if self.camera is None:
            return Tally(int(known.sum()), [], sample)
        rows, u, gain = rows[known], seen.u[known], seen.gain[known]
        readings, predicted = readings[known], predicted[known]
        weights = self.camera.weights(readings, predicted) * seen.trust[known]
        pulls = np.where(weights > 0, weights * (predicted - readings) / 2, 0)
        gradient = self.units.combined(block, rows, pulls * u / gain)
        curvature = np.sum(weights * predicted / gain**2)
        moments = Camera.moments(weights, readings, predicted)
        return Tally(len(rows), [gradient, curvature, moments], sample)


class _Weighted(Leg):
    def _newton_step(self, gradient: Array, curvature: float) -> Array:
        work = self.work
        step = unwhitened(work.cholesky, whitened_gradient(work.cholesky, gradient))
        step = step * ((1 + self.is_complex) / curvature)
        if self.is_complex and not self.shape.complex_a:
            # Real rows feel the shorter of z's two real parts only as much as it is long.
            turn = np.exp(0.5j * np.angle(work.z @ work.z))
            z, step = work.z / turn, step / turn
            ratio = z.real @ z.real / (z.imag @ z.imag + 1e-6 * (z.real @ z.real))
            step = (step.real + 1j * step.imag * (1 + ratio) / 2) * turn
        return step

    def _shift(self, constant: float, factor: float = 1.0) -> None:
        """Add to the background, and scale the predicted intensities."""
        work, units = self.work, self.work.units
        work.units = replace(units, background=units.background + constant * units.size**2)
        work.z = work.z * np.sqrt(factor)

    def _level_of(self, sample: Array) -> float:
        gaps = sample[:, 2][~np.isnan(sample[:, 2])]
        return float(np.median(gaps)) if len(gaps) else np.inf


@dataclass
class Trial:
    """Of a background that the residuals only hint at, because z may have taken in most of it."""

    without: Array
    """z before it."""
    gain: float = 0.0
    gradient: Array | None = None
    move: Array | None = None

    def add(self, gradient: Array, move: Array) -> None:
        if self.gradient is not None and self.move is not None:
            self.gain -= float((self.gradient + gradient) @ self.move) / 2
        self.gradient, self.move = gradient, move


@dataclass
class PolishState:
    method: QuasiNewton
    camera: Camera | None = None
    estimates: int = 0
    steps: int = 0
    first_level: float = np.inf
    """When the noise was last estimated."""
    trial: Trial | None = None
    has_tried: bool = False
    round: Round = field(default_factory=Round)


class Polish(Rounds, _Weighted):
    """Quasi-Newton passes over stored rows, with the noise estimated again whenever it falls."""

    def __init__(self, problem: Problem, work: Work, robust: bool = True) -> None:
        """Unless `robust`, no row is left out and there is no background."""
        super().__init__(problem, work)
        self._robust = robust
        self.state = PolishState(QuasiNewton(_PAIRS))

    def round_rows(self) -> int:
        return super().round_rows() if self.state.camera else self.at_most(_SAMPLE_ROWS)

    def question(self) -> Question:
        return _Score(self.extent(), self.work.units, self.work.z, self.state.camera)

    def advance(self, tally: Tally) -> None:
        state, work = self.state, self.work
        work.level = self._level_of(tally.sample)
        if work.level <= work.target > 0:
            self.done = True
        elif state.camera is None or work.level < 0.03 * state.first_level:
            self._estimate(tally)
        elif self._step(tally, state.camera):
            if state.trial is not None:
                self._end_trial(state.trial, state.camera)
            elif self._adjust_background(tally.sums[2]) or self._begin_trial(tally.sums[2]):
                return
            self.done = work.level > 0.8 * state.first_level or state.estimates >= _MOST_ESTIMATES
            if not self.done:
                self._estimate(tally)

    def _estimate(self, tally: Tally) -> None:
        state, work, (readings, predicted, _) = self.state, self.work, tally.sample.T
        fitted = self.unknowns / (self.shape.rows or np.inf)
        camera = camera_of(work, readings, predicted, fitted, work.target)
        if not self._robust:
            camera = replace(camera, noise=replace(camera.noise, width=np.inf))
        state.camera, state.first_level, state.estimates = camera, work.level, state.estimates + 1
        state.method, state.steps, state.trial = QuasiNewton(_PAIRS), 0, None
        if not work.units.background:
            weights = camera.weights(readings, predicted)
            self._adjust_background(Camera.moments(weights, readings, predicted))

    def _adjust_background(self, moments: Array) -> bool:
        """Take one on if the rows show it, or drop one that they do not. Say whether it did."""
        state, units = self.state, self.work.units
        assert state.camera is not None
        if not self._robust or state.has_tried or state.estimates >= _MOST_ESTIMATES:
            return False
        current = units.background / units.size**2
        constant, factor, error = state.camera.line(moments)
        if state.camera.is_background(current + constant, error) == bool(current):
            return False
        if current:
            self.work.units = replace(units, background=0.0)
        else:
            self._shift(constant, factor)
        state.method, state.steps, state.estimates = QuasiNewton(_PAIRS), 0, state.estimates + 1
        # The noise was measured about another line.
        state.first_level = max(state.first_level, 1.5 * self.work.level)
        return True

    def _begin_trial(self, moments: Array) -> bool:
        state, work = self.state, self.work
        assert state.camera is not None
        if not self._robust or state.has_tried or work.units.background:
            return False
        constant, _, error = state.camera.line(moments)
        if not constant > _HINT * error:
            return False
        state.trial, state.has_tried = Trial(work.z), True
        state.method, state.steps = QuasiNewton(_PAIRS), 0
        return True

    def _end_trial(self, trial: Trial, camera: Camera) -> None:
        state, work = self.state, self.work
        state.trial = None
        if work.units.background > 0 and 2 * trial.gain > BACKGROUND_GAIN * camera.noise.scale**2:
            state.first_level = np.inf
        else:
            work.z, work.units = trial.without, replace(work.units, background=0.0)

    def _step(self, tally: Tally, camera: Camera) -> bool:
        """Say whether the steps have come to rest."""
        state, work, (gradient, curvature, moments) = self.state, self.work, tally.sums
        if not curvature > 0:
            return True
        # A background is one more unknown, with half the sum of the pulls as its gradient.
        is_free = bool(work.units.background or state.trial)
        whole = np.append(gradient.view(float), -moments[0, 2] / 4 * is_free)

        def precondition(vector: Array) -> Array:
            step = self._newton_step(vector[:-1].view(work.z.dtype), float(curvature))
            return np.append(step.view(float), 4 * vector[-1] / moments[0, 0])

        def shortened(step: Array) -> Array:
            longest = _LONGEST_STEP * np.linalg.norm(work.z)
            return np.asarray(step * min(1, longest / np.linalg.norm(step[:-1])))

        move = state.method.move(whole, precondition, shortened)
        if not np.isfinite(move).all():
            return True
        if state.trial is not None:
            state.trial.add(whole, move)
        work.z, state.steps = work.z + move[:-1].view(work.z.dtype), state.steps + 1
        self._shift(float(move[-1]))
        noise = camera.noise.scale * min(1, work.level / state.first_level)
        at_rest = state.method.promise() < _SLACK * self.unknowns * noise**2 / 2
        return (at_rest and state.steps > 1) or state.steps >= _MOST_STEPS


@dataclass
class StreamPolishState:
    camera: Camera | None = None
    rows: int = 0
    batches: int = 0
    settling_since: int = 0
    first_level: float = np.inf
    moments: Array = field(default_factory=lambda: np.zeros((2, 3)))
    """Of the batches since there was last a background."""
    tally: Tally | None = None


class StreamPolish(_Weighted):
    """A step for each batch of fresh rows. The steps shrink like 1/t, which averages the noise."""

    def __init__(self, problem: Problem, work: Work) -> None:
        super().__init__(problem, work)
        self._batch = max(1000, _STREAM_BATCH_PER_UNKNOWN * self.unknowns)
        self.state = StreamPolishState()

    def feed(self, block: Block, rows: Array) -> int:
        state, work = self.state, self.work
        room = self.extent_of(self._batch)
        rows = rows[: min(self._batch - state.rows % self._batch, room.rows_at_once)]
        tally = _Score(room, work.units, work.z, state.camera).of_piece(block, rows)
        state.rows += len(rows)
        if state.tally is None:
            state.tally = tally
        else:
            state.tally.merge(tally)
        if state.rows % self._batch == 0:
            tally, state.tally = state.tally, None
            self._end_batch(tally)
        return len(rows)

    def _end_batch(self, tally: Tally) -> None:
        state, work = self.state, self.work
        work.level, state.batches = self._level_of(tally.sample), state.batches + 1
        if work.level < 0.7 * state.first_level:
            state.first_level, state.settling_since = work.level, state.batches
        age = state.batches - state.settling_since
        work.rows_averaged = max(age, 1) * self._batch
        enough = work.rows_averaged >= max(
            _STREAM_ROWS_PER_UNKNOWN * self.unknowns, 8 * self._batch
        )
        hopeless = age > 20 and work.level > 2 * HOPELESS_LEVEL
        self.done = work.level <= work.target or enough or hopeless or not len(tally.sample)
        if self.done:
            return
        if state.camera is not None and tally.sums[1] > 0:
            self._step(tally, state.camera, pace=min(0.7, 3 / (age + 1)))
        if age & (age - 1) == 0:
            readings, predicted, _ = tally.sample.T
            state.camera = camera_of(work, readings, predicted, 0.0, work.target)

    def _step(self, tally: Tally, camera: Camera, pace: float) -> None:
        state, work, (gradient, curvature, moments) = self.state, self.work, tally.sums
        step = pace * self._newton_step(gradient, float(curvature))
        longest = _LONGEST_STEP * np.linalg.norm(work.z)
        work.z = work.z - step * min(1, longest / np.linalg.norm(step))
        if work.units.background:
            constant, factor, _ = camera.line(moments)
            # The step above has already answered for the part that the mean residual explains.
            usual = moments[1, 2] / moments[1, 1]
            self._shift(pace * constant, max(1 + pace * (factor - 1 - usual), 0.5))
            return
        state.moments = state.moments + moments
        constant, factor, error = camera.line(state.moments)
        if camera.is_background(constant, error):
            self._shift(constant, factor)
            state.settling_since = state.batches

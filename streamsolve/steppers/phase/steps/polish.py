"""The end of `phase` on noisy rows: weigh each by the camera's noise, and fit a background.

The steps solve `Σ w (|u|² + c − y) u ā = 0`, with w the inverse of the variance that the prediction
implies. For photon counts that is the maximum of the likelihood, however dim the light.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.numerics.lbfgs import LBFGS
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.attempt import SAMPLE_ROWS, Attempt, stage
from streamsolve.steppers.phase.audit.evidence import camera_of
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.camera import BACKGROUND_GAIN, Camera
from streamsolve.steppers.phase.iterate import HOPELESS, Iterate
from streamsolve.steppers.phase.questions import Question, Sums, median
from streamsolve.steppers.replay.run import Steps

_PAIRS = 6
_LONGEST_STEP = 0.3
"""Of ‖z‖. Further out, the rows' signs change and the curvature says nothing."""
_MOST_ESTIMATES = 20
_MOST_STEPS = 60
"""Under one estimate of the noise."""
_SLACK = 0.003
"""Of what noise alone adds to the loss through the unknowns. It leaves 5% of a standard error."""
_HINT = 0.3
"""In standard errors. A background shows so little if z has taken in most of it."""
_STREAM_ROWS_PER_UNKNOWN = 2000
"""They leave an error of 2% of one row's noise."""
_STREAM_BATCH_PER_UNKNOWN = 20
"""A batch's curvature is then within a half of the mean, which a step of 0.7 allows for."""


@dataclass(frozen=True)
class _Score(Question):
    """The gradient, its curvature, and `Camera.moments`. Without a camera, only a sample."""

    z: Array
    camera: Camera | None

    def of_piece(self, block: Block, rows: Array) -> Sums:
        seen = self.units.measure(block, rows, self.z)
        readings, predicted = self.units.readings(block, rows), seen.predicted
        known = np.isfinite(readings) & (seen.gain > 0)
        gaps = np.abs(np.abs(seen.u) - seen.amplitude)
        sample = self.sampled(block, rows, known, readings, predicted, gaps)
        if self.camera is None:
            return Sums(int(known.sum()), [], sample)
        rows, u, gain = rows[known], seen.u[known], seen.gain[known]
        readings, predicted = readings[known], predicted[known]
        weights = self.camera.weights(readings, predicted) * seen.weight[known]
        psi = np.where(weights > 0, weights * (predicted - readings) / 2, 0)
        gradient = self.units.combined(block, rows, psi * u / gain)
        curvature = np.sum(weights * predicted / gain**2)
        moments = Camera.moments(weights, readings, predicted)
        return Sums(len(rows), [gradient, curvature, moments], sample)


@dataclass(frozen=True)
class _Descent:
    it: Iterate
    sums: Sums
    """Of the last pass."""
    at_rest: bool
    """Otherwise the residual fell so far that the noise must be estimated again."""
    gain: float
    """The fall of the loss."""


@stage
def polish(attempt: Attempt, it: Iterate, robust: bool) -> Steps[Iterate]:
    """Quasi-Newton passes over stored rows, with the noise estimated again whenever it falls.

    Unless `robust`, no row is left out and there is no background.
    """
    question = _Score(attempt.extent(SAMPLE_ROWS), it.units, it.z, None)
    sample = (yield from attempt.ask("solving", it, question)).sample
    it, fitted = _with_residual(it, sample), it.unknowns / (attempt.problem.shape.rows or np.inf)
    # `baseline` is the residual at which the camera was estimated.
    for s in attempt.run.loop(
        it=it, sample=sample, camera=None, baseline=np.inf, estimates=0, may_switch=robust
    ):
        if (it := s.it).on_target:
            break
        if s.camera is None:
            readings, predicted, _ = s.sample.T
            s.camera = camera_of(it, readings, predicted, fitted)
            if not robust:
                s.camera = replace(s.camera, noise=replace(s.camera.noise, width=np.inf))
            s.baseline, s.estimates = it.residual, s.estimates + 1
            if s.may_switch and s.estimates < _MOST_ESTIMATES and not it.units.background:
                moments = Camera.moments(s.camera.weights(readings, predicted), readings, predicted)
                if other := _other_model(it, s.camera, moments):
                    it, s.baseline, s.estimates = other, 1.5 * it.residual, s.estimates + 1

        descent = yield from _descend(attempt, it, s.camera, s.baseline, bool(it.units.background))
        it, moments = descent.it, descent.sums.totals[2]
        if descent.at_rest and s.may_switch:
            if s.estimates < _MOST_ESTIMATES and (other := _other_model(it, s.camera, moments)):
                # The noise was measured about another line.
                s.it, s.baseline = other, max(s.baseline, 1.5 * it.residual)
                s.estimates += 1
                continue
            constant, _, error = s.camera.line(moments)
            if not it.units.background and constant > _HINT * error:
                descent = yield from _descend(attempt, it, s.camera, s.baseline, True)
                s.may_switch, needed = False, BACKGROUND_GAIN * s.camera.noise.scale**2
                if (
                    descent.at_rest
                    and descent.it.units.background > 0
                    and 2 * descent.gain > needed
                ):
                    s.baseline = np.inf
                elif descent.at_rest:
                    descent = replace(descent, it=it.having(residual=descent.it.residual))
                it = descent.it
        if descent.at_rest and (it.residual > 0.8 * s.baseline or s.estimates >= _MOST_ESTIMATES):
            break
        s.it, s.sample, s.camera = it, descent.sums.sample, None
    return it


@stage
def _descend(
    attempt: Attempt, it: Iterate, camera: Camera, baseline: float, has_background: bool
) -> Steps[_Descent]:
    extent, dtype = attempt.extent(), it.z.dtype

    def precondition(vector: Array) -> Array:
        step = _newton_step(attempt, it, vector[:-1].view(dtype), float(curvature))
        return np.append(step.view(float), 4 * vector[-1] / moments[0, 0])

    for s in attempt.run.loop(it=it, lbfgs=LBFGS(_PAIRS), steps=1, last=None, gain=0.0):
        sums = yield from attempt.ask("solving", s.it, _Score(extent, s.it.units, s.it.z, camera))
        it, (gradient, curvature, moments) = _with_residual(s.it, sums.sample), sums.totals
        if it.on_target or it.residual < 0.03 * baseline:
            return _Descent(it, sums, False, s.gain)
        if not curvature > 0:
            break
        # A background is one more unknown, with half the sum of the rows' terms as its gradient.
        whole = np.append(gradient.view(float), -moments[0, 2] / 4 * has_background)
        s.lbfgs, move = s.lbfgs.after(whole, precondition)
        if not np.isfinite(move).all():
            break
        if not s.lbfgs.retreats:
            s.lbfgs = replace(s.lbfgs, trial=(move := move * _shortening(it, move[:-1])))
        if s.last:
            s.gain -= float((s.last[0] + whole) @ s.last[1]) / 2
        s.it = it = _shifted(it.having(z=it.z + move[:-1].view(dtype)), float(move[-1]))
        noise = camera.noise.scale * min(1, it.residual / baseline)
        is_slight = s.lbfgs.promise < _SLACK * it.unknowns * noise**2 / 2
        if (is_slight and s.steps > 1) or s.steps >= _MOST_STEPS:
            break
        s.last, s.steps = (whole, move), s.steps + 1
    return _Descent(it, sums, True, s.gain)


@stage
def polish_stream(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
    """A step for each batch of fresh rows. The steps shrink like 1/t, which averages the noise."""
    extent = attempt.extent(batch := max(1000, _STREAM_BATCH_PER_UNKNOWN * it.unknowns))
    enough = max(_STREAM_ROWS_PER_UNKNOWN * it.unknowns, 8 * batch)

    def add(total: list[Sums], block: Block, rows: Array) -> None:
        total.append(_Score(extent, s.it.units, s.it.z, s.camera).of_piece(block, rows))
        if len(total) > 1:
            total[0].merge(total.pop())

    plateau = Plateau(it.residual, it.rows_averaged // batch) if it.rows_averaged else Plateau()
    # The `moments` are of all the batches without a background.
    for s in attempt.run.loop(it=it, camera=None, plateau=plateau, moments=np.zeros((2, 3))):
        attempt.show(s.it)
        [sums] = yield from attempt.run.take(
            "solving", add, list[Sums](), batch, extent.rows_at_once
        )
        it = _with_residual(s.it, sums.sample)
        s.plateau = s.plateau.after(it.residual, 0.3)
        age = s.plateau.idle
        it = it.having(rows_averaged=max(age, 1) * batch)
        is_hopeless = (age > 20 and it.residual > 2 * HOPELESS) or not len(sums.sample)
        if it.on_target or it.rows_averaged >= enough or is_hopeless:
            break
        if s.camera and sums.totals[1] > 0:
            (gradient, curvature, moments), pace = sums.totals, min(0.7, 3 / (age + 1))
            step = pace * _newton_step(attempt, it, gradient, float(curvature))
            it = it.having(z=it.z - step * _shortening(it, step))
            if it.units.background:
                constant, factor, _ = s.camera.line(moments)
                # The step has already answered for the part that the mean residual explains.
                usual = moments[1, 2] / moments[1, 1]
                it = _shifted(it, pace * constant, max(1 + pace * (factor - 1 - usual), 0.5))
            else:
                s.moments = s.moments + moments
                if other := _other_model(it, s.camera, s.moments):
                    it, s.plateau = other, Plateau(s.plateau.best)
        if s.camera is None or age & (age - 1) == 0:
            readings, predicted, _ = sums.sample.T
            s.camera = camera_of(it, readings, predicted, 0.0)
        s.it = it
    return it


def _other_model(it: Iterate, camera: Camera, moments: Array) -> Iterate | None:
    """With a background if the rows show one and it has none, or the other way round."""
    current, (constant, factor, error) = (
        it.units.background / it.units.size**2,
        camera.line(moments),
    )
    if camera.is_background(current + constant, error) == bool(current):
        return None
    if current:
        return it.having(units=replace(it.units, background=0.0))
    return _shifted(it, constant, factor)


def _newton_step(attempt: Attempt, it: Iterate, gradient: Array, curvature: float) -> Array:
    step = unwhitened(it.cholesky, whitened_gradient(it.cholesky, gradient))
    step = step * ((1 + it.is_complex) / curvature)
    if it.is_complex and not attempt.problem.shape.complex_a:
        # Real rows feel the shorter of z's two real parts only as much as it is long.
        turn = np.exp(0.5j * np.angle(it.z @ it.z))
        z, step = it.z / turn, step / turn
        ratio = z.real @ z.real / (z.imag @ z.imag + 1e-6 * (z.real @ z.real))
        step = (step.real + 1j * step.imag * (1 + ratio) / 2) * turn
    return step


def _shortening(it: Iterate, step: Array) -> float:
    return min(1.0, float(_LONGEST_STEP * np.linalg.norm(it.z) / np.linalg.norm(step)))


def _shifted(it: Iterate, constant: float, factor: float = 1.0) -> Iterate:
    """With `constant` more background, and the predicted intensities times `factor`."""
    units = replace(it.units, background=it.units.background + constant * it.units.size**2)
    return it.having(units=units, z=it.z * np.sqrt(factor))


def _with_residual(it: Iterate, sample: Array) -> Iterate:
    gaps = sample[:, 2][~np.isnan(sample[:, 2])]
    return it.having(residual=median(gaps) if len(gaps) else np.inf)

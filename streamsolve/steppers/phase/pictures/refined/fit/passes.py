"""A pass of steps and what follows it: frames are weighed, gauges are fixed, and momentum acts."""

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit import positions
from streamsolve.steppers.phase.pictures.refined.fit.frames import local_medians, misfit_limits
from streamsolve.steppers.phase.pictures.refined.fit.model import Fit
from streamsolve.steppers.phase.pictures.refined.fit.steps import Pace, Stack, sweep
from streamsolve.steppers.replay.run import Run, Steps


def improve(
    run: Run,
    problem: Problem,
    stage: str,
    detector: Detector,
    fits: list[Fit],
    pace: Pace,
    in_hand: Stack | None = None,
) -> Steps[list[float]]:
    """One pass for each of the fits, and the level of its misfit in that pass."""
    yield from sweep(run, problem, stage, detector, fits, pace, in_hand)
    for fit in fits:
        if pace.positions:
            positions.move(fit, pace)
        if pace.probe:
            _balance(fit)
            _weigh_frames(fit, pace.unexplained * detector.contrast**2)
        _extrapolate(fit, pace.momentum)
    return [fit.level for fit in fits]


def _weigh_frames(fit: Fit, slack: float) -> None:
    """A frame that has no say in the picture is held to the standard of the unseen ones."""
    used = fit.fitting & ~fit.held
    limits = misfit_limits(fit.misfits, fit.positions, fit.trusted, slack)
    if (unseen := fit.held & (fit.misfits > 0)).any() and used.any():
        local = local_medians(fit.misfits, fit.positions, used)
        fit.unseen_excess = max(1.0, float(np.median((fit.misfits / local)[unseen])))
    fit.limits = np.where(used | ~fit.trusted, limits, limits * fit.unseen_excess)


def _balance(fit: Fit) -> None:
    """Move a factor from the picture to the probe, so that the picture is about 1."""
    weights = fit.light**2
    size = np.sqrt(np.average(np.abs(fit.z) ** 2, weights=weights)) if weights.any() else 0
    if 0 < size < np.inf:
        fit.z /= np.float32(size)
        fit.probe *= np.float32(size)


def _extrapolate(fit: Fit, momentum: float) -> None:
    """Nesterov's momentum, from pass to pass. It starts afresh when the misfit rises."""
    rose, fit.last_level = fit.level > 1.02 * fit.last_level, fit.level
    if not momentum or rose or len(fit.before) != 2 or fit.before[1].shape != fit.probe.shape:
        fit.before = [fit.z.copy(), fit.probe.copy()] if momentum else []
        return
    for now, before in zip((fit.z, fit.probe), fit.before, strict=True):
        move: Array = now - before
        before[...] = now
        move *= np.float32(momentum)
        now += move

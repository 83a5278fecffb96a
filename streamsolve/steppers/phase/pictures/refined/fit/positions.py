"""Refining the positions: by small steps, and by a search for frames that are further off."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from streamsolve._block import Array, Block
from streamsolve._frames import reach
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit.model import (
    Fit,
    Prediction,
    back,
    noise_levels,
    predict,
)
from streamsolve.steppers.phase.pictures.refined.fit.steps import Pace
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.model import CUT

_GAIN = 2.0
"""Only half of a wave's change shows in its amplitudes, so half of the curvature is real."""
_MOMENTUM = 0.5
_LONGEST_MOVE = 1.0
_LEAST_CURVATURE = 0.3
_DOUBTFUL = 1.25
_CANDIDATES = 3
_BETTER = 0.85


def move(fit: Fit, pace: Pace) -> None:
    """The corrections are left with no common shift, and unless the pace `rescales`, no zoom.

    A zoom looks much like a change of the defocus, so it would wander while the probe is wrong.
    """
    if (used := fit.fitting).sum() < 2:
        return
    slopes, curvatures = np.nan_to_num(fit.slopes).transpose(1, 0, 2)
    # Where the specimen is blank or opaque, noise alone would move a frame.
    least = _LEAST_CURVATURE * np.quantile(curvatures[used].max(axis=1), 0.9)
    fit.moves *= _MOMENTUM if pace.momentum else 0
    fit.moves += _GAIN * pace.step * slopes / np.maximum(curvatures, max(least, 1e-9))
    np.clip(fit.moves, -_LONGEST_MOVE, _LONGEST_MOVE, out=fit.moves)
    if not pace.rescales:
        arms = fit.given - fit.given[used].mean(axis=0)
        fit.moves -= arms * np.vdot(arms[used], fit.moves[used]) / (np.sum(arms[used] ** 2) or 1)
    fit.positions += fit.moves
    fit.positions -= np.median((fit.positions - fit.given)[used], axis=0)
    fit.positions[...] = _inside(fit, fit.positions)


def _inside(fit: Fit, positions: Array) -> Array:
    return np.asarray(np.clip(positions, 0, np.subtract(fit.z.shape, fit.probe.shape[1:])))


def search(run: Run, problem: Problem, detector: Detector, fit: Fit) -> Steps[None]:
    """Move each frame that fits poorly to any place nearby where it fits clearly better."""
    witnesses = detector.witnesses()

    def step(doubtful: Array, block: Block) -> None:
        stored = block.b.reshape(len(block.A.numbers), -1)
        for row in np.flatnonzero(doubtful[block.A.numbers]):
            _relocate(fit, block.A.numbers[row], stored[row, None], detector, witnesses)

    doubtful = run.once("doubtful", lambda: fit.trusted & (fit.misfits > _DOUBTFUL * fit.level))
    if doubtful.any():
        yield from run.sweep("solving", step, doubtful, problem.shape.rows)


def _relocate(fit: Fit, number: int, stored: Array, detector: Detector, witnesses: Array) -> None:
    """The measured and the predicted frame each give a rough view of the specimen, when they are
    taken back through the bare probe. The peaks of the views' correlation are the places to try.
    """
    first, frame, good = np.zeros(1, int), detector.pattern.shape, detector.good.ravel()

    def seen_at(z: Array, position: Array) -> Prediction:
        return predict(
            replace(fit, z=z, positions=position[None]), first, stored, detector, witnesses
        )

    found = seen_at(fit.z, fit.given[number])
    bound, predicted = CUT * noise_levels(found, detector), found.sizes
    measured = predicted + good * np.nan_to_num(found.residuals.clip(-bound, bound))
    del found

    def view(amplitudes: Array) -> Array:
        bare = seen_at(np.ones(frame, np.complex64), np.zeros(2))
        bare.fields *= np.nan_to_num(amplitudes / bare.sizes - 1, posinf=0).reshape(frame)
        return np.asarray(fft.fft2((bare.lights.conj() * back(bare, detector))[0].sum(axis=0)))

    def misfit(position: Array) -> float:
        return float(np.linalg.norm(good * (measured - seen_at(fit.z, position).sizes)))

    product = view(predicted) * view(measured).conj()
    product[0, 0] = 0
    scores = fft.ifft2(product / np.sqrt(np.abs(product) + 1e-30)).real
    shifts = np.arange(-(most := min(reach(frame), min(frame) // 2 - 1)), most + 1)
    scores = scores[np.ix_(shifts, shifts)]
    peaks = np.argwhere(scores == ndimage.maximum_filter(scores, 3))
    peaks = peaks[np.argsort(-scores[tuple(peaks.T)])[:_CANDIDATES]]
    places = _inside(fit, fit.given[number] + shifts[peaks])
    misfits = [misfit(place) for place in places]
    if misfits and min(misfits) < _BETTER * misfit(fit.positions[number]):
        fit.positions[number], fit.moves[number] = places[np.argmin(misfits)], 0

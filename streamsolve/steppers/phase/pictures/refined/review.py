"""Passes at a fixed picture: how well each frame and each of the detector's pixels is fitted."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined import budget
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit.model import Fit, noise_levels, predict
from streamsolve.steppers.phase.pictures.refined.fit.steps import PIECE_PIXELS, parts
from streamsolve.steppers.phase.pictures.threads import in_parallel
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.model import CUT


@dataclass
class Review:
    """The first three have an entry for each frame, which is NaN if it was not looked at.

    Noise is independent from pixel to pixel, and a specimen's imprint is not. So the mean product
    of neighbouring pixels measures an imprint without the noise, whatever its kind. Each frame is
    allowed a gain of its own.
    """

    squares: Array
    """The mean square of the residuals."""
    left: Array
    """The imprint that is left in the residuals."""
    shown: Array
    """The imprint in the frame's departure from the usual pattern."""
    offsets: Array
    """Each pixel's sum of residuals, in noise levels and clipped at the cut."""
    outliers: Array
    """In how many frames each pixel is past the cut."""


def review(
    run: Run,
    problem: Problem,
    stage: str,
    detector: Detector,
    fit: Fit,
    which: Array,
    modes: int | None = None,
) -> Steps[Review]:
    """Of the frames that `which` marks, with the first `modes` of the probe."""
    witnesses, frame = detector.witnesses(), detector.pattern.shape
    pattern, fit = detector.pattern.ravel(), replace(fit, probe=fit.probe[:modes])

    def look(piece: tuple[Array, Array]) -> tuple[list[Array], Array, Array]:
        found = predict(fit, *piece, detector, witnesses)
        sizes, residuals, z = found.sizes, found.residuals, noise_levels(found, detector)
        del found
        np.divide(residuals, z, out=z)
        far = ~(np.abs(z) <= CUT)
        usable = ~far & detector.good.ravel()
        residuals = np.where(usable, residuals, 0)
        sizes *= usable
        departures = _without(sizes + residuals, pattern * usable)
        residuals = _without(residuals, sizes)
        squares = np.einsum("ki,ki->k", residuals, residuals)
        sums = [squares, _imprint(residuals, frame), _imprint(departures, frame)]
        offsets = np.nan_to_num(z.clip(-CUT, CUT), copy=False).sum(axis=0)
        return [each / usable.sum(axis=1) for each in sums], offsets, (far & (z == z)).sum(axis=0)

    def step(total: Review, block: Block) -> None:
        numbers, stored = block.A.numbers, block.b.reshape(len(block.A.numbers), -1)
        at_once = budget.frames_at_once(problem, frame, len(fit.probe))
        for batch in parts(np.flatnonzero(which[numbers]), min(at_once, 16)):
            pieces = [
                (numbers[at], stored[at]) for at in parts(batch, PIECE_PIXELS // len(pattern))
            ]
            for (at, _), (means, offsets, outliers) in in_parallel(problem, look, pieces):
                total.squares[at], total.left[at], total.shown[at] = means
                total.offsets += offsets
                total.outliers += outliers

    squares, left, shown = np.full((3, len(which)), np.nan)
    blank = Review(squares, left, shown, np.zeros_like(pattern), np.zeros_like(pattern))
    return run.sweep(stage, step, blank, problem.shape.rows)


def _without(values: Array, shape: Array) -> Array:
    """Each frame less its best multiple of `shape`."""
    gains = np.einsum("ki,ki->k", values, shape) / np.einsum("ki,ki->k", shape, shape)
    return np.asarray(values - gains[:, None] * shape)


def _imprint(values: Array, frame: tuple[int, ...]) -> Array:
    pairs = (np.einsum("ki,ki->k", values[:, lag:], values[:, :-lag]) for lag in (1, frame[1]))
    return np.asarray(sum(pairs) / 2)


@dataclass(frozen=True)
class ScanJudge:
    detector: Detector
    fit: Fit
    bad_frames: Array

    def __call__(self, block: Block) -> tuple[Array, Array]:
        detector, numbers, witnesses = self.detector, block.A.numbers, self.detector.witnesses()
        stored = block.b.reshape(len(numbers), -1)
        residuals, corrupt = stored.copy(), np.empty(stored.shape, bool)
        with np.errstate(all="ignore"):
            for at in parts(np.arange(len(numbers)), PIECE_PIXELS // stored.shape[1]):
                found = predict(self.fit, numbers[at], stored[at], detector, witnesses)
                fits = np.abs(found.residuals) <= CUT * noise_levels(found, detector)
                fits &= detector.good.ravel() & ~self.bad_frames[numbers[at], None]
                corrupt[at] = ~detector.as_stored(fits).reshape(len(at), -1)
                predicted = detector.as_stored(found.sizes).reshape(len(at), -1).astype(float)
                residuals[at] -= predicted**2 * detector.unit
        return residuals.reshape(-1, 1), corrupt.reshape(-1, 1)

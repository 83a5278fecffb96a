"""A pass of small steps, each on a few frames: the ptychographic iterative engine, made robust.

See Maiden and Rodenburg, "An improved ptychographical phase retrieval algorithm for diffractive
imaging", and for the modes Thibault and Menzel, "Reconstructing state mixtures from diffraction
measurements".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined import budget
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit import kernels
from streamsolve.steppers.phase.pictures.refined.fit.model import Fit, back, predict
from streamsolve.steppers.phase.pictures.threads import in_parallel
from streamsolve.steppers.replay.run import Run, Steps

PIECE_PIXELS = 12_000
"""Frames are transformed together up to this size, which stays in the processor's cache."""
_MOST_BATCH = 8
_LEAST_BATCHES = 24
_PROBE_FRAMES = 5
"""A full step of the probe takes at least so many. Its noise would otherwise grow by momentum."""


@dataclass(frozen=True)
class Pace:
    step: float = 0.8
    even: float = 0.5
    """See `kernels.move_picture`. At 1, each frame counts by its light, as least squares has it."""
    momentum: float = 0.8
    probe: bool = True
    positions: bool = True
    rescales: bool = False
    """The positions may also grow or shrink together."""
    unexplained: float = 0.4
    """A frame is not dropped while it leaves less than this share of a usual frame's contrast."""
    cut: float = 4.0
    redescends: bool = False
    """Huber's loss lets in light that the picture does not yet predict. The bisquare does not."""


@dataclass(frozen=True)
class _Change:
    corners: Array
    pulls: Array
    powers: Array
    peaks: Array
    probe: Array | None


@dataclass(frozen=True)
class Stack:
    numbers: Array
    stored: Array
    """(frames, pixels)."""

    def rows_among(self, wanted: Array) -> Array:
        """`wanted` ascends."""
        places = np.searchsorted(wanted, self.numbers)
        return np.flatnonzero(wanted.take(places, mode="clip") == self.numbers)


def stack_of(block: Block) -> Stack:
    return Stack(block.A.numbers, block.b.reshape(len(block.A.numbers), -1))


def sweep(
    run: Run,
    problem: Problem,
    stage: str,
    detector: Detector,
    fits: list[Fit],
    pace: Pace,
    in_hand: Stack | None = None,
) -> Steps[None]:
    """One pass for each of the fits. Several get a core each; one alone splits its batches.

    With all their frames `in_hand`, one block is still drawn, so that the run can be stopped.
    """
    witnesses, seed = detector.witnesses(), [problem.seed, 211, run.rows_read]
    room = budget.frames_at_once(problem, detector.pattern.shape, len(fits[0].probe))
    lanes = min(room, len(fits))

    def advance(frames: Stack, fit: Fit) -> None:
        def change(rows: Array) -> _Change:
            at = np.searchsorted(fit.numbers, frames.numbers[rows])
            return _change(fit, at, frames.stored[rows], detector, witnesses, pace)

        if not len(mine := frames.rows_among(fit.numbers)):
            return
        order = np.random.default_rng([*seed, frames.numbers[0]]).permutation(mine)
        most = min(len(fit.numbers) // _LEAST_BATCHES, _MOST_BATCH, room // lanes)
        light = np.zeros(fit.z.shape, np.float32)
        for batch in parts(order, most):
            pieces = parts(batch, PIECE_PIXELS // detector.pattern.size)
            if len(fits) == 1:
                changes = [found for _, found in in_parallel(problem, change, pieces)]
            else:
                changes = list(map(change, pieces))
            _apply(fit, changes, light, pace)
            del changes

    def step(begun: list[bool], block: Block) -> None:
        for fit in () if begun else fits:
            fit.light[...] = 0
        begun[:], work = [True], partial(advance, in_hand or stack_of(block))
        shares = [fits[lane::lanes] for lane in range(lanes)]
        in_parallel(problem, lambda share: list(map(work, share)), shares)

    yield from run.sweep(stage, step, list[bool](), 1 if in_hand else problem.shape.rows)


def parts(items: Array, most: int) -> list[Array]:
    return np.array_split(items, -(-len(items) // max(most, 1))) if len(items) else []


def _change(
    fit: Fit, at: Array, stored: Array, detector: Detector, witnesses: Array, pace: Pace
) -> _Change:
    """This also notes the frames' misfits, and the slopes of their positions."""
    found, misfits = predict(fit, at, stored, detector, witnesses), np.empty(len(at))
    pattern, good = detector.pattern.ravel(), detector.good.ravel()
    kernels.influence(
        found.fields,
        found.sizes,
        found.residuals,
        pattern,
        good,
        found.noise,
        pace.cut,
        pace.redescends,
        misfits,
    )
    fit.misfits[at] = misfits
    waves, windows = back(found, detector), found.windows
    pulls, powers = np.zeros(windows.shape, np.complex64), np.zeros(windows.shape, np.float32)
    kernels.split_change(found.lights, windows, waves, pulls, powers)
    if pace.positions:
        kernels.position_slopes(windows, pulls, powers, slopes := np.empty((len(at), 2, 2)))
        fit.slopes[at] = slopes
    fits = (misfits <= fit.limits[at]) & ~fit.held[at]
    used = slice(None) if fits.all() else fits
    probe = None
    if pace.probe and fits.any():
        probe = fft.fft2(waves[used], norm="ortho", overwrite_x=True)
        probe *= found.unshifts[used]
        probe = probe.sum(axis=0) if len(probe) > 1 else probe[0]
    powers = powers[used]
    return _Change(found.corners[used], pulls[used], powers, powers.max(axis=(1, 2)), probe)


def _apply(fit: Fit, changes: list[_Change], light: Array, pace: Pace) -> None:
    """`light` is zero before and after."""
    count = max(sum(len(change.corners) for change in changes), _PROBE_FRAMES)
    for change in changes:
        kernels.add_light(light, change.corners, change.powers, 1.0)
        kernels.add_light(fit.light, change.corners, change.powers, 1.0)
    for it in changes:
        kernels.move_picture(fit.z, it.corners, it.pulls, it.peaks, light, pace.step, pace.even)
        if it.probe is not None:
            fit.probe += np.multiply(it.probe, np.float32(pace.step / count), out=it.probe)
    for change in changes:
        kernels.add_light(light, change.corners, change.powers, 0.0)

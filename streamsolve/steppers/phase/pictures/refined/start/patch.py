"""Short fits to a few frames, which are held in memory."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._frames import reach
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined import budget
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit.frames import local_medians
from streamsolve.steppers.phase.pictures.refined.fit.model import Bench, Fit
from streamsolve.steppers.phase.pictures.refined.fit.passes import improve
from streamsolve.steppers.phase.pictures.refined.fit.steps import Pace, Stack, stack_of
from streamsolve.steppers.phase.pictures.refined.start import probes
from streamsolve.steppers.replay.run import Run, Steps

_FRAMES = 36


@dataclass(frozen=True)
class Axes:
    """What is done to the positions: the swap comes first."""

    swapped: bool = False
    mirrors_rows: bool = False
    mirrors_columns: bool = False

    def twin(self) -> "Axes":
        """In the far field, it gives the same frames with the conjugate probe and picture."""
        return Axes(self.swapped, not self.mirrors_rows, not self.mirrors_columns)

    def applied(self, positions: Array) -> Array:
        signs = np.where([self.mirrors_rows, self.mirrors_columns], -1, 1)
        return np.asarray((positions[:, ::-1] if self.swapped else positions) * signs)


@dataclass(frozen=True)
class Trial:
    axes: Axes
    radius: float | None
    """For `probes.from_pattern`; None for the caller's guess."""


@dataclass(frozen=True)
class Patch:
    frames: Stack
    """In working units, which single precision can hold."""
    positions: Array
    detector: Detector
    guess: Array | None


def numbers_of(positions: Array, contrast: Array, trusted: Array, frame: tuple[int, ...]) -> Array:
    """Round the place where the specimen shows most, and no narrower than a third of a window."""
    numbers = np.flatnonzero(trusted)
    centre = positions[numbers[local_medians(contrast, positions, trusted)[numbers].argmax()]]
    for _ in range(2):
        distances = np.linalg.norm((positions[numbers] - centre) / frame, axis=1)
        count = max(min(_FRAMES, len(numbers)), np.count_nonzero(distances < 1 / 6))
        nearest = np.sort(numbers[np.argsort(distances, kind="stable")[:count]])
        centre = positions[nearest].mean(axis=0)
    return np.sort(np.random.default_rng(0).permutation(nearest)[:_FRAMES])


def read_patch(
    run: Run,
    problem: Problem,
    detector: Detector,
    guess: Array | None,
    positions: Array,
    numbers: Array,
) -> Steps[Patch]:
    def step(held: Array, block: Block) -> None:
        frames = stack_of(block)
        for row in frames.rows_among(numbers):
            held[np.searchsorted(numbers, frames.numbers[row])] = frames.stored[row] / detector.unit

    held = np.zeros((len(numbers), detector.pattern.size), np.float32)
    held = yield from run.sweep("starting", step, held, problem.shape.rows)
    scaled = replace(
        detector, unit=1.0, ceiling=float(np.float32(detector.ceiling / detector.unit))
    )
    return Patch(Stack(numbers, held), positions[numbers], scaled, guess)


def tried(
    run: Run, problem: Problem, patch: Patch, trials: list[Trial], passes: int
) -> Steps[tuple[Array, list[Array | None]]]:
    """Each trial's least misfit, and with the axes as given, its probe."""
    bench, frame = run.kept("trials", Bench), patch.detector.pattern.shape
    area = math.ceil(np.ptp(patch.positions, axis=0).max() + max(frame) + 2 * reach(frame)) ** 2
    at_once, problem = budget.for_trials(problem, frame, area, patch.frames.stored.nbytes)
    for s in run.loop(levels=[], probes=[]):
        if not (group := trials[len(s.levels) :][:at_once]):
            break
        run.once("fits", partial(_set_up, bench, group, patch))
        for t in run.loop(passes=0, least=np.full(len(group), np.inf)):
            pace = Pace(positions=t.passes >= 2)
            levels = yield from improve(
                run, problem, "starting", patch.detector, bench.fits, pace, patch.frames
            )
            t.passes, t.least = t.passes + 1, np.fmin(t.least, levels)
            if t.passes == passes:
                break
        pairs = zip(group, bench.fits, strict=True)
        found = [fit.before[1] if trial.axes == Axes() else None for trial, fit in pairs]
        s.levels, s.probes, bench.fits = [*s.levels, *t.least], [*s.probes, *found], []
    return np.array(s.levels), s.probes


def _set_up(bench: Bench, trials: list[Trial], patch: Patch) -> None:
    frame = patch.detector.pattern.shape
    for trial in trials:
        positions = trial.axes.applied(patch.positions)
        positions = positions - np.floor(positions.min(axis=0)) + reach(frame)
        z = np.ones(np.ceil(positions.max(axis=0)).astype(int) + frame + reach(frame), np.complex64)
        if trial.radius is not None:
            probe = probes.from_pattern(patch.detector, trial.radius)
        else:
            assert patch.guess is not None
            probe = probes.from_guess(patch.guess[:1], patch.detector)
        bench.fits.append(Fit.of(z, probe, patch.frames.numbers, positions))

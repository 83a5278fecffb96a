"""The stages of a refinement, in their order."""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve._frames import reach
from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.pictures.refined import budget, verdict
from streamsolve.steppers.phase.pictures.refined.answer import Answer, Work
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit import frames, positions
from streamsolve.steppers.phase.pictures.refined.fit.model import Fit
from streamsolve.steppers.phase.pictures.refined.fit.passes import improve
from streamsolve.steppers.phase.pictures.refined.fit.steps import Pace
from streamsolve.steppers.phase.pictures.refined.resolution import half_period, ring_correlation
from streamsolve.steppers.phase.pictures.refined.review import review
from streamsolve.steppers.phase.pictures.refined.start import probes
from streamsolve.steppers.phase.pictures.refined.start.opening import (
    Frames,
    measure_frames,
    sample_frames,
)
from streamsolve.steppers.phase.pictures.refined.start.patch import Axes, numbers_of, read_patch
from streamsolve.steppers.phase.pictures.refined.start.trials import choose_start
from streamsolve.steppers.phase.pictures.reports import NO_LIGHT, shifted_message
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.loss import BISQUARE_C

_COARSE = Pace()
_FINE = Pace(rescales=True, unexplained=0.05, cut=2 * BISQUARE_C, redescends=True)
"""What the model misses has heavy tails, so the bisquare is twice as wide as for Gaussian noise."""
_LAST_STEPS = (0.5, 0.3), (0.3, 0.2, 0.1)
"""Before the frames that were held back are judged, and once they have joined the rest."""
_LEAST_PASSES, _MOST_PASSES = 5, 200
_SEARCH_EVERY = 8
_EXACT = 1e-4
_LEAST_FRAMES = 8
_LEAST_MODE = 0.006
"""Of the light."""
_MODE_PAYS = 1.025
"""Without a mode that pays for itself, the unseen frames' misfit is this many times as large."""
_MORE_MODES, _STRONG_MODE = 1.3, 0.05
"""Weaker modes are sought if the last one pays this well, and has this share of the light."""
_MOST_MODES = 7


def refine(run: Run, problem: Problem) -> Steps[Claim]:
    work = run.kept("scan", Work)
    run.best = Answer(problem, work)
    return (yield from run.call(_stages(run, problem, work)))


def _stages(run: Run, problem: Problem, work: Work) -> Steps[Claim]:
    seen = yield from run.call(_open(run, problem, work))
    if isinstance(seen, str):
        return Claim(Outcome.UNRELIABLE, seen)
    centre = yield from run.call(_start(run, problem, work, seen))
    if isinstance(centre, str):
        return Claim(Outcome.UNRELIABLE, centre)
    setup, detector, fit = work.setup, work.detector, work.fit
    assert setup is not None and detector is not None and fit is not None

    yield from run.call(_converge(run, problem, work, _COARSE, gain=0.04, patience=2))
    yield from run.call(_hear_suspects(run, problem, detector, fit))
    yield from run.call(_choose_modes(run, problem, work))
    yield from run.call(_settle(run, problem, work, _LAST_STEPS[0]))
    share, fault = yield from run.call(_judge_unseen(run, problem, work))
    yield from run.call(_settle(run, problem, work, _LAST_STEPS[1]))
    local_fault = yield from run.call(_review_all(run, problem, work))
    if fault := fault or local_fault:
        return Claim(Outcome.UNRELIABLE, fault)

    aspect = setup.pixel[1] / setup.pixel[0] if setup.pixel else 1.0
    work.rings = yield from ring_correlation(run, problem, detector, fit, centre, aspect)
    message = verdict.success(share, len(fit.probe), half_period(work.rings), setup)
    return Claim(Outcome.SOLVED, message)


def _open(run: Run, problem: Problem, work: Work) -> Steps[Frames | str]:
    """Set up the detector, or say why no picture can be had."""

    def sampled() -> Steps[Array]:
        work.setup, work.detector, usual = yield from sample_frames(run, problem)
        return usual

    usual = yield from run.call(sampled())
    detector = work.detector
    assert detector is not None
    if detector.good.mean() < 0.1:
        return verdict.NO_PIXELS
    seen = yield from measure_frames(run, problem, detector, usual)
    if not detector.unit > 0:
        return NO_LIGHT
    return shifted_message(detector.centered) if probes.looks_shifted(detector) else seen


def _start(run: Run, problem: Problem, work: Work, seen: Frames) -> Steps[Array | str]:
    """Set up the fit, and give the place where the specimen shows most; or name a fault."""
    setup, detector, sides = work.setup, work.detector, problem.shape.picture
    assert setup is not None and detector is not None and sides is not None
    frame, trusted = detector.pattern.shape, frames.plausible(seen.brightness, setup.positions)
    if trusted.sum() < _LEAST_FRAMES:
        return f"Only {trusted.sum()} frames hold about the usual light, which is too few."
    numbers = numbers_of(setup.positions, seen.contrast, trusted, frame)
    patch = yield from read_patch(run, problem, detector, setup.guess, setup.positions, numbers)
    trial, probe = yield from choose_start(run, problem, patch)
    if trial.axes != Axes():
        return verdict.axes_fault(trial.axes, detector, setup)
    has_picture = problem.x0 is not None and problem.x0.any()
    if setup.guess is not None and trial.radius is None and (len(setup.guess) > 1 or has_picture):
        probe = probes.from_guess(setup.guess, detector)
    assert probe is not None

    # Positions must have room to move, also where the picture that was asked for has none.
    first = np.floor(setup.positions.min(axis=0)).astype(int) - reach(frame)
    last = np.ceil(setup.positions.max(axis=0)).astype(int) + frame + reach(frame)
    work.margin = np.maximum(-first, 0)
    z = np.ones(np.maximum(last, sides) + work.margin, np.complex64)
    if has_picture:
        assert problem.x0 is not None
        guess = problem.x0.reshape(sides)
        z[work.crop(sides)] = np.where(guess != 0, guess / np.median(abs(guess[guess != 0])), 1)
    work.fit = fit = Fit.of(z, probe, np.arange(len(trusted)), setup.positions + work.margin)
    fit.trusted, fit.limits = trusted, np.where(trusted, np.inf, 0)
    fit.held = frames.held_back(seen.contrast, setup.positions, trusted)
    return np.asarray(patch.positions.mean(axis=0) + work.margin)


def _improve(run: Run, problem: Problem, work: Work, stage: str, pace: Pace) -> Steps[float]:
    assert work.detector is not None and work.fit is not None
    (work.level,) = yield from improve(run, problem, stage, work.detector, [work.fit], pace)
    return work.level


def _converge(
    run: Run, problem: Problem, work: Work, pace: Pace, gain: float, patience: int
) -> Steps[None]:
    """Until the misfit has not fallen by the share `gain` in `patience` passes."""
    assert work.detector is not None and work.fit is not None
    is_endless = problem.tol == 0 and pace is _FINE
    for s in run.loop(passes=0, plateau=Plateau()):
        if s.passes % _SEARCH_EVERY == (0 if pace is _FINE else _SEARCH_EVERY - 1):
            yield from run.call(positions.search(run, problem, work.detector, work.fit))
        # Positions can be told only from a picture that has some detail.
        own = replace(pace, positions=s.passes >= 2 or pace is _FINE)
        level = yield from _improve(run, problem, work, "solving", own)
        s.passes, s.plateau = s.passes + 1, s.plateau.after(level, gain)
        is_spent = s.plateau.idle >= patience or not level > (problem.tol or _EXACT)
        if not is_endless and s.passes >= (_LEAST_PASSES if is_spent else _MOST_PASSES):
            return


def _hear_suspects(run: Run, problem: Problem, detector: Detector, fit: Fit) -> Steps[None]:
    """Take back the masked pixels whose readings the picture and the probe predict after all."""
    if detector.suspect.any():
        found = yield from review(run, problem, "solving", detector, fit, fit.fitting)
        innocent = np.abs(found.offsets).reshape(detector.good.shape) < fit.fitting.sum()
        detector.good = detector.good | (detector.suspect & innocent)


def _choose_modes(run: Run, problem: Problem, work: Work) -> Steps[None]:
    """Fit with two more modes, drop those that do not pay, and go on while the last pays well."""
    detector, fit = work.detector, work.fit
    assert detector is not None and fit is not None
    most = min(_MOST_MODES, budget.most_modes(problem, detector.pattern.shape))

    def add_modes() -> None:
        fit.probe = probes.with_more_modes(fit.probe, max(0, min(2, most - len(fit.probe))))

    def sort_modes() -> Array:
        fit.probe, fit.before = probes.orthogonal(fit.probe), []
        powers = np.linalg.norm(fit.probe, axis=(1, 2)) ** 2
        return np.asarray(powers / powers.sum())

    def misfit_with(modes: int) -> Steps[float]:
        found = yield from review(run, problem, "solving", detector, fit, fit.held, modes)
        return float(np.sqrt(np.nanmedian(found.squares[fit.held])))

    for _ in run.loop():
        run.once("more modes", add_modes)
        yield from run.call(_converge(run, problem, work, _FINE, gain=0.02, patience=3))
        shares = run.once("sorted modes", sort_modes)
        modes = max(1, int(np.sum(shares >= _LEAST_MODE)))
        misfit, loss = (yield from run.call(misfit_with(modes))), 1.0
        while modes > 1:
            loss = (yield from run.call(misfit_with(modes - 1))) / misfit
            if loss > _MODE_PAYS:
                break
            modes -= 1
        fit.probe = fit.probe[:modes].copy()
        if not (len(shares) == modes < most and loss > _MORE_MODES and shares[-1] > _STRONG_MODE):
            return


def _settle(run: Run, problem: Problem, work: Work, steps: tuple[float, ...]) -> Steps[None]:
    """Small steps average the noise."""
    for s in run.loop(passes=0):
        pace = replace(_FINE, step=steps[s.passes], even=1.0, momentum=0)
        yield from _improve(run, problem, work, "settling", pace)
        if s.passes + 1 == len(steps):
            return
        s.passes += 1


def _judge_unseen(run: Run, problem: Problem, work: Work) -> Steps[tuple[float, str | None]]:
    """What is left unexplained in the frames that were held back. They then join the rest."""
    setup, detector, fit = work.setup, work.detector, work.fit
    assert setup is not None and detector is not None and fit is not None
    found = yield from review(run, problem, "confirming", detector, fit, fit.held)
    held, fit.held = fit.held, np.zeros_like(fit.held)
    return verdict.unexplained(found, held), verdict.unseen_fault(found, held, detector, setup)


def _review_all(run: Run, problem: Problem, work: Work) -> Steps[str | None]:
    detector, fit = work.detector, work.fit
    assert detector is not None and fit is not None
    used = fit.fitting
    found = yield from review(run, problem, "confirming", detector, fit, used)
    outliers = found.outliers.reshape(detector.good.shape)
    detector.good = detector.good & (outliers <= max(0.25 * used.sum(), 3))
    fitting = (used.sum() - outliers[detector.good]).sum(dtype=float) / used.size / outliers.size
    work.outlier_fraction, fit.probe = 1 - float(fitting), probes.orthogonal(fit.probe)
    fit.positions[~used] = fit.given[~used]
    if (bad := 1 - used.mean()) > verdict.MOST_BAD_FRAMES:
        return f"{bad:.0%} of the frames do not fit the picture, which is too many to trust it."
    return verdict.patch_fault(found, fit.positions - work.margin, detector.pattern.shape, used)

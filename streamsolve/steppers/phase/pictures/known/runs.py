"""Solve the frames, solve them again, and believe what both runs agree on."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import fft

from streamsolve._block import Array
from streamsolve._errors import listing
from streamsolve.steppers.base import Claim, Outcome, Problem, Report
from streamsolve.steppers.phase.camera import LOOSE_ERROR
from streamsolve.steppers.phase.pictures.known import verdict
from streamsolve.steppers.phase.pictures.known.descent import descend, settle
from streamsolve.steppers.phase.pictures.known.opening import check_memory, opening
from streamsolve.steppers.phase.pictures.known.review import FrameJudge, review
from streamsolve.steppers.phase.pictures.known.scene import Scene, piece_pixels
from streamsolve.steppers.phase.pictures.known.search import Tactic, search
from streamsolve.steppers.phase.pictures.known.verdict import Candidate
from streamsolve.steppers.phase.pictures.reports import (
    NO_LIGHT,
    first_picture,
    shifted_message,
    unstarted_report,
    with_unlit,
)
from streamsolve.steppers.replay.run import Run, Steps

_TACTICS = (
    Tactic(4.0, 8),
    Tactic(4.0, 10),
    Tactic(2.5, 16),
    Tactic(6.0, 40, 1.6),
    Tactic(5.0, 40, 1.5),
)
_AGREED = 1e-3
_NO_BACKGROUND = 1e-8
_ALIKE, _BETTER = 0.02, 0.1
"""In the logarithm of the residual. Reweighting the rows changes it by less."""


@dataclass
class _Pictures:
    scene: Scene | None = None
    """The one that is being fitted."""
    best: Candidate | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def is_rival(self) -> bool:
        return self.best is not None and self.best.fault is None

    @property
    def inside(self) -> Array:
        assert self.best is not None
        return np.asarray(verdict.inside(self.best.scene.light) & ~self.best.unlit)


def recover(run: Run, problem: Problem) -> Steps[Claim]:
    check_memory(problem)
    pictures = run.kept("pictures", _Pictures)
    run.best = _Shown(problem, pictures)
    if refusal := (yield from run.call(_open(run, problem, pictures))):
        return Claim(Outcome.UNRELIABLE, refusal)
    return (yield from run.call(_runs(run, problem, pictures)))


def _open(run: Run, problem: Problem, pictures: _Pictures) -> Steps[str | None]:
    """Set the first picture, or say why there can be none."""
    scene, looks_shifted = yield from opening(run, problem)
    pictures.scene = scene
    if looks_shifted:
        return shifted_message(scene.is_centered)
    if np.isnan(scene.levels).all():
        return NO_LIGHT
    if scene.fitted >= 1:
        return (
            f"{np.count_nonzero(scene.light):,} complex pixels cannot be told from "
            f"{np.isfinite(scene.levels).sum() * len(scene.envelope):,} readings. "
            f"{verdict.advice(scene)}"
        )
    scene.z[...], guess = 1, problem.x0
    if guess is not None and guess.any():
        scene.z = guess.reshape(scene.z.shape) / scene.to_x(scene.z)
    return None


def _runs(run: Run, problem: Problem, pictures: _Pictures) -> Steps[Claim]:
    """A run is `from_best` if it began near the best picture, since one from afar fitted worse."""
    for s in run.loop(number=0, from_best=False):
        tactic = _TACTICS[s.number % len(_TACTICS)]
        if (error := (yield from run.call(_fit(run, problem, pictures, tactic)))) is not None:
            return _accept(problem, pictures, error)
        new = yield from _reviewed(run, problem, pictures)
        best, was_from_best, s.from_best, doubt = pictures.best, s.from_best, False, None
        is_stuck = best is not None and _fail_alike(best, new)
        if best is None or (best.fault and (not new.fault or new.misfit < best.misfit)):
            pictures.best = best = new
        elif not best.fault:
            error = verdict.error_of(best.scene, new.scene.z, pictures.inside)
            is_better = new.misfit < best.misfit - _BETTER and not new.fault
            if verdict.is_acceptable(error, best.scene):
                if is_better:
                    pictures.best, pictures.scene = new, best.scene
                return _accept(problem, pictures, error)
            if is_better:
                pictures.best = best = new
            elif not was_from_best and (new.fault or new.misfit > best.misfit + _BETTER):
                s.from_best = True
            else:
                doubt = verdict.disagreement(best)
        # More runs can find a better fit, but cannot undo two good ones.
        hopeless = is_stuck or (doubt and best.scene.is_fine and new.scene.is_fine)
        doubt, s.number, pictures.scene = best.fault or doubt, s.number + 1, None
        if not best.fault and verdict.alternates(best.scene):
            return Claim(Outcome.UNRELIABLE, shifted_message(best.scene.is_centered))
        if hopeless or s.number >= len(_TACTICS) + 2 * (not doubt):
            return Claim(Outcome.UNRELIABLE, doubt or verdict.disagreement(best))
        del new
        pictures.scene = _disturbed(best.scene, [problem.seed, 202, s.number], s.from_best)
    raise AssertionError


def _fail_alike(one: Candidate, other: Candidate) -> bool:
    """Two false minima of a scan would hardly fit equally badly. A wrong probe makes them do so."""
    both = all(each.fault and each.is_patterned and each.scene.is_scan for each in (one, other))
    return both and abs(one.misfit - other.misfit) < _ALIKE


def _fit(run: Run, problem: Problem, pictures: _Pictures, tactic: Tactic) -> Steps[float | None]:
    """Fit the scene. If it comes to agree with the best picture on the way, give the error."""
    scene, is_rival = pictures.scene, pictures.is_rival
    assert scene is not None
    stage, error = "confirming" if is_rival else "solving", partial(_error_by_agreement, pictures)

    def agrees() -> bool:
        return error() is not None

    def needs_no_more(fine_will_do: bool) -> bool:
        is_fitted = scene.is_exact(problem) or (fine_will_do and scene.is_fine)
        return agrees() or (is_fitted and problem.tol != 0)

    yield from run.call(search(run, problem, stage, scene, tactic, agrees))
    if run.once("searched", lambda: needs_no_more(fine_will_do=False)):
        return error()
    yield from run.call(descend(run, problem, stage, scene, agrees))
    if run.once("descended", lambda: needs_no_more(fine_will_do=True)):
        return error()
    for _ in run.loop():
        yield from settle(run, problem, stage, scene, is_rival, agrees)
        if problem.tol != 0:
            break
    return error()


def _reviewed(run: Run, problem: Problem, pictures: _Pictures) -> Steps[Candidate]:
    assert pictures.scene is not None and problem.shape.rows is not None
    found = yield from review(run, problem, pictures.scene)
    return Candidate.reviewed(pictures.scene, found, problem.shape.rows)


def _error_by_agreement(pictures: _Pictures) -> float | None:
    """An exact fit's rival need not go all the way: the error falls as the residual does."""
    best, scene = pictures.best, pictures.scene
    if best is None or scene is None or best.fault:
        return None
    if not (best.scene.is_fine and scene.level < _AGREED * scene.brightness):
        return None
    apart = verdict.distance(best.scene.z, scene.z, pictures.inside)
    return apart * min(1, best.scene.level / scene.level) if apart < _AGREED else None


def _accept(problem: Problem, pictures: _Pictures, error: float) -> Claim:
    best, rival, warnings = pictures.best, pictures.scene, pictures.warnings
    assert best is not None and rival is not None
    error, inside, pictures.scene = max(error, problem.shape.precision), pictures.inside, None
    apart = verdict.differences(best.scene.z, rival.z, inside)
    dim = (apart > max(LOOSE_ERROR, 5 * error) ** 2) & ~best.unlit & ~inside
    if dim.any():
        warnings.append(
            f"{dim.sum():,} pixels that get little light are far less certain than the rest."
        )
    if error > LOOSE_ERROR:
        warnings.append(f"The noise leaves the picture uncertain by about {error:.0%}.")
    if verdict.is_white(best.scene):
        warnings.append(
            "The picture is as rough as noise, so nothing shows whether centered is right."
        )
    if len(best.misfit_frames):
        frames = listing(best.misfit_frames.tolist())
        warnings.append(f"Frames that fit worse than their noise allows: {frames}.")
    message = f"Solved up to a global phase, with a relative error of about {error:.0e}."
    return Claim(Outcome.SOLVED, message)


def _disturbed(old: Scene, seed: list[int], from_best: bool) -> Scene:
    """With a slow wander of the phase, which a weak overlap cannot undo, and a little grain."""
    rng, terms = np.random.default_rng(seed), np.zeros(old.z.shape)
    slow = terms[:6, :6]
    slow[...] = rng.standard_normal(slow.shape) / (1 + np.hypot(*np.indices(slow.shape)))
    phases = fft.idctn(terms, overwrite_x=True)
    z = np.exp(phases * (0.5j / (phases.std() or 1)))
    z *= 1 + 0.1 * rng.standard_normal(z.shape)
    z *= old.z if from_best else old.brightness
    background = max(old.background, 0)
    return replace(old, z=z, levels=old.levels.copy(), camera=None, background=background)


@dataclass(frozen=True)
class _Shown:
    problem: Problem
    pictures: _Pictures

    @property
    def scene(self) -> Scene | None:
        return self.pictures.scene if self.pictures.best is None else self.pictures.best.scene

    @property
    def x(self) -> Array:
        scene = self.scene
        return first_picture(self.problem) if scene is None else scene.to_x(scene.z).reshape(-1, 1)

    @property
    def residual(self) -> float:
        """Until the search has met every frame, some levels are still the opening's zeros."""
        scene = self.scene
        if scene is None or (self.pictures.best is None and (scene.levels == 0).any()):
            return np.nan
        return 2 * scene.level * scene.brightness * scene.unit

    def report(self) -> Report:
        scene, best = self.scene, self.pictures.best
        if scene is None:
            return unstarted_report()
        report = Report(FrameJudge(scene, piece_pixels(self.problem)), [np.nan], [np.nan])
        background = scene.background * (abs(scene.background) > _NO_BACKGROUND)
        report.background, report.warnings = [background * scene.unit], [*self.pictures.warnings]
        if scene.camera is not None:
            typical = scene.brightness**2
            scale = 2 * scene.camera.noise.scale * np.sqrt(typical + scene.camera.offset)
            report.scale = [scale * scene.unit]
            report.noise = ["none" if scene.is_fine else scene.camera.describe(typical)]
        unlit = scene.light == 0
        if best is not None:
            report.outlier_fraction = [best.outlier_fraction]
            unlit = unlit if best.fault else best.unlit
            if best.fault and self.pictures.scene is not None:
                report.warnings.append(f"So far: {best.fault}")
        return with_unlit(report, unlit)

"""The stepper for frames: solve them, solve them again, and believe what both runs agree on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import fft

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError, listing
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve._units import format_size
from streamsolve.steppers.base import Claim, Outcome, Problem, Report, Stepper
from streamsolve.steppers.phase.camera import LOOSE_ERROR
from streamsolve.steppers.phase.pictures import verdict
from streamsolve.steppers.phase.pictures.descent import Descent, Settling
from streamsolve.steppers.phase.pictures.opening import Opening
from streamsolve.steppers.phase.pictures.review import FrameJudge, Review
from streamsolve.steppers.phase.pictures.scene import (
    PICTURE_BYTES,
    PIECE_BYTES,
    Scene,
    Stage,
    piece_pixels,
)
from streamsolve.steppers.phase.pictures.search import Search, Tactic
from streamsolve.steppers.phase.pictures.verdict import Candidate

_TACTICS = (
    Tactic(4.0, 8),
    Tactic(4.0, 10),
    Tactic(2.5, 16),
    Tactic(6.0, 40, 1.6),
    Tactic(5.0, 40, 1.5),
)
_AGREED = 1e-3
_NO_BACKGROUND = 1e-8
_BETTER = 0.1
"""In the logarithm of the residual. Reweighting the rows changes it by less."""


@dataclass
class PictureState:
    scene: Scene | None = None
    stage: str = "opening"
    stage_state: Any = None
    """In a dump."""
    frames_seen: int = 0
    passes: int = 0
    run: int = 0
    best: Candidate | None = None
    from_best: bool = False
    """This run began near the best picture, since one from afar fitted worse."""
    warnings: list[str] = field(default_factory=list)
    claim: Claim | None = None


class PictureRecovery(Stepper):
    state: PictureState

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.shape.picture is not None and problem.shape.rows is not None
        self._sides, self._rows = (1, *problem.shape.picture)[-2:], problem.shape.rows
        self._check_memory(0)
        self.state = PictureState()
        self._stage: Stage | None = None

    def _check_memory(self, frame_pixels: int) -> None:
        needed = PICTURE_BYTES * self.problem.shape.columns + PIECE_BYTES * frame_pixels
        if needed > self.problem.memory:
            most = (
                2.02
                * (PICTURE_BYTES + PIECE_BYTES * (not frame_pixels))
                * self.problem.shape.columns
            )
            raise StreamsolveError(
                f"The memory budget is too small for a picture of {self.problem.shape.picture}. "
                f"Raise memory to {format_size(max(most, 2.02 * needed))}."
            )

    def step(self, block: Block) -> None:
        state, rows = self.state, block.A
        if not rows.whole:
            return
        if state.scene is None:
            frame, pixels = list(rows.lights.shape[1:]), rows.lights[0].size
            self._check_memory(pixels)
            z, light = np.zeros(self._sides, complex), np.zeros(self._sides, np.float32)
            levels = np.full(self._rows // pixels, np.nan)
            state.scene = Scene(z, light, frame, np.ones(pixels), levels, is_centered=rows.centered)
            self._begin("opening")
        assert self._stage is not None
        with np.errstate(all="ignore"):
            self._stage.feed(block, state.passes)
            state.frames_seen += len(rows.numbers)
            if state.frames_seen >= len(state.scene.levels):
                state.frames_seen, state.passes = 0, state.passes + 1
                self._stage.end_pass()
                self._move_on()

    def _begin(self, name: str) -> None:
        state, problem, scene = self.state, self.problem, self.state.scene
        assert scene is not None
        state.stage, self._stage = name, None
        if name == "search":
            self._stage = Search(problem, scene, _TACTICS[state.run % len(_TACTICS)])
        elif name == "settling":
            self._stage = Settling(problem, scene, reweighted=self._is_rival())
        else:
            kinds: dict[str, Any] = {"opening": Opening, "descent": Descent, "review": Review}
            self._stage = kinds[name](problem, scene)

    def _is_rival(self) -> bool:
        return self.state.best is not None and self.state.best.fault is None

    def _move_on(self) -> None:
        state, stage, scene = self.state, self._stage, self.state.scene
        assert stage is not None and scene is not None
        if isinstance(stage, Opening):
            self._open(stage)
        elif isinstance(stage, Review):
            if stage.done:
                candidate, self._stage = Candidate.reviewed(scene, stage.state, self._rows), None
                del stage
                self._weigh(candidate)
        elif self._is_rival() and (error := self._error_by_agreement()) is not None:
            self._accept(error)
        elif stage.done and self.problem.tol == 0:
            self._begin("descent" if state.stage == "search" else "settling")
        elif stage.done:
            following = {"search": "descent", "descent": "settling", "settling": "review"}
            name = following[state.stage]
            if stage.is_exact() or (scene.is_fine and state.stage == "descent"):
                name = "review"
            del stage
            self._begin(name)

    def _open(self, opening: Opening) -> None:
        scene = opening.scene
        if opening.looks_shifted():
            self._refuse(verdict.shifted_message(scene))
        elif np.isnan(scene.levels).all():
            self._refuse("The frames hold no light: their readings are 0, negative or missing.")
        elif scene.fitted >= 1:
            self._refuse(
                f"{np.count_nonzero(scene.light):,} complex pixels cannot be told from "
                f"{np.isfinite(scene.levels).sum() * len(scene.envelope):,} readings. "
                f"{verdict.advice(scene)}"
            )
        else:
            scene.z[...], guess = 1, self.problem.x0
            if guess is not None and guess.any():
                scene.z = guess.reshape(self._sides) / scene.to_x(scene.z)
            self._begin("search")

    def _error_by_agreement(self) -> float | None:
        """An exact fit's rival need not go all the way: the error falls as the residual does."""
        best, scene = self.state.best, self.state.scene
        assert best is not None and scene is not None
        if not (best.scene.is_fine and scene.level < _AGREED * scene.brightness):
            return None
        apart = verdict.distance(best.scene.z, scene.z, self._inside())
        return apart * min(1, best.scene.level / scene.level) if apart < _AGREED else None

    def _inside(self) -> Array:
        assert self.state.best is not None
        return np.asarray(verdict.inside(self.state.best.scene.light) & ~self.state.best.unlit)

    def _weigh(self, new: Candidate) -> None:
        state, best = self.state, self.state.best
        was_from_best, state.from_best, doubt = state.from_best, False, None
        if best is None or (best.fault and (not new.fault or new.misfit < best.misfit)):
            state.best = best = new
        elif not best.fault:
            error = verdict.error_of(best.scene, new.scene.z, self._inside())
            is_better = new.misfit < best.misfit - _BETTER and not new.fault
            if verdict.is_acceptable(error, best.scene):
                if is_better:
                    state.best, state.scene = new, best.scene
                self._accept(error)
                return
            if is_better:
                state.best = best = new
            elif not was_from_best and (new.fault or new.misfit > best.misfit + _BETTER):
                state.from_best = True
            else:
                doubt = verdict.disagreement(best.scene)
        # More runs can find a better fit, but cannot undo two good ones.
        hopeless = doubt and best.scene.is_fine and new.scene.is_fine
        doubt = best.fault or doubt
        if not best.fault and verdict.alternates(best.scene):
            self._refuse(verdict.shifted_message(best.scene))
        elif hopeless or state.run + 1 >= len(_TACTICS) + 2 * (not doubt):
            self._refuse(doubt or verdict.disagreement(best.scene))
        else:
            self._start_again()

    def _start_again(self) -> None:
        state, best = self.state, self.state.best
        assert best is not None
        state.run += 1
        rng = np.random.default_rng([self.problem.seed, 202, state.run])
        old, state.scene, self._stage = best.scene, None, None
        z = _disturbance(rng, old)
        z *= old.z if state.from_best else old.brightness
        state.scene = replace(old, z=z, levels=old.levels.copy(), camera=None)
        state.scene.background = max(old.background, 0)
        self._begin("search")

    def _accept(self, error: float) -> None:
        state, best, rival = self.state, self.state.best, self.state.scene
        assert best is not None and rival is not None
        error = max(error, self.problem.shape.precision)
        apart = verdict.differences(best.scene.z, rival.z, self._inside())
        dim = (apart > max(LOOSE_ERROR, 5 * error) ** 2) & ~best.unlit & ~self._inside()
        if dim.any():
            state.warnings.append(
                f"{dim.sum():,} pixels that get little light are far less certain than the rest."
            )
        if error > LOOSE_ERROR:
            state.warnings.append(f"The noise leaves the picture uncertain by about {error:.0%}.")
        if verdict.is_white(best.scene):
            state.warnings.append(
                "The picture is as rough as noise, so nothing shows whether centered is right."
            )
        if len(best.misfit_frames):
            frames = listing(best.misfit_frames.tolist())
            state.warnings.append(f"Frames that fit worse than their noise allows: {frames}.")
        message = f"Solved up to a global phase, with a relative error of about {error:.0e}."
        self._close(Claim(Outcome.SOLVED, message))

    def _refuse(self, message: str) -> None:
        self._close(Claim(Outcome.UNRELIABLE, message))

    def _close(self, claim: Claim) -> None:
        state = self.state
        state.claim, self._stage = claim, None
        state.scene = None if state.best else state.scene

    def _shown(self) -> Scene | None:
        return self.state.scene if self.state.best is None else self.state.best.scene

    @property
    def x(self) -> Array:
        scene = self._shown()
        x = np.zeros(self._sides, complex) if scene is None else scene.to_x(scene.z)
        return x.reshape(-1, 1)

    @property
    def residual(self) -> float:
        scene = self._shown()
        if scene is None or self.state.passes < 2:
            return np.nan
        return 2 * scene.level * scene.brightness * scene.unit

    @property
    def claim(self) -> Claim | None:
        return self.state.claim

    @property
    def stage(self) -> str:
        if self._stage is None:
            return "scaling" if self.state.claim is None else "confirming"
        return "confirming" if self._is_rival() else self._stage.name

    def report(self) -> Report:
        state, scene, best = self.state, self._shown(), self.state.best
        if scene is None or state.passes == 0:
            return Report(_unfinite_rows, [np.nan], [np.nan])
        report = Report(FrameJudge(scene, piece_pixels(self.problem)), [np.nan], [np.nan])
        background = scene.background * (abs(scene.background) > _NO_BACKGROUND)
        report.background, report.warnings = [background * scene.unit], list(state.warnings)
        if scene.camera is not None:
            typical = scene.brightness**2
            scale = 2 * scene.camera.noise.scale * np.sqrt(typical + scene.camera.offset)
            report.scale = [scale * scene.unit]
            report.noise = ["none" if scene.is_fine else scene.camera.describe(typical)]
        unlit = scene.light == 0
        if best is not None:
            report.outlier_fraction = [best.outlier_fraction]
            unlit = unlit if best.fault else best.unlit
        if unlit.any():
            report.unknown = unlit.reshape(-1, 1)
            report.warnings.append(f"No frame lights {unlit.sum():,} pixels, so they are NaN.")
        return report

    def dump(self) -> Tree:
        return to_tree(replace(self.state, stage_state=self._stage and self._stage.state))

    def load(self, tree: Tree) -> None:
        super().load(tree)
        saved, self.state.stage_state, self._stage = self.state.stage_state, None, None
        if saved is not None:
            self._begin(self.state.stage)
            assert self._stage is not None
            self._stage.state = from_tree(type(self._stage.state), saved)


def _disturbance(rng: np.random.Generator, scene: Scene) -> Array:
    """A slow wander of the phase, which a weak overlap cannot undo, and a little grain."""
    terms = np.zeros(scene.z.shape)
    slow = terms[:6, :6]
    slow[...] = rng.standard_normal(slow.shape) / (1 + np.hypot(*np.indices(slow.shape)))
    phases = fft.idctn(terms, overwrite_x=True)
    z = np.exp(phases * (0.5j / (phases.std() or 1)))
    z *= 1 + 0.1 * rng.standard_normal(z.shape)
    return np.asarray(z)


def _unfinite_rows(block: Block) -> tuple[Array, Array]:
    return block.b.copy(), ~np.isfinite(block.b)

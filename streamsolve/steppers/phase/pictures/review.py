"""Two passes at a fixed picture: one measures the noise, and one finds what does not fit it."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import SIGNIFICANT, Camera
from streamsolve.steppers.phase.pictures.optics import Piece, pieces, power
from streamsolve.steppers.phase.pictures.scene import Scene, Stage, medians, witnesses
from streamsolve.steppers.robust.scale import CORE

_NEGLIGIBLE = 1e-3
"""Of the amplitudes. A frame that is off by less hides no wrong patch."""
_MISFIT_RATIO = 1.3


@dataclass
class ReviewState:
    sample: list[Array] = field(default_factory=list)
    sizes: Array | None = None
    """Each frame's median residual where it is bright, in noise levels."""
    misfit_light: Array | None = None
    """The part of each pixel's light that comes from frames that fit worse than noise allows."""
    fitting_light: Array | None = None
    peak_light: float = 0.0
    """The most that one frame gives a pixel."""
    corrupt: int = 0
    neighbours: Array = field(default_factory=lambda: np.zeros(2))
    """The sums of the products of neighbouring residuals, and of their squares."""
    misfit_from: float = np.inf


class Review(Stage):
    name = "confirming"

    def __init__(self, problem: Problem, scene: Scene) -> None:
        super().__init__(problem, scene)
        self.state = ReviewState()
        self._bright, self._floor = witnesses(scene.envelope), _floor(scene)
        self._kept = ~scene.lost()

    def take(self, piece: Piece) -> None:
        scene, state, bright = self.scene, self.state, self._bright
        readings, predicted = scene.readings(piece), power(piece.fields(scene.z, scene.gain))
        if state.sizes is None:
            state.sample.append(self.sampled(piece, readings, predicted, self._kept[piece.numbers]))
            return
        assert scene.camera and state.misfit_light is not None and state.fitting_light is not None
        ratios = scene.camera.ratios(readings, predicted)
        sizes = state.sizes[piece.numbers] = medians(np.abs(ratios[:, bright]))
        piece.add_light(sizes > state.misfit_from, state.misfit_light)
        piece.add_light(sizes <= state.misfit_from, state.fitting_light)
        state.peak_light = max(state.peak_light, float(power(piece.lights).max()))
        far = ~(np.abs(ratios) <= scene.camera.noise.cut)
        state.corrupt += int(np.sum(~_within(self._floor, readings[far], predicted[far])))
        own, beside = ratios[:, bright], ratios[:, bright - 1]
        both = (
            (np.abs(own) < CORE) & (np.abs(beside) < CORE) & (sizes <= state.misfit_from)[:, None]
        )
        state.neighbours += own[both] @ beside[both], own[both] @ own[both]

    def end_pass(self) -> None:
        scene, state = self.scene, self.state
        if state.sizes is not None:
            self.done = True
            return
        sample, state.sample = np.concatenate(state.sample), []
        readings, predicted = sample.T if len(sample) else np.ones((2, 1))
        scene.camera = camera = self.camera_from(readings, predicted)
        state.sizes = np.full(len(scene.levels), np.nan)
        state.misfit_light, state.fitting_light = np.zeros((2, *scene.z.shape), np.float32)
        lit = predicted >= np.quantile(predicted, 0.9)
        usual = max(0.675, float(np.median(np.abs(camera.ratios(readings[lit], predicted[lit])))))
        # The median of n Gaussian sizes has a standard error of 1.17 / √n of itself.
        chance = 1 + SIGNIFICANT * 1.17 / np.sqrt(len(self._bright))
        negligible = _NEGLIGIBLE * scene.brightness / camera.noise.scale
        state.misfit_from = float(max(usual * max(_MISFIT_RATIO, chance), negligible))


@dataclass(frozen=True)
class FrameJudge:
    scene: Scene
    piece_pixels: int

    def __call__(self, block: Block) -> tuple[Array, Array]:
        residuals, corrupt, at = np.empty(block.b.shape), np.empty(block.b.shape, bool), 0
        scene, floor = self.scene, _floor(self.scene)
        with np.errstate(all="ignore"):
            for piece in pieces(block, self.piece_pixels):
                readings = scene.readings(piece).ravel()
                predicted = power(piece.fields(scene.z, scene.gain)).ravel()
                rows, at = np.s_[at : at + len(readings), 0], at + len(readings)
                residuals[rows] = (readings - predicted) * scene.unit
                corrupt[rows] = ~_fits(scene.camera, readings, predicted, floor)
        return residuals, corrupt


def _fits(camera: Camera | None, readings: Array, predicted: Array, floor: float) -> Array:
    if camera is None:
        return np.asarray(np.isfinite(readings))
    return np.asarray(_within(floor, readings, predicted) | camera.fits(readings, predicted))


def _floor(scene: Scene) -> float:
    """The amplitudes' residual that the steps' shortfall, which is uneven, may leave in a row."""
    return float(np.fmin(1000 * scene.level, _NEGLIGIBLE * scene.brightness))


def _within(floor: float, readings: Array, predicted: Array) -> Array:
    return np.asarray(np.abs(readings - predicted) <= floor * (2 * np.sqrt(predicted) + floor))

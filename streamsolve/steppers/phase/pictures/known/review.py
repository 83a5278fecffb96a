"""Two passes at a fixed picture: one measures the noise, and one finds what does not fit it."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import SIGNIFICANT, Camera
from streamsolve.steppers.phase.pictures.known.optics import Piece, pieces, power
from streamsolve.steppers.phase.pictures.known.scene import (
    Scene,
    camera_from,
    medians,
    over_pieces,
    sampled,
    witnesses,
)
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.scale import CORE, MEDIAN_SIZE

_NEGLIGIBLE = 1e-3
"""Of the amplitudes. A frame that is off by less hides no wrong patch."""
_MISFIT_RATIO = 1.3


@dataclass
class Review:
    misfit_from: float
    sizes: Array
    """Each frame's median residual where it is bright, in noise levels."""
    misfit_light: Array
    """The part of each pixel's light that comes from frames that fit worse than noise allows."""
    fitting_light: Array
    peak_light: float = 0.0
    """The most that one frame gives a pixel."""
    corrupt: int = 0
    neighbours: Array = field(default_factory=lambda: np.zeros(2))
    """The sums of the products of neighbouring residuals, and of their squares."""


def review(run: Run, problem: Problem, scene: Scene) -> Steps[Review]:
    misfit_from = yield from run.call(_measure_noise(run, problem, scene))
    camera, bright, floor = scene.camera, witnesses(scene.envelope), _floor(scene)

    def take(found: Review, piece: Piece) -> None:
        assert camera is not None
        readings, predicted = scene.readings(piece), power(piece.fields(scene.z, scene.gain))
        ratios = camera.ratios(readings, predicted)
        sizes = found.sizes[piece.numbers] = medians(np.abs(ratios[:, bright]))
        piece.add_light(sizes > misfit_from, found.misfit_light)
        piece.add_light(sizes <= misfit_from, found.fitting_light)
        found.peak_light = max(found.peak_light, float(power(piece.lights).max()))
        far = ~(np.abs(ratios) <= camera.noise.cut)
        found.corrupt += int(np.sum(~_within(floor, readings[far], predicted[far])))
        own, beside = ratios[:, bright], ratios[:, bright - 1]
        both = (np.abs(own) < CORE) & (np.abs(beside) < CORE) & (sizes <= misfit_from)[:, None]
        found.neighbours += own[both] @ beside[both], own[both] @ own[both]

    sizes = np.full(len(scene.levels), np.nan)
    blank = Review(misfit_from, sizes, np.zeros_like(scene.light), np.zeros_like(scene.light))
    return (yield from over_pieces(run, problem, "confirming", take, blank))


def _measure_noise(run: Run, problem: Problem, scene: Scene) -> Steps[float]:
    """Set the scene's camera, and give the size of residual from which a frame does not fit."""
    kept = ~scene.lost()

    def take(sample: list[Array], piece: Piece) -> None:
        readings, predicted = scene.readings(piece), power(piece.fields(scene.z, scene.gain))
        sample.append(sampled(problem, piece, readings, predicted, kept[piece.numbers]))

    parts: list[Array] = yield from over_pieces(run, problem, "confirming", take, [])
    sample = np.concatenate(parts)
    readings, predicted = sample.T if len(sample) else np.ones((2, 1))
    scene.camera = camera = camera_from(problem, scene, readings, predicted)
    lit = predicted >= np.quantile(predicted, 0.9)
    sizes = np.abs(camera.ratios(readings[lit], predicted[lit]))
    usual = max(MEDIAN_SIZE[False], float(np.median(sizes)))
    # The median of n Gaussian sizes has a standard error of 1.17 / √n of itself.
    chance = 1 + SIGNIFICANT * 1.17 / np.sqrt(len(witnesses(scene.envelope)))
    negligible = _NEGLIGIBLE * scene.brightness / camera.noise.scale
    return float(max(usual * max(_MISFIT_RATIO, chance), negligible))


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

"""What the stages of a picture's recovery know and hand on, and the pass that each one makes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import Camera, estimate_camera
from streamsolve.steppers.phase.iterate import target_of
from streamsolve.steppers.phase.pictures.known.optics import Piece, pieces
from streamsolve.steppers.replay.run import Run, Steps

T = TypeVar("T")

_WITNESSES = 256
_LEAST_WITNESSES = 32
_SAMPLE_ROWS = 30_000
_GOLDEN = (5**0.5 - 1) / 2
_LOST_LEVEL = 0.1
_LOST_RATIO = {True: 5.0, False: 1.75}
"""Times the usual frame's level. A scan's frames each see another part, so they vary more."""

FINE_LEVEL = 1e-5
"""Of the amplitudes. No camera is this quiet, so below it there is no noise to weigh."""

PICTURE_BYTES = 104
"""For each pixel of the picture: all that is held at once, but for the descent's history."""
PIECE_BYTES = 112
"""For each pixel of the frames that are being worked on."""


@dataclass
class Scene:
    z: Array
    """The picture in working units, with two axes."""
    light: Array
    """How much each pixel gets from all the frames together: the diagonal of AᴴA."""
    frame: list[int]
    envelope: Array
    """The amplitude that z usually gives each pixel of the detector."""
    levels: Array
    """Each frame's median residual where it is bright, as an amplitude. NaN for a blank one."""
    gain: float = 1.0
    """What the lights are multiplied by."""
    unit: float = 1.0
    """The reading that counts as 1."""
    background: float = 0.0
    camera: Camera | None = None
    is_centered: bool = False
    """As the caller says."""

    @property
    def is_scan(self) -> bool:
        return list(self.z.shape) != self.frame

    @property
    def brightness(self) -> float:
        """The root-mean-square amplitude."""
        return float(np.sqrt(np.mean(self.envelope**2))) or 1.0

    @property
    def level(self) -> float:
        """The root-mean-square of the frames' levels, lost ones aside."""
        kept = self.levels[~self.lost()]
        return float(np.sqrt(np.mean(kept**2))) if len(kept) else np.nan

    @property
    def usual_level(self) -> float:
        return float(medians(self.levels[None])[0])

    @property
    def is_fine(self) -> bool:
        return self.usual_level < FINE_LEVEL * self.brightness

    @property
    def fitted(self) -> float:
        """Real unknowns for each row."""
        rows = np.isfinite(self.levels).sum() * len(self.envelope)
        return float(2 * np.count_nonzero(self.light) / max(rows, 1))

    def is_exact(self, problem: Problem) -> bool:
        return bool(self.level <= target_of(problem) * self.brightness > 0)

    def lost(self) -> Array:
        """Frames that are wrong as a whole, as when the shutter failed or the stage slipped."""
        return np.asarray(~(self.levels <= self.lost_from()))

    def lost_from(self) -> float:
        return max(_LOST_LEVEL * self.brightness, _LOST_RATIO[self.is_scan] * self.usual_level)

    def readings(self, piece: Piece) -> Array:
        readings = piece.readings * (1 / self.unit)
        readings -= self.background
        return readings

    def to_x(self, z: Array) -> Array:
        return np.asarray(z * (self.gain * np.sqrt(self.unit)))


def drawn_by(weights: Array) -> Array:
    total = np.cumsum(weights)
    return np.searchsorted(total, total[-1] * (np.arange(_WITNESSES) + 0.5) / _WITNESSES)


def witnesses(envelope: Array) -> Array:
    """Detector pixels, drawn by their amplitudes. A frame's dark majority says little."""
    drawn = np.unique(drawn_by(envelope))
    if len(drawn) < _LEAST_WITNESSES:
        drawn = np.union1d(drawn, np.argsort(envelope)[-_LEAST_WITNESSES:])
    return drawn


def medians(values: Array) -> Array:
    """Of each line's finite values; NaN if it has none."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
    return np.asarray(ordered[np.arange(len(values)), np.isfinite(values).sum(axis=1) // 2])


def over_pieces(
    run: Run, problem: Problem, stage: str, take: Callable[[T, Piece], None], sums: T
) -> Steps[T]:
    """A pass in which `take` adds each piece to the `sums`."""

    def step(sums: T, block: Block) -> None:
        for piece in pieces(block, piece_pixels(problem)):
            take(sums, piece)

    return run.sweep(stage, step, sums, problem.shape.rows)


def sampled(
    problem: Problem, piece: Piece, readings: Array, predicted: Array, kept: Array
) -> Array:
    """Pairs of a reading and its prediction, for the same scattered rows in every pass."""
    assert problem.shape.rows is not None
    pixels, most = readings.shape[1], min(_SAMPLE_ROWS, problem.memory // 1000)
    count = int(np.clip(most * pixels // problem.shape.rows, 1, pixels))
    turns = piece.numbers[:, None] * _GOLDEN + np.arange(count) * _GOLDEN**0.5
    places = (turns % 1 * pixels).astype(int) if count < pixels else np.arange(pixels)[None]
    pairs = np.stack([np.take_along_axis(v, places, 1) for v in (readings, predicted)], -1)
    pairs = pairs[kept]
    return np.asarray(pairs[np.isfinite(pairs).all(axis=-1)])


def camera_from(problem: Problem, scene: Scene, readings: Array, predicted: Array) -> Camera:
    floor = max(target_of(problem), 1e-13) * scene.brightness
    return estimate_camera(readings, predicted, scene.background, scene.unit, scene.fitted, floor)


def piece_pixels(problem: Problem) -> int:
    """Few enough to stay in the processor's cache."""
    return min(16_384, problem.memory // 8 // PIECE_BYTES)

"""The first pass: where the light falls, and how bright the frames are."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.known.optics import Piece, pieces, power
from streamsolve.steppers.phase.pictures.known.scene import (
    PICTURE_BYTES,
    PIECE_BYTES,
    Scene,
    drawn_by,
    medians,
    piece_pixels,
)
from streamsolve.steppers.replay.run import Run, Steps

_SHIFTED_RATIO = 10.0


@dataclass
class _Lighting:
    scene: Scene
    light: Array
    pattern: Array
    """The sum of the frames that a flat picture would give."""
    ratios: Array
    """Each frame's readings over those, as it is and with its halves swapped."""


def check_memory(problem: Problem, frame_pixels: int = 0) -> None:
    """Until a frame has been seen, the advice allows for one as large as the picture."""
    needed = PICTURE_BYTES * problem.shape.columns + PIECE_BYTES * frame_pixels
    if needed > problem.memory:
        most = (PICTURE_BYTES + PIECE_BYTES * (not frame_pixels)) * problem.shape.columns
        raise StreamsolveError(
            f"The memory budget is too small for a picture of {problem.shape.picture}. "
            f"Raise memory to {format_size(2.02 * max(most, needed))}."
        )


def opening(run: Run, problem: Problem) -> Steps[tuple[Scene, bool]]:
    """The scene, and whether the frames are dark where the lights would make them bright."""

    def step(found: list[_Lighting], block: Block) -> None:
        if not found:
            found.append(_unlit(problem, block))
        for piece in pieces(block, piece_pixels(problem)):
            _add(found[0], piece)

    found: list[_Lighting] = yield from run.sweep("scaling", step, [], problem.shape.rows)
    sums, scene = found[0], found[0].scene
    mean = sums.pattern.mean() / len(scene.levels)
    ratios = sums.ratios[0][np.isfinite(sums.ratios[0]) & (sums.ratios[0] > 0)]
    scene.levels = np.where(np.isfinite(sums.ratios[0]) & (len(ratios) > 0), 0.0, np.nan)
    if len(ratios):
        scene.gain, scene.unit = float(mean**-0.5), float(np.median(ratios) * mean)
        scene.envelope = np.sqrt(sums.pattern / sums.pattern.mean())
    scene.light = (sums.light * (len(scene.envelope) * scene.gain**2)).astype(np.float32)
    as_given, swapped = medians(sums.ratios)
    return scene, bool(swapped > _SHIFTED_RATIO * as_given)


def _unlit(problem: Problem, block: Block) -> _Lighting:
    assert problem.shape.picture is not None and problem.shape.rows is not None
    frame, pixels = list(block.A.lights.shape[1:]), block.A.lights[0].size
    check_memory(problem, pixels)
    sides, frames = (1, *problem.shape.picture)[-2:], problem.shape.rows // pixels
    z, light = np.zeros(sides, complex), np.zeros(sides, np.float32)
    levels = np.full(frames, np.nan)
    scene = Scene(z, light, frame, np.ones(pixels), levels, is_centered=block.A.centered)
    return _Lighting(scene, np.zeros(sides), np.zeros(pixels), np.zeros((2, frames)))


def _add(sums: _Lighting, piece: Piece) -> None:
    scene, count = sums.scene, len(piece.numbers)
    piece.add_light(np.ones(count), sums.light)
    patterns = power(fft.fft2(piece.lights)).reshape(len(piece.lights), -1)
    sums.pattern += patterns.mean(axis=0) * count
    bright = drawn_by(np.sqrt(patterns.mean(axis=0)))
    frame, places = np.array(scene.frame), np.unravel_index(bright, scene.frame)
    moved = np.transpose(places) + (-1 if scene.is_centered else 1) * (frame // 2)
    opposite = np.ravel_multi_index(tuple(moved.T), scene.frame, mode="wrap")
    faintest = piece.readings.min(axis=1, where=piece.readings > 0, initial=np.inf)
    for ratios, pixels in zip(sums.ratios, (bright, opposite), strict=True):
        readings = piece.readings[:, pixels]
        # In dim light most readings are 0. The rest count as a photon each: some may be hot.
        lit = (readings > 0).sum(axis=1) / np.isfinite(readings).sum(axis=1)
        usual = np.maximum(medians(readings), np.where(lit > 0, lit * faintest, lit))
        ratios[piece.numbers] = usual / np.median(patterns[:, bright], axis=1)

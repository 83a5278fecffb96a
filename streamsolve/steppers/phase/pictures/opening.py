"""The first pass: where the light falls, and how bright the frames are."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.optics import Piece, power
from streamsolve.steppers.phase.pictures.scene import Scene, Stage, drawn_by, medians

_SHIFTED_RATIO = 10.0


@dataclass
class OpeningState:
    light: Array
    pattern: Array
    """The sum of the frames that a flat picture would give."""
    ratios: Array
    """Each frame's readings over those, as it is and with its halves swapped."""


class Opening(Stage):
    name = "scaling"

    def __init__(self, problem: Problem, scene: Scene) -> None:
        super().__init__(problem, scene)
        ratios = np.zeros((2, len(scene.levels)))
        self.state = OpeningState(np.zeros(scene.z.shape), np.zeros(len(scene.envelope)), ratios)

    def take(self, piece: Piece) -> None:
        state, count = self.state, len(piece.numbers)
        piece.add_light(np.ones(count), state.light)
        patterns = power(fft.fft2(piece.lights)).reshape(len(piece.lights), -1)
        state.pattern += patterns.mean(axis=0) * count
        bright = drawn_by(np.sqrt(patterns.mean(axis=0)))
        frame, places = np.array(self.scene.frame), np.unravel_index(bright, self.scene.frame)
        moved = np.transpose(places) + (-1 if self.scene.is_centered else 1) * (frame // 2)
        opposite = np.ravel_multi_index(tuple(moved.T), self.scene.frame, mode="wrap")
        faintest = piece.readings.min(axis=1, where=piece.readings > 0, initial=np.inf)
        for ratios, pixels in zip(state.ratios, (bright, opposite), strict=True):
            readings = piece.readings[:, pixels]
            # In dim light most readings are 0. The rest count as a photon each: some may be hot.
            lit = (readings > 0).sum(axis=1) / np.isfinite(readings).sum(axis=1)
            usual = np.maximum(medians(readings), np.where(lit > 0, lit * faintest, lit))
            ratios[piece.numbers] = usual / np.median(patterns[:, bright], axis=1)

    def end_pass(self) -> None:
        state, scene = self.state, self.scene
        self.done, mean = True, state.pattern.mean() / len(scene.levels)
        ratios = state.ratios[0][np.isfinite(state.ratios[0]) & (state.ratios[0] > 0)]
        scene.levels = np.where(np.isfinite(state.ratios[0]) & (len(ratios) > 0), 0.0, np.nan)
        if len(ratios):
            scene.gain, scene.unit = float(mean**-0.5), float(np.median(ratios) * mean)
            scene.envelope = np.sqrt(state.pattern / state.pattern.mean())
        scene.light = (state.light * (len(scene.envelope) * scene.gain**2)).astype(np.float32)

    def looks_shifted(self) -> bool:
        """The frames are dark where the lights alone would make them bright, and the reverse."""
        as_given, swapped = medians(self.state.ratios)
        return bool(swapped > _SHIFTED_RATIO * as_given)

"""From a picture to its frames and back, a few frames at a time.

Working units: a flat picture of ones gives readings whose mean is 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from streamsolve._block import Array, Block
from streamsolve._frames import FrameRows


@dataclass(frozen=True)
class Piece:
    """Some frames. Their readings are (frames, pixels), as stored."""

    lights: Array
    windows: list[tuple[slice, slice]]
    numbers: Array
    readings: Array

    def exit_waves(self, z: Array, dtype: DTypeLike = complex) -> Array:
        waves = np.empty((len(self.windows), *self.lights.shape[1:]), dtype)
        for at, window in enumerate(self.windows):
            np.multiply(self.lights[at % len(self.lights)], z[window], out=waves[at])
        return waves

    def fields(self, z: Array, gain: float, dtype: DTypeLike = complex) -> Array:
        """At the detector, shaped like the readings."""
        fields = fft.fft2(self.exit_waves(z, dtype), overwrite_x=True).reshape(self.readings.shape)
        fields *= gain
        return np.asarray(fields)

    def back(self, fields: Array, gain: float) -> Array:
        """The adjoint of `fields`, for each window apart. It overwrites `fields`."""
        waves = fields.reshape(-1, *self.lights.shape[1:])
        waves = fft.ifft2(waves, norm="forward", overwrite_x=True)
        waves *= gain * self.lights.conj()
        return np.asarray(waves)

    def add_light(self, shares: Array, total: Array) -> None:
        """Each frame's share of the intensity that it throws on the picture."""
        powers = power(self.lights)
        for at, window in enumerate(self.windows):
            if shares[at]:
                total[window] += shares[at] * powers[at % len(powers)]


def pieces(block: Block, most_pixels: int, order: Array | None = None) -> Iterator[Piece]:
    """With an `order`, one frame at a time."""
    rows: FrameRows = block.A
    count, (_, height, width) = len(rows.numbers), rows.lights.shape
    readings, corners = block.b.reshape(count, -1), rows.corners.tolist()
    size = max(1, most_pixels // (height * width)) if order is None else 1
    for start in range(0, count, size) if order is None else order.tolist():
        part = slice(start, start + size)
        windows = [np.s_[i : i + height, j : j + width] for i, j in corners[part]]
        lights = rows.lights if len(rows.lights) == 1 else rows.lights[part]
        yield Piece(lights, windows, rows.numbers[part], readings[part])


def power(values: Array) -> Array:
    squares = np.square(values.real)
    squares += np.square(values.imag)
    return np.asarray(squares)

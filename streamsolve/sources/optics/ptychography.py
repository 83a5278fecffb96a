"""Ptychography: one known probe, moved across the picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.optics.frames import FrameSource, as_stack, read_whole
from streamsolve.sources.source import Provenance

_WHOLE_PIXEL = 1e-4


class Ptychography(FrameSource):
    """The system `intensities[k] = abs(numpy.fft.fft2(probe * x[i:i+h, j:j+w]))**2`, for `solve`.

    Args:
        probe: (h, w), complex.
        positions: (frames, 2): each frame's `i, j`, in whole pixels.
        intensities: (frames, h, w). It may be an h5py or a Zarr array, which is read in parts.
        shape: The picture's. By default, the least that holds every frame.
        centered: The zero frequency is in the middle of a frame, as after `fftshift`.
    """

    def __init__(
        self,
        probe: Any,
        positions: Any,
        intensities: Any,
        shape: Sequence[int] | None = None,
        *,
        centered: bool = False,
        _provenance: Provenance | None = None,
    ) -> None:
        provenance = _provenance or Provenance("the scan")
        light, places = as_stack("probe", probe), as_stack("positions", positions)
        frames = as_stack("intensities", intensities)
        if len(light.full_shape) != 2:
            raise StreamsolveError(f"probe has shape {light.full_shape}, but must be (h, w).")
        if frames.full_shape[1:] != light.full_shape:
            raise StreamsolveError(
                f"probe has shape {light.full_shape} but intensities has shape "
                f"{frames.full_shape}. Give frames of the probe's size, along the first axis."
            )
        if places.full_shape != (frames.rows, 2):
            raise StreamsolveError(
                f"positions has shape {places.full_shape} but intensities has {frames.rows:,} "
                f"frames. Give a row and a column for each: shape {(frames.rows, 2)}."
            )
        self._probe = read_whole(light, provenance.label).astype(complex)
        if not (np.isfinite(self._probe).all() and self._probe.any()):
            raise StreamsolveError("probe must be finite, and not zero everywhere.")
        corners = _whole_pixels(read_whole(places, provenance.label))
        picture = _picture_holding(corners, light.full_shape, shape)
        super().__init__(frames, light, picture, centered, provenance)
        self._corners = corners.astype(np.int64)

    def _lighting(self, spans: list[Span], numbers: Array) -> tuple[Array, Array]:
        return self._probe[None].copy(), self._corners[numbers]


def _whole_pixels(positions: Array) -> Array:
    with np.errstate(invalid="ignore"):
        corners = np.round(positions.real.astype(float))
        whole = (np.abs(positions - corners) <= _WHOLE_PIXEL).all(axis=1)
    if not whole.all():
        k = int(whole.argmin())
        raise StreamsolveError(
            f"positions[{k}] is {positions[k].tolist()}, but positions are whole pixels. "
            "Divide by the pixel's size, and round."
        )
    return np.asarray(corners)


def _picture_holding(corners: Array, frame: tuple[int, ...], shape: Any) -> tuple[int, ...]:
    def position(faulty: Array) -> str:
        k = int(faulty.any(axis=1).argmax())
        return f"positions[{k}] is {[int(at) for at in corners[k]]}"

    if (corners < 0).any():
        raise StreamsolveError(
            f"{position(corners < 0)}, which is outside the picture. A position is a frame's top "
            "left corner, from 0; subtract positions.min(axis=0)."
        )
    least = tuple(int(side) for side in corners.max(axis=0) + frame)
    if shape is None:
        return least
    with explained(f"shape must be two whole numbers, not {shape!r:.60}"):
        sides = np.asarray(shape, float)
    if sides.shape != (2,) or not (np.isfinite(sides) & (sides == np.round(sides))).all():
        raise StreamsolveError(f"shape must be two whole numbers, not {shape!r:.60}.")
    picture = tuple(map(int, sides))
    if (outside := corners + frame > sides).any():
        raise StreamsolveError(
            f"{position(outside)}, which puts a frame of {frame} outside the picture of "
            f"{picture}. A position is a frame's top left corner; these need the shape {least}."
        )
    return picture

"""Coded diffraction: the whole picture, seen through one mask after another."""

from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.optics.frames import FrameSource, as_stack
from streamsolve.sources.source import Provenance, checked


class CodedDiffraction(FrameSource):
    """The system `intensities[k] = abs(numpy.fft.fftn(masks[k] * x))**2`, for `solve`.

    Args:
        masks: (frames, h, w), or (frames, n) for a signal of one dimension.
        intensities: Of the same shape. Both may be h5py or Zarr arrays, which are read in parts.
        centered: The zero frequency is in the middle of a frame, as after `fftshift`.
    """

    def __init__(
        self,
        masks: Any,
        intensities: Any,
        *,
        centered: bool = False,
        _provenance: Provenance | None = None,
    ) -> None:
        self._masks, frames = as_stack("masks", masks), as_stack("intensities", intensities)
        shape = self._masks.full_shape
        if len(shape) not in (2, 3):
            raise StreamsolveError(
                f"masks has shape {shape}, but must be (frames, h, w) or (frames, n)."
            )
        if frames.full_shape != shape:
            raise StreamsolveError(
                f"masks has shape {shape} but intensities has shape {frames.full_shape}. "
                "Give one frame for each mask, of the mask's size, with frames on the first axis."
            )
        provenance = _provenance or Provenance("the coded patterns")
        provenance.warnings += checked(self._masks, provenance.label)
        super().__init__(frames, self._masks, shape[1:], centered, provenance)

    def _rows_of(self, spans: list[Span], numbers: Array, whole: bool) -> Matrix:
        masks = np.empty((len(numbers), self._masks.columns), complex)
        self._masks.read_into(spans, masks)
        if not (finite := np.isfinite(masks).all(axis=1)).all():
            raise StreamsolveError(
                f"Mask {numbers[~finite][0]} holds NaN or infinity. Use 0 where no light passes."
            )
        corners = np.zeros((len(numbers), 2), np.int64)
        return self._lit_by(masks.reshape(-1, *self._frame), corners, numbers, whole)

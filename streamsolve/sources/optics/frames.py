"""What all stacks of diffraction patterns share: a row is one pixel of one frame."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, precision_of
from streamsolve._errors import StreamsolveError
from streamsolve._frames import FrameRows
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.objects.arrays import as_stored
from streamsolve.sources.source import MAX_COLUMNS, Provenance, StoredSource, checked


def as_stack(label: str, value: Any) -> Stored:
    """A caller's array, or one that was found in a file."""
    stack = value if isinstance(value, Stored) else as_stored(label, value)
    if stack.sparse:
        raise StreamsolveError(f"{label} must be a dense array, not a sparse matrix.")
    if 0 in stack.full_shape:
        raise StreamsolveError(f"{label} is empty: it has shape {stack.full_shape}.")
    if stack.rows == stack.full_shape[0]:
        return stack
    # A stack of one was taken for the matrix inside it.
    single = Sliceable(label, read_whole(stack, label).reshape(1, -1))
    single.full_shape = stack.full_shape
    return single


def read_whole(stack: Stored, where: str) -> Array:
    checked(stack, where)
    return np.asarray(stack.read(0, stack.rows)).reshape(stack.full_shape)


class _Pixels(Stored):
    """The frames, one after another, as a single column."""

    def __init__(self, frames: Stored) -> None:
        super().__init__(frames.label, (frames.rows * frames.columns,), frames.dtype)
        self._frames = frames
        self.chunk_bytes, self.whole_because = frames.chunk_bytes, frames.whole_because

    def read(self, start: int, stop: int) -> Matrix:
        pixels = self._frames.columns
        first, skipped = divmod(start, pixels)
        frames = np.empty((-(-stop // pixels) - first, pixels))
        self._frames.read_into([(first, first + len(frames))], frames)
        return frames.reshape(-1, 1)[skipped : skipped + stop - start]

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        pixels = self._frames.columns
        if out.flags.c_contiguous and not np.any(np.remainder(spans, pixels)):
            self._frames.read_into(frame_spans(spans, pixels), out.reshape(-1, pixels))
            return
        for span, target in split(spans, out):
            target[...] = self.read(*span)

    def check(self) -> list[str]:
        return self._frames.check()


class _Transforms(Stored):
    """Stands for the matrix in the memory plan."""

    def __init__(self, frames: Stored, picture: tuple[int, ...], lights: Stored) -> None:
        shape = frames.rows * frames.columns, math.prod(picture)
        super().__init__(lights.label, shape, np.result_type(lights.dtype, np.complex64))
        self.indivisible_rows = frames.columns
        self.chunk_rows = frames.columns * frames.chunk_rows
        self._light_bytes = 16 * (lights.full_shape == frames.full_shape)
        self.chunk_bytes, self.whole_because = lights.chunk_bytes, lights.whole_because

    @property
    def row_bytes(self) -> int:
        # Reading a block takes a second copy of its readings or of its rows' numbers.
        return self._light_bytes + 8

    def read(self, start: int, stop: int) -> Matrix:
        raise StreamsolveError("The rows of diffraction patterns are never written out.")


class FrameSource(StoredSource):
    default_method = "phase"

    def __init__(
        self,
        intensities: Stored,
        lights: Stored,
        picture: tuple[int, ...],
        centered: bool,
        provenance: Provenance,
    ) -> None:
        if intensities.is_complex:
            raise StreamsolveError(
                "intensities is complex. Give what the camera sees: the squared moduli."
            )
        if not isinstance(centered, bool | np.bool_):
            raise StreamsolveError(f"centered must be True or False, not {centered!r:.60}.")
        if math.prod(picture) > MAX_COLUMNS:
            raise StreamsolveError(
                f"A picture of shape {picture} has more than {MAX_COLUMNS:,} pixels. "
                "Check that positions are in pixels, or solve it in parts."
            )
        super().__init__(
            _Transforms(intensities, picture, lights), _Pixels(intensities), provenance
        )
        precision = precision_of(intensities.dtype, lights.dtype)
        self.shape = replace(self.shape, implicit=True, picture=picture, precision=precision)
        self._frame = (1, *intensities.full_shape[1:])[-2:]
        self._centered = bool(centered)
        self.check()

    @abstractmethod
    def _rows_of(self, spans: list[Span], numbers: Array, whole: bool) -> Matrix:
        """What stands for the rows of some frames."""

    def _read_rows(self, spans: Sequence[Span], count: int, buffer: Array | None) -> Matrix:
        pixels = math.prod(self._frame)
        frames = frame_spans(spans, pixels)
        numbers = np.concatenate([np.arange(*span) for span in frames])
        return self._rows_of(frames, numbers, len(numbers) * pixels == count)

    def _lit_by(self, lights: Array, corners: Array, numbers: Array, whole: bool) -> FrameRows:
        """The lights may be overwritten."""
        if self._centered:
            lights *= reduce(np.multiply.outer, map(_half_turns, self._frame))
        return FrameRows(lights, corners, numbers, self._centered, whole)


def frame_spans(spans: Sequence[Span], pixels: int) -> list[Span]:
    return [(start // pixels, -(-stop // pixels)) for start, stop in spans]


def _half_turns(size: int) -> Array:
    """Multiplying by this before an FFT does what `fftshift` does after it."""
    at = np.arange(size)
    return (-1.0) ** at if size % 2 == 0 else np.exp(2j * np.pi * (at * (size // 2) % size) / size)

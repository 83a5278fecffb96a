"""Ptychography: one probe, moved across the picture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve._errors import StreamsolveError, explained
from streamsolve._frames import Scan, ScanRows, reach
from streamsolve.sources.arrays.contract import Span, Stored
from streamsolve.sources.optics.frames import FrameSource, as_stack, read_whole
from streamsolve.sources.source import Provenance

_WHOLE_PIXEL = 1e-4
_LEAST_FRAMES = 9
_LEAST_SIDE = 8
_MOST_MODES = 16


class Ptychography(FrameSource):
    """The system `intensities[k] = abs(numpy.fft.fft2(probe * x[i:i+h, j:j+w]))**2`, for `solve`.

    Args:
        probe: (h, w), complex. With `refine`: a guess of any scale, which may be (modes, h, w),
            or None.
        positions: (frames, 2): each frame's `i, j`, in whole pixels. With `refine` they are
            approximate, and may be fractional or negative.
        intensities: (frames, h, w). It may be an h5py or a Zarr array, which is read in parts.
        shape: The picture's. By default, the least that holds every frame; with `refine`, that
            and a margin.
        centered: The zero frequency is in the middle of a frame, as after `fftshift`.
        refine: Find the probe and the positions with the picture, as measured frames need.
        transfer: (h, w), with `refine`: for the near field, where the wave at the detector is
            `ifft2(transfer * fft2(wave))`.
    """

    def __init__(
        self,
        probe: Any,
        positions: Any,
        intensities: Any,
        shape: Sequence[int] | None = None,
        *,
        centered: bool = False,
        refine: bool = False,
        transfer: Any = None,
        _provenance: Provenance | None = None,
    ) -> None:
        provenance = _provenance or Provenance("the scan")
        if not isinstance(refine, bool | np.bool_):
            raise StreamsolveError(f"refine must be True or False, not {refine!r:.60}.")
        if not refine and (probe is None or transfer is not None):
            what = "A scan with no probe" if probe is None else "The near field (transfer)"
            raise StreamsolveError(f"{what} needs refine=True.")
        light = None if probe is None else as_stack("probe", probe)
        places, frames = as_stack("positions", positions), as_stack("intensities", intensities)
        _check_shapes(light, places, frames, refine)
        frame, label = frames.full_shape[1:], provenance.label
        self._probe = None if light is None else _finite("probe", light, label)
        given = read_whole(places, label)
        self._scan: Scan | None = None
        if refine:
            placed, picture = _placed(given, frame, shape)
            guess = None if self._probe is None else self._probe.reshape(-1, *frame)
            near = None if transfer is None else _transfer(transfer, frame, centered, label)
            self._scan = Scan(frame, placed, guess, near, _is_set(centered))
        else:
            corners = _whole_pixels(given)
            picture = _picture_holding(corners, frame, shape)
        lighting = places if light is None or refine else light
        super().__init__(frames, lighting, picture, centered, provenance)
        if refine:
            self.shape = replace(self.shape, refined=True)
        else:
            self._corners = corners.astype(np.int64)

    def _facts(self) -> list[tuple[str, object]]:
        if (scan := self._scan) is None:
            return []
        field = "far" if scan.transfer is None else "near"
        start = "the frames" if scan.guess is None else "a guess"
        frames = f"{len(scan.positions):,} of {scan.frame[0]} x {scan.frame[1]}, {field} field"
        facts: list[tuple[str, object]] = [("frames", frames), ("probe", f"refined from {start}")]
        if scan.pixel is not None:
            facts.append(("pixel of x", f"{scan.pixel[0]:.4g} m x {scan.pixel[1]:.4g} m"))
        if scan.mask is not None:
            facts.append(("masked pixels", f"{scan.mask.sum():,}"))
        return facts

    def _rows_of(self, spans: list[Span], numbers: Array, whole: bool) -> Matrix:
        if self._scan is not None:
            return ScanRows(self._scan, numbers, whole)
        assert self._probe is not None
        return self._lit_by(self._probe[None].copy(), self._corners[numbers], numbers, whole)


def _check_shapes(light: Stored | None, places: Stored, frames: Stored, refine: bool) -> None:
    if light is not None:
        has_modes = refine and len(light.full_shape) == 3 and light.full_shape[0] <= _MOST_MODES
        if len(light.full_shape) != 2 and not has_modes:
            modes = f", or (modes, h, w) with up to {_MOST_MODES} modes" if refine else ""
            raise StreamsolveError(
                f"probe has shape {light.full_shape}, but must be (h, w){modes}."
            )
        if frames.full_shape[1:] != light.full_shape[-2:]:
            raise StreamsolveError(
                f"probe has shape {light.full_shape} but intensities has shape "
                f"{frames.full_shape}. Give frames of the probe's size, along the first axis."
            )
    if len(frames.full_shape) != 3:
        raise StreamsolveError(
            f"intensities has shape {frames.full_shape}, but must be (frames, h, w)."
        )
    if places.full_shape != (frames.rows, 2):
        raise StreamsolveError(
            f"positions has shape {places.full_shape} but intensities has {frames.rows:,} "
            f"frames. Give a row and a column for each: shape {(frames.rows, 2)}."
        )
    if refine and (frames.rows < _LEAST_FRAMES or min(frames.full_shape[1:]) < _LEAST_SIDE):
        raise StreamsolveError(
            f"{frames.label} has shape {frames.full_shape}, but refining a probe takes at least "
            f"{_LEAST_FRAMES} frames of {_LEAST_SIDE} x {_LEAST_SIDE} pixels."
        )


def _is_set(flag: Any) -> bool:
    return flag is True or flag is np.True_


def _finite(name: str, stack: Stored, label: str) -> Array:
    values = read_whole(stack, label).astype(complex)
    if not (np.isfinite(values).all() and values.any()):
        raise StreamsolveError(f"{name} must be finite, and not zero everywhere.")
    return values


def _transfer(given: Any, frame: tuple[int, ...], centered: Any, label: str) -> Array:
    stack = as_stack("transfer", given)
    if stack.full_shape != frame:
        raise StreamsolveError(f"transfer has shape {stack.full_shape}, but a frame has {frame}.")
    if _is_set(centered):
        raise StreamsolveError(
            "A near-field frame has no zero frequency, so transfer does not go with centered. "
            "Give transfer in the order of fft2, and leave centered out."
        )
    return _finite("transfer", stack, label)


def _placed(given: Array, frame: tuple[int, ...], shape: Any) -> tuple[Array, tuple[int, ...]]:
    """The positions in x, which are moved by whole pixels if they must be, and x's shape."""
    if given.dtype.kind == "c" or not (finite := np.isfinite(given).all(axis=1)).all():
        k = 0 if given.dtype.kind == "c" else int(finite.argmin())
        raise StreamsolveError(f"positions[{k}] is {given[k].tolist()}. Give finite real numbers.")
    positions, margin = given.astype(float), reach(frame)
    first, last = np.round(positions.min(axis=0)), np.round(positions.max(axis=0))
    if np.ptp(positions, axis=0).max() < 1:
        raise StreamsolveError(
            "The positions all lie within one pixel. Divide them by the size of the picture's "
            "pixel, in the same units."
        )
    span = last - first + frame
    if shape is None:
        return positions - first + margin, tuple(int(side) + 2 * margin for side in span)
    picture = _sides(shape)
    if (span > np.add(picture, 2 * margin)).any():
        raise StreamsolveError(
            f"The positions and frames span {tuple(map(int, span))} pixels, which is more than "
            f"the shape {picture}. Leave shape out."
        )
    if (first < -margin).any() or (last + frame > np.add(picture, margin)).any():
        positions += (picture - span) // 2 - first
    return positions, picture


def _sides(shape: Any) -> tuple[int, ...]:
    with explained(f"shape must be two whole numbers, not {shape!r:.60}"):
        sides = np.asarray(shape, float)
    if sides.shape != (2,) or not (np.isfinite(sides) & (sides == np.round(sides))).all():
        raise StreamsolveError(f"shape must be two whole numbers, not {shape!r:.60}.")
    return tuple(map(int, sides))


def _whole_pixels(positions: Array) -> Array:
    with np.errstate(invalid="ignore"):
        corners = np.round(positions.real.astype(float))
        whole = (np.abs(positions - corners) <= _WHOLE_PIXEL).all(axis=1)
    if not whole.all():
        k = int(whole.argmin())
        raise StreamsolveError(
            f"positions[{k}] is {positions[k].tolist()}, but positions are whole pixels. "
            "Divide by the pixel's size, and round them or set refine=True."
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
    picture = _sides(shape)
    if (outside := corners + frame > picture).any():
        raise StreamsolveError(
            f"{position(outside)}, which puts a frame of {frame} outside the picture of "
            f"{picture}. A position is a frame's top left corner; these need the shape {least}."
        )
    return picture

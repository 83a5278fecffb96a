"""A scan in a CXI file, whose lengths are in metres and whose frames are centred."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.optics.frames import read_whole
from streamsolve.sources.optics.ptychography import Ptychography
from streamsolve.sources.source import MAX_COLUMNS, Provenance

FOCUS = "--focus (focus= in Python)"

_DETECTOR, _SOURCE = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
_DATA, _TRANSLATION = f"{_DETECTOR}/data", "entry_1/sample_1/geometry_1/translation"
_ELSEWHERE = {
    _DATA: ["entry_1/data_1/data"],
    _TRANSLATION: ["entry_1/data_1/translation", f"{_DETECTOR}/translation"],
}
_PLANCK_TIMES_LIGHT = 1.9864459e-25
_LONGEST_WAVE, _SHORTEST_WAVE = 1e-2, 1e-14
_LARGEST_PITCH = 0.1
_ABOVE_BACKGROUND = 0x1000
"""The one bit of a mask that marks no fault."""


def is_cxi(catalog: Catalog) -> bool:
    names = catalog.arrays.keys() | catalog.left_out.keys() | catalog.scalars.keys()
    return "cxi_version" in names or _DATA in names


def open_cxi(catalog: Catalog, focus: Any, provenance: Provenance) -> Ptychography:
    """With a `focus`, which is its distance before the sample, the frames are the near field."""
    fields = _Fields(catalog)
    frames = fields.needed(_DATA, "the frames")
    if len(frames.full_shape) != 3:
        raise fields.fault(_DATA, f"has shape {frames.full_shape}, not (frames, h, w)")
    count, *frame = frames.full_shape
    distance = fields.length(f"{_DETECTOR}/distance", "from the sample to the detector")
    wavelength, (directions, pitch) = _wavelength(fields), _basis(fields)
    moves, mask = _translations(fields, count), _mask(fields, tuple(frame))
    if focus is None:
        pixel, transfer = wavelength * distance / (pitch * frame), None
    else:
        zoom = 1 + distance / _checked_focus(focus, distance)
        pixel = pitch / zoom
        down, across = (np.fft.fftfreq(*each) for each in zip(frame, pixel, strict=True))
        squares = down[:, None] ** 2 + across**2
        transfer = np.exp(-1j * np.pi * wavelength * distance / zoom * squares)
    positions = -moves @ directions / pixel
    span = np.ptp(positions, axis=0)
    if span.max() < 1 or np.prod(span + frame) > MAX_COLUMNS:
        raise fields.fault(
            _TRANSLATION,
            f"spans {span[0]:.3g} x {span[1]:.3g} pixels of {abs(pixel[0]):.3g} m",
            f"Check that it, the distance, the wavelength and any {FOCUS} are in metres.",
        )
    if any(name.startswith("entry_2/") for name in catalog.arrays):
        provenance.warnings.append(f"{catalog.label} has several entries. Only entry_1 is solved.")
    if fields.array(f"{_DETECTOR}/data_dark"):
        provenance.warnings.append("data_dark is not used, so it must have been subtracted.")
    source = Ptychography(
        None,
        positions,
        frames,
        centered=focus is None,
        refine=True,
        transfer=transfer,
        _provenance=provenance,
    )
    assert source._scan is not None
    source._scan = replace(source._scan, mask=mask, pixel=tuple(np.abs(pixel).tolist()))
    return source


class _Fields:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def _names(self, path: str) -> list[str]:
        """A group that has several links is listed under only one of them."""
        catalog, ending = self._catalog, "/" + "/".join(path.split("/")[-2:])
        listed = [*catalog.arrays, *catalog.scalars]
        linked = (name for name in listed if name.startswith("entry_1/") and name.endswith(ending))
        return [path, *_ELSEWHERE.get(path, []), *linked]

    def array(self, path: str) -> Stored | None:
        return next(filter(None, map(self._catalog.arrays.get, self._names(path))), None)

    def needed(self, path: str, what: str) -> Stored:
        if (found := self.array(path)) is None:
            raise self.lacks(path, what)
        return found

    def values(self, array: Stored) -> Array:
        return np.asarray(read_whole(array, self._catalog.label).real, float)

    def number(self, path: str) -> float | None:
        """Some writers give it once for each frame."""
        for name in self._names(path):
            if name in self._catalog.scalars:
                return self._catalog.scalars[name]
        array = self.array(path)
        return float(np.median(self.values(array))) if array and array.rows else None

    def length(self, path: str, what: str) -> float:
        if (value := self.number(path)) is None:
            raise self.lacks(path, f"in metres {what}")
        if not 0 < value < np.inf:
            raise self.fault(path, f"is {value:g}, but must be a length in metres")
        return value

    def lacks(self, path: str, what: str) -> StreamsolveError:
        if reason := self._catalog.left_out.get(path):
            return self.fault(path, f"cannot be used: {reason}")
        return StreamsolveError(f"The CXI file {self._catalog.label} lacks {path}, {what}. Add it.")

    def fault(self, path: str, what: str, way_out: str = "Correct the file.") -> StreamsolveError:
        return StreamsolveError(f"{path} in {self._catalog.label} {what}. {way_out}")


def _wavelength(fields: _Fields) -> float:
    path, energy = f"{_SOURCE}/wavelength", fields.number(f"{_SOURCE}/energy")
    if energy is None or fields.number(path):
        wavelength, unit = fields.length(path, "(or energy beside it, in joules)"), "metres"
    else:
        path, unit = f"{_SOURCE}/energy", "joules"
        wavelength = _PLANCK_TIMES_LIGHT / energy if energy else np.inf
    if not _SHORTEST_WAVE < wavelength < _LONGEST_WAVE:
        raise fields.fault(path, f"gives a wavelength of {wavelength:.3g} m", f"Give it in {unit}.")
    return wavelength


def _basis(fields: _Fields) -> tuple[Array, Array]:
    """The unit vectors along which a frame's row and column numbers grow, and their pitches."""
    path, basis = f"{_DETECTOR}/basis_vectors", np.array([[0, -1.0], [-1, 0], [0, 0]])
    if (array := fields.array(path)) is not None:
        basis = fields.values(array)
        basis = basis.T if basis.shape == (2, 3) else basis
        if (
            basis.shape != (3, 2)
            or not np.isfinite(basis).all()
            or np.linalg.matrix_rank(basis) < 2
        ):
            raise fields.fault(path, "must be two different directions, of shape (3, 2)")
    pitch = lengths = np.linalg.norm(basis, axis=0)
    if lengths.max() > _LARGEST_PITCH:
        paths = [f"{_DETECTOR}/{axis}_pixel_size" for axis in "yx"]
        pitch = np.array([fields.length(path, "for a pixel of the detector") for path in paths])
    return basis / lengths, pitch


def _translations(fields: _Fields, frames: int) -> Array:
    moves = fields.values(fields.needed(_TRANSLATION, "the sample's place for each frame"))
    moves = moves.T if moves.shape in ((3, frames), (2, frames)) else moves
    if moves.ndim != 2 or moves.shape[1] not in (2, 3):
        raise fields.fault(_TRANSLATION, f"has shape {moves.shape}, not (frames, 3)")
    if len(moves) != frames:
        what = f"has {len(moves):,} positions, but {_DATA} has {frames:,} frames"
        raise fields.fault(_TRANSLATION, what, "Give one position for each frame.")
    moves = np.pad(moves, ((0, 0), (0, 3 - moves.shape[1])))
    if not (finite := np.isfinite(moves).all(axis=1)).all():
        raise fields.fault(_TRANSLATION, f"is not finite for frame {finite.argmin()}")
    return moves


def _mask(fields: _Fields, frame: tuple[int, ...]) -> Array | None:
    if (array := fields.array(path := f"{_DETECTOR}/mask")) is None:
        return None
    if array.full_shape not in (frame, (1, *frame)):
        raise fields.fault(path, f"has shape {array.full_shape}, but a frame has {frame}")
    return ~np.isin(fields.values(array).reshape(frame), [0, _ABOVE_BACKGROUND])


def _checked_focus(focus: Any, distance: float) -> float:
    """It is negative for a focus behind the sample, and infinite for a parallel beam."""
    if isinstance(focus, bool) or not isinstance(focus, numbers.Real):
        raise StreamsolveError(f"{FOCUS} must be a number of metres, not {focus!r:.60}.")
    if not (float(focus) > -distance and focus != 0):
        raise StreamsolveError(
            f"{FOCUS} is the distance in metres from the focus to the sample, and cannot be "
            f"{float(focus):g}. For the far field, leave it out."
        )
    return float(focus)

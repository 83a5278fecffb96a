"""Recognising a file of frames: `intensities`, beside `masks` or `probe` and `positions`."""

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.optics.coded import CodedDiffraction
from streamsolve.sources.optics.frames import FrameSource, read_whole
from streamsolve.sources.optics.ptychography import Ptychography
from streamsolve.sources.source import Provenance

_LIGHTING = ("masks", "probe", "positions")


def holds_frames(catalog: Catalog) -> bool:
    return bool(_groups(catalog))


def _groups(catalog: Catalog) -> list[str]:
    """The prefix of each group that has intensities and any part of their lighting."""
    names = catalog.arrays.keys() | catalog.left_out.keys()
    found = (n.removesuffix("intensities") for n in names if n.split("/")[-1] == "intensities")
    return sorted(group for group in found if any(group + part in names for part in _LIGHTING))


def open_frames(catalog: Catalog, provenance: Provenance) -> FrameSource:
    group, *others = _groups(catalog)
    if others:
        raise StreamsolveError(
            f"{catalog.label} holds several sets of frames: {listing([group, *others])}. Give "
            "one set's arrays to CodedDiffraction or Ptychography, or a file of its own."
        )
    for name in ("intensities", *_LIGHTING):
        if reason := catalog.left_out.get(group + name):
            raise StreamsolveError(f"{group}{name} in {catalog.label} cannot be used: {reason}.")
    masks, probe, positions, frames, shape = (
        catalog.arrays.get(group + name) for name in (*_LIGHTING, "intensities", "shape")
    )
    centered = bool(catalog.scalars.get(f"{group}centered", catalog.scalars.get("centered")))
    if flag := catalog.arrays.get(f"{group}centered"):
        centered = bool(flag.read(0, 1).any())
    if masks and probe:
        raise StreamsolveError(
            f"{catalog.label} holds both masks and a probe. Keep masks for coded diffraction, "
            "or probe and positions for ptychography."
        )
    if masks:
        return CodedDiffraction(masks, frames, centered=centered, _provenance=provenance)
    if not (probe and positions):
        has, lacks = ("probe", "positions") if probe else ("positions", "probe")
        raise StreamsolveError(
            f"{catalog.label} holds intensities and {has} but no {lacks}. Ptychography needs "
            "both: neither is estimated."
        )
    sides = None
    if shape and shape.rows * shape.columns == 2:
        sides = read_whole(shape, catalog.label).ravel().tolist()
    return Ptychography(probe, positions, frames, sides, centered=centered, _provenance=provenance)

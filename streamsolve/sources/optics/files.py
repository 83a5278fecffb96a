"""Recognising a file of frames: CXI, or `intensities` beside `masks` or `positions`."""

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.optics.coded import CodedDiffraction
from streamsolve.sources.optics.cxi import FOCUS, is_cxi, open_cxi
from streamsolve.sources.optics.frames import FrameSource, read_whole
from streamsolve.sources.optics.ptychography import Ptychography
from streamsolve.sources.source import Provenance

_LIGHTING = ("masks", "probe", "positions")


def holds_frames(catalog: Catalog) -> bool:
    return bool(_groups(catalog)) or is_cxi(catalog)


def refuse_focus(focus: float | None, label: str) -> None:
    if focus is not None:
        raise StreamsolveError(f"{FOCUS} is for a CXI file's scan, which {label} is not read as.")


def _groups(catalog: Catalog) -> list[str]:
    """The prefix of each group that has intensities and any part of their lighting."""
    names = catalog.arrays.keys() | catalog.left_out.keys()
    found = (n.removesuffix("intensities") for n in names if n.split("/")[-1] == "intensities")
    return sorted(group for group in found if any(group + part in names for part in _LIGHTING))


def open_frames(catalog: Catalog, provenance: Provenance, focus: float | None) -> FrameSource:
    if not _groups(catalog):
        source = open_cxi(catalog, focus, provenance)
        if focus is not None and provenance.recipe is not None:
            provenance.recipe = provenance.recipe | {"focus": float(focus)}
        return source
    refuse_focus(focus, catalog.label)
    group, *others = _groups(catalog)
    if others:
        raise StreamsolveError(
            f"{catalog.label} holds several sets of frames: {listing([group, *others])}. Give "
            "one set's arrays to CodedDiffraction or Ptychography, or a file of its own."
        )
    for name in ("intensities", *_LIGHTING):
        if reason := catalog.left_out.get(group + name):
            raise StreamsolveError(f"{group}{name} in {catalog.label} cannot be used: {reason}.")
    masks, probe, positions, frames, shape, transfer = (
        catalog.arrays.get(group + name)
        for name in (*_LIGHTING, "intensities", "shape", "transfer")
    )
    centered = _flag(catalog, group, "centered")
    if masks and probe:
        raise StreamsolveError(
            f"{catalog.label} holds both masks and a probe. Keep masks for coded diffraction, "
            "or probe and positions for ptychography."
        )
    if masks:
        return CodedDiffraction(masks, frames, centered=centered, _provenance=provenance)
    if not positions:
        raise StreamsolveError(
            f"{catalog.label} holds intensities and a probe but no positions. Add them: "
            "approximate ones will do, with the attribute refine."
        )
    sides = None
    if shape and shape.rows * shape.columns == 2:
        sides = read_whole(shape, catalog.label).ravel().tolist()
    return Ptychography(
        probe,
        positions,
        frames,
        sides,
        centered=centered,
        refine=_flag(catalog, group, "refine") or probe is None or transfer is not None,
        transfer=transfer,
        _provenance=provenance,
    )


def _flag(catalog: Catalog, group: str, name: str) -> bool:
    """An array in the group, or an attribute of the file."""
    if array := catalog.arrays.get(group + name):
        return bool(array.read(0, 1).any())
    return bool(catalog.scalars.get(group + name, catalog.scalars.get(name)))

"""Which parts of an HDF5 dataset hold nothing, and so read as its fill value."""

import math
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import h5py

from streamsolve._errors import listing


def unwritten(dataset: h5py.Dataset) -> str | None:
    if not dataset.is_virtual:
        return _unwritten_here(dataset)
    faults = {
        name: fault
        for name, source in virtual_sources(dataset).items()
        if (fault := _fault_of(dataset, *source))
    }
    if lost := [name for name, fault in faults.items() if fault == "missing"]:
        return f"virtual sources are missing ({listing(lost, 3)})"
    if faults:
        return f"virtual sources are partly unwritten ({listing(list(faults), 3)})"
    gaps = dataset.size - _covered(dataset)
    return f"{gaps:,} of {dataset.size:,} values lie in no virtual source" if gaps > 0 else None


def virtual_sources(dataset: h5py.Dataset) -> dict[str, tuple[Path | None, str]]:
    """Each one's file, if that is there, and its dataset."""
    if not dataset.is_virtual:
        return {}
    own = Path(dataset.file.filename)
    sources = {}
    for source in dataset.virtual_sources():
        named = own if source.file_name == "." else Path(source.file_name)
        # In the order in which HDF5 looks.
        places = [own.parent / named, named, own.parent / named.name]
        path = next((place.absolute() for place in places if place.is_file()), None)
        sources[f"{source.file_name}:{source.dset_name}"] = path, source.dset_name
    return sources


def _unwritten_here(dataset: h5py.Dataset) -> str | None:
    if dataset.chunks is None:
        written = dataset.id.get_storage_size() or not dataset.size
        return None if written else "its values were never written"
    total = math.prod(-(-size // c) for size, c in zip(dataset.shape, dataset.chunks, strict=True))
    absent = total - dataset.id.get_num_chunks()
    return f"{absent:,} of {total:,} chunks were never written" if absent > 0 else None


def _fault_of(virtual: h5py.Dataset, path: Path | None, name: str) -> str | None:
    if path is not None:
        is_own = path == Path(virtual.file.filename).absolute()
        with (
            suppress(OSError, KeyError),
            nullcontext(virtual.file) if is_own else h5py.File(path, "r") as file,
        ):
            source = file[name]
            return None if source.is_virtual else _unwritten_here(source)
    return "missing"


def _covered(dataset: h5py.Dataset) -> int:
    """How many values the virtual sources map, counting an overlap once."""
    union = h5py.h5s.create_simple(dataset.shape)
    union.select_none()
    for source in dataset.virtual_sources():
        space = source.vspace
        if space.get_select_type() == h5py.h5s.SEL_ALL:
            return int(dataset.size)
        if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
            for start, count, stride, block in _slabs(space, dataset.shape):
                union.select_hyperslab(start, count, stride, block, h5py.h5s.SELECT_OR)
    union.select_hyperslab((0,) * dataset.ndim, dataset.shape, op=h5py.h5s.SELECT_AND)
    return int(union.get_select_npoints())


def _slabs(space: Any, shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    if not space.is_regular_hyperslab():
        corners = space.get_select_hyper_blocklist()
        return [(tuple(first), tuple(last - first + 1), None, None) for first, last in corners]
    start, stride, count, block = space.get_regular_hyperslab()
    # A mapping that grows with its source has no end of its own.
    count, block = (tuple(map(min, sizes, shape)) for sizes in (count, block))
    return [(start, count, stride, block)]

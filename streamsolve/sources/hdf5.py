"""HDF5 files."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays import Sliceable
from streamsolve.sources.csr import CSR_PARTS, csr_group
from streamsolve.sources.stored import Catalog, Span, Stored, split, unusable


class Hdf5Array(Sliceable):
    def __init__(self, label: str, dataset: h5py.Dataset) -> None:
        super().__init__(label, dataset, dataset.chunks)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        if out.dtype != self.dtype or not out.flags.c_contiguous:
            # NumPy converts types several times faster than HDF5 does.
            super().read_into(spans, out)
            return
        dataset, tail = self.array.id, self.shape[1:]
        in_file = dataset.get_space()
        for (start, stop), target in split(spans, out):
            extent = (stop - start, *tail)
            in_file.select_hyperslab((start, *(0 for _ in tail)), extent)
            dataset.read(h5py.h5s.create_simple(extent), in_file, target)

    def check(self) -> list[str]:
        self._check_filters()
        missing = self._unwritten()
        if not missing:
            return []
        return [f"{self.label}: {missing}, and read as {self.array.fillvalue}."]

    def _check_filters(self) -> None:
        """HDF5 itself reports a missing filter only at the first read, and without its name."""
        creation = self.array.id.get_create_plist()
        for number in range(creation.get_nfilters()):
            code, _, _, name = creation.get_filter(number)
            if not h5py.h5z.filter_avail(code):
                with suppress(ImportError):
                    import hdf5plugin  # noqa: F401  (registers its filters)
            if not h5py.h5z.filter_avail(code):
                raise StreamsolveError(
                    f"{self.label} is compressed with HDF5 filter {code} "
                    f"({name.decode(errors='replace')[:40]}), which is not installed. "
                    "The 'codecs' extra brings the common ones: streamsolve[codecs]."
                )

    def _unwritten(self) -> str | None:
        dataset = self.array
        if dataset.is_virtual:
            folder = Path(dataset.file.filename).parent
            names = {source.file_name for source in dataset.virtual_sources()} - {"."}
            lost = [n for n in names if not ((folder / n).exists() or Path(n).exists())]
            return f"{len(lost)} of its virtual sources are missing" if lost else None
        if dataset.chunks is None:
            return None if dataset.id.get_storage_size() else "its values were never written"
        total = math.prod(-(-size // c) for size, c in zip(self.shape, dataset.chunks, strict=True))
        absent = total - dataset.id.get_num_chunks()
        return f"{absent:,} of {total:,} chunks were never written" if absent > 0 else None


def open_hdf5(location: str) -> Catalog:
    with explained(
        f"Cannot read {location} as HDF5", "It may be truncated or still being written."
    ):
        file = _open_for_reading(location)
        catalog = Catalog(location, {}, files=[Path(location)], close=file.close)
        try:
            _list_group(file, "", catalog, {file.id})
        except BaseException:
            file.close()
            raise
    return catalog


def _open_for_reading(location: str) -> h5py.File:
    try:
        # Whole chunks are read once each, so a chunk cache would only add a copy.
        return h5py.File(location, "r", rdcc_nbytes=0)
    except OSError:
        # A file that a writer holds in SWMR mode opens in no other way.
        with suppress(OSError):
            return h5py.File(location, "r", swmr=True)
        raise


def _list_group(group: h5py.Group, prefix: str, catalog: Catalog, visited: set[Any]) -> None:
    for key in group:
        name, item = f"{prefix}{key}", group.get(key)
        entry: Stored | str
        if isinstance(item, h5py.Dataset):
            entry = unusable(item.shape, item.dtype) or Hdf5Array(name, item)
        elif not isinstance(item, h5py.Group):
            entry = "a broken link" if item is None else "not an array"
        elif all(isinstance(item.get(part), h5py.Dataset) for part in CSR_PARTS):
            entry = csr_group(name, item, item.attrs)
        else:
            if item.id not in visited:
                visited.add(item.id)
                _list_group(item, f"{name}/", catalog, visited)
            continue
        catalog.add(name, entry)

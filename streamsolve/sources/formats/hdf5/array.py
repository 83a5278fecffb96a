"""Reading rows of one HDF5 dataset."""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from streamsolve._block import Array, Matrix, Place
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.chunks import read_chunks
from streamsolve.sources.arrays.contract import Span, split
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.arrays.threads import decoding_threads
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.files.warnings import Grave
from streamsolve.sources.formats.hdf5.gaps import unwritten, virtual_sources
from streamsolve.sources.formats.salvage import Chunked

_CACHED_BYTES = 1 << 19
_CONVERTED_BYTES = 1 << 22
"""At a time. Each call hands the GIL to another thread, which costs more than the cache saves."""
_WORTHWHILE_CHUNK_BYTES = 16_000
"""Smaller chunks cost more in Python's calls than reading them directly saves."""
_GZIP, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


class Hdf5Array(Chunked, Sliceable):
    def __init__(self, label: str, dataset: h5py.Dataset, reading: Reading | None = None) -> None:
        """Any other file that its values come from joins the `reading`'s when it is checked."""
        super().__init__(label, dataset, dataset.chunks)
        self.growing = dataset.file.swmr_mode
        self._chunks, self._file_id = dataset.chunks, dataset.file.id
        self._files = reading.files if reading else []
        self.losses = reading.file_losses if reading else None
        self._all_written = False

    def _decode(self, start: int, stop: int) -> Matrix:
        if not self.dtype.hasobject:
            return Sliceable.read(self, start, stop)
        # Of records, the numbers alone: their text is slow to read, and unsafe where it is damaged.
        numbers = [name for name in self.dtype.names or () if not self.dtype[name].hasobject]
        return self.array.fields(numbers)[start:stop][:, None]

    def _decode_into(self, spans: Sequence[Span], out: Array) -> None:
        if self.is_flattened:
            chunks = max(1, _CACHED_BYTES // (self.row_bytes * self.chunk_rows))
            pieces = split(spans, out, chunks * self.chunk_rows)
            super()._decode_into([span for span, _ in pieces], out)
        elif self._all_written and self._decodable:
            threads = decoding_threads(3 * self.chunk_bytes) if self._filters else 1
            read_chunks(self._fill_chunk, self._chunks, self.dtype, spans, out, threads)
        elif out.dtype == self.dtype and out.flags.c_contiguous:
            for span, target in split(spans, out):
                self._fill(span, target)
        else:
            # NumPy converts types several times faster than HDF5 does.
            chunks = _CONVERTED_BYTES // (self.columns * self.dtype.itemsize * self.chunk_rows)
            for span, target in split(spans, out, max(chunks, 1) * self.chunk_rows):
                self._fill(span, stored := np.empty(target.shape, self.dtype))
                target[...] = stored

    def place(self) -> Place | None:
        if self._plain_offset is None:
            return None
        file = self._file_id.get_vfd_handle()
        return Place.in_file(file, self._plain_offset, self.columns, self.dtype)

    def _fill(self, span: Span, target: Array) -> None:
        if self._plain_offset is not None:
            # A call into HDF5 costs as much as copying half a megabyte.
            at = self._plain_offset + span[0] * self.columns * self.dtype.itemsize
            room = target.reshape(-1).view(np.uint8).data
            if os.preadv(self._file_id.get_vfd_handle(), [room], at) == target.nbytes:
                return
        dataset, tail = self.array.id, self.shape[1:]
        extent = (len(target), *tail)
        in_file = dataset.get_space()
        in_file.select_hyperslab((span[0], *(0 for _ in tail)), extent)
        dataset.read(h5py.h5s.create_simple(extent), in_file, target)

    @cached_property
    def _plain_offset(self) -> int | None:
        """Where the values begin, if they lie in one piece in a file that is only being read."""
        dataset, file = self.array, self.array.file
        in_one_piece = self._chunks is None and not (dataset.is_virtual or dataset.external)
        if not (in_one_piece and self._is_native and file.driver == "sec2" and file.mode == "r"):
            return None
        whole = dataset.id.get_storage_size() == dataset.size * self.dtype.itemsize > 0
        return dataset.id.get_offset() if whole else None

    @cached_property
    def _is_native(self) -> bool:
        """Whether the stored bytes are those of the NumPy type."""
        return bool(self.array.id.get_type().equal(h5py.h5t.py_create(self.dtype)))

    @cached_property
    def _filters(self) -> dict[int, str]:
        creation = self.array.id.get_create_plist()
        filters = map(creation.get_filter, range(creation.get_nfilters()))
        return {code: name.decode(errors="replace")[:40] for code, _, _, name in filters}

    @cached_property
    def _decodable(self) -> bool:
        """HDF5 inflates under h5py's one lock, and copies narrow chunks a number at a time."""
        if self._chunks is None or self.growing or self.chunk_bytes < _WORTHWHILE_CHUNK_BYTES:
            return False
        narrow = len(self._chunks) == 2 and self._chunks[1] < self.columns
        filters = list(self._filters)
        return self._is_native and (
            filters in ([_GZIP], [_SHUFFLE, _GZIP]) or (narrow and not filters)
        )

    def _fill_chunk(self, place: tuple[int, ...], chunk: Array) -> None:
        offset = tuple(at * size for at, size in zip(place, self._chunks, strict=True))
        target = chunk.reshape(-1).view(np.uint8)
        if not self._filters:
            _, data = self.array.id.read_direct_chunk(offset, out=target)
            if len(data) != len(target):
                raise ValueError("a chunk has the wrong size")
            return
        skipped, data = self.array.id.read_direct_chunk(offset)
        if len(data) == len(target) and self._is_at_an_edge(offset):
            # A flag, which h5py does not show, can leave such chunks unfiltered. HDF5 knows.
            part = self.array[
                tuple(slice(at, at + n) for at, n in zip(offset, self._chunks, strict=True))
            ]
            chunk.reshape(self._chunks)[tuple(map(slice, part.shape))] = part
            return
        applied = [code for bit, code in enumerate(self._filters) if not skipped >> bit & 1]
        if _GZIP in applied:
            inflater = zlib.decompressobj()
            data = inflater.decompress(data, len(target) + 1)
            if not inflater.eof:
                raise ValueError("a compressed chunk is damaged")
        planes = self.dtype.itemsize if _SHUFFLE in applied else 1
        by_plane = np.frombuffer(data, np.uint8).reshape(planes, len(target) // planes)
        for plane in range(planes):
            target[plane::planes] = by_plane[plane]

    def _is_at_an_edge(self, offset: tuple[int, ...]) -> bool:
        return any(
            at + n > size for at, n, size in zip(offset, self._chunks, self.shape, strict=True)
        )

    def check(self) -> list[str]:
        self._check_filters()
        self._files += [path for path in self._homes() if path not in self._files]
        missing = unwritten(self.array)
        self._all_written = not missing
        if not missing:
            return list(self.notices)
        return [
            *self.notices,
            Grave(f"{self.label}: {missing}, and read as {self.array.fillvalue}."),
        ]

    def _check_filters(self) -> None:
        """HDF5 itself reports a missing filter only at the first read, and without its name."""
        for code, name in self._filters.items():
            if not h5py.h5z.filter_avail(code):
                with suppress(ImportError):
                    import hdf5plugin  # noqa: F401  (registers its filters)
            if not h5py.h5z.filter_avail(code):
                raise StreamsolveError(
                    f"{self.label} is compressed with HDF5 filter {code} "
                    f"({name or 'unnamed'}), which is not installed. "
                    "The 'codecs' extra brings the common ones: streamsolve[codecs]."
                )

    def _homes(self) -> list[Path]:
        """Through an external link, external storage or virtual sources, there may be many."""
        names = [self.array.file.filename, *(name for name, _, _ in self.array.external or ())]
        found = [Path(name).absolute() for name in names if Path(name).is_file()]
        return found + [path for path, _ in virtual_sources(self.array).values() if path]

"""MATLAB files before version 7.3.

SciPy's compiled reader trusts a file's tags and crashes on damaged ones. So they are walked here
first, which also gives each array's size before anything is loaded.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io

from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored, unusable
from streamsolve.sources.arrays.whole import Loaded
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.files.spool import Region

_BECAUSE = "MATLAB files before version 7.3 cannot be read by row; save it with -v7.3"
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_STRUCT, _SPARSE = 2, 5
_DTYPES = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 5))
_OTHER_CLASSES = {1: "cell", 2: "struct array", 4: "char"}
_COMPLEX_FLAG = 0x800
_PIECE_BYTES = 1 << 20


@dataclass(frozen=True)
class _Found:
    path: tuple[str, ...]
    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] | None = None
    entries: int | None = None
    kind: str = ""
    """What it is, if not numbers."""
    start: int = 0
    size: int = 0
    """Where its bytes lie in the variable, once that is inflated."""


def open_matlab5(file: Input, reading: Reading) -> Catalog:
    region, catalog = file.region(reading), Catalog(file.label)
    header = region.open().read(_HEADER_BYTES)
    if 0 in header[:4]:
        return _open_matlab4(region, catalog)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None:
        raise ValueError("it has no MATLAB header")
    position = _HEADER_BYTES
    while position < region.size:
        kind, size = struct.unpack(f"{order}II", region.part(position, 8).open().read())
        packed = kind == _COMPRESSED
        stored = region.part(position + 8, size) if packed else region.part(position, size + 8)
        walk = partial(_Walker, stored, packed, order)
        walker = walk()
        for found in walker.matrix(()):
            name = "/".join(found.path)
            if name:
                catalog.add(name, _entry(name, found, partial(_load, header, walk, found)))
        position += 8 + size
    return catalog


def _entry(name: str, found: _Found, load: Any) -> Stored | str:
    if found.dtype is None:
        return f"not numbers ({found.kind})"
    if 0 in found.shape:
        return "empty"
    reason = unusable(found.shape, found.dtype)
    return reason or Loaded(name, found.shape, found.dtype, load, _BECAUSE, found.entries)


def _load(header: bytes, walk: Any, found: _Found) -> Any:
    """SciPy is given a file of this one array, so it meets nothing that has not been walked."""
    walker = walk()
    walker.skip(found.start)
    alone = io.BytesIO()
    alone.write(header)
    alone.writelines(walker.pieces(found.size))
    walker.finish()
    alone.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(scipy.io.loadmat(alone).items())[-1][1]


def _open_matlab4(region: Region, catalog: Catalog) -> Catalog:
    def load(name: str) -> Any:
        return scipy.io.loadmat(region.open(), variable_names=[name])[name]

    for name, shape, kind in scipy.io.whosmat(region.open()):
        if kind == "double" and math.prod(shape) <= region.size:
            # Only the values tell whether they are complex.
            values = load(name)
            catalog.add(name, Loaded(name, shape, values.dtype, partial(load, name), _BECAUSE))
        else:
            catalog.add(name, f"a {kind} array of version 4; save it with -v7.3")
    return catalog


class _Walker:
    """Goes through one variable's tagged elements, in constant memory."""

    def __init__(self, region: Region, packed: bool, order: str) -> None:
        self._stream: IO[bytes] = region.open()
        self._inflater = zlib.decompressobj() if packed else None
        self._order, self._position = order, 0

    def matrix(self, above: tuple[str, ...], field: str | None = None) -> Iterator[_Found]:
        start = self._position
        kind, size = self._integers(self._take(8))
        if kind != _MATRIX:
            raise ValueError("a variable's tag is damaged")
        end = self._position + size
        if size:
            flags = self._integers(self._element(keep=True)[2])[0]
            shape = self._element(keep=True)[2]
            name = self._element(keep=True)[2].decode("latin-1")
            if flags & 0xFF > max(_DTYPES):
                # An object has its name where an array has its shape.
                yield _Found((*above, field or shape.decode("latin-1")), kind="object")
            else:
                place = _Found(
                    (*above, field or name), self._integers(shape), start=start, size=size + 8
                )
                yield from self._contents(place, flags, end)
        if self._position > end:
            raise ValueError("a variable is longer than its tag says")
        # The last field of a variable needs no skipping, and that may be most of the file.
        if field is not None:
            self.skip(end - self._position)

    def _contents(self, place: _Found, flags: int, end: int) -> Iterator[_Found]:
        kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        if kind == _STRUCT and math.prod(place.shape) == 1:
            (length,) = self._integers(self._element(keep=True)[2])
            names = self._element(keep=True)[2]
            for at in range(0, len(names), length):
                field = names[at : at + length].partition(b"\0")[0].decode("latin-1")
                yield from self.matrix(place.path, field)
        elif kind not in _DTYPES:
            yield _Found(place.path, kind=_OTHER_CLASSES.get(kind, "object"))
        else:
            parts = (3 if kind == _SPARSE else 1) + is_complex
            counts = [self._numbers() for _ in range(parts)]
            if kind != _SPARSE and set(counts) != {math.prod(place.shape)}:
                raise ValueError(f"the values of {place.path[-1]} do not fit its shape")
            dtype = np.result_type(_DTYPES[kind], np.complex64 if is_complex else bool)
            yield replace(place, dtype=dtype, entries=counts[0] if kind == _SPARSE else None)

    def _numbers(self) -> int:
        kind, size, _ = self._element(keep=False)
        if kind not in _NUMBER_BYTES:
            raise ValueError("an array's tag is damaged")
        return size // _NUMBER_BYTES[kind]

    def _element(self, keep: bool) -> tuple[int, int, bytes]:
        tag = self._take(8)
        kind, size = self._integers(tag)
        if short := kind >> 16:
            return kind & 0xFFFF, short, tag[4 : 4 + short]
        if keep and size > _PIECE_BYTES:
            raise ValueError("a variable's header is damaged")
        data = self._take(size) if keep else b""
        self.skip(size - len(data) + -size % 8)
        return kind, size, data

    def _integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _take(self, size: int) -> bytes:
        return b"".join(self.pieces(size))

    def skip(self, size: int) -> None:
        if self._inflater is None:
            self._stream.seek(size, io.SEEK_CUR)
            self._position += size
        else:
            for _ in self.pieces(size):
                pass

    def pieces(self, size: int) -> Iterator[bytes]:
        while size:
            piece = self._next(min(size, _PIECE_BYTES))
            if not piece:
                raise EOFError("a variable ends early")
            size, self._position = size - len(piece), self._position + len(piece)
            yield piece

    def finish(self) -> None:
        """zlib compares its checksum only at the end."""
        while self._inflater is not None and self._next(_PIECE_BYTES):
            pass

    def _next(self, most: int) -> bytes:
        if self._inflater is None:
            return self._stream.read(most)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stream.read(_PIECE_BYTES // 16)
            if (piece := self._inflater.decompress(packed, most)) or not packed:
                return piece
        return b""

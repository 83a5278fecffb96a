"""Chunks of a Zarr array straight from their local files.

zarr's event loop and its copies cost as much again as the reading, so the usual layouts, which its
specification fixes, are decoded here.
"""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

import numcodecs
import numpy as np
import zarr

from streamsolve._block import Array
from streamsolve.sources.formats.zarr.codecs import COMPRESSORS, decompress_into
from streamsolve.sources.formats.zarr.shards import ABSENT

_MOST_CHUNKS_IN_A_SHARD = 16_384
"""The index is read and checked for each chunk."""


@dataclass(frozen=True)
class ChunkFiles:
    array: zarr.Array
    dtype: np.dtype[Any]
    compressor: Any
    in_a_shard: tuple[int, ...] | None
    """How many chunks a shard has along each axis."""
    index_is_first: bool = False
    _spare_buffers: list[Array] = field(default_factory=list)
    """Fresh memory for each chunk costs as much in page faults as decompressing it does."""

    @classmethod
    def of(cls, array: zarr.Array) -> "ChunkFiles | None":
        """None unless values lie in C order, behind one compressor at most."""
        if type(array.store) is not zarr.storage.LocalStore:
            return None
        described: Any = array.metadata.to_dict()
        dtype, in_a_shard, index_is_first = array.dtype, None, False
        if array.metadata.zarr_format == 2:
            if described["filters"] or described["order"] != "C":
                return None
            names = [described["compressor"]["id"]] if described["compressor"] else []
        else:
            codecs = described["codecs"]
            if array.shards and len(codecs) == 1 and _has_usual_index(codecs[0]["configuration"]):
                index_is_first = codecs[0]["configuration"].get("index_location") == "start"
                codecs = codecs[0]["configuration"]["codecs"]
                in_a_shard = tuple(s // c for s, c in zip(array.shards, array.chunks, strict=True))
            if codecs[0]["name"] != "bytes" or described.get("storage_transformers"):
                return None
            dtype = dtype.newbyteorder(">" if _is_big_endian(codecs[0]) else "<")
            names = [codec["name"] for codec in codecs[1:]]
        if len(names) > 1 or not COMPRESSORS.issuperset(names):
            return None
        if math.prod(in_a_shard or ()) > _MOST_CHUNKS_IN_A_SHARD:
            return None
        # These formats describe themselves, so decoding needs no settings.
        compressor = numcodecs.get_codec({"id": names[0]}) if names else None
        return cls(array, dtype, compressor, in_a_shard, index_is_first)

    def fill(self, place: tuple[int, ...], chunk: Array) -> None:
        counts = self.in_a_shard or (1,) * len(place)
        outer, inner = zip(*map(divmod, place, counts), strict=True)
        store: Any = self.array.store
        folder, key = store.root / self.array.path, self.array.metadata.encode_chunk_key(outer)
        try:
            file = (folder / key).open("rb")
        except FileNotFoundError:
            if not folder.is_dir():
                raise
            chunk[...] = self.array.fill_value or 0
            return
        with file:
            length = os.fstat(file.fileno()).st_size
            start, size = self._look_up(file, length, inner) if self.in_a_shard else (0, length)
            if start == size == ABSENT:
                chunk[...] = self.array.fill_value or 0
            elif start + size > length or not self._decode(file, start, size, chunk):
                raise ValueError(f"chunk {self.array.path}/{key} has the wrong size")

    def _look_up(self, file: IO[bytes], length: int, inner: tuple[int, ...]) -> tuple[int, int]:
        assert self.in_a_shard is not None
        size = 16 * math.prod(self.in_a_shard) + 4
        file.seek(0 if self.index_is_first else max(0, length - size))
        index = numcodecs.get_codec({"id": "crc32c", "location": "end"}).decode(file.read(size))
        start, size = np.frombuffer(index, "<u8").reshape(*self.in_a_shard, 2)[inner].tolist()
        return start, size

    def _decode(self, file: Any, start: int, size: int, chunk: Array) -> bool:
        target = chunk.reshape(-1).view(np.uint8)
        file.seek(start)
        if self.compressor is None:
            return bool(size == len(target) == file.readinto(target.data))
        buffer = self._buffer_for(size)
        data = buffer[: file.readinto(buffer[:size].data)]
        is_whole = len(data) == size and decompress_into(self.compressor, data, target)
        self._spare_buffers.append(buffer)
        return is_whole

    def _buffer_for(self, size: int) -> Array:
        with suppress(IndexError):
            if len(buffer := self._spare_buffers.pop()) >= size:
                return buffer
        return np.empty(size, np.uint8)


def _has_usual_index(sharding: dict[str, Any]) -> bool:
    codecs = sharding["index_codecs"]
    names = [codec["name"] for codec in codecs]
    return names == ["bytes", "crc32c"] and not _is_big_endian(codecs[0])


def _is_big_endian(codec: dict[str, Any]) -> bool:
    return bool(codec.get("configuration", {}).get("endian") == "big")

"""Reading rows of one Zarr array."""

import math
import os
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.core.sync import sync

from streamsolve._block import Array
from streamsolve.sources.arrays import Sliceable
from streamsolve.sources.chunks import read_chunks
from streamsolve.sources.stored import Span, split
from streamsolve.sources.threads import decoding_threads, run_all, threads_that_fit

_CHUNK_KEY = re.compile(r"(c[./])?[0-9]+([./][0-9]+)*")
_COMPRESSORS = ("zstd", "blosc", "gzip", "zlib", "lz4")
_CALLS_AT_ONCE = 4
_CALL_BYTES = 2_000_000


class ZarrArray(Sliceable):
    def __init__(self, label: str, array: zarr.Array) -> None:
        super().__init__(label, array, array.chunks)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        if self._plain_chunks is not None:
            _, dtype, decompress = self._plain_chunks
            threads = decoding_threads(3 * self.chunk_bytes) if decompress else 1
            read_chunks(self._fill_chunk, self.array.chunks, dtype, spans, out, threads)
            return
        into_buffer = zarr.core.buffer.default_buffer_prototype().nd_buffer.from_numpy_array

        def read_piece(piece: tuple[Span, Array]) -> None:
            span, target = piece
            shaped = target if len(self.shape) == 2 else target[:, 0]
            self.array.get_basic_selection(slice(*span), out=into_buffer(shaped))

        # zarr works on all the chunks of one call at once, so a call must be small.
        band = self.chunk_rows * self.columns * self.dtype.itemsize
        bands = max(1, _CALL_BYTES // band)
        pieces = list(split(spans, out, bands * self.chunk_rows))
        run_all(read_piece, pieces, threads_that_fit(_CALLS_AT_ONCE, 2 * bands * band))

    @cached_property
    def _plain_chunks(self) -> tuple[Path, np.dtype[Any], Callable[[bytes], Any] | None] | None:
        """The folder, type and decompressor, if each chunk is a local file of values in C order.

        zarr's event loop and its copies cost as much again as reading such a file.
        """
        array, dtype = self.array, self.dtype
        if type(array.store) is not zarr.storage.LocalStore:
            return None
        described = array.metadata.to_dict()
        if array.metadata.zarr_format == 2:
            if described["filters"] or described["order"] != "C":
                return None
            names = [codec.codec_id for codec in array.compressors]
        else:
            first, *others = described["codecs"]
            if first["name"] != "bytes" or described.get("storage_transformers"):
                return None
            big = first.get("configuration", {}).get("endian") == "big"
            dtype, names = dtype.newbyteorder(">" if big else "<"), [c["name"] for c in others]
        if len(names) > 1 or not set(names) <= set(_COMPRESSORS):
            return None
        # These formats describe themselves, so decoding needs no settings.
        decompress = numcodecs.get_codec({"id": names[0]}).decode if names else None
        return array.store.root / array.path, dtype, decompress

    def _fill_chunk(self, place: tuple[int, ...], chunk: Array) -> None:
        assert self._plain_chunks is not None
        folder, _, decompress = self._plain_chunks
        key, target = self.array.metadata.encode_chunk_key(place), chunk.reshape(-1).view(np.uint8)
        try:
            file = (folder / key).open("rb")
        except FileNotFoundError:
            if not folder.is_dir():
                raise
            chunk[...] = self.array.fill_value or 0
            return
        with file:
            if decompress is None:
                whole = os.fstat(file.fileno()).st_size == len(target) == file.readinto(target.data)
            else:
                data = file.read()
                # Blosc trusts the length in its header, and would read past a truncated chunk.
                whole = (
                    not _is_blosc(decompress)
                    or len(data) == int.from_bytes(data[12:16], "little") > 0
                )
                values = np.frombuffer(decompress(data) if whole else b"", np.uint8)
                if whole := len(values) == len(target):
                    target[...] = values
        if not whole:
            raise ValueError(f"chunk {key} of {self.label} has the wrong size")

    def check(self) -> list[str]:
        store = self.array.store
        if not store.supports_listing:
            return []
        unit, sizes = (
            ("shards", self.array.shards) if self.array.shards else ("chunks", self.array.chunks)
        )
        total = math.prod(-(-size // each) for size, each in zip(self.shape, sizes, strict=True))
        absent = total - sync(self._count_stored())
        if absent <= 0:
            return []
        return [
            f"{self.label}: {absent:,} of {total:,} {unit} are absent, and read as "
            f"{self.array.fill_value or 0}. They held only that value, or they are lost."
        ]

    async def _count_stored(self) -> int:
        """zarr's own count takes time in the square of the number of chunks."""
        prefix = f"{self.array.path}/" if self.array.path else ""
        count = 0
        if type(self.array.store) is zarr.storage.LocalStore:
            folder = self.array.store.root / self.array.path
            for inner, _, names in os.walk(folder):
                above = f"{inner}/"[len(str(folder)) + 1 :]
                count += sum(bool(_CHUNK_KEY.fullmatch(above + name)) for name in names)
            return count
        async for key in self.array.store.list_prefix(prefix):
            count += bool(_CHUNK_KEY.fullmatch(key.removeprefix(prefix)))
        return count


def _is_blosc(decompress: Any) -> bool:
    return isinstance(decompress.__self__, numcodecs.Blosc)

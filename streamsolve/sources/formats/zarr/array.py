"""Reading rows of one Zarr array."""

import math
import os
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import zarr
from zarr.core.sync import sync

from streamsolve._block import Array
from streamsolve.sources.arrays.chunks import read_chunks
from streamsolve.sources.arrays.contract import Span, split
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.arrays.threads import decoding_threads, run_all, threads_that_fit
from streamsolve.sources.files.losses import FileLosses
from streamsolve.sources.files.warnings import Grave
from streamsolve.sources.formats.salvage import Chunked
from streamsolve.sources.formats.zarr.chunk_files import ChunkFiles
from streamsolve.sources.formats.zarr.shards import absent_in_shards, grid

_CHUNK_KEY = re.compile(r"(c[./])?[0-9]+([./][0-9]+)*")
_CALLS_AT_ONCE = 4
_CALL_BYTES = 2_000_000


class ZarrArray(Chunked, Sliceable):
    def __init__(self, label: str, array: zarr.Array, losses: FileLosses | None = None) -> None:
        super().__init__(label, array, array.chunks)
        self.losses = losses

    def _decode(self, start: int, stop: int) -> Array:
        if self.is_flattened or self._files is None:
            return np.asarray(Sliceable.read(self, start, stop))
        self._decode_into(
            [(start, stop)], out := np.empty((stop - start, self.columns), self.dtype)
        )
        return out

    def _decode_into(self, spans: Sequence[Span], out: Array) -> None:
        if self.is_flattened:
            step = self.chunk_rows * max(1, _CALL_BYTES // (self.chunk_rows * self.row_bytes))
            super()._decode_into([span for span, _ in split(spans, out, step)], out)
            return
        if (files := self._files) is not None:
            threads = decoding_threads(3 * self.chunk_bytes) if files.compressor else 1
            read_chunks(files.fill, self.array.chunks, files.dtype, spans, out, threads)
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
    def _files(self) -> ChunkFiles | None:
        return ChunkFiles.of(self.array)

    def check(self) -> list[str]:
        array, counts = self.array, {}
        if array.store.supports_listing:
            total = math.prod(grid(array.shape, array.shards or array.chunks))
            counts["shards" if array.shards else "chunks"] = (
                total - sync(self._count_stored()),
                total,
            )
        if array.shards:
            total = math.prod(grid(array.shape, array.chunks))
            counts["chunks inside shards"] = sync(absent_in_shards(array)), total
        return [
            Grave(
                f"{self.label}: {absent:,} of {total:,} {unit} are absent, and read as "
                f"{array.fill_value or 0}. They held only that value, or they are lost."
            )
            for unit, (absent, total) in counts.items()
            if absent > 0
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

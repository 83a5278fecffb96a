"""The chunks that a shard's index marks as absent."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest

ABSENT = 2**64 - 1


def grid(shape: Sequence[int], pieces: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-size // each) for size, each in zip(shape, pieces, strict=True))


async def absent_in_shards(array: zarr.Array) -> int:
    """In the shards that are there. Places past the array's end do not count."""
    described: Any = array.metadata.to_dict()
    assert array.shards is not None
    settings = described["codecs"][0]["configuration"]
    first, *others = settings["index_codecs"]
    if first["name"] != "bytes" or [codec["name"] for codec in others] not in ([], ["crc32c"]):
        return 0
    inside, chunks = grid(array.shards, array.chunks), grid(array.shape, array.chunks)
    size = 16 * math.prod(inside) + 4 * len(others)
    at_end = settings.get("index_location", "end") == "end"
    wanted = SuffixByteRequest(size) if at_end else RangeByteRequest(0, size)
    absent = 0
    for place in itertools.product(*map(range, grid(array.shape, array.shards))):
        key = array.store_path / array.metadata.encode_chunk_key(place)
        if (index := await key.get(byte_range=wanted)) is not None and len(index) == size:
            offsets = np.frombuffer(index.to_bytes(), "u8", 2 * math.prod(inside))[::2]
            used = (slice(n - at * each) for n, at, each in zip(chunks, place, inside, strict=True))
            absent += int((offsets.reshape(inside)[tuple(used)] == ABSENT).sum())
    return absent

"""Decompressing a chunk straight into its place, with its length checked."""

from typing import Any

import numpy as np

from streamsolve._block import Array

COMPRESSORS = {"zstd", "blosc", "gzip", "zlib", "lz4"}
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def decompress_into(compressor: Any, data: Array, target: Array) -> bool:
    """False unless the bytes `data` fill the bytes `target` exactly."""
    header, name = data[:18].tobytes(), compressor.codec_id
    # Blosc trusts the length in its header, and would read past a truncated chunk.
    if name == "blosc" and (len(data) < 16 or _number(header, 12, 4) != len(data)):
        return False
    # Given a target, numcodecs does not say how much of it was written.
    if _announced_length(name, header) == len(target):
        compressor.decode(data, target)
        return True
    values = np.frombuffer(compressor.decode(data), np.uint8)
    if len(values) == len(target):
        target[...] = values
    return len(values) == len(target)


def _announced_length(name: str, header: bytes) -> int | None:
    if name == "lz4":
        return _number(header, 0, 4)
    if name == "blosc":
        return _number(header, 4, 4)
    if name == "zstd" and header[:4] == _ZSTD_MAGIC:
        # RFC 8878: flags, a window size unless there is one segment, a dictionary, the length.
        flags = _number(header, 4, 1)
        one_segment = flags >> 5 & 1
        width = (one_segment, 2, 4, 8)[flags >> 6]
        start = 6 - one_segment + (0, 1, 2, 4)[flags & 3]
        return _number(header, start, width) + 256 * (width == 2) if width else None
    return None


def _number(header: bytes, start: int, width: int) -> int:
    return int.from_bytes(header[start : start + width], "little")

"""Rows from whole chunks that a reader decodes itself, on several threads."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.sources.arrays.contract import Span, split
from streamsolve.sources.arrays.threads import run_all

_LINE_BYTES = 128
"""Narrow chunks are copied this many bytes of a row at a time, which fills whole cache lines."""
_STRIP_BYTES = 4_000_000


def read_chunks(
    fill: Callable[[tuple[int, ...], Array], None],
    chunks: Sequence[int],
    dtype: np.dtype[Any],
    spans: Sequence[Span],
    out: Array,
    threads: int,
) -> None:
    """`fill(place, chunk)` puts the chunk at that place in the grid into a C-ordered array."""
    rows, width = chunks[0], chunks[1] if len(chunks) == 2 else 1
    across = -(-out.shape[1] // width)
    most = min(_LINE_BYTES // (width * 8), _STRIP_BYTES // (rows * width * dtype.itemsize))
    together = max(1, most)

    def read_strip(job: tuple[int, int, Array]) -> None:
        start, first, target = job
        down, skipped = divmod(start, rows)
        if target.shape == (rows, width) and target.dtype == dtype and target.flags.c_contiguous:
            fill((down, first)[: len(chunks)], target)
            return
        strip = np.empty((-(-target.shape[1] // width), rows, width), dtype)
        for at, chunk in enumerate(strip):
            fill((down, first + at)[: len(chunks)], chunk)
        wanted = strip[:, skipped : skipped + len(target)]
        with np.errstate(invalid="ignore", over="ignore"):
            if width == 1:
                target[...] = wanted[:, :, 0].T
                return
            whole = target.shape[1] // width if len(strip) > 1 else 0
            if whole:
                # A chunk's row as one item: NumPy is slow at loops over a few numbers.
                item = np.dtype(f"V{width * target.itemsize}")
                converted = wanted[:whole].astype(target.dtype, copy=False)
                target[:, : whole * width].view(item)[...] = converted.view(item)[:, :, 0].T
            if whole < len(strip):
                rest = target[:, whole * width :]
                rest[...] = wanted[whole, :, : rest.shape[1]]

    jobs = [
        (start, first, target[:, first * width : (first + together) * width])
        for (start, _), target in split(spans, out, rows)
        for first in range(0, across, together)
    ]
    run_all(read_strip, jobs, threads)

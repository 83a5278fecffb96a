"""A device's own count of its rows, which starts again when the device does.

Over MQTT nobody reads an answer, so rows that come under numbers that were used are compared with
those that had them: the same rows are a repeat, and others mean that the count began anew. A field
called `offset` may also be no count at all, which shows when it stands still.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array
from streamsolve.service.ingest.batch import Batch

_KEPT_CHECKSUMS = 2**16


@dataclass
class Numbering:
    base: int = 0
    """The stream's number for the device's row 0."""
    checksums: Array = field(default_factory=lambda: np.zeros(0, np.uint32))
    """Of the latest numbered rows."""
    end: int = 0
    """The stream's number for the row after those."""
    in_step: bool = False
    """Whether the last rows went on from those before."""
    last_offset: int | None = None
    is_still: bool = False
    """Whether the last two batches brought other rows under one number."""

    def stands_still(self, offset: int) -> bool:
        return self.is_still and offset == self.last_offset

    def base_for(self, batch: Batch, offset: int, held: int) -> int:
        """What `base` should be, given rows numbered from `offset` and a stream of `held` rows."""
        rows, times = batch.rows, batch.times
        if batch.offset_is_field and self.stands_still(offset):
            return held - offset
        first, oldest = self.base + offset, self.end - len(self.checksums)
        if first >= held:
            # A sender may also go on from the stream's own count.
            return 0 if offset == held else self.base
        start, stop = max(first, oldest), min(first + len(rows), self.end)
        if start < stop:
            theirs = _checksums(rows, times, slice(start - first, stop - first))
            restarted = (theirs != self.checksums[start - oldest : stop - oldest]).any()
        else:
            restarted = first + len(rows) <= oldest or (offset == 0 and len(rows) < held - first)
            restarted |= batch.offset_is_field and not self.in_step
        return held - offset if restarted else self.base

    def note(self, base: int, rows: Array, times: Array | None, held: int) -> None:
        """`rows` follow the `held` rows of the stream."""
        earlier = self.checksums if self.end == held else self.checksums[:0]
        latest = _checksums(rows, times, slice(-_KEPT_CHECKSUMS, None))
        self.checksums = np.concatenate([earlier, latest])[-_KEPT_CHECKSUMS:]
        self.in_step, self.is_still = base == self.base, held - base == self.last_offset
        self.base, self.end, self.last_offset = base, held + len(rows), held - base


def marks_of(rows: Array, times: Array) -> Array:
    """A 64-bit hash of each real row with its time, by the mixing step of SplitMix64."""
    marks = np.zeros(len(rows), np.uint64)
    for column in (times, *rows.T):
        marks ^= np.where(np.isnan(column), np.nan, column).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            marks = (marks ^ marks >> np.uint64(shift)) * np.uint64(factor)
    return marks


def _checksums(rows: Array, times: Array | None, part: slice) -> Array:
    table = rows[part] if times is None else np.column_stack([rows[part], times[part]])
    return np.array([zlib.crc32(row.tobytes()) for row in table], np.uint32)

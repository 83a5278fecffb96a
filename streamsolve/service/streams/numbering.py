"""A device's own count of its rows, which starts again when the device does.

Over MQTT nobody reads an answer, so rows that come under numbers that were used are compared with
those that had them: the same rows are a repeat, and others mean that the count began anew.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array

_KEPT_CHECKSUMS = 2**16


@dataclass
class Numbering:
    base: int = 0
    """The stream's number for the device's row 0."""
    checksums: Array = field(default_factory=lambda: np.zeros(0, np.uint32))
    """Of the latest numbered rows."""
    end: int = 0
    """The stream's number for the row after those."""

    def base_for(self, offset: int, rows: Array, times: Array | None, held: int) -> int:
        """What `base` should be, given rows numbered from `offset` and a stream of `held` rows."""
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
        return held - offset if restarted else self.base

    def note(self, base: int, rows: Array, times: Array | None, held: int) -> None:
        """`rows` follow the `held` rows of the stream."""
        earlier = self.checksums if self.end == held else self.checksums[:0]
        latest = _checksums(rows, times, slice(-_KEPT_CHECKSUMS, None))
        self.checksums = np.concatenate([earlier, latest])[-_KEPT_CHECKSUMS:]
        self.base, self.end = base, held + len(rows)


def _checksums(rows: Array, times: Array | None, part: slice) -> Array:
    table = rows[part] if times is None else np.column_stack([rows[part], times[part]])
    return np.array([zlib.crc32(row.tobytes()) for row in table], np.uint32)

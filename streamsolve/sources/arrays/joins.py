"""Several stored arrays as one."""

import itertools
from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve.sources.arrays.contract import Span, Stored, coarsest, split

_CACHED_BYTES = 1 << 20


class _Joined(Stored):
    def __init__(self, parts: Sequence[Stored], shape: Sequence[int]) -> None:
        super().__init__(parts[0].label, shape, coarsest(part.dtype for part in parts))
        self.parts = parts
        self.chunk_rows = max(part.chunk_rows for part in parts)
        self.chunk_bytes = max(part.chunk_bytes for part in parts)
        if loaded := [part for part in parts if part.whole_because]:
            self.whole_because = loaded[0].whole_because
            self.chunk_bytes = max(self.chunk_bytes, sum(part.chunk_bytes for part in loaded))

    def check(self) -> list[str]:
        return [*self.notices, *(text for part in self.parts for text in part.check())]

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), working_dtype(self.is_complex))
        self.read_into([(start, stop)], out)
        return out


class Stacked(_Joined):
    """The rows of one part after those of another."""

    def __init__(self, parts: Sequence[Stored]) -> None:
        self._starts = [0, *itertools.accumulate(part.rows for part in parts)]
        super().__init__(parts, (self._starts[-1], *parts[0].shape[1:]))
        self.sparse = any(part.sparse for part in parts)
        self.names = parts[0].names

    @property
    def row_bytes(self) -> int:
        dense = super().row_bytes
        if not self.sparse:
            return dense
        return max(part.row_bytes if part.sparse else 3 * dense for part in self.parts)

    def read(self, start: int, stop: int) -> Matrix:
        if not self.sparse:
            return super().read(start, stop)
        from scipy.sparse import csr_array, vstack

        dtype = working_dtype(self.is_complex)
        pieces = [part.read(*span) for part, span in self._pieces(start, stop)]
        return vstack([csr_array(piece.astype(dtype)) for piece in pieces], format="csr")

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        pieces = (piece for span in spans for piece in self._pieces(*span))
        at = 0
        for part, group in itertools.groupby(pieces, key=lambda piece: piece[0]):
            own = [span for _, span in group]
            rows = sum(stop - start for start, stop in own)
            part.read_into(own, out[at : at + rows])
            at += rows

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[Stored, Span]]:
        while start < stop:
            at = bisect_right(self._starts, start) - 1
            first, end = self._starts[at], min(stop, self._starts[at + 1])
            yield self.parts[at], (start - first, end - first)
            start = end


class SideBySide(_Joined):
    """The columns of one part beside those of another."""

    def __init__(self, parts: Sequence[Stored]) -> None:
        super().__init__(parts, (parts[0].rows, sum(part.columns for part in parts)))

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        chunks = max(1, max(_CACHED_BYTES // self.row_bytes, 1024) // self.chunk_rows)
        for span, target in split(spans, out, chunks * self.chunk_rows):
            at = 0
            for part in self.parts:
                part.read_into([span], target[:, at : at + part.columns])
                at += part.columns


def stacked(parts: Sequence[Stored]) -> Stored:
    return parts[0] if len(parts) == 1 else Stacked(parts)


def side_by_side(parts: Sequence[Stored]) -> Stored:
    return parts[0] if len(parts) == 1 else SideBySide(parts)

"""Reading past chunks that cannot be decoded. Their rows come out as NaN, and are reported."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve.sources.arrays.contract import Span, Stored, gaps_between, joined, split
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.sliceable import unmasked
from streamsolve.sources.arrays.views import View
from streamsolve.sources.files.losses import FileLosses, is_damage


class Chunked(Stored):
    """A read that fails is tried again for each row of chunks."""

    losses: FileLosses | None = None
    """With none, damage is an error."""

    @abstractmethod
    def _decode(self, start: int, stop: int) -> Array:
        """As `read`."""

    def _decode_into(self, spans: Sequence[Span], out: Array) -> None:
        Stored.read_into(self, spans, out)

    def _decode_part(self, rows: Span, columns: Span) -> Array | None:
        return super().read_part(rows, columns)

    def _survives(self, error: Exception) -> bool:
        # A chunk that a writer is still filling is not lost.
        return bool(self.losses and self.chunk_bytes and not self.growing and is_damage(error))

    def _lose(self, start: int, error: Exception) -> None:
        assert self.losses is not None
        first = start - start % self.chunk_rows
        span = first, min(first + self.chunk_rows, self.rows)
        self.losses.lose(self.label, span, error, self.rows)

    def read(self, start: int, stop: int) -> Matrix:
        try:
            return self._decode(start, stop)
        except Exception as error:
            if not self._survives(error):
                raise
        rows = np.ma.masked_all((stop - start, self.columns), self._decode(start, start).dtype)
        rows.data[...] = np.zeros((), rows.dtype)
        for span, target in split([(start, stop)], np.arange(stop - start), self.chunk_rows):
            try:
                rows[target] = self._decode(*span)
            except Exception as error:
                self._lose(span[0], error)
        return unmasked(rows)

    def read_part(self, rows: Span, columns: Span) -> Array | None:
        try:
            return self._decode_part(rows, columns)
        except Exception as error:
            if not self._survives(error):
                raise
        return None

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        try:
            self._decode_into(spans, out)
            return
        except Exception as error:
            if not self._survives(error):
                raise
        for span, target in split(spans, out, self.chunk_rows):
            try:
                self._decode_into([span], target)
            except Exception as error:
                self._lose(span[0], error)
                target[...] = np.nan


class ChunkedCsr(CsrRows):
    """A row is lost with any chunk that holds its pointers or its entries."""

    losses: FileLosses | None = None

    def _readable_pointers(self, start: int, stop: int) -> list[tuple[int, Array]]:
        try:
            return super()._readable_pointers(start, stop)
        except Exception as error:
            if self.losses is None or not is_damage(error):
                raise
        holes = _holes(self.indptr, start, stop + 1)
        lost = [self._lose((max(a - 1, start), min(b, stop)), error) for (a, b), error in holes]
        return [(a, self._pointers(a, b)) for a, b in gaps_between(lost, (start, stop))]

    def read_spans(self, spans: Sequence[Span]) -> Matrix:
        try:
            return super().read_spans(spans)
        except Exception as error:
            if self.losses is None or not is_damage(error):
                raise
        from scipy.sparse import vstack

        pieces = []
        for span in spans:
            good = self._readable_rows(*span)
            for start, stop in sorted(good + gaps_between(good, span)):
                is_good = (start, stop) in good
                pieces.append(
                    super().read_spans([(start, stop)]) if is_good else self._blank(stop - start)
                )
        return vstack(pieces, format="csr")

    def _readable_rows(self, start: int, stop: int) -> list[Span]:
        good = []
        for first, pointers in self._readable_pointers(start, stop):
            lost = []
            for vector in self.data, self.indices:
                for (a, b), error in _holes(vector, int(pointers[0]), int(pointers[-1])):
                    low, high = np.searchsorted(pointers, [a, b - 1], "right").tolist()
                    lost.append(self._lose((first + low - 1, first + high), error))
            good += gaps_between(lost, (first, first + len(pointers) - 1))
        return good

    def _lose(self, span: Span, error: Exception) -> Span:
        assert self.losses is not None
        self.losses.lose(self.label, span, error, self.rows)
        return span

    def _blank(self, rows: int) -> Matrix:
        from scipy.sparse import csr_array

        values = np.full(rows, np.nan, working_dtype(self.is_complex))
        places = np.zeros(rows, np.int32), np.arange(rows + 1, dtype=np.int32)
        return csr_array((values, *places), (rows, self.columns))


def _holes(vector: Any, start: int, stop: int) -> list[tuple[Span, Exception]]:
    holes, step = [], vector.chunk_rows if vector.chunk_bytes else max(stop, 1)
    for first in range(start - start % step, stop, step):
        span = max(first, start), min(first + step, stop)
        try:
            vector[slice(*span)]
        except Exception as error:
            holes.append((span, error))
    return holes


class Blanked(View):
    """With NaN in some rows, whatever a decoder gave for them before it failed."""

    def __init__(self, base: Stored, lost: list[Span]) -> None:
        super().__init__(base, base.shape)
        self._lost = joined(lost)

    def read(self, start: int, stop: int) -> Matrix:
        self.read_into([(start, stop)], out := np.empty((stop - start, self.columns)))
        return out

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self.base.read_into(spans, out)
        for (start, _), target in split(spans, out):
            for first, last in self._lost:
                target[max(first - start, 0) : max(last - start, 0)] = np.nan

"""Stored arrays seen another way, without reading them."""

from collections.abc import Sequence

import numpy as np

from streamsolve._block import Array, Matrix, Place, working_dtype
from streamsolve.sources.arrays.contract import Span, Stored, split

_PIECE_BYTES = 2_000_000


class View(Stored):
    """Shares its base's storage, so also its chunks and its warnings."""

    def __init__(self, base: Stored, shape: Sequence[int]) -> None:
        super().__init__(base.label, shape, base.dtype)
        self.base = base
        if self.shape == base.shape:
            self.full_shape = base.full_shape
        self.sparse = base.sparse
        self.chunk_rows, self.chunk_bytes = base.chunk_rows, base.chunk_bytes
        self.is_axis, self.growing = base.is_axis, base.growing
        self.whole_because = base.whole_because

    def check(self) -> list[str]:
        return [*self.notices, *self.base.check()]


class WithIntercept(View):
    """A column of ones, then the base's columns."""

    def __init__(self, base: Stored) -> None:
        super().__init__(base, (base.rows, base.columns + 1))

    @property
    def row_bytes(self) -> int:
        return self.base.row_bytes + 24

    def read(self, start: int, stop: int) -> Matrix:
        return prepend_ones(self.base.read(start, stop))

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        out[:, 0] = 1
        self.base.read_into(spans, out[:, 1:])


class Preloaded(View):
    """A small array, read whole at first use."""

    def __init__(self, base: Stored) -> None:
        super().__init__(base, base.shape)
        self.sparse = False
        self._values: Array | None = None

    def read(self, start: int, stop: int) -> Matrix:
        if self._values is None:
            values = np.empty((self.rows, self.columns), working_dtype(self.is_complex))
            self.base.read_into([(0, self.rows)], values)
            self._values = values
        return self._values[start:stop]

    def place(self) -> Place | None:
        return Place.in_memory(self.read(0, self.rows))


class RowAsColumn(View):
    """A vector that was stored with shape (1, m)."""

    def __init__(self, base: Stored) -> None:
        super().__init__(base, (base.columns,))
        self.sparse = False
        self.chunk_rows = 1
        self._whole = Preloaded(base)

    def read(self, start: int, stop: int) -> Matrix:
        row = self.base.read_part((0, 1), (start, stop))
        if row is None:
            row = self._whole.read(0, 1)[0, start:stop]
        return row.reshape(-1, 1)


class SomeRows(View):
    def __init__(self, base: Stored, start: int, stop: int) -> None:
        super().__init__(base, (stop - start, *base.shape[1:]))
        self.names, self._start = base.names, start

    @property
    def row_bytes(self) -> int:
        return self.base.row_bytes

    def read(self, start: int, stop: int) -> Matrix:
        return self.base.read(self._start + start, self._start + stop)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self.base.read_into([(self._start + a, self._start + b) for a, b in spans], out)


class SomeColumns(View):
    def __init__(self, base: Stored, columns: list[int]) -> None:
        super().__init__(base, (base.rows, len(columns)))
        self._columns = np.array(columns)
        # The other columns are read too, so only a few rows at a time.
        self._step = base.chunk_rows * max(1, _PIECE_BYTES // base.row_bytes // base.chunk_rows)

    @property
    def row_bytes(self) -> int:
        return self.base.row_bytes if self.sparse else super().row_bytes

    def read(self, start: int, stop: int) -> Matrix:
        rows = self.base.read(start, stop)[:, self._columns]
        return rows.sorted_indices() if self.sparse else rows

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        super().read_into([span for span, _ in split(spans, out, self._step)], out)


class Band(View):
    """Neighbouring columns, which some formats can read without the others."""

    def __init__(self, base: Stored, first: int, last: int) -> None:
        super().__init__(base, (base.rows, last - first))
        self._columns = first, last
        self.sparse = False

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), working_dtype(self.is_complex))
        self.read_into([(start, stop)], out)
        return out

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        base = self.base
        step = base.chunk_rows * max(1, _PIECE_BYTES // base.row_bytes // base.chunk_rows)
        for span, target in split(spans, out, step):
            values: Matrix = base.read_part(span, self._columns)
            if values is None:
                values = base.read(*span)[:, slice(*self._columns)]
            target[...] = values.toarray() if base.sparse else values


def prepend_ones(A: Matrix) -> Matrix:
    ones = np.ones((A.shape[0], 1))
    if isinstance(A, np.ndarray):
        return np.hstack([ones, A])
    from scipy import sparse

    return sparse.hstack([sparse.csr_array(ones), A], format="csr")

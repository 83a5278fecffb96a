"""Codes such as -200, which stand for a missing value."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.arrays.views import View

MAX_CODES = 100
_PIECE_BYTES = 1_000_000


def checked_codes(given: Any) -> list[float | str]:
    """Numbers, and the words that are none."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    codes: list[float | str] = []
    for code in given if several else [] if given is None else [given]:
        if not isinstance(code, Real | str) or len(codes) == MAX_CODES:
            raise StreamsolveError(
                f"missing takes up to {MAX_CODES} numbers or words, such as [-200], "
                f"not {given!r:.60}."
            )
        try:
            number = float(code)
        except (ValueError, OverflowError):
            codes.append(str(code).strip())
        else:
            # What is not finite is missing anyway, and JSON cannot hold it.
            codes += [number] if math.isfinite(number) else []
    return codes


def without_codes(array: Stored, codes: list[float | str], columns: int | None = None) -> Stored:
    """With NaN for each code in its first `columns` columns."""
    numbers = [code for code in codes if not isinstance(code, str)]
    if array.sparse and 0 in numbers:
        raise StreamsolveError(
            f"{array.label} is sparse, so most of it is 0. Leave 0 out of --missing "
            "(missing= in Python)."
        )
    return _WithoutCodes(array, numbers, columns) if numbers else array


class _WithoutCodes(View):
    def __init__(self, base: Stored, codes: list[float], columns: int | None) -> None:
        super().__init__(base, base.shape)
        self.names, self._measured = base.names, slice(columns)
        self._codes = set(codes)
        if base.dtype.kind in "fc":
            # A float32 -999.9 differs from the double, and is meant all the same.
            with np.errstate(over="ignore"):
                for dtype in {base.dtype, max(base.dtype, np.dtype("f4"))}:
                    self._codes |= set(np.array(codes).astype(dtype).tolist()) - {0}

    @property
    def row_bytes(self) -> int:
        return self.base.row_bytes

    def read(self, start: int, stop: int) -> Matrix:
        rows = self.base.read(start, stop).astype(working_dtype(self.is_complex))
        self._blank(rows.data if self.sparse else rows[:, self._measured])
        return rows

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self.base.read_into(spans, out)
        for _, part in split([(0, len(out))], out, _PIECE_BYTES // (8 * self.columns)):
            self._blank(part[:, self._measured])

    def _blank(self, values: Array) -> None:
        for code in self._codes:
            np.copyto(values, np.nan, where=values == code)

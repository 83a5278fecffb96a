"""Codes such as -200, which stand for a missing value."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.contract import Span, Stored, split
from streamsolve.sources.arrays.views import View
from streamsolve.sources.files.inputs import folded

Code: TypeAlias = float | str
Codes: TypeAlias = list[Code | list[Code]]
"""Those of every column, and pairs of a column's name and a code."""

MAX_CODES = 100
_ENTRY = re.compile(r"\[[0-9]+\]$")
_PIECE_BYTES = 1_000_000


def checked_codes(given: Any) -> list[float | str]:
    """Numbers, and the words that are none."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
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


def checked_missing(given: Any) -> Codes:
    """From codes, a mapping from columns to codes, or what this returned."""
    if isinstance(given, Mapping):
        pairs, shared = list(given.items()), []
    elif isinstance(given, list):
        pairs = [it for it in given if _is_pair(it)]
        shared = [it for it in given if not _is_pair(it)]
    else:
        return [*checked_codes(given)]
    own: Codes = [[str(name), code] for name, codes in pairs for code in checked_codes(codes)]
    return [*checked_codes(shared), *own]


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, list) and len(entry) == 2 and isinstance(entry[0], str)


def is_by_column(missing: Codes) -> bool:
    return any(isinstance(it, list) for it in missing)


def codes_of(missing: Codes, *names: str) -> list[Code]:
    """For the column that goes by these `names`. The entry `v[0]` has the codes of `v` too."""
    keys = _keys(names)
    own = [it[1] for it in missing if isinstance(it, list) and folded(str(it[0])) in keys]
    return [it for it in missing if not isinstance(it, list)] + own


def _keys(names: Iterable[str]) -> set[str]:
    return {folded(key) for name in names for key in (name, _ENTRY.sub("", name))}


def check_columns(missing: Codes, names: list[str], label: str) -> None:
    """A code under a misspelt name would be fitted as a value."""
    given = dict.fromkeys(str(it[0]) for it in missing if isinstance(it, list))
    keys = _keys(names)
    if unknown := [name for name in given if folded(name) not in keys]:
        raise StreamsolveError(
            f"{label} has no column named {unknown[0]!r}, which --missing (missing= in Python) "
            f"gives codes for. It has: {listing(list(dict.fromkeys(names)), 30)}."
        )


def names_of_columns(array: Stored) -> list[str]:
    return array.names or [str(at) for at in range(array.columns)]


def without_codes(
    array: Stored,
    missing: Codes,
    columns: int | None = None,
    names: list[str] | None = None,
    whole: str | None = None,
) -> Stored:
    """With NaN for each code in its first `columns` columns.

    They go by `names`, or else by their own, and all of them by the name of the `whole` array.
    """
    shared = codes_of(missing, whole or array.label)
    places: dict[Code, list[int] | None] = {}
    if is_by_column(missing):
        for at, name in enumerate((names or names_of_columns(array))[:columns]):
            for code in codes_of(missing, name):
                places[code] = [*(places.get(code) or ()), at]
    places |= dict.fromkeys(shared)
    numbers = {code: own for code, own in places.items() if not isinstance(code, str)}
    if array.sparse and 0 in numbers:
        raise StreamsolveError(
            f"{array.label} is sparse, so most of it is 0. Leave 0 out of --missing "
            "(missing= in Python)."
        )
    return _WithoutCodes(array, numbers, columns) if numbers else array


class _WithoutCodes(View):
    def __init__(
        self, base: Stored, codes: dict[float, list[int] | None], columns: int | None
    ) -> None:
        """Each code has its columns, or None for all."""
        super().__init__(base, base.shape)
        self.names, self._measured = base.names, slice(columns)
        self._codes = [
            (form, None if own is None else np.isin(np.arange(base.columns), own))
            for code, own in codes.items()
            for form in _forms(code, base.dtype)
        ]

    @property
    def row_bytes(self) -> int:
        return self.base.row_bytes

    def read(self, start: int, stop: int) -> Matrix:
        rows = self.base.read(start, stop).astype(working_dtype(self.is_complex))
        if self.sparse:
            self._blank(rows.data, rows.indices)
        else:
            self._blank(rows[:, self._measured], self._measured)
        return rows

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self.base.read_into(spans, out)
        for _, part in split([(0, len(out))], out, _PIECE_BYTES // (8 * self.columns)):
            self._blank(part[:, self._measured], self._measured)

    def _blank(self, values: Array, columns: Any) -> None:
        for code, mask in self._codes:
            found = values == code
            np.copyto(values, np.nan, where=found if mask is None else found & mask[columns])


def _forms(code: float, dtype: np.dtype[Any]) -> set[float]:
    """A float32 -999.9 differs from the double, and is meant all the same."""
    kinds = {dtype, max(dtype, np.dtype("f4"))} if dtype.kind in "fc" else set()
    with np.errstate(over="ignore"):
        return {code} | ({np.array(code).astype(kind).item() for kind in kinds} - {0})

"""What an online solver's columns are called, and how rows of any form are put in their order."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.engine.settings import whole_number
from streamsolve.live.fields import (
    ABSENT,
    as_number,
    as_numbers,
    blanked,
    lack_of,
    names_in,
    values_of,
)
from streamsolve.sources.arrays.contract import NUMERIC_KINDS

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Columns:
    count: int
    """Without the intercept."""
    names: list[str] | None
    intercept: bool
    codes: list[float]
    """Numbers that stand for a missing value."""
    gaps: list[str]
    """Words that do, in lower case."""

    @classmethod
    def checked(cls, n: Any, intercept: Any, missing: Any) -> Self:
        if not isinstance(intercept, bool | np.bool_):
            raise StreamsolveError(f"intercept must be True or False, not {intercept!r}.")
        codes, gaps = _checked_missing(missing)
        if not isinstance(n, Iterable) or (isinstance(n, str | np.ndarray) and not np.ndim(n)):
            count = whole_number(n, "n", least=0 if intercept else 1)
            return cls(count, None, bool(intercept), codes, gaps)
        if isinstance(n, set | frozenset):
            raise StreamsolveError("A set of names has no order. Give them in a list.")
        names = list(n)
        if fault := fault_in(names, bool(intercept)):
            raise StreamsolveError(fault)
        return cls(len(names), [str(name) for name in names], bool(intercept), codes, gaps)

    @property
    def unknowns(self) -> int:
        return self.count + self.intercept

    @property
    def unknown_names(self) -> list[str] | None:
        return None if self.names is None else [INTERCEPT] * self.intercept + self.names

    def by_name(self, rows: Any, may_lack: bool) -> tuple[Any, list[str] | None]:
        """Rows that bring names, as an array in our order, and those names. Others are left.

        With `may_lack`, a lone reading without some field has a missing value there.
        """
        if isinstance(rows, Mapping):
            return self._from_mapping(rows, may_lack)
        if isinstance(rows, list | tuple) and rows and all(isinstance(r, Mapping) for r in rows):
            return self._from_readings(rows, may_lack=False)
        if (labels := _labels_of(rows)) is None:
            return rows, None
        if getattr(rows, "ndim", 2) == 1 and not isinstance(rows, np.ndarray):
            # A pandas Series: a frame's row, unless it is our only column down labelled rows.
            if self.count == 1 and len(labels) > 1 and not set(self.names or ()) & set(labels):
                return rows, None
            return self._from_mapping(dict(zip(labels, rows, strict=True)), may_lack)
        if self.names is None and fault_in(labels, self.intercept):
            return rows, None
        names = self._names_among(labels)
        if twice := [name for name in names if labels.count(name) > 1]:
            raise StreamsolveError(f"The rows have two columns named {twice[0]!r}. Rename one.")
        return self._stacked(
            {name: rows[name] for name in names}, len(np.atleast_1d(rows[labels[0]]))
        ), names

    def _names_among(self, labels: Sequence[Any]) -> list[str]:
        if self.names is None:
            if len(labels) != self.count:
                raise StreamsolveError(
                    f"The rows are unusable: they have {len(labels):,} columns, not {self.count:,}."
                )
            if fault := fault_in(labels, self.intercept):
                raise StreamsolveError(fault)
            return [str(label) for label in labels]
        if lacking := [name for name in self.names if name not in labels]:
            raise StreamsolveError(f"The rows have {lack_of(lacking, labels)}")
        return self.names

    def _from_mapping(self, rows: Mapping[Any, Any], may_lack: bool) -> tuple[Array, list[str]]:
        names = self._names_among(list(rows)) if self.names is None else self.names
        columns = {name: rows.get(name) for name in names}
        lengths = {_length_of(values) for values in columns.values()} - {None}
        if not lengths:
            table, names = self._from_readings([rows], may_lack)
            return table[0], names
        if len(lengths) > 1:
            raise StreamsolveError("The rows are unusable: their columns differ in length.")
        self._names_among(list(rows))
        return self._stacked(columns, lengths.pop() or 0), names

    def _from_readings(self, readings: Sequence[Any], may_lack: bool) -> tuple[Array, list[str]]:
        names = self._names_among(list(readings[0])) if self.names is None else self.names
        columns = {name: values_of(readings, name) for name in names}
        lacking = [name for name in names if all(value is ABSENT for value in columns[name])]
        if lacking and not may_lack:
            raise StreamsolveError(f"The rows have {lack_of(lacking, names_in(readings))}")
        return self._stacked(columns, len(readings)), names

    def _stacked(self, columns: dict[str, Any], length: int) -> Array:
        numbers = [self.numbers(values, name) for name, values in columns.items()]
        table = np.empty((length, len(numbers)), np.result_type(float, *numbers))
        for at, column in enumerate(numbers):
            table[:, at] = blanked(column, self.codes)
        return table

    def numbers(self, values: Any, name: str) -> Array:
        """A column or a single value, which may hold None and text."""
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values * 1.0, np.nan)
        array = np.asarray(values, object if isinstance(values, list) else None)
        if array.ndim > 1 and not isinstance(values, list):
            raise StreamsolveError(f"The rows are unusable: {name!r} has shape {array.shape}.")
        if array.dtype.kind in NUMERIC_KINDS:
            return array
        if array.dtype.kind in "mM":
            raise StreamsolveError(f"{name!r} holds times. Turn them into numbers first.")
        cells = values if isinstance(values, list) else array.ravel().tolist()
        return as_numbers(cells, name, self.gaps)


def fault_in(names: Sequence[Any], intercept: bool) -> str | None:
    """Why these cannot be the names of the columns."""
    if not len(names) and not intercept:
        return "Name at least one column, or ask for an intercept."
    if wrong := [name for name in names if not isinstance(name, str) or not name]:
        return f"n must be a number of columns, or their names. {wrong[0]!r} is not a name."
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        return f"The column {twice[0]!r} is named twice."
    if intercept and INTERCEPT in names:
        return (
            f"{INTERCEPT!r} is the name of the column that intercept adds. Leave one of them out."
        )
    return None


def _checked_missing(missing: Any) -> tuple[list[float], list[str]]:
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    codes, gaps = [], []
    for given in missing if several else [missing]:
        number = as_number(given)
        if isinstance(number, float) and not isinstance(given, bool):
            codes += [number] * math.isfinite(number)
        elif isinstance(given, str):
            gaps.append(given.strip().lower())
        else:
            raise StreamsolveError(f"missing must list numbers or words, not {given!r}.")
    return codes, gaps


def _labels_of(rows: Any) -> list[Any] | None:
    """The column names of a frame or a record array, or the index of a pandas Series."""
    if isinstance(rows, np.ndarray):
        return list(rows.dtype.names) if rows.dtype.names else None
    for attribute in ("column_names", "columns", "index"):
        if (labels := getattr(rows, attribute, None)) is not None and not callable(labels):
            return list(labels) if any(isinstance(label, str) for label in labels) else None
    return None


def _length_of(values: Any) -> int | None:
    if isinstance(values, str | Mapping) or getattr(values, "ndim", 1) == 0:
        return None
    return len(values) if hasattr(values, "__len__") else None

"""Conventions that HDF5 and Zarr share: sparse groups, netCDF's packing, names of columns."""

import base64
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Span, Stored, distinct_names, split
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.views import View
from streamsolve.sources.arrays.whole import by_columns

SPARSE_PARTS = ("data", "indices", "indptr")
_PACKING = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset")
NAME_LISTS = ("columns", "column_names", "feature_names")
_MOST_NAMES = 1_000_000


def sparse_group(label: str, parts: Sequence[Any], attributes: Mapping[str, Any]) -> Stored | str:
    """The matrix in a group of `data`, `indices` and `indptr`, or why it cannot be read."""
    shape = np.ravel(attributes.get("shape", attributes.get("h5sparse_shape", ())))
    if len(shape) != 2 or shape.dtype.kind not in "iu" or shape.min() < 0:
        return "a sparse group with no 'shape' attribute of two integers"
    if any(isinstance(part, str) or len(part.shape) != 1 for part in parts):
        return "a sparse group whose parts are not vectors of numbers"
    # The number of pointers tells the two layouts apart, unless the matrix is square.
    marks = ("encoding-type", "h5sparse_format", "format")
    if parts[2].shape[0] - 1 == shape[1] and (
        shape[0] != shape[1] or any("csc" in str(attributes.get(mark, "")) for mark in marks)
    ):
        return by_columns(label, shape.tolist(), *parts)
    return CsrRows(label, shape.tolist(), *parts)


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def is_categorical(members: Container[str]) -> bool:
    """anndata keeps these as codes, which look like measurements."""
    return "codes" in members and "categories" in members


def column_names(lists: Sequence[Any], columns: int) -> list[str] | None:
    """From the first attribute or array that holds a text for each column."""
    for labels in lists:
        with suppress(Exception):
            if columns <= _MOST_NAMES and np.shape(labels) == (columns,):
                texts = list(labels[:])
                if all(isinstance(text, str | bytes) for text in texts):
                    return distinct_names(map(as_text, texts))
    return None


def unpacked(array: Stored, attributes: Mapping[str, Any]) -> Stored | str:
    """The array as netCDF's attributes say that it is meant."""
    given = {key: attributes[key] for key in _PACKING if key in attributes}
    if not given:
        return array
    try:
        view = _Unpacked(array, given)
    except (TypeError, ValueError):
        return f"one of its attributes {', '.join(given)} is not a number"
    return view if view.changes_values else array


class _Unpacked(View):
    def __init__(self, base: Stored, attributes: Mapping[str, Any]) -> None:
        super().__init__(base, base.shape)
        self.names = base.names
        marks = [attributes[key] for key in _PACKING[:2] if key in attributes]
        with np.errstate(all="ignore"):
            numbers = [mark for given in marks for mark in _numbers(given) if mark == mark]
            # In the stored type: a float32 -999.9 differs from the double.
            self._missing = np.array([np.array(n).astype(base.dtype) for n in numbers], base.dtype)
        sign = {"true": "u", "false": "i"}.get(as_text(attributes.get("_Unsigned", "")).lower())
        self._integers = np.dtype(f"{sign}{base.dtype.itemsize}") if sign else None
        if base.dtype.kind not in "iu":
            self._integers = None
        (scale,), (offset,) = (
            _numbers(attributes.get("scale_factor", 1.0)),
            _numbers(attributes.get("add_offset", 0.0)),
        )
        self._scale, self._offset = float(scale), float(offset)
        self.changes_values = bool(
            numbers or self._integers is not None or (self._scale, self._offset) != (1, 0)
        )

    def read(self, start: int, stop: int) -> Matrix:
        return self._unpack(self.base.read(start, stop))

    def read_along(self, start: int, stop: int) -> Array | None:
        packed = self.base.read_along(start, stop)
        return None if packed is None else self._unpack(packed)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        step = self.chunk_rows * max(1, 1_000_000 // self.row_bytes // self.chunk_rows)
        super().read_into([span for span, _ in split(spans, out, step)], out)

    def _unpack(self, packed: Array) -> Array:
        missing = np.isin(packed, self._missing)
        if self._integers is not None:
            packed = packed.astype(self._integers)
        values = packed.astype(np.result_type(packed.dtype, np.float64))
        values *= self._scale
        values += self._offset
        values[missing] = np.nan
        return values


def _numbers(value: Any) -> Array:
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        # How xarray writes a float into Zarr 3's JSON.
        return np.frombuffer(base64.b64decode(value), "<f8")
    numbers = np.ravel(value)
    return numbers if numbers.dtype.kind in NUMERIC_KINDS else numbers.astype(float)

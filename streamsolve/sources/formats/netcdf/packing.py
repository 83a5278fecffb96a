"""netCDF's attributes for missing and packed values.

No library does this for every format: xarray ignores valid ranges and default fills, and netCDF4
reads only its own files. The tests compare with netCDF4.
"""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Span, Stored, split
from streamsolve.sources.arrays.views import View
from streamsolve.sources.formats.conventions import as_text

DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What a value that was never written holds. Bytes have too few values to spare one."""
_ATTRIBUTES = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("_Unsigned", "scale_factor", "add_offset"),
)
_PIECE_BYTES = 1_000_000


def unpacked(
    array: Stored, attributes: Mapping[str, Any], warnings: list[str], default_fill: bool = False
) -> Stored | str:
    """The array as its attributes say that it is meant. A fill is told of once it is met."""
    given = {key: attributes[key] for key in _ATTRIBUTES if key in attributes}
    if default_fill and (kind := array.dtype.str[1:]) in DEFAULT_FILLS:
        given.setdefault("_FillValue", np.array(DEFAULT_FILLS[kind], kind))
    if not given:
        return array
    try:
        view = _Unpacked(array, given, warnings)
    except (TypeError, ValueError):
        return f"one of its attributes {', '.join(given)} is not a number"
    return view if view.changes_values or view.notices else array


class _Unpacked(View):
    def __init__(self, base: Stored, attributes: Mapping[str, Any], warnings: list[str]) -> None:
        super().__init__(base, base.shape)
        self.names, self._warnings, self._has_warned = base.names, warnings, False
        sign = {"true": "u", "false": "i"}.get(as_text(attributes.get("_Unsigned", "")).lower())
        self._stored = self._meant = base.dtype.newbyteorder("=")
        if sign and base.dtype.kind in "iu":
            self._meant = np.dtype(f"{sign}{base.dtype.itemsize}")
        (scale,), (offset,) = (
            _numbers(attributes.get("scale_factor", 1.0)),
            _numbers(attributes.get("add_offset", 0.0)),
        )
        self._scale, self._offset = float(scale), float(offset)
        self._is_packed = (self._scale, self._offset) != (1, 0)
        self._fills, self._codes = (
            [held for n in _numbers(attributes.get(key, ())) if (held := self._held(n)) is not None]
            for key in ("_FillValue", "missing_value")
        )
        try:
            self._least, self._most = self._valid_range(attributes)
        except (TypeError, ValueError):
            self._least = self._most = None
            self.notices = (
                f"{self.label}: its valid range does not fit its type, and was ignored.",
            )
        self.changes_values = (
            bool(self._fills or self._codes or self._is_packed)
            or self._meant != self._stored
            or any(limit is not None for limit in (self._least, self._most))
        )

    def _held(self, number: Any) -> Any:
        """The number in the array's own type, or None if that cannot hold it."""
        with np.errstate(all="ignore"):
            for dtype in (self._meant, self._stored):
                held = np.array(number).astype(dtype)
                # A float32 -999.9 differs from the double, and is meant all the same.
                rounded = dtype.kind in "fc" and np.isfinite(held) and held != 0
                if rounded or held.item() == number.item():
                    return held.astype(self._meant)[()]
        return None

    def _valid_range(self, attributes: Mapping[str, Any]) -> tuple[Any, Any]:
        least, most = attributes.get("valid_min"), attributes.get("valid_max")
        if "valid_range" in attributes:
            least, most = _numbers(attributes["valid_range"])
        return self._limit(least), self._limit(most)

    def _limit(self, given: Any) -> Any:
        if given is None:
            return None
        (number,) = _numbers(given)
        held = self._held(number)
        if held is None and self._is_packed:
            raise ValueError("it may be meant for the unpacked values")
        return number if held is None else held

    def read(self, start: int, stop: int) -> Matrix:
        return self._unpack(self.base.read(start, stop))

    def read_part(self, rows: Span, columns: Span) -> Array | None:
        packed = self.base.read_part(rows, columns)
        return None if packed is None else self._unpack(packed)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        step = self.chunk_rows * max(1, _PIECE_BYTES // self.row_bytes // self.chunk_rows)
        if self._stored.kind != "f" or self._stored.itemsize > 8:
            super().read_into([span for span, _ in split(spans, out, step)], out)
            return
        # A double holds each value exactly, so the base's quickest way of reading serves.
        self.base.read_into(spans, out)
        for _, part in split([(0, len(out))], out, step):
            self._finish(part, self._missing(part))

    def _unpack(self, packed: Array) -> Array:
        lost: Any = False
        if packed.dtype.kind != self._stored.kind:
            # Integers come as floats where a chunk was lost.
            lost, packed = np.isnan(packed), np.nan_to_num(packed).astype(self._stored)
        packed = packed.astype(self._meant, copy=False)
        values = packed.astype(working_dtype(self.is_complex))
        self._finish(values, self._missing(packed) | lost)
        return values

    def _missing(self, packed: Array) -> Array:
        missing = np.zeros(packed.shape, bool)
        for fill in self._fills:
            missing |= packed == fill
        if not self._has_warned and missing.any():
            self._has_warned = True
            self._warnings.append(
                f"{self.label}: some values are the fill value {self._fills[0]:g}, which stands "
                "for none. Their rows count as corrupt."
            )
        for code in self._codes:
            missing |= packed == code
        if self._least is not None:
            missing |= packed < self._least
        if self._most is not None:
            missing |= packed > self._most
        return missing

    def _finish(self, values: Array, missing: Array) -> None:
        if self._is_packed:
            values *= self._scale
            values += self._offset
        if missing.any():
            values[missing] = np.nan


def _numbers(value: Any) -> Array:
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        # How xarray writes a float into Zarr 3's JSON.
        return np.frombuffer(base64.b64decode(value), "<f8")
    numbers = np.ravel(value)
    return numbers if numbers.dtype.kind in NUMERIC_KINDS else numbers.astype(float)

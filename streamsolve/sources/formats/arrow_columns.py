"""What the readers of tables share: Arrow's columns as NumPy rows, and counting missing cells."""

import json
import uuid
from collections import Counter
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, listing, require
from streamsolve.sources.design.levels import Cells, cells_of_array
from streamsolve.sources.files.ledger import is_unreadable


def arrow(module: str, purpose: str) -> ModuleType:
    require("pyarrow", "tables", purpose)
    return require(f"pyarrow.{module}" if module else "pyarrow", "tables", purpose)


def is_number_type(kind: Any) -> bool:
    from pyarrow import types

    if types.is_dictionary(kind):
        return is_number_type(kind.value_type)
    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests)


def stored_type(kind: Any) -> np.dtype[Any]:
    """For judging precision."""
    from pyarrow import types

    return np.dtype(f"f{kind.bit_width // 8}" if types.is_floating(kind) else "f8")


def as_rows(columns: list[Any]) -> Array:
    """Arrow columns as a C-ordered float64 matrix, with NaN for null."""
    import pyarrow as pa

    out = np.empty((len(columns), len(columns[0])))
    for target, column in zip(out, columns, strict=True):
        fill_column(
            target, column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)
        )
    return np.ascontiguousarray(out.T)


def fill_column(target: Array, column: Any) -> None:
    """From the buffers themselves, since Arrow's `to_numpy` imports pandas."""
    at = 0
    for chunk in getattr(column, "chunks", [column]):
        if count := len(chunk):
            valid, data = chunk.buffers()
            part = target[at : at + count]
            part[...] = np.frombuffer(data, np.float64, count, 8 * chunk.offset)
            if chunk.null_count:
                bits = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")
                part[bits[chunk.offset : chunk.offset + count] == 0] = np.nan
            at += count


def extension_of(field: Any) -> tuple[str, bytes]:
    """Its name and its settings. One that no library has registered is only noted on the field."""
    if name := getattr(field.type, "extension_name", ""):
        return name, getattr(field.type, "__arrow_ext_serialize__", bytes)()
    noted = field.metadata or {}
    name = noted.get(b"ARROW:extension:name", b"").decode(errors="replace")
    return name, noted.get(b"ARROW:extension:metadata", b"")


def cells_of(column: Any, field: Any = None) -> Cells:
    """Periods and UUIDs are spelt as pandas shows them."""
    import pyarrow as pa

    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    field = pa.field("", column.type) if field is None else field
    extension, settings = extension_of(field)
    values, places = _stored_cells(getattr(column, "storage", column), field.name)
    if extension == "arrow.uuid":
        return [uuid.UUID(bytes=value) for value in values], places
    if extension == "pandas.period":
        with suppress(ImportError):
            period, frequency = import_module("pandas").Period, json.loads(settings)["freq"]
            return [period(ordinal=value, freq=frequency) for value in values], places
    return values, places


def _stored_cells(column: Any, name: str) -> Cells:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        # Its dictionary may list values that no row has.
        used, places = cells_of(column.indices)
        values = column.dictionary
        if str(values.type).endswith("_view"):
            # Arrow cannot take from views.
            values = values.cast(pa.large_binary())
        return values.take(pa.array(used, pa.int64())).to_pylist(), places
    if pa.types.is_nested(column.type):
        raise StreamsolveError(
            f"The column {name} has no single label in each row, but {str(column.type)[:40]}. "
            "Store it as text."
        )
    if pa.types.is_null(column.type):
        return [], np.full(len(column), -1)
    try:
        coded = column.dictionary_encode()
    except pa.ArrowNotImplementedError:
        return cells_of_array(np.fromiter(column.to_pylist(), object))
    values = coded.dictionary
    values = values.cast(pa.string()) if pa.types.is_float32(values.type) else values
    places = np.nan_to_num(as_rows([coded.indices])[:, 0], nan=-1).astype(np.int64)
    return values.to_pylist(), places


class MissingCells:
    def __init__(self, rows_before: int = 0) -> None:
        self._rows_before = rows_before
        self._by_column: Counter[str] = Counter()
        self._first_row: int | None = None

    def count(self, rows: Array, names: list[str], first_row: int) -> None:
        """A line that cannot be read has a warning of its own."""
        if np.isfinite(rows).all():
            return
        missing = ~np.isfinite(rows) & ~is_unreadable(rows)
        if not missing.any():
            return
        first = first_row + int(missing.any(axis=1).argmax())
        for name, count in zip(names, missing.sum(axis=0).tolist(), strict=True):
            self.add(name, count, first)

    def add(self, name: str, count: int, first_row: int) -> None:
        self._by_column[name] += count
        self._first_row = first_row if self._first_row is None else min(first_row, self._first_row)

    def in_column(self, name: str) -> int:
        return self._by_column[name]

    def warnings(self, label: str, consequence: str) -> list[str]:
        if self._first_row is None:
            return []
        total, first = self._by_column.total(), self._rows_before + self._first_row
        where = listing(
            [f"{count:,} in {name}" for name, count in (+self._by_column).most_common()], 5
        )
        cells = "1 cell is" if total == 1 else f"{total:,} cells are"
        return [
            f"{label}: {cells} missing or garbled ({where}; the first in row {first:,}). "
            f"{consequence}"
        ]

"""MATLAB files. Version 7.3 is HDF5 with its axes reversed; older ones go through SciPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Span, Stored, split, unusable
from streamsolve.sources.arrays.whole import by_columns
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.formats.conventions import as_text
from streamsolve.sources.formats.salvage import Chunked

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_PIECE_BYTES = 2_000_000


def open_matlab(file: Input, reading: Reading) -> Catalog:
    with file.open() as stream:
        head = stream.read(520)
    if b"\x89HDF" not in (head[:4], head[512:516]):
        from streamsolve.sources.formats.matlab.version5 import open_matlab5

        return open_matlab5(file, reading)
    from streamsolve.sources.formats.hdf5.catalog import list_arrays, open_for_reading

    file = file.made_seekable(reading)
    catalog = list_arrays(file.label, open_for_reading(file, reading), reading, _describe)
    # These hold the contents of cells and objects.
    for name in ("#refs#", "#subsystem#"):
        catalog.left_out.pop(name, None)
    return catalog


def _describe(name: str, item: Any, reading: Reading) -> Stored | str | None:
    from streamsolve.sources.formats.hdf5.array import Hdf5Array

    kind = as_text(item.attrs.get("MATLAB_class", "cell"))
    if item.attrs.get("MATLAB_empty"):
        return "empty"
    if kind == "struct":
        return None if hasattr(item, "keys") else "a damaged struct"
    if kind not in _NUMERIC_CLASSES:
        return f"not numbers ({kind})"
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        # A matrix of zeros has only its pointers.
        data, rows = (item.get(part, np.empty(0)) for part in ("data", "ir"))
        return unusable(shape, _Values(data).dtype) or by_columns(
            name, shape, _Values(data), rows, item["jc"]
        )
    values = _Values(item)
    if reason := unusable(item.shape, values.dtype):
        return reason
    return _Reversed(Hdf5Array(name, item, reading), values)


class _Values:
    """A dataset whose `(real, imag)` records are complex numbers."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype
        if self.dtype.names == ("real", "imag"):
            self.dtype = np.result_type(self.dtype["real"], np.complex64)

    def __getitem__(self, key: Any) -> Array:
        stored = self._dataset[key]
        if stored.dtype.names is None:
            return np.asarray(stored)
        values = np.empty(stored.shape, self.dtype)
        values.real, values.imag = stored["real"], stored["imag"]
        return values


class _Reversed(Chunked):
    def __init__(self, stored: Any, values: _Values) -> None:
        chunks = stored.array.chunks
        super().__init__(stored.label, values.shape[::-1], values.dtype, chunks and chunks[::-1])
        self._stored, self._values, self.losses = stored, values, stored.losses

    def check(self) -> list[str]:
        return list(self._stored.check())

    def _decode(self, start: int, stop: int) -> Matrix:
        rows = (..., slice(start, stop), *(0,) * self.row_axis)
        return self._values[rows].T.reshape(stop - start, self.columns)

    def _decode_part(self, rows: Span, columns: Span) -> Array | None:
        return None if self.is_flattened else self._values[slice(*columns), slice(*rows)].T

    def _decode_into(self, spans: Sequence[Span], out: Array) -> None:
        chunks = math.ceil(_PIECE_BYTES / self.row_bytes / self.chunk_rows)
        super()._decode_into([span for span, _ in split(spans, out, chunks * self.chunk_rows)], out)

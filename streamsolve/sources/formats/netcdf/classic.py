"""Classic netCDF (CDF-1, CDF-2 and CDF-5), read in place.

The header is parsed here, since SciPy does not know CDF-5, and the netCDF library reads the lost
end of a truncated file as zeros.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Matrix
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored, unusable
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.files.spool import Region
from streamsolve.sources.formats import conventions
from streamsolve.sources.formats.netcdf.packing import unpacked

_TYPES = dict(enumerate("i1 S1 >i2 >i4 >f4 >f8 u1 >u2 >u4 >i8 >u8".split(), 1))  # noqa: SIM905
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_PIECE_BYTES = 1 << 20
_MOST_NAME_BYTES = 1 << 20


@dataclass(frozen=True)
class _Variable:
    name: str
    axes: list[str]
    shape: list[int]
    """With 0 for the dimension that grows."""
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    begin: int

    @property
    def in_records(self) -> bool:
        return self.shape[:1] == [0]

    @property
    def size(self) -> int:
        """Its bytes in one record, or in all."""
        return math.prod(self.shape[self.in_records :]) * self.dtype.itemsize


def open_classic(file: Input, reading: Reading) -> Catalog:
    region = file.region(reading)
    header = _Header(region)
    catalog = Catalog(file.label, scalars=conventions.scalars(header.attributes))
    catalog.axes_of = lambda name: next((v.axes for v in header.variables if v.name == name), [])
    records = [variable for variable in header.variables if variable.in_records]
    # The parts of a record are padded to four bytes, unless there is only one.
    stride = sum(v.size + (-v.size % 4 if len(records) > 1 else 0) for v in records)
    count = header.records
    if count is None:
        count = (region.size - records[0].begin) // stride if stride else 0
    for variable in header.variables:
        if reason := unusable(variable.shape, variable.dtype):
            catalog.add(variable.name, reason)
            continue
        array: Stored
        if variable.in_records:
            array = _Records(variable, region, count, stride)
        else:
            values = region.part(variable.begin, variable.size)
            array = RawArray(variable.name, values, variable.shape, variable.dtype)
        array.is_axis = variable.axes == [variable.name]
        array.names = _column_names(variable, header.variables, region)
        catalog.add(variable.name, unpacked(array, variable.attributes, reading.warnings, True))
    return catalog


def _column_names(matrix: _Variable, others: list[_Variable], region: Region) -> list[str] | None:
    """A coordinate of text is a matrix of characters."""
    for labels in others if len(matrix.axes) == 2 else ():
        is_text = labels.dtype.kind == "S" and len(labels.shape) == 2 and not labels.in_records
        is_axis = is_text and labels.name == labels.axes[0] == matrix.axes[1]
        if is_axis and 0 < labels.size <= _MOST_NAME_BYTES:
            text = region.part(labels.begin, labels.size).open().read()
            names = np.frombuffer(text, f"S{labels.shape[1]}")
            return conventions.column_names([names], matrix.shape[1])
    return None


class _Header:
    def __init__(self, region: Region) -> None:
        self._stream, self._left = region.open(), region.size
        version = self._take(4)[3]
        self._width = 8 if version == 5 else 4
        records = self._number()
        # A writer that cannot seek back leaves all the bits set.
        self.records = None if records == 256**self._width - 1 else records
        dimensions = [(self._name(), self._number()) for _ in self._list(_DIMENSIONS)]
        self.attributes = self._attributes()
        self.variables = []
        for _ in self._list(_VARIABLES):
            name, own = self._name(), [dimensions[self._number()] for _ in range(self._number())]
            attributes, dtype = self._attributes(), self._type()
            self._number()  # Its size, which overflows for a large one.
            begin = self._number(4 if version == 1 else 8)
            axes, shape = [axis for axis, _ in own], [size for _, size in own]
            self.variables.append(_Variable(name, axes, shape, attributes, dtype, begin))

    def _take(self, size: int) -> bytes:
        padded = size + -size % 4
        if (left := self._left - padded) < 0:
            raise EOFError("its header ends early")
        self._left = left
        return self._stream.read(padded)[:size]

    def _number(self, width: int = 0) -> int:
        return int.from_bytes(self._take(width or self._width))

    def _name(self) -> str:
        return self._take(self._number()).decode(errors="replace")

    def _type(self) -> np.dtype[Any]:
        return np.dtype(_TYPES[self._number(4)])

    def _list(self, tag: int) -> Iterator[int]:
        found, count = self._number(4), self._number()
        if found != tag and (found or count):
            raise ValueError("its header is damaged")
        return iter(range(count))

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._type()
            data = self._take(self._number() * dtype.itemsize)
            attributes[name] = (
                data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
            )
        return attributes


class _Records(Stored):
    """A variable along the dimension that grows: its rows lie between those of the others."""

    def __init__(self, variable: _Variable, region: Region, count: int, stride: int) -> None:
        super().__init__(variable.name, (count, *variable.shape[1:]), variable.dtype)
        self._row_size = self.columns * self.dtype.itemsize
        # In a single record, the rows may lie along a later axis.
        self._stride = self._row_size if self.row_axis else stride
        self._region = region.part(variable.begin, self._length(self.rows)) if count else region

    def _length(self, rows: int) -> int:
        return (rows - 1) * self._stride + self._row_size

    def read(self, start: int, stop: int) -> Matrix:
        out = np.empty((stop - start, self.columns), self.dtype)
        step = max(1, _PIECE_BYTES // self._stride)
        for at in range(0, len(out), step):
            part = out[at : at + step]
            data = np.empty(self._length(len(part)), np.uint8)
            self._region.fill(data, (start + at) * self._stride)
            steps = self._stride, self.dtype.itemsize
            part[...] = np.ndarray(part.shape, self.dtype, data, strides=steps)
        return out

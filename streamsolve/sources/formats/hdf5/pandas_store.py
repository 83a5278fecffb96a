"""Frames and series as pandas' `to_hdf` stores them, in its fixed and its table layout.

Names, and the fixed layout's columns of text, are pickles. Nothing is unpickled.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.catalog import Table
from streamsolve.sources.arrays.contract import NUMERIC_KINDS, Stored
from streamsolve.sources.arrays.joins import side_by_side
from streamsolve.sources.arrays.records import Fields, is_records, pieces_of_records
from streamsolve.sources.arrays.views import SomeColumns
from streamsolve.sources.design.levels import Cells, cells_of_array
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.files.spool import Spool
from streamsolve.sources.formats.conventions import as_text
from streamsolve.sources.formats.hdf5 import pickles
from streamsolve.sources.formats.hdf5.array import Hdf5Array
from streamsolve.sources.formats.hdf5.pandas_times import as_times
from streamsolve.sources.formats.hdf5.text_guard import Attributes, Guard

_PICKLED = "text, or other Python objects"
_MIXED_NAMES = "has columns with names of several levels or kinds"
_LABEL_ROWS = 1 << 16


@dataclass(frozen=True)
class _Column:
    home: str
    """The dataset of a block, or the field of a record."""
    place: int
    unusable: str | None


class PandasTable(Table):
    def __init__(self, label: str, group: Any, reading: Reading, guard: Guard) -> None:
        self._group, self._reading, self._guard = group, reading, guard
        self._label, self._attributes = label, Attributes(group, guard)
        kind = as_text(self._attributes["pandas_type"])
        self._encoding = as_text(self._attributes.get("encoding", "UTF-8"))
        self._in_records = kind in ("frame_table", "series_table")
        if self._in_records:
            columns = self._table_layout()
        elif kind in ("frame", "series"):
            columns = self._fixed_layout(kind)
        else:
            raise _not_read(label, f"is a {kind[:20]}")
        super().__init__(label, columns)
        self._columns, self.key = list(columns.values()), group.name.strip("/")
        levels = self._attributes.get("levels")
        index = pickles.literals(levels) if isinstance(levels, bytes) else []
        for at, (name, column) in enumerate(columns.items()):
            if column.unusable:
                self.refuse(at, column.unusable)
            elif name in index:
                self.left_out[at] = "the frame's index"

    def _fixed_layout(self, kind: str) -> dict[str, _Column]:
        if kind == "series":
            return {
                self._group.name.rpartition("/")[2]: _Column("values", 0, self._fault("values"))
            }
        found = {}
        for block in range(int(self._attributes["nblocks"])):
            home = f"block{block}_values"
            for place, name in enumerate(self._labels(f"block{block}_items")):
                found[name] = _Column(home, place, self._fault(home))
        return {name: found[name] for name in self._labels("axis0")}

    def _labels(self, key: str) -> list[str]:
        stored = self._group.get(key)
        if stored is None or stored.dtype.kind not in "Siuf":
            raise _not_read(self._label, _MIXED_NAMES)
        if stored.size > stored.file.id.get_filesize():
            raise ValueError("the list of columns is damaged")
        return [self._text(name) for name in self._readable(stored)[:].tolist()]

    def _text(self, value: Any) -> str:
        return value.decode(self._encoding, "replace") if isinstance(value, bytes) else str(value)

    def _fault(self, home: str) -> str | None:
        block = self._group[home]
        attributes = Attributes(block, self._guard)
        if block.dtype.hasobject:
            return _PICKLED
        if "shape" in attributes:
            return "empty"
        # Dates and durations are stored as integers.
        if kind := as_text(attributes.get("value_type", "")):
            return f"not numbers ({kind[:40]})"
        if block.dtype.kind not in NUMERIC_KINDS or block.ndim not in (1, 2):
            return f"not numbers ({block.dtype})"
        return None if block.ndim == 1 or attributes.get("transposed") else "stored by columns"

    def _table_layout(self) -> dict[str, _Column]:
        records = self._group["table"]
        if not is_records(records.shape, records.dtype) or records.dtype.hasobject:
            raise ValueError("its records are damaged")
        attributes, found = Attributes(records, self._guard), dict[str, _Column]()
        for field in pickles.literals(self._attributes["values_cols"]):
            names, stored = pickles.literals(attributes[f"{field}_kind"]), records.dtype[field]
            if len(names) != max(stored.shape, default=1):
                raise _not_read(self._label, _MIXED_NAMES)
            kind = as_text(attributes[f"{field}_dtype"])
            if self._categories(field) is not None:
                kind = "category"
            is_number = kind.startswith(("float", "int", "uint", "bool", "complex"))
            fault = None if is_number else f"not numbers ({kind[:40].replace('bytes', 'text')})"
            found |= {name: _Column(field, place, fault) for place, name in enumerate(names)}
        _, *order = pickles.literals(self._attributes["non_index_axes"])
        return {name: found[name] for name in order}

    def _categories(self, field: str) -> Any:
        return self._group.get(f"meta/{field}/meta/table")

    def _array(self, key: str) -> Hdf5Array:
        return Hdf5Array(f"{self.key}/{key}", self._group[key], self._reading)

    @cached_property
    def _records(self) -> Hdf5Array:
        return self._array("table")

    def load(self, groups: list[list[int]]) -> list[Stored]:
        return [self._matrix([self._columns[at] for at in group]) for group in groups]

    def _matrix(self, columns: list[_Column]) -> Stored:
        if self._in_records:
            return Fields(self._records, [(column.home, column.place) for column in columns])
        blocks = {home: self._array(home) for home in dict.fromkeys(c.home for c in columns)}
        if len({block.rows for block in blocks.values()}) > 1:
            raise ValueError("its columns differ in length")
        widths = [block.columns for block in blocks.values()]
        firsts = dict(zip(blocks, np.cumsum([0, *widths]).tolist(), strict=False))
        whole = side_by_side(list(blocks.values()))
        places = [firsts[column.home] + column.place for column in columns]
        return whole if places == list(range(whole.columns)) else SomeColumns(whole, places)

    def spool(self) -> Spool:
        return self._reading.spool()

    def cells(self, column: int) -> Iterator[Cells]:
        found = self._columns[column]
        if self._in_records:
            self._records.check()
            decode = self._decoder(self._group, found.home)
            for records in pieces_of_records(self._records):
                values = records[found.home].reshape(len(records), -1)[:, found.place]
                distinct, places = cells_of_array(values)
                yield decode(distinct), places
            return
        attributes = Attributes(self._group[found.home], self._guard)
        if "64" not in (kind := as_text(attributes.get("value_type", ""))):
            yield from self._pickled_cells(column) if found.unusable else super().cells(column)
            return
        (block := self._array(found.home)).check()
        for start in range(0, block.rows, _LABEL_ROWS):
            values = block.read(start, min(start + _LABEL_ROWS, block.rows))[:, found.place]
            distinct, places = cells_of_array(values)
            yield as_times(distinct, kind, attributes.get("tz")), places

    def _decoder(self, group: Any, field: str) -> Callable[[Sequence[Any]], Sequence[Any]]:
        """From the stored values of a field of the group's records to their labels."""
        if (categories := group.get(f"meta/{field}/meta")) is not None:
            stored = self._readable(categories["table"]).fields("values")[:].ravel().tolist()
            labels = self._decoder(categories, "values")(stored)
            return lambda codes: [labels[code] if code >= 0 else None for code in codes]
        attributes = Attributes(group, self._guard)
        kind = as_text(Attributes(group["table"], self._guard)[f"{field}_dtype"])
        if kind.startswith(("datetime", "timedelta")):
            zone = pickles.structure(attributes["info"]).get(field, {}).get("tz")
            return lambda values: as_times(values, kind, zone)
        none = as_text(attributes.get("nan_rep", "")) if kind.startswith(("bytes", "str")) else None
        return lambda values: [None if t == none else t for t in map(self._text, values)]

    def _readable(self, dataset: Any) -> Any:
        """With its filters loaded, since names and labels are compressed as the values are."""
        Hdf5Array(dataset.name.strip("/"), dataset)._check_filters()
        return dataset

    def _pickled_cells(self, column: int) -> Iterator[Cells]:
        found = self._columns[column]
        failure = f"Column {self.names[column]} of {self.label} cannot be a category"
        with explained(failure, "Save the frame with format='table'."):
            if found.unusable != _PICKLED:
                raise ValueError(f"it is {found.unusable}")
            with self._guard():
                pickled = self._readable(self._group[found.home])[0].tobytes()
            if len(pickled) > self._reading.memory // 2:
                raise ValueError("its text takes more than half the memory budget")
            width = sum(other.home == found.home for other in self._columns)
            own = itertools.islice(pickles.array_entries(pickled), found.place, None, width)
            while len(labels := np.fromiter(itertools.islice(own, _LABEL_ROWS), object)):
                yield cells_of_array(labels)


def _not_read(label: str, what: str) -> StreamsolveError:
    return StreamsolveError(
        f"The frame in {label} {what}. Save a plain frame, with one text for each column's name."
    )

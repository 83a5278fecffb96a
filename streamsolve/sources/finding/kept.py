"""For a report: the file that a row came from, and its cells in columns that may not be fitted."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, listing
from streamsolve._text import decoded
from streamsolve.sources.arrays.catalog import Catalog, OtherColumns
from streamsolve.sources.design.design import Found, Origin
from streamsolve.sources.design.levels import Cells
from streamsolve.sources.files.inputs import folded
from streamsolve.sources.files.losses import decoding
from streamsolve.sources.finding import among_arrays, among_columns
from streamsolve.sources.finding.partitions import with_partitions
from streamsolve.sources.source import Source

_KEEP = "--keep (keep= in Python)"


def _origins(source: Source) -> list[Origin]:
    return source.provenance.origins if isinstance(source.provenance, Found) else []


def files_of(source: Source, rows: Array) -> Array:
    """Empty for rows that came from no file."""
    origins = _origins(source)
    ends = np.cumsum([origin.rows for origin in origins])
    files = np.array([*(origin.file for origin in origins), ""], object)
    return np.asarray(files[np.searchsorted(ends, rows, side="right")])


def kept_names(source: Source, keep: Any) -> list[str]:
    """As the source spells them. It reads nothing, so it can refuse a name before a run."""
    names = among_columns.as_list(keep)
    if names and not _origins(source):
        raise StreamsolveError(
            f"{_KEEP} takes columns of a file or a frame, and {source.provenance.label} has only "
            "numbers. Look the rows up by their numbers, or solve the whole table."
        )
    known = _origins(source)[0].names if names else []
    by_key = {folded(name.rpartition("/")[2]): name for name in known}
    by_key |= {folded(name): name for name in known}
    if unknown := [name for name in names if folded(name) not in by_key]:
        raise StreamsolveError(
            f"{source.provenance.label} has no column named {unknown[0]!r} for {_KEEP}. "
            f"It has: {listing(known, 30)}."
        )
    return list(dict.fromkeys(name if name in known else by_key[folded(name)] for name in names))


class KeptColumns:
    """Reads them once, alongside a pass over the rows."""

    def __init__(self, source: Source, names: list[str]) -> None:
        self._pieces = _pieces(_origins(source), names)
        self._count, self._start, self._stop = len(names), 0, 0
        self._cells: list[Cells] = []

    def at(self, rows: Array) -> list[Array]:
        """The rows ascend, also from one call to the next. An empty cell is None."""
        columns, done = [np.full(len(rows), None) for _ in range(self._count)], 0
        while self._count and done < len(rows):
            if rows[done] >= self._stop:
                self._cells = next(self._pieces)
                self._start, self._stop = self._stop, self._stop + len(self._cells[0][1])
                continue
            end = int(np.searchsorted(rows, self._stop))
            for column, (values, places) in zip(columns, self._cells, strict=True):
                for at, place in enumerate(places[rows[done:end] - self._start].tolist(), done):
                    value = values[place] if place >= 0 else None
                    column[at] = decoded(value) if isinstance(value, bytes) else value
            done = end
        return columns

    def close(self) -> None:
        self._pieces.close()


def _pieces(origins: list[Origin], names: list[str]) -> Generator[list[Cells], None, None]:
    """Each has the same rows of every column."""
    for origin in origins:
        with origin.open(names) as catalog, decoding(f"Cannot read {catalog.label}"):
            columns = [_cells(catalog, name, origin) for name in names]
            held, left = [next(column, None) for column in columns], origin.rows
            while left:
                if len(cells := [it for it in held if it]) < len(names):
                    raise StreamsolveError(
                        f"{catalog.label} has fewer rows under {listing(names)} than were solved. "
                        f"Give {_KEEP} a column with a value for each row."
                    )
                size = min(left, *(len(places) for _, places in cells))
                yield [(values, places[:size]) for values, places in cells]
                left -= size
                held = [
                    (values, places[size:])
                    if len(places) > size or not left
                    else next(column, None)
                    for (values, places), column in zip(cells, columns, strict=True)
                ]


def _cells(catalog: Catalog, name: str, origin: Origin) -> Iterator[Cells]:
    table, given = catalog.table, 0
    if table is None:
        key = among_arrays.key_of(catalog, name)
        if key in catalog.labels:
            yield from catalog.labels[key].cells()
            return
        array = among_arrays.find_array(catalog, name if key else origin.matrix or name)
        if key and (array.columns > 1 or array.rows < origin.rows):
            raise StreamsolveError(f"{name} has no single value for each row, as {_KEEP} needs.")
        table, name = among_columns.MatrixTable(catalog.label, array, {}), "0" if key else name
    while True:
        table.numbered = 0 if catalog.table else table.numbered
        (column,) = among_columns.look_up(table, [name])
        if isinstance(column, str):
            # One of several files may lack it.
            yield [], np.broadcast_to(-1, origin.rows)
            return
        try:
            seen = 0
            for values, places in table.cells(column):
                rest, seen = places[max(given - seen, 0) :], seen + len(places)
                given += len(rest)
                yield values, rest
            return
        except OtherColumns as other:
            table = with_partitions(other.table, catalog.location)

"""CSV and its kin, by the parser that reads files. With a header, columns are matched by name."""

import reprlib

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import SWITCHES, as_number, lack_of
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.ingest.readings import device_name
from streamsolve.service.ingest.times import as_times
from streamsolve.sources.formats.text.batch import TextBatch, read_batch
from streamsolve.sources.formats.text.numbers import Kind, kind_of


def parse(text: str, layout: Layout) -> Batch:
    wanted = [*(layout.names or ()), *filter(None, [layout.time, layout.by])]
    table = read_batch(text.encode(), wanted, values=[*layout.gaps, *SWITCHES])
    header = table.header
    if not table.rows:
        raise StreamsolveError(f"Row 0 holds no numbers: {reprlib.repr(text.strip()[:200])}.")
    # Spreadsheets end a table with lines of bare separators.
    blank = np.array([not "".join(cells).strip() for cells in table.rows])
    absent = np.repeat(blank[:, None], layout.width, axis=1) if blank.any() else None
    if header is None or layout.names is None:
        if (row := _of_other_length(table, layout.width, blank)) is not None:
            raise layout.wrong_length(_place(table, row), len(table.rows[row]))
        if header is not None and len(header) != layout.width:
            raise layout.wrong_length("The header", len(header))
        rows = _numbers(table, list(range(layout.width)), layout)
        return Batch(rows, names=header, absent=absent)
    if lacking := [name for name in wanted if name not in header]:
        raise StreamsolveError(f"The batch has {lack_of(lacking, header)}")
    if twice := [name for name in wanted if header.count(name) > 1]:
        raise StreamsolveError(f"The header has {twice[0]!r} twice. Rename one.")
    if (row := _of_other_length(table, len(header), blank)) is not None:
        raise StreamsolveError(
            f"{_place(table, row)} has {len(table.rows[row]):,} values, "
            f"but the header has {len(header):,}."
        )
    columns = [header.index(name) for name in layout.names]
    if layout.holds:
        # In a log of changes, an empty cell is a field that was left out.
        absent = np.array([[not cell for cell in table.text(at)] for at in columns]).T
    times = as_times(table.text(header.index(layout.time)), layout.time) if layout.time else None
    devices = list(map(device_name, table.text(header.index(layout.by)))) if layout.by else None
    return Batch(_numbers(table, columns, layout), times=times, absent=absent, devices=devices)


def _of_other_length(table: TextBatch, length: int, blank: Array) -> int | None:
    wrong = (row for row, cells in enumerate(table.rows) if len(cells) != length)
    return next((row for row in wrong if not blank[row]), None)


def _numbers(table: TextBatch, columns: list[int], layout: Layout) -> Array:
    values = table.numbers(columns)
    for row, at in zip(*np.nonzero(np.isnan(values)), strict=True):
        cells = table.rows[row]
        if columns[at] < len(cells) and kind_of(cell := cells[columns[at]]) is Kind.TEXT:
            if (number := as_number(cell, layout.gaps)) is None:
                raise StreamsolveError(
                    f"{_place(table, row)}: {reprlib.repr(cell)} is not a number."
                )
            values[row, at] = number
    return values


def _place(table: TextBatch, row: int) -> str:
    return f"Row {row:,} (line {table.lines[row]:,})"

"""CSV and its kin, by the parser that reads files. With a header, columns are matched by name."""

import reprlib

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import SWITCHES, as_number, lack_of
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.ingest.times import as_times
from streamsolve.sources.formats.text.batch import TextBatch, read_batch
from streamsolve.sources.formats.text.numbers import Kind, kind_of


def parse(text: str, layout: Layout) -> Batch:
    wanted = [*(layout.names or ()), *([layout.time] if layout.time else [])]
    table = read_batch(text.encode(), wanted, values=[*layout.gaps, *SWITCHES])
    header = table.header
    if not table.rows:
        raise StreamsolveError(f"Row 0 holds no numbers: {reprlib.repr(text.strip()[:200])}.")
    if header is None or layout.names is None:
        for row, cells in enumerate(table.rows):
            if len(cells) != layout.width:
                raise layout.wrong_length(_place(table, row), len(cells))
        if header is not None and len(header) != layout.width:
            raise layout.wrong_length("The header", len(header))
        return Batch(_numbers(table, list(range(layout.width)), layout), names=header)
    if lacking := [name for name in wanted if name not in header]:
        raise StreamsolveError(f"The batch has {lack_of(lacking, header)}")
    if twice := [name for name in wanted if header.count(name) > 1]:
        raise StreamsolveError(f"The header has {twice[0]!r} twice. Rename one.")
    for row, cells in enumerate(table.rows):
        if len(cells) != len(header):
            raise StreamsolveError(
                f"{_place(table, row)} has {len(cells):,} values, "
                f"but the header has {len(header):,}."
            )
    rows = _numbers(table, [header.index(name) for name in layout.names], layout)
    times = as_times(table.text(header.index(layout.time)), layout.time) if layout.time else None
    return Batch(rows, times=times)


def _numbers(table: TextBatch, columns: list[int], layout: Layout) -> Array:
    values = table.numbers(columns)
    for row, at in zip(*np.nonzero(np.isnan(values)), strict=True):
        if kind_of(cell := table.rows[row][columns[at]]) is Kind.TEXT:
            if (number := as_number(cell, layout.gaps)) is None:
                raise StreamsolveError(
                    f"{_place(table, row)}: {reprlib.repr(cell)} is not a number."
                )
            values[row, at] = number
    return values


def _place(table: TextBatch, row: int) -> str:
    return f"Row {row:,} (line {table.lines[row]:,})"

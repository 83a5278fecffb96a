"""Finding a workbook's table. Its sheets become CSV, and so get all the tolerance of that."""

import json
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import dataclass, replace
from importlib.util import find_spec

from streamsolve._errors import StreamsolveError, listing, require
from streamsolve._units import format_size
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.files.inputs import Input, NoRows, Reading, place_of_sheet
from streamsolve.sources.files.spool import Region
from streamsolve.sources.formats.text.table import TextTable
from streamsolve.sources.formats.workbook import conversion

_OPTION = "--sheet (sheet= in Python)"
_CALCULATE = "Open it in a spreadsheet and save it, which calculates them."
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
"""The stream in which Office keeps a workbook that has a password."""
_NO_ROOM = re.compile(rb"memory allocation|limit exceeded")
"""What calamine says when it has no room for a sheet's cells."""


@dataclass(frozen=True)
class _Sheet:
    name: str
    text: Region
    marked: dict[int, list[str]]
    unsaved: dict[int, int]
    """How many formulas in each column have no saved value."""


def open_workbook(file: Input, reading: Reading) -> Catalog:
    if find_spec("python_calamine") is None:
        require("python_calamine", "tables", "Reading a workbook")
    reading.has_sheets = True
    file = file.made_seekable(reading)
    _check_size(file, reading)
    reading.report(file.label, None)
    sheets = _converted(file, reading)
    names = [sheet.name for sheet in sheets]
    if reading.sheet is not None:
        sheet = sheets[place_of_sheet(reading.sheet, names, file.label)]
    else:
        sheet = sheets[0] if len(sheets) == 1 else _only_table(sheets, file.label, reading)
    table = _table(
        sheet, file.label if len(sheets) == 1 else f"{file.label} ({sheet.name})", reading
    )
    others = {f"sheet {name}": "not chosen" for name in names if name != sheet.name}
    return Catalog(file.label, left_out=others, table=table)


def _table(sheet: _Sheet, label: str, reading: Reading) -> TextTable:
    count = sum(sheet.unsaved.values())
    unsaved = f"{label} has formulas with no saved value ({count:,}). {_CALCULATE}"
    try:
        table = TextTable(Input.copied(label, "", sheet.text), reading, typed=sheet.marked)
    except StreamsolveError:
        if count:
            raise StreamsolveError(unsaved) from None
        raise
    reading.warnings += [unsaved] * bool(count)
    for at in sheet.unsaved.keys() & table.left_out.keys():
        if table.left_out[at].startswith("empty"):
            table.refuse(at, "formulas with no saved value; open the workbook and save it")
    return table


def _only_table(sheets: list[_Sheet], label: str, reading: Reading) -> _Sheet:
    widths = {}
    for sheet in sheets:
        try:
            table = _table(sheet, label, replace(reading, warnings=[]))
        except StreamsolveError:
            if sheet.unsaved:
                widths[sheet.name] = len(sheet.unsaved)
            continue
        if table.rows_sampled > 1:
            widths[sheet.name] = len(table.names) - len(table.left_out)
    # A sheet of settings has one column of numbers at most.
    found = [name for name in widths if widths[name] > 1] or [n for n in widths if widths[n]]
    names = [sheet.name for sheet in sheets]
    if not found:
        raise NoRows(f"No sheet of {label} holds a table of numbers. It has: {listing(names, 30)}.")
    if len(found) > 1:
        raise StreamsolveError(
            f"Several sheets of {label} hold a table: {listing(found, 30)}. Choose with {_OPTION}."
        )
    if passed := [name for name, width in widths.items() if width and name not in found]:
        reading.warnings.append(
            f"{label}: the sheet {found[0]} was read, not {listing(passed)}. Choose with {_OPTION}."
        )
    return sheets[names.index(found[0])]


def _check_size(file: Input, reading: Reading) -> None:
    with file.open() as stream:
        is_archive, size = stream.read(2) == b"PK", stream.seek(0, os.SEEK_END)
        if is_archive:
            parts = zipfile.ZipFile(stream).infolist()
            size = sum(p.file_size for p in parts if p.filename.endswith((".xml", ".bin")))
    if size > reading.memory // 2:
        raise StreamsolveError(
            f"{file.label} unpacks to {format_size(size)}, more than half the memory budget. "
            f"Raise memory to {format_size(2.02 * size)}, or save the sheet as CSV, which has "
            "no limit."
        )


def _converted(file: Input, reading: Reading) -> list[_Sheet]:
    wanted = [reading.sheet] if reading.sheet and "\0" not in reading.sheet else []
    program = [sys.executable, "-P", conversion.__file__, str(reading.memory), *wanted]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with file.open() as stream, tempfile.TemporaryFile() as out:
        data = stream.read()
        process = subprocess.run(
            program, input=data, stdout=out, stderr=subprocess.PIPE, env=environment
        )
        if process.returncode == conversion.TOO_LARGE or _NO_ROOM.search(process.stderr):
            raise StreamsolveError(
                f"{file.label} unpacks past the memory budget of {format_size(reading.memory)}. "
                "Delete any stray cell far from the table, raise memory, or save the sheet as CSV."
            )
        if process.returncode:
            said = process.stderr.decode(errors="replace").splitlines() or ["its reader crashed"]
            if "password" in said[-1] or _ENCRYPTED in data:
                raise StreamsolveError(f"{file.label} has a password. Save a copy without one.")
            raise ValueError(said[-1][:200])
        out.seek(0)
        written = reading.copy(out)
    length = int.from_bytes(written.part(written.size - 8, 8).open().read(), "little")
    sheets, start = [], 0
    for entry in json.load(written.part(written.size - 8 - length, length).open()):
        marked = {int(at): cells for at, cells in entry.get("marked", {}).items()}
        unsaved = {int(at): count for at, count in entry.get("unsaved", {}).items()}
        text = written.part(start, entry.get("size", 0))
        sheets.append(_Sheet(entry["name"], text, marked, unsaved))
        start += sheets[-1].text.size
    return sheets

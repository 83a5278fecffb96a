"""The report of the corrupt rows as a file, written as they are found."""

import codecs
import csv
import itertools
import json
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO
from xml.sax.saxutils import escape

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._files import atomic_write
from streamsolve._text import printable
from streamsolve.results.export import as_plain_text

OWN_COLUMNS = ("row", "file", "rhs", "reason", "suspect", "measured", "predicted", "score")
NO_REPORT = "A report is for a solve of Ax = b. Use --outliers (outliers() in Python)."
_SHEET_ROWS = 1_048_576
_NUMBER = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]+)?")
_OFFICE = "http://schemas.openxmlformats.org"
_RELATION = f"""<Relationships xmlns="{_OFFICE}/package/2006/relationships"><Relationship Id="r1"
 Type="{_OFFICE}/officeDocument/2006/relationships/{{}}" Target="{{}}"/></Relationships>"""
_TYPE = "application/vnd.openxmlformats-"
_WORKBOOK = {
    "[Content_Types].xml": f"""<Types xmlns="{_OFFICE}/package/2006/content-types">
<Default Extension="rels" ContentType="{_TYPE}package.relationships+xml"/>
<Override PartName="/xl/workbook.xml"
 ContentType="{_TYPE}officedocument.spreadsheetml.sheet.main+xml"/>
<Override PartName="/xl/worksheets/sheet1.xml"
 ContentType="{_TYPE}officedocument.spreadsheetml.worksheet+xml"/></Types>""",
    "_rels/.rels": _RELATION.format("officeDocument", "xl/workbook.xml"),
    "xl/_rels/workbook.xml.rels": _RELATION.format("worksheet", "worksheets/sheet1.xml"),
    "xl/workbook.xml": f"""<workbook xmlns="{_OFFICE}/spreadsheetml/2006/main"
 xmlns:r="{_OFFICE}/officeDocument/2006/relationships"><sheets>
<sheet name="report" sheetId="1" r:id="r1"/></sheets></workbook>""",
}


def check_path(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise StreamsolveError(
            f"Cannot tell how to write {path}. End its name in .csv, .xlsx or .json."
        )


def write(pieces: Iterable[dict[str, Array]], path: Path) -> None:
    check_path(path)
    lines = _lines(iter(pieces))
    with atomic_write(path) as file:
        _WRITERS[path.suffix.lower()](list(next(lines)), lines, file)


def _lines(pieces: Iterator[dict[str, Array]]) -> Iterator[Iterable[Any]]:
    """The names, and then each row's plain values."""
    yield (first := next(pieces))
    for columns in itertools.chain([first], pieces):
        yield from zip(*(map(_plain, values) for values in columns.values()), strict=True)


def _plain(value: Any) -> Any:
    if isinstance(value, np.floating):
        # A float32 is spelt with its own few digits.
        value = float(str(value))
    value = value.item() if isinstance(value, np.integer | np.bool_ | np.str_) else value
    if isinstance(value, float | complex) and not np.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value).strip("()") if isinstance(value, complex) else str(value)


def _as_csv(names: list[str], lines: Iterable[Iterable[Any]], file: BinaryIO) -> None:
    """Excel takes it for UTF-8 only if it has the mark, and the last cell may need that."""
    is_ascii = True

    def safe(value: Any) -> Any:
        nonlocal is_ascii
        if not isinstance(value, str) or _NUMBER.fullmatch(value):
            return value
        is_ascii &= value.isascii()
        return as_plain_text(value)

    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows(map(safe, line) for line in itertools.chain([names], lines))
        text.seek(0)
        file.write(b"" if is_ascii else codecs.BOM_UTF8)
        file.writelines(line.encode() for line in text)


def _as_json(names: list[str], lines: Iterable[Iterable[Any]], file: BinaryIO) -> None:
    file.write(b"[")
    for number, line in enumerate(lines):
        entry = json.dumps(dict(zip(names, line, strict=True)))
        file.write(f"{',' * bool(number)}\n{entry}".encode())
    file.write(b"\n]\n")


def _as_workbook(names: list[str], lines: Iterable[Iterable[Any]], file: BinaryIO) -> None:
    """Its cells have types, so that 007, 1-2 and an id of 19 digits stay as they are."""

    def cell(value: Any) -> str:
        if value is None:
            return "<c/>"
        if isinstance(value, float) or (type(value) is int and abs(value) < 10**15):
            return f"<c><v>{value!r}</v></c>"
        text = escape(printable(str(value)))
        return f'<c t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'

    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in _WORKBOOK.items():
            book.writestr(name, content)
        with book.open("xl/worksheets/sheet1.xml", "w") as sheet:
            sheet.write(
                f'<worksheet xmlns="{_OFFICE}/spreadsheetml/2006/main"><sheetData>'.encode()
            )
            for number, line in enumerate(itertools.chain([names], lines)):
                if number == _SHEET_ROWS:
                    raise StreamsolveError(
                        f"A sheet holds {_SHEET_ROWS:,} rows, and the report has more. Write .csv."
                    )
                sheet.write(f"<row>{''.join(map(cell, line))}</row>".encode())
            sheet.write(b"</sheetData></worksheet>")


_WRITERS = {".csv": _as_csv, ".json": _as_json, ".xlsx": _as_workbook}

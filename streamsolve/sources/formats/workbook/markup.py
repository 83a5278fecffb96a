"""What calamine does not tell of a sheet, from the workbook's own records.

It gives an error, and a formula with no saved value, as an empty cell. It knows merged ranges
only in .xlsx and .xls. Like `conversion`, this imports nothing of the package.
"""

import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, TypeAlias
from xml.etree import ElementTree
from xml.parsers import expat

Place: TypeAlias = tuple[int, int]
"""A row and a column, from 0."""

_WORTH_PARSING = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")
_REFERENCE = re.compile(r"([A-Z]+)([0-9]+)")
_ROW, _ERROR, _FORMULA_ERROR, _SHEET, _MERGED = 0, 3, 11, 156, 176
"""The types of these records in [MS-XLSB]."""


@dataclass
class Markup:
    errors: list[Place] = field(default_factory=list)
    unsaved: list[Place] = field(default_factory=list)
    """Formulas that no spreadsheet has calculated."""
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    """The first and the last cell of each range."""


def markup_of(book: IO[bytes], sheet: str) -> Markup:
    if book.seek(0) or book.read(2) != b"PK":
        return Markup()
    archive = zipfile.ZipFile(book)
    if "content.xml" in archive.namelist():
        return _OpenDocument(sheet).read(archive.open("content.xml"))
    main = _target(archive, "", lambda entry: entry.attrib["Type"].endswith("/officeDocument"))
    if main.endswith(".bin"):
        return _binary(archive, main, sheet)
    elements = list(ElementTree.fromstring(archive.read(main)).iter())
    entry = next(e for e in elements if e.tag.endswith("sheet") and e.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    path = _target(archive, main, lambda entry: entry.get("Id") == key)
    if not _holds(archive.open(path), _WORTH_PARSING):
        return Markup()
    is_stale = any(element.get("fullCalcOnLoad") in ("1", "true") for element in elements)
    return _Excel(is_stale).read(archive.open(path))


def _target(archive: zipfile.ZipFile, part: str, is_wanted: Callable[[Any], bool]) -> str:
    """The member that one of a part's relations leads to. Writers vary in case and slashes."""
    members = {_plain(name): name for name in archive.namelist()}
    folder, name = posixpath.split(_plain(part))
    relations = archive.read(members[posixpath.join(folder, "_rels", f"{name}.rels")])
    target = next(filter(is_wanted, ElementTree.fromstring(relations))).attrib["Target"]
    return members[_plain(posixpath.join("/", folder, target))]


def _plain(path: str) -> str:
    return posixpath.normpath("/" + path.replace("\\", "/").lower()).lstrip("/")


def _holds(stream: IO[bytes], pattern: re.Pattern[bytes]) -> bool:
    last = b""
    while piece := stream.read(1 << 20):
        if pattern.search(last + piece):
            return True
        last = piece[-20:]
    return False


class _Xml:
    def __init__(self) -> None:
        self.found, self._row, self._column = Markup(), -1, -1

    def read(self, stream: IO[bytes]) -> Markup:
        parser = expat.ParserCreate()
        parser.StartElementHandler = lambda tag, own: self._start(tag.rpartition(":")[2], own)
        parser.EndElementHandler = lambda tag: self._end(tag.rpartition(":")[2])
        parser.CharacterDataHandler = self._text
        parser.ParseFile(stream)
        return self.found

    def _start(self, tag: str, attributes: dict[str, str]) -> None: ...

    def _end(self, tag: str) -> None: ...

    def _text(self, text: str) -> None: ...


class _Excel(_Xml):
    def __init__(self, is_stale: bool) -> None:
        """XlsxWriter saves 0 for every formula, and marks the workbook as stale."""
        super().__init__()
        self._zeros: list[Place] | None = [] if is_stale else None
        self._kind = self._value = self._tag = ""
        self._is_formula = False

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._tag = tag
        if tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
        elif tag == "c":
            self._column += 1
            if reference := _REFERENCE.fullmatch(attributes.get("r", "")):
                letters = enumerate(reversed(reference[1]))
                self._column = sum((ord(c) - 64) * 26**power for power, c in letters) - 1
            self._kind, self._value, self._is_formula = attributes.get("t", "n"), "", False
        self._is_formula |= tag == "f"

    def _text(self, text: str) -> None:
        self._value += text.strip() if self._tag == "v" else ""

    def _end(self, tag: str) -> None:
        place = self._row, self._column
        if tag == "c" and self._kind == "e":
            self.found.errors.append(place)
        elif tag == "c" and self._is_formula and self._kind == "n":
            if not self._value:
                self.found.unsaved.append(place)
            elif self._value == "0" and self._zeros is not None:
                self._zeros.append(place)
            else:
                self._zeros = None
        elif tag == "sheetData":
            self.found.unsaved += self._zeros or []


class _OpenDocument(_Xml):
    def __init__(self, sheet: str) -> None:
        super().__init__()
        self._sheet, self._is_inside, self._next_row = sheet, False, 0

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        own = {name.rpartition(":")[2]: value for name, value in attributes.items()}
        if tag == "table":
            self._is_inside = own.get("name") == self._sheet
        elif tag == "table-row" and self._is_inside:
            self._row, self._column = self._next_row, 0
            self._next_row += int(own.get("number-rows-repeated", 1))
        elif tag in ("table-cell", "covered-table-cell") and self._is_inside:
            place = self._row, self._column
            down, across = (int(own.get(f"number-{n}-spanned", 1)) for n in ("rows", "columns"))
            if down * across > 1:
                self.found.merged.append((place, (place[0] + down - 1, place[1] + across - 1)))
            if own.get("value-type") == "error":
                self.found.errors += [(row, place[1]) for row in range(self._row, self._next_row)]
            elif "formula" in own and "value-type" not in own:
                self.found.unsaved.append(place)
            self._column += int(own.get("number-columns-repeated", 1))


def _binary(archive: zipfile.ZipFile, main: str, sheet: str) -> Markup:
    entries = (data[8:] for kind, data in _records(archive, main) if kind == _SHEET)
    key = next(key for key, name in map(_two_texts, entries) if name == sheet)
    found, row = Markup(), 0
    for kind, data in _records(archive, _target(archive, main, lambda it: it.get("Id") == key)):
        if kind == _ROW:
            row = int.from_bytes(data[:4], "little")
        elif kind in (_ERROR, _FORMULA_ERROR):
            found.errors.append((row, int.from_bytes(data[:4], "little")))
        elif kind == _MERGED:
            top, bottom, left, right = struct.unpack_from("<4I", data)
            found.merged.append(((top, left), (bottom, right)))
    return found


def _records(archive: zipfile.ZipFile, path: str) -> Iterator[tuple[int, bytes]]:
    """Each begins with its type and its size, seven bits to a byte."""
    data, at = archive.read(path), 0

    def number() -> int:
        nonlocal at
        value = 0
        for shift in range(0, 28, 7):
            value, at = value | (data[at] & 127) << shift, at + 1
            if data[at - 1] < 128:
                break
        return value

    while at < len(data):
        kind, size = number(), number()
        yield kind, data[at : at + size]
        at += size


def _two_texts(data: bytes) -> tuple[str, str]:
    end = 4 + 2 * int.from_bytes(data[:4], "little")
    return data[4:end].decode("utf-16-le"), data[end + 4 :].decode("utf-16-le")

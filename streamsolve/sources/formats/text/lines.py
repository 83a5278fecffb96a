"""A text file as chunks of whole records, one to a line."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.sources.files.ledger import Ledger, Line

MAX_LINE_BYTES = 16_000_000
SPACES = " "
"""As a separator: any run of spaces and tabs."""

_MOST_LINES_IN_A_CELL = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NULS = re.compile(rb"\0{2,}")
"""A power cut leaves them where lines were never written. One stays, to spoil a line cut in two."""
_LINE_END = re.compile(rb"[\r\n]")
_OPEN_CELL = re.compile(rb'(?:^|([,;\t|]) *| )"(?:[^"]|"")*+$')
_CLOSED_CELL = re.compile(rb'(?:[^"]|"")*+"(?: *([,;\t|])| |$)')
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*+)"(?![^ \t])|([^ \t]+)')


@dataclass(frozen=True)
class Encoding:
    name: str | None
    """None if the file does not say: then a line is UTF-8 if it can be, else Windows-1252."""

    @classmethod
    def of(cls, head: bytes, given: str | None) -> "Encoding":
        if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
            return cls(marked)
        head = head.replace(bytes(4), b"")
        # Without a mark, UTF-16 shows by the zero half of each ASCII character.
        for name, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if half.count(0) > 0.7 * len(half) and head.count(0) < 0.6 * len(head):
                return cls(name)
        return cls(given)

    @property
    def is_recoded(self) -> bool:
        """Whether chunks are turned into UTF-8. Numbers need that only where ASCII is not kept."""
        return self.name not in (None, "utf-8")


def whole_lines(stream: IO[bytes], encoding: Encoding, size: int, label: str) -> Iterator[bytes]:
    """About `size` bytes each, and each with a line end at its end."""
    decoder = codecs.getincrementaldecoder(encoding.name or "utf-8")("replace")
    held, first = b"", True
    while piece := stream.read(size):
        if encoding.is_recoded:
            piece = decoder.decode(piece).encode(errors="replace")
        if first:
            piece, first = piece.removeprefix(codecs.BOM_UTF8), False
        if b"\0" in piece:
            piece = _NULS.sub(b"\0", piece)
        # A carriage return at the very end may be half of a line end.
        cut = (piece.rfind(b"\n") + 1) or (piece.rfind(b"\r", 0, -1) + 1)
        if cut:
            _check_length(len(held) + next(_LINE_END.finditer(piece)).start(), label)
            yield b"".join([held, memoryview(piece)[:cut]])
        held = piece[cut:] if cut else held + piece
        _check_length(len(held) - held.endswith(b"\r"), label)
    if held:
        yield held + b"\n"


def chunks(
    stream: IO[bytes],
    encoding: Encoding,
    size: int,
    label: str,
    separator: str | None = None,
    ledger: Ledger | None = None,
) -> Iterator[bytes]:
    """Whole lines, in which a line break inside a quoted cell has become a space."""
    held, ledger = b"", Counter() if ledger is None else ledger
    for whole in whole_lines(stream, encoding, size, label):
        if held or b'"' in whole:
            whole, held = _join_cells(held + whole, separator, False, ledger)
            _check_length(len(held), label)
        if whole:
            yield whole
    if held:
        yield _join_cells(held, separator, True, ledger)[0]


def _check_length(length: int, label: str) -> None:
    if length > MAX_LINE_BYTES:
        raise StreamsolveError(
            f"{label} has a line longer than the limit of {format_size(MAX_LINE_BYTES)}. "
            "Store so wide a table as .npy or HDF5."
        )


def _join_cells(
    chunk: bytes, separator: str | None, final: bool, ledger: Ledger
) -> tuple[bytes, bytes]:
    """The finished records, and the lines of one whose quote may close in the next chunk.

    A quote that does not close soon, and at a cell's end, is a garbled character. It must not
    swallow the rows after it.
    """
    data = np.frombuffer(chunk, np.uint8)
    quotes, ends = np.flatnonzero(data == ord('"')), np.flatnonzero(data <= ord("\r"))
    if not (np.searchsorted(quotes, ends) & 1).any():
        return chunk, b""
    records: list[bytes] = []
    known = separator.encode() if separator and separator != SPACES else None
    lines, at = chunk.splitlines(), 0
    while at < len(lines):
        record, last = lines[at], at
        while record.count(b'"') & 1 and (opened := _OPEN_CELL.search(record)):
            ahead = range(last + 1, min(len(lines), at + _MOST_LINES_IN_A_CELL))
            closing = next((j for j in ahead if lines[j].replace(b'""', b"").count(b'"')), None)
            if closing is None and not final and len(lines) < at + _MOST_LINES_IN_A_CELL:
                return b"".join(records), b"\n".join(lines[at:]) + b"\n"
            closed = None if closing is None else _CLOSED_CELL.match(lines[closing])
            # The same separator stands on both sides of a cell.
            if closing is None or not closed or len({opened[1], closed[1], known} - {None}) > 1:
                record, last = lines[at], at
                break
            record, last = b" ".join(lines[at : closing + 1]), closing
        records += [record, b"\n"]
        ledger[Line.CONTINUED] += last - at
        at = last + 1
    return b"".join(records), b""


def cells_of(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            # Spaces after a closing quote are harmless. Any other stray quote garbles one cell.
            mark = re.escape(separator)
            cell = rf' *"((?:[^"]|"")*+)" *{mark}|([^{mark}]*){mark}'
            found = re.findall(cell, line + separator)
            return [quoted.replace('""', '"') or bare.strip() for quoted, bare in found]
    return line.split(separator)


def single_spaced(chunk: bytes) -> bytes:
    """With one space between cells, and none at either end of a line."""
    data = np.frombuffer(chunk.replace(b"\t", b" "), np.uint8)
    for step in (1, -1):
        blank = (data == ord(" ")) | (data == ord("\n")) | (data == ord("\r"))
        spare = (data == ord(" ")) & np.roll(blank, step)
        data = data[~spare] if spare.any() else data
    return data.tobytes()

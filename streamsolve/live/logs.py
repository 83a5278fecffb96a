"""Reading a CSV or JSON Lines log in order, while a logger appends to it.

Its first lines are read as `solve` would read them, to find the layout and choose the columns.
"""

import io
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError, explained, listing
from streamsolve._text import decoded
from streamsolve._units import format_size
from streamsolve.live.fields import blanked
from streamsolve.live.log_lines import JsonLines, LogPlace, TextLines
from streamsolve.sources.arrays.views import prepend_ones
from streamsolve.sources.design.missing import Codes, check_columns, codes_of, names_of_columns
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.finding.among_columns import as_list
from streamsolve.sources.finding.choice import Choice, Chosen, choose
from streamsolve.sources.fingerprint import Probe
from streamsolve.sources.formats.table import open_catalog, recognise
from streamsolve.sources.formats.text.layout import find_layout
from streamsolve.sources.formats.text.lines import MAX_LINE_BYTES, Encoding

_CHUNK_BYTES = 1 << 18
_HEAD_LINES = 1000
_SURE_LINES = 10
"""With fewer, a fault in the layout may only mean that the rows have yet to come."""
_PROBE_BYTES = 4096
_FORMATS = "CSV", "JSON Lines"


def is_log(path: Path) -> bool:
    """A file that is still empty is one too, unless its name says otherwise."""
    if not path.is_file():
        return False
    with explained(f"Cannot open {path}"), path.open("rb") as file:
        head = file.read(_PROBE_BYTES)
    if not head:
        return path.suffix.lower() not in (".h5", ".hdf5", ".hdf")
    reading, given = Reading(), _as_input(path, head)
    with reading.resources, suppress(Exception):
        inner, found = recognise(given, reading)
        is_plain = inner is given and not Encoding.of(head, None).is_recoded
        return is_plain and found.name in _FORMATS and b"\x89HDF" not in head
    return False


class LogTail:
    def __init__(
        self, path: Path, choice: Choice, intercept: bool, missing: Codes, decimal: str | None
    ) -> None:
        self._path, self._choice, self._intercept = path, choice, intercept
        self._missing, self._decimal = missing, decimal
        self._lines: TextLines | JsonLines | None = None
        self.position = 0
        self.probes: list[Probe] = []
        """Of the first bytes and the last that were taken, to notice when the file is replaced."""
        self.place: LogPlace | None = None
        self.doubt = ""
        """Why the first few lines gave no row."""

    @property
    def names(self) -> list[str] | None:
        return ["intercept"] * self._intercept + self.place.names[:-1] if self.place else None

    def take(self, most: int | None) -> Block | None:
        """The next rows; None if there are none yet. After an error, ask again."""
        with explained(f"Cannot read {self._path}"), self._path.open("rb") as file:
            self._check_unchanged(file)
            if self._lines is None and not self._open(file):
                return None
            assert self.place is not None
            rows: list[list[float]] = []
            while not rows:
                start, lines = self.place.offset, self._whole_lines(file, self.place.offset)
                rows = self._read(self.place, lines, most or len(lines))
                if self.place.offset == start:
                    return None
                self.probes[1:] = [
                    _probe(file, self.place.offset - _PROBE_BYTES, self.place.offset)
                ]
        table, index = self._without_codes(np.array(rows)), self.position + np.arange(len(rows))
        self.position += len(rows)
        A = prepend_ones(table[:, :-1]) if self._intercept else table[:, :-1]
        return Block(A, table[:, -1:], index, np.arange(len(rows)))

    def _check_unchanged(self, file: IO[bytes]) -> None:
        if any(_probe(file, probe.start, probe.stop) != probe for probe in self.probes):
            raise StreamsolveError(
                f"{self._path} is not the log that was read: it was shortened, rotated or "
                "rewritten. Start again, with a new checkpoint if there is one."
            )

    def _whole_lines(self, file: IO[bytes], start: int) -> list[bytes]:
        """A last line that has no end yet waits, and so does half of a CR LF."""
        file.seek(start)
        data = file.read(_CHUNK_BYTES)
        while not (end := data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1):
            if len(data) > MAX_LINE_BYTES:
                limit = format_size(MAX_LINE_BYTES)
                raise StreamsolveError(f"{self._path} has a line longer than the limit of {limit}.")
            if not (more := file.read(len(data))):
                break
            data += more
        return data[:end].splitlines(keepends=True)

    def _open(self, file: IO[bytes]) -> bool:
        """False while there are too few lines to tell the layout by."""
        lines: list[bytes] = []
        size = 0
        # A line may be longer than a chunk, and a header alone is not enough.
        while len(lines) < _SURE_LINES and (more := self._whole_lines(file, size)):
            lines += more[:_HEAD_LINES]
            size = sum(map(len, lines))
        file.seek(0)
        head = file.read(self.place.head if self.place else size)
        wanted = as_list(self._choice.rhs) + as_list(self._choice.columns)
        reading, given = Reading(wanted, self._decimal), _as_input(self._path, head)
        texts, layout, has_header = list(map(_text, head.splitlines())), None, False
        try:
            with reading.resources:
                if recognise(given, reading)[1].name != _FORMATS[1]:
                    layout = find_layout(texts, given.label, reading, False)
                catalog = open_catalog(given, reading)
                has_header = layout is not None and layout.header is not None
                self.place = self.place or self._begin(choose(catalog, self._choice), len(head))
        except StreamsolveError as error:
            if has_header or len(lines) >= _SURE_LINES:
                raise
            self.doubt = str(error)
            return False
        self.probes = self.probes or [_probe(file, 0, min(len(head), _PROBE_BYTES))]
        if layout is None:
            self._lines = JsonLines(self.place, self._decimal)
        else:
            self._lines = TextLines(self.place, layout, texts, self._decimal)
        return True

    def _begin(self, chosen: Chosen, head: int) -> LogPlace:
        assert chosen.A is not None and chosen.b is not None
        columns, sides = names_of_columns(chosen.A), names_of_columns(chosen.b)
        if len(sides) != 1:
            raise StreamsolveError(f"--follow takes one right-hand side, not {listing(sides)}.")
        check_columns(self._missing, columns + sides, str(self._path))
        left_out = [it for it in chosen.warnings if it.startswith("Columns left out")]
        return LogPlace(head, columns + sides, warnings=left_out)

    def _read(self, place: LogPlace, lines: list[bytes], most: int) -> list[list[float]]:
        """Up to `most` rows. The place moves past the lines that were used."""
        assert self._lines is not None
        rows: list[list[float]] = []
        for line, row in zip(lines, self._lines.rows(list(map(_text, lines))), strict=False):
            place.offset, place.lines = place.offset + len(line), place.lines + 1
            rows += [] if row is None else [row]
            if len(rows) == most:
                break
        return rows

    def _without_codes(self, table: Array) -> Array:
        assert self.place is not None
        for at, name in enumerate(self.place.names if self._missing else ()):
            codes = [code for code in codes_of(self._missing, name) if not isinstance(code, str)]
            table[:, at] = blanked(table[:, at], codes)
        return table


def _text(line: bytes) -> str:
    """A power cut leaves zeros where lines were never written."""
    return decoded(line).lstrip("\ufeff\0").rstrip("\r\n")


def _as_input(path: Path, data: bytes) -> Input:
    return Input(str(path), path.name.lower(), lambda: io.BytesIO(data))


def _probe(file: IO[bytes], start: int, stop: int) -> Probe:
    start = file.seek(max(start, 0))
    return Probe(start, stop, zlib.crc32(file.read(stop - start)))

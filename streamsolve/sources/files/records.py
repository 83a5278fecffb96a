"""What a checkpoint remembers of a source's files, so that it need not decode them again."""

import os
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from streamsolve.sources.fingerprint import spans_to_probe

_LONGEST_CUT_LINE = 1 << 16


def stamp_of(path: Path | None) -> list[int] | None:
    """A file's size, and when it last changed. Setting its time back is a change too."""
    if path is None or not path.is_file():
        return None
    found = path.stat()
    return [found.st_size, max(found.st_mtime_ns, found.st_ctime_ns)]


@dataclass(frozen=True)
class Kept:
    """The rows of a file that are as they were."""

    rows: int
    next_byte: int | None = None
    """Where the others begin, if it has more."""


@dataclass(frozen=True)
class FileRecord:
    location: str = field(repr=False)
    rows: int
    stamp: list[int] | None = None
    dtypes: list[str] = field(default_factory=list)
    """Of A, b and any weights. Only a table that was decoded with no loss has them."""
    row_groups: list[int] | None = None
    warnings: list[str] = field(default_factory=list)
    parsed: int = 0
    """Bytes, of a text that can be read on from there."""
    digest: int | None = None
    """Of those bytes."""

    def with_digest(self) -> "FileRecord":
        if self.digest is not None or not (self.parsed and self.dtypes):
            return self
        return replace(self, digest=self._digest())

    def _digest(self) -> int | None:
        running = 0
        try:
            with Path(self.location).open("rb") as file:
                for start, stop in spans_to_probe([(0, self.parsed)], self.parsed, 1):
                    running = zlib.crc32(os.pread(file.fileno(), stop - start, start), running)
        except OSError:
            return None
        return running

    def kept(self, stamp: list[int] | None) -> Kept | None:
        """None if the file, which now has this `stamp`, must be decoded whole."""
        if not self.dtypes or stamp is None:
            return None
        if stamp == self.stamp:
            return Kept(self.rows)
        if self.digest is None or stamp[0] < self.parsed or self._digest() != self.digest:
            return None
        if stamp[0] == self.parsed:
            return Kept(self.rows)
        last = self.cut_line()
        if last is None:
            return None
        return Kept(self.rows - bool(last), self.parsed - len(last))

    def cut_line(self) -> bytes | None:
        """What a writer had put down of the last row; None if that may not have been a row."""
        start = max(0, self.parsed - _LONGEST_CUT_LINE)
        with Path(self.location).open("rb") as file:
            end = os.pread(file.fileno(), self.parsed - start, start)
        last = end[max(end.rfind(b"\n"), end.rfind(b"\r")) + 1 :]
        is_row = any(map(last.__contains__, b"0123456789")) and last.lstrip()[:1] not in b"#%/"
        return last if not last or (is_row and len(last) < len(end)) else None


@dataclass(frozen=True)
class Columns:
    """What was chosen in each of the tables. Users' text is in pairs, and never a key."""

    asked: list[dict[str, Any]]
    """Options of `open` that give this choice: those that were given, and those that it settled."""
    choice: dict[str, Any]
    arrays: list[list[Any]]
    """The label and the columns' names of A, b and any weights."""
    inputs: list[str] | None
    left_out: list[Any]
    list_lengths: list[Any]
    levels: list[list[str | None]]
    """Each category's, with None if a row has no level."""


@dataclass(frozen=True)
class Records:
    files: list[FileRecord] = field(default_factory=list)
    columns: Columns | None = None

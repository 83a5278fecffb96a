"""What a format's reader is given: one input, and what all the inputs of a system share."""

import os
import resource
import threading
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.files.losses import FileLosses, Losses
from streamsolve.sources.files.progress import Report
from streamsolve.sources.files.records import Records
from streamsolve.sources.files.spool import Region, Spool

_COPY_BYTES = 1 << 20


class NoRows(StreamsolveError):
    """A file is empty, or has only its header."""


@dataclass
class Reading:
    """One call of `open`."""

    wanted: list[str] = field(default_factory=list)
    """The names that the user gave, for readers that cannot be sure of what is there."""
    decimal: str | None = None
    encoding: str | None = None
    missing: list[Any] = field(default_factory=list)
    """Codes for every column, and pairs of a column's name and a code."""
    categories: list[str] = field(default_factory=list)
    """Every column of labels, so also those of `differences`."""
    kept: list[str] = field(default_factory=list)
    """The columns that a report shows."""
    fixed: dict[str, list[float]] = field(default_factory=dict)
    sheet: str | None = None
    focus: float | None = None
    memory: int = 256_000_000
    report: Report = lambda label, share: None
    resources: ExitStack = field(default_factory=ExitStack)
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    growing: bool = False
    """A writer is known to be appending, so the longer of A and b is cut to the shorter."""
    several: bool = False
    """The system has several files, so one of them may have no rows, or an empty column."""
    repeatable: bool = True
    """False once a pipe has been read."""
    has_sheets: bool = False
    """A file that has sheets was read."""
    late: set[str] = field(default_factory=set)
    """Columns that are empty in the first file, and not in a later one."""
    is_part: bool = False
    """The files are only some of a system's."""
    row_groups: range | None = None
    """Of a Parquet file, the only ones to read."""
    list_lengths: dict[str, int] = field(default_factory=dict)
    """Of the columns that hold a vector in each row."""
    consequence: str = "Such rows count as corrupt."
    """Of a missing value."""
    losses: Losses = field(default_factory=Losses)
    file_losses: FileLosses | None = None
    """Of the file that is being opened. With none, damage is an error."""
    known: Records = field(default_factory=Records)
    """From a checkpoint that was made with the same options."""
    decoding: threading.Lock = field(default_factory=threading.Lock)
    """Held while a table that was known is decoded after all."""
    lost: set[str] = field(default_factory=set)
    """The locations of the files that gave no rows."""
    _spools: dict[int, Spool] = field(default_factory=dict)

    @property
    def leaves_out(self) -> bool:
        """Whether a file that cannot be decoded is passed over."""
        return self.several and not self.is_part

    def again(self, kept: list[str]) -> "Reading":
        """With the same options, so with the same rows, but with nothing open and nothing told."""
        fresh = ("report", "resources", "files", "warnings", "losses", "file_losses", "_spools")
        return replace(self, kept=kept, **{name: getattr(Reading(), name) for name in fresh})

    def spool(self, lane: int = 0) -> Spool:
        """Arrays that are written at the same time take different lanes."""
        if lane not in self._spools:
            spool = self._spools[lane] = Spool()
            self.resources.callback(spool.close)
        return self._spools[lane]

    def copy(self, stream: IO[bytes]) -> Region:
        return self.spool().extend(pieces_of(stream))


@dataclass(frozen=True)
class Input:
    """A file or a folder, wherever it lies and however it was wrapped."""

    label: str
    name: str
    """In lower case, and without the suffix of a compression that has been undone."""
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None
    """Set if it lies on this machine just as it is read."""
    copy: Region | None = None
    url: str | None = None
    """Set for a folder on a server."""
    first_byte: int = 0
    first_row: int = 0
    """Of a text that has grown, where the added rows begin."""

    @classmethod
    def local(cls, label: str, path: Path) -> "Input":
        return cls(label, path.name.lower(), lambda: path.open("rb"), path)

    @classmethod
    def copied(cls, label: str, name: str, region: Region) -> "Input":
        return cls(label, name, region.open, copy=region)

    @property
    def seekable(self) -> bool:
        return self.path is not None or self.copy is not None

    def region(self, reading: Reading) -> Region:
        """Its bytes, to be read in any order until the source is closed."""
        if self.copy is not None:
            return self.copy
        if self.path is not None:
            file = reading.resources.enter_context(self.path.open("rb", buffering=0))
            return Region(file, 0, self.path.stat().st_size)
        with self.open() as stream:
            return reading.copy(stream)

    def for_keeping_open(self, reading: Reading) -> "Input":
        """For a table that is read in place: a copy in the spool, once files grow scarce."""
        if self.path is None or not files_are_scarce():
            return self
        with self.open() as stream:
            return Input.copied(self.label, self.name, reading.copy(stream))

    def made_seekable(self, reading: Reading) -> "Input":
        return self if self.seekable else Input.copied(self.label, self.name, self.region(reading))


def files_are_scarce() -> bool:
    """Whether half of those that the process may hold are open. The lowest free number tells."""
    os.close(lowest := os.open(os.devnull, os.O_RDONLY))
    return 0 < resource.getrlimit(resource.RLIMIT_NOFILE)[0] < 2 * lowest


def pieces_of(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, _COPY_BYTES), b"")


def folded(name: str) -> str:
    """A name without what nobody means to matter: letter case, spacing, forms of an accent."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def place_of_sheet(wanted: str, names: list[str], label: str) -> int:
    """By name, or failing that by number from 0."""
    for candidates, key in (
        (names, wanted),
        ([folded(name) for name in names], folded(wanted.strip("/"))),
        ([str(at) for at in range(len(names))], wanted),
    ):
        if candidates.count(key) == 1:
            return candidates.index(key)
    raise StreamsolveError(f"{label} has no sheet {wanted!r}. It has: {listing(names, 30)}.")

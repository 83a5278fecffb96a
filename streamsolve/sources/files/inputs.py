"""What a format's reader is given: one input, and what all the inputs of a system share."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO

from streamsolve._errors import StreamsolveError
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
    resources: ExitStack = field(default_factory=ExitStack)
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    growing: bool = False
    """A writer is known to be appending, so the longer of A and b is cut to the shorter."""
    several: bool = False
    """The system has several files, so one of them may have no rows, or an empty column."""
    repeatable: bool = True
    """False once a pipe has been read."""
    _spools: dict[int, Spool] = field(default_factory=dict)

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

    def made_seekable(self, reading: Reading) -> "Input":
        return self if self.seekable else Input.copied(self.label, self.name, self.region(reading))


def pieces_of(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, _COPY_BYTES), b"")


def folded(name: str) -> str:
    """A name without what nobody means to matter: letter case, spacing, forms of an accent."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

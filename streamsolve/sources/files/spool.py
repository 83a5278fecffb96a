"""Stretches of open files, and temporary files that vanish however the process ends."""

import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any

from streamsolve._errors import StreamsolveError, cause_of

_KEEP_FREE = 64_000_000
_CHECK_EVERY = 32_000_000


@dataclass(frozen=True)
class Region:
    """Bytes of an open file. It is read by position, so threads and other regions may share it."""

    file: IO[bytes]
    start: int
    size: int
    owner: object = None
    """Kept alive, if the file closes when it goes."""

    def part(self, start: int, size: int) -> "Region":
        if start < 0 or size < 0 or start + size > self.size:
            raise EOFError(f"it ends after {self.size:,} of {start + size:,} bytes")
        return Region(self.file, self.start + start, size, self.owner)

    def fill(self, target: Any, position: int) -> None:
        """Fill a contiguous buffer with the bytes from `position` on."""
        view = memoryview(target).cast("B")
        while len(view):
            count = os.preadv(self.file.fileno(), [view], self.start + position)
            if not count:
                raise EOFError("the file has become shorter")
            view, position = view[count:], position + count

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_RegionReader(self))


class _RegionReader(io.RawIOBase):
    def __init__(self, region: Region) -> None:
        self._region, self._position = region, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    @property
    def share_read(self) -> float:
        return self._position / max(self._region.size, 1)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._region.size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, target: Any) -> int:
        view = memoryview(target).cast("B")[: max(0, self._region.size - self._position)]
        if len(view):
            self._region.fill(view, self._position)
        self._position += len(view)
        return len(view)


class Spool:
    """An unlinked file that only grows."""

    def __init__(self) -> None:
        try:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        except OSError as error:
            raise _no_room(cause_of(error)) from error
        self.close = weakref.finalize(self, self._file.close)
        self.size = self._checked_to = 0

    def append(self, data: Any) -> None:
        """Add a contiguous buffer."""
        if not memoryview(data).nbytes:
            return
        view = memoryview(data).cast("B")
        try:
            if self.size + len(view) > self._checked_to + _CHECK_EVERY:
                # Other programs need the disk too, and so does the checkpoint.
                self._checked_to = self.size
                if shutil.disk_usage(tempfile.gettempdir()).free < len(view) + _KEEP_FREE:
                    raise _no_room("the disk is nearly full")
            while len(view):
                count = self._file.write(view)
                view, self.size = view[count:], self.size + count
        except OSError as error:
            raise _no_room(cause_of(error)) from error

    def since(self, start: int) -> Region:
        return Region(self._file, start, self.size - start, self)

    def extend(self, pieces: Iterable[Any]) -> Region:
        start = self.size
        for piece in pieces:
            self.append(piece)
        return self.since(start)


def _no_room(cause: str) -> StreamsolveError:
    return StreamsolveError(
        f"Cannot keep a temporary copy of the rows ({cause}). "
        "Set TMPDIR to a folder with more room."
    )

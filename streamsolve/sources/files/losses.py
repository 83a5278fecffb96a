"""Rows that storage has lost: telling damage from a failure that may pass, and keeping count."""

import errno
import itertools
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from streamsolve._errors import StreamsolveError, cause_of, listing
from streamsolve.sources.arrays.contract import Span, joined
from streamsolve.sources.files.warnings import MOST_NAMED, Grave

MOST_LOST = 0.25
"""Of a source's rows. Past that, the storage is at fault and what is left may not be fair."""
_FROM_BAD_OFFSETS = (None, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)
_MOST_APART = 4
"""Losses with a warning each."""


class Damaged(StreamsolveError):
    """Bytes were read, and cannot be decoded."""


def is_damage(error: BaseException) -> bool:
    """False for what may pass, such as a network's or a permission's failure."""
    if isinstance(error, StreamsolveError):
        return isinstance(error, Damaged)
    if isinstance(error, MemoryError | ImportError | TimeoutError | ConnectionError):
        return False
    if isinstance(error, OSError) and error.errno not in _FROM_BAD_OFFSETS:
        return False
    return not isinstance(error, PermissionError) and (
        error.__cause__ is None or is_damage(error.__cause__)
    )


@contextmanager
def decoding(what_failed: str) -> Iterator[None]:
    """As `explained`, for the reading of a file."""
    try:
        yield
    except StreamsolveError:
        raise
    except Exception as error:
        said = f"{what_failed} ({cause_of(error)})."
        if is_damage(error):
            raise Damaged(f"{said} It may be truncated or damaged.") from error
        raise StreamsolveError(f"{said} Try again once it can be read.") from error


@dataclass(frozen=True)
class Loss:
    """Rows of one array, as its file counts them."""

    file: str
    array: str
    start: int
    stop: int
    cause: str
    offset: int = 0
    """The source's number for the file's first row."""

    @property
    def span(self) -> Span:
        """As the source counts."""
        return self.offset + self.start, self.offset + self.stop


class FileLosses:
    """Where one file's readers report."""

    def __init__(self, losses: "Losses", file: str) -> None:
        self._losses, self.file, self.offset = losses, file, 0
        self.causes: dict[tuple[str, int, int], str] = {}

    def lose(self, array: str, span: Span, error: Exception, rows: int = 0) -> None:
        """Raises `error` unless it is damage. The array has `rows`."""
        if not is_damage(error):
            raise error
        with self._losses.lock:
            if (array, *span) not in self.causes:
                self.causes[array, *span] = _cause(error)
                self._losses.count(span[1] - span[0], rows)


class Losses:
    """Of one source. Threads share it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.files: dict[str, FileLosses] = {}
        self.left_out: dict[str, str] = {}
        """Files whose rows cannot even be counted, each with the cause."""
        self.empty: list[str] = []
        self._told: set[Loss] = set()
        self._rows: int | None = None
        self._files = 1
        self._at_most = self._longest = 0

    def of(self, file: str) -> FileLosses:
        return self.files.setdefault(file, FileLosses(self, file))

    def leave_out(self, file: str, error: Exception) -> None:
        self.files.pop(file, None)
        self.left_out[file] = _cause(error)

    def limit_to_share_of(self, rows: int, files: int = 1) -> None:
        """Once they are counted. With 0, it is a share of the array that lost them."""
        self._rows, self._files = rows, files
        self.count(0)

    def add(self, losses: Iterable[Loss]) -> None:
        """Those that a worker or an earlier run met."""
        with self.lock:
            new = set(losses) - self._told
            self._told |= new
            self.count(sum(loss.stop - loss.start for loss in new))

    def count(self, lost: int, rows: int = 0) -> None:
        """The same row may be counted in several arrays, until it matters."""
        self._at_most, self._longest = self._at_most + lost, max(self._longest, rows)
        if self._share(self._at_most) > MOST_LOST and self.are_too_many:
            raise self.refusal()

    def _share(self, lost: int) -> float:
        """A file that was left out is taken to be as long as the others."""
        if self._rows is None or not (rows := self._rows or self._longest):
            return 0
        uncounted = len(self.left_out) * rows / self._files
        return (lost + uncounted) / (rows + uncounted)

    @property
    def are_too_many(self) -> bool:
        return self._share(sum(stop - start for start, stop in self.spans())) > MOST_LOST

    def refusal(self) -> StreamsolveError:
        places = [*map(_place, self._by_array()), *self.left_out]
        cause = next(itertools.chain((loss.cause for loss in self.all()), self.left_out.values()))
        return StreamsolveError(
            f"Over {MOST_LOST:.0%} of the rows cannot be decoded: {listing(places, 5)} ({cause}). "
            "The data are truncated or damaged; restore them from a copy."
        )

    def all(self) -> list[Loss]:
        """In order, with neighbours joined."""
        with self.lock:
            found = [
                Loss(file.file, *place, cause, file.offset)
                for file in self.files.values()
                for place, cause in file.causes.items()
            ] + list(self._told)
        merged: list[Loss] = []
        for loss in sorted(found, key=lambda it: (it.offset, it.array, it.start, it.file)):
            last = merged[-1] if merged else None
            if last and (last.offset, last.array) == (loss.offset, loss.array):  # noqa: SIM102
                if loss.start <= last.stop:
                    merged[-1] = replace(last, stop=max(last.stop, loss.stop))
                    continue
            merged.append(loss)
        return merged

    def spans(self) -> list[Span]:
        return joined(loss.span for loss in self.all())

    def _by_array(self) -> list[list[Loss]]:
        groups = itertools.groupby(self.all(), key=lambda loss: (loss.offset, loss.array))
        return [list(group) for _, group in groups]

    def warnings(self, consequence: str = "Such rows count as corrupt.") -> list[str]:
        groups, found = self._by_array(), []
        if len(groups) > _MOST_APART:
            count = sum(stop - start for start, stop in self.spans())
            places = listing(list(map(_place, groups)), MOST_NAMED)
            cause = groups[0][0].cause
            found.append(f"{count:,} rows cannot be decoded: {places} ({cause}). {consequence}")
        else:
            found += [f"Cannot decode {_place(g)} ({g[0].cause}). {consequence}" for g in groups]
        if files := list(self.left_out):
            found.append(
                f"Left out, since {'it' if len(files) == 1 else 'they'} cannot be decoded: "
                f"{listing(files, MOST_NAMED)} ({self.left_out[files[0]]})."
            )
        if self.empty:
            verb = "has" if len(self.empty) == 1 else "have"
            found.append(f"{listing(self.empty, MOST_NAMED)} {verb} no rows.")
        return list(map(Grave, found))


def _place(losses: list[Loss]) -> str:
    spans = listing([f"{loss.start:,} to {loss.stop - 1:,}" for loss in losses], 8)
    first = losses[0]
    return f"rows {spans} of {' in '.join(filter(None, (first.array, first.file)))}"


def _cause(error: BaseException) -> str:
    while isinstance(error, Damaged) and error.__cause__ is not None:
        error = error.__cause__
    return (str(error) if isinstance(error, Damaged) else cause_of(error))[:120].rstrip(".")

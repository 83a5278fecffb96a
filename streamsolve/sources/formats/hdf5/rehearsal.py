"""The process that `TextGuard` starts: it lists a file under limits, and dies of damaged text."""

import os
import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.files.spool import Region
from streamsolve.sources.formats.hdf5.catalog import holds_labels, list_contents, open_for_reading
from streamsolve.sources.formats.hdf5.text_guard import DAMAGED, TextGuard

_MOST_CPU_SECONDS = 2
_MOST_BYTES = 900_000_000
_LABEL_ROWS = 1 << 16


class _Rehearsal(TextGuard):
    @contextmanager
    def __call__(self) -> Iterator[None]:
        # Nothing handles this signal, so it ends the process even inside the library.
        signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_CPU_SECONDS)
        try:
            yield
        except (OSError, MemoryError):
            os._exit(DAMAGED)
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def _rehearse(mode: str, *place: str) -> None:
    for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_DATA, _MOST_BYTES)):
        with suppress(OSError, ValueError):
            resource.setrlimit(limit, (most, most))
    if len(place) == 1:
        file = Input.local("", Path(place[0]))
    else:
        descriptor, start, size = map(int, place)
        file = Input.copied("", "", Region(os.fdopen(descriptor, "rb"), start, size))
    reading = Reading(growing=mode == "growing")
    guard = _Rehearsal(file, reading)
    list_contents(file, reading, guard)
    if mode == "labels":
        open_for_reading(file, reading).visititems(partial(_read_labels, guard))


def _read_labels(guard: TextGuard, _: str, item: Any) -> None:
    for start in range(0, len(item), _LABEL_ROWS) if holds_labels(item) else ():
        with guard():
            item[start : start + _LABEL_ROWS]


if __name__ == "__main__":
    _rehearse(*sys.argv[1:])

"""Keeping two runs off one file."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamsolve._errors import StreamsolveError, explained


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold `path` for this run. The system frees the lock if the process dies."""
    target = path.resolve()
    # The file itself is replaced at each save, so the lock is on one beside it.
    lock = target.with_name(f".{target.name}.lock")
    with explained(f"Cannot lock {path}"):
        descriptor = _acquire(lock, path)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def _acquire(lock: Path, path: Path) -> int:
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise StreamsolveError(
                f"{path} is in use by another run. Stop that run, or name another file."
            ) from None
        # The last holder may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)

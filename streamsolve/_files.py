"""Writing a file so that it is either whole or not there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamsolve._errors import StreamsolveError, cause_of


@contextmanager
def atomic_write(path: Path, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once it is durable. A failure leaves `path` as it was.

    A `private` one is its owner's alone from its first byte.
    """
    target = path.resolve()
    # A fixed name, so that the next write clears away what a killed one left.
    partial = target.with_name(f".{target.name}.partial")
    try:
        if target.exists() and not target.is_file():
            raise StreamsolveError(f"Cannot write {path}: it is not an ordinary file.")
        partial.unlink(missing_ok=True)
        flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666
        with os.fdopen(os.open(partial, flags, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise StreamsolveError(
            f"Cannot write {path} ({cause_of(error)}). Any earlier version is untouched; "
            "free some space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def check_writable(path: Path, inputs: list[Path]) -> None:
    """Refuse, before any work, a destination that cannot be written or that is an input."""
    target = path.resolve()
    for source in inputs:
        same = target.exists() and source.exists() and target.samefile(source)
        if same or target.is_relative_to(source.resolve()):
            raise StreamsolveError(f"{path} would overwrite the input {source}. Name another file.")
    if target.is_dir():
        raise StreamsolveError(f"{path} is a folder. Name a file.")
    if not target.parent.is_dir():
        raise StreamsolveError(f"Cannot write {path}: its folder does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise StreamsolveError(f"Cannot write {path}: its folder is read-only.")


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

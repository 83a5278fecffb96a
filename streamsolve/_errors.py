"""The one deliberate error, and ways to raise it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class StreamsolveError(Exception):
    """Bad input or a failed resource. The message names the cause and the way out."""


def cause_of(error: BaseException) -> str:
    """Another library's error, on one line."""
    if isinstance(error, OSError) and error.strerror:
        return " ".join(error.strerror.split())
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


@contextmanager
def explained(what_failed: str, way_out: str = "") -> Iterator[None]:
    """Turn whatever a library raises in the body into a `StreamsolveError`."""
    try:
        yield
    except StreamsolveError:
        raise
    except Exception as error:
        raise StreamsolveError(f"{what_failed} ({cause_of(error)}). {way_out}".strip()) from error


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise StreamsolveError(
            f"{purpose} needs {module}. Install the '{extra}' extra: streamsolve[{extra}]."
        ) from error


def listing(items: Sequence[object], most: int = 12) -> str:
    """Items for a message, cut short when there are many."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"

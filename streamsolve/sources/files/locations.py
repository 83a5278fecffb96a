"""From paths, patterns and URLs to inputs."""

import glob
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.files.inputs import Input, Reading

STANDARD_INPUT = "-"
_URL = re.compile(r"[a-z][a-z0-9+]+://", re.IGNORECASE)
# People paste passwords that hold a slash, which shows by a port that is no number.
_PASSWORD = re.compile(r"(?<=://)([^/:\[]*:(?![0-9]*[/?])[^@]*@|[^/?]*@)+")
_WILDCARDS = re.compile(r"[*?[]")


def is_location(value: Any) -> bool:
    """A path, or a list of them."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, str | os.PathLike) for item in value)
    return isinstance(value, str | os.PathLike)


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def expand(source: Any) -> list[str]:
    """Each file that a path, a pattern or a list of them names, in natural order."""
    if not is_location(source):
        raise StreamsolveError(f"Expected a path, a URL or a list of them, not {source!r:.60}.")
    given = source if isinstance(source, list | tuple) else [source]
    found = [match for item in given for match in _matches(os.fspath(item))]
    places = {absolute(location): location for location in found}
    if len(places) < len(found):
        raise StreamsolveError("A file is given twice, so its rows would count twice.")
    return [places[place] for place in in_natural_order(list(places))]


def exists(location: str) -> bool:
    if location == STANDARD_INPUT or is_url(location):
        return True
    path = os.path.expanduser(location)  # noqa: PTH111  (Path's raises for an unknown user)
    return bool(location) and "\0" not in path and (os.path.lexists(path) or bool(_glob(path)))


def absolute(location: str) -> str:
    if location == STANDARD_INPUT or is_url(location):
        return location
    return str(Path(location).absolute())


def in_natural_order(names: Sequence[str]) -> list[str]:
    """part2 before part10."""

    def key(name: str) -> tuple[list[Any], str]:
        pieces = re.split(r"([0-9]+)", name.casefold())
        return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name

    return sorted(names, key=key)


def shown(location: str) -> str:
    """For messages, which must not give away a URL's password or token."""
    if location == STANDARD_INPUT:
        return "standard input"
    if not is_url(location):
        return location
    return _PASSWORD.sub("", location).partition("?")[0]


def holds_credentials(recipe: Any) -> bool:
    """Whether any text in it is a URL with a user, a password or a query."""
    if isinstance(recipe, dict | list):
        return any(map(holds_credentials, recipe.values() if isinstance(recipe, dict) else recipe))
    return isinstance(recipe, str) and is_url(recipe) and shown(recipe) != recipe


def fetch(location: str, reading: Reading) -> Input:
    label = shown(location)
    if is_url(location):
        from streamsolve.sources.files.remote import fetch_url

        return fetch_url(location, label, reading)
    with explained(f"Cannot open {label}", "Check the path."):
        if location == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise StreamsolveError("Nothing is piped into standard input. Name a file.")
            reading.repeatable = False
            reading.files.append(Path("/dev/stdin"))  # It may be redirected from a file.
            return Input.copied(label, "", reading.copy(sys.stdin.buffer))
        path = Path(location)
        if path.is_char_device() or path.is_block_device():
            raise StreamsolveError(f"{label} is a device. Name a file.")
        reading.files.append(path.absolute())
        if path.is_fifo():
            reading.repeatable = False
            with path.open("rb") as pipe:
                return Input.copied(label, path.name.lower(), reading.copy(pipe))
        path.stat()
        return Input.local(label, path)


def _matches(location: str) -> list[str]:
    if not location:
        raise StreamsolveError("The path is empty. Name a file.")
    if location.lower().startswith("file://"):
        location = unquote(urlsplit(location).path)
    if is_url(location) or "\0" in location:
        return [location]
    if not os.path.lexists(location):
        location = os.path.expanduser(location)  # noqa: PTH111
    # A file may really have brackets in its name.
    if os.path.lexists(location) or not _WILDCARDS.search(location):
        return [location]
    if matches := _glob(location):
        return matches
    raise StreamsolveError(f"No file matches {location}. Check the pattern.")


def _glob(pattern: str) -> list[str]:
    return glob.glob(pattern, recursive=True)  # noqa: PTH207  (Path's takes no absolute pattern)

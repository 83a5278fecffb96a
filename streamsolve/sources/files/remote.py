"""Files on a server, through fsspec. A request that fails is tried again."""

import time
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from streamsolve._errors import StreamsolveError, cause_of, explained, require
from streamsolve.sources.files.inputs import Input, Reading, pieces_of
from streamsolve.sources.files.spool import Region

PAUSES = (0.05, 0.2, 0.8, 3.0)
"""Seconds before each new attempt."""
_SILENCE_SECONDS = 30
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def storage_options(url: str) -> dict[str, Any]:
    require("fsspec", "remote", "Reading a URL")
    if not is_http(url):
        return {}
    aiohttp = require("aiohttp", "remote", "Reading over HTTP")
    # A long download is fine; a silent server is not.
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
    return {"client_kwargs": {"timeout": timeout}}


def pause_after(error: Exception, attempt: int, label: str) -> float:
    """How long to wait before trying again. Raises if that would be of no use."""
    status = getattr(error, "status", None)
    refused = isinstance(status, int) and 400 <= status < 500 and status not in (408, 429)
    if attempt < len(PAUSES) and not refused and not isinstance(error, PermissionError):
        return PAUSES[attempt]
    # The library's own text repeats the URL, with any token in it.
    cause = f"HTTP status {status}" if isinstance(status, int) else cause_of(error)
    tries = f" in {attempt + 1} attempts" if attempt else ""
    raise StreamsolveError(
        f"Cannot fetch {label}{tries} ({cause}). Check the server, then run again; "
        "a run with a checkpoint goes on where it stopped."
    ) from error


def fetch_url(url: str, label: str, reading: Reading) -> Input:
    """A Zarr store is read where it is. Any other file is copied once."""
    options = storage_options(url)
    name = PurePosixPath(urlsplit(url).path).name.lower()
    with explained(f"Cannot open {label}"):
        from fsspec.core import url_to_fs

        system, path = url_to_fs(url, **options)

    def copy(path: str) -> Region | None:
        attempt = 0
        while True:
            try:
                return reading.spool().extend(_download(system, path, is_http(url)))
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return None
            except StreamsolveError:
                raise
            except Exception as error:
                time.sleep(pause_after(error, attempt, label))
                attempt += 1

    def not_a_file() -> Any:
        raise IsADirectoryError(label)

    may_be_folder = "." not in name or url.endswith("/")
    markers = (f"{path.rstrip('/')}/{marker}" for marker in _ZARR_MARKERS)
    if ".zarr/" in f"{url.lower()}/" or (
        may_be_folder and "?" not in url and any(map(copy, markers))
    ):
        return Input(label, name, not_a_file, url=url.rstrip("/"))
    if (region := copy(path)) is None:
        raise StreamsolveError(f"The server has no file {label}. Check the URL.")
    return Input.copied(label, name, region)


def _download(system: Any, path: str, over_http: bool) -> Iterator[bytes]:
    if not over_http:
        with system.open(path, "rb") as stream:
            yield from pieces_of(stream)
        return
    from fsspec.asyn import sync
    from fsspec.implementations.http import HTTPStreamFile

    # `open` would ask for the size first, and report any failure of that as a missing file.
    session = sync(system.loop, system.set_session)
    with HTTPStreamFile(system, path, loop=system.loop, session=session) as stream:
        yield from pieces_of(stream)

"""Files on a server, through fsspec. A request that fails is tried again."""

import re
import time
from collections.abc import Generator
from contextlib import closing
from itertools import islice
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import quote, urlsplit

from streamsolve._errors import StreamsolveError, cause_of, require
from streamsolve.sources.files.inputs import Input, Reading, pieces_of
from streamsolve.sources.files.spool import Region

PAUSES = (0.05, 0.2, 0.8, 3.0)
"""Seconds before each new attempt."""
FORBIDDEN = 403
"""Object stores answer so for a missing key, unless one may list them."""
_SILENCE_SECONDS = 30
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_METADATA = re.compile(rb'"(zarr_format|node_type|attributes)"\s*:')
_PARTS = re.compile(r"([^:]*://[^/?#]*)([^?#]*)([^#]*)")


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def file_system(url: str, label: str, **options: Any) -> tuple[Any, str]:
    """With the URL as that system takes it."""
    fsspec = require("fsspec", "remote", "Reading a URL")
    try:
        if not is_http(url):
            system, path = fsspec.core.url_to_fs(url, **options)
            return system, path
        aiohttp = require("aiohttp", "remote", "Reading over HTTP")
        # A long download is fine; a silent server is not.
        timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
        client = {"timeout": timeout, "requote_redirect_url": False}
        system = fsspec.filesystem("http", client_kwargs=client, encoded=True, **options)
        return system, _as_sent(url)
    except StreamsolveError:
        raise
    except Exception as error:
        raise StreamsolveError(
            f"Cannot open {label} ({_cause(error, url)}). Check the URL, and percent-encode any "
            "/, ? or # in a password."
        ) from None


def _as_sent(url: str) -> str:
    """A signature covers the exact encoding, so only what no URL may hold is encoded."""
    from yarl import URL

    origin, path, query = _PARTS.findall(url)[0]
    rest = re.sub("%(?![0-9A-Fa-f]{2})", "%25", path + query)
    return str(URL(origin)).rstrip("/") + quote(rest, safe="%/?:@!$&'()*+,;=[]")


def beneath(url: str, key: str) -> str:
    """The query, which may hold a token for the whole folder, stays at the end."""
    if not is_http(url):
        return f"{url.rstrip('/')}/{key}"
    origin, path, query = _PARTS.findall(url)[0]
    return f"{origin}{path.rstrip('/')}/{quote(key)}{query}"


def pause_after(error: Exception, attempt: int, label: str, url: str) -> float:
    """How long to wait before trying again. Raises if that would be of no use."""
    status = getattr(error, "status", None)
    refused = isinstance(status, int) and 400 <= status < 500 and status not in (408, 429)
    if attempt < len(PAUSES) and not refused and not isinstance(error, PermissionError):
        return PAUSES[attempt]
    tries = f" in {attempt + 1} attempts" if attempt else ""
    # Not chained: a traceback would show the library's own text, which repeats the URL.
    raise StreamsolveError(
        f"Cannot fetch {label}{tries} ({_cause(error, url)}). Check the URL and the server, then "
        "run again; a run with a checkpoint goes on where it stopped."
    ) from None


def _cause(error: Exception, url: str) -> str:
    """Only its kind, if its text repeats any of the URL's password or query."""
    if isinstance(status := getattr(error, "status", None), int):
        return f"HTTP status {status}"
    place, _, query = url.partition("://")[2].partition("?")
    secrets = re.findall(r"[A-Za-z0-9]{3,}", f"{place.rpartition('@')[0]} {query}")
    text = cause_of(error)
    return type(error).__name__ if any(secret in text for secret in secrets) else text


def fetch_url(url: str, label: str, reading: Reading) -> Input:
    """A Zarr store is read where it is. Any other file is copied once."""
    system, path = file_system(url, label)
    folders = urlsplit(path).path.lower() if is_http(url) else url.lower()
    name = PurePosixPath(folders).name

    def copy(path: str, is_guess: bool = False) -> Region | None:
        attempt = 0
        while True:
            try:
                with closing(_download(system, path, is_http(url))) as pieces:
                    return reading.spool().extend(islice(pieces, 1 if is_guess else None))
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return None
            except StreamsolveError:
                raise
            except Exception as error:
                if is_guess and 400 <= getattr(error, "status", 0) <= FORBIDDEN:
                    return None
                time.sleep(pause_after(error, attempt, label, url))
                attempt += 1

    def not_a_file() -> Any:
        raise IsADirectoryError(label)

    def has_marker(marker: str) -> bool:
        # Some servers answer any path, with the file itself or with a page.
        found = copy(beneath(path, marker), is_guess=True)
        return found is not None and bool(_METADATA.search(found.open().read()))

    may_be_folder = "." not in name or folders.endswith("/")
    if ".zarr/" in f"{folders}/" or (may_be_folder and any(map(has_marker, _ZARR_MARKERS))):
        return Input(label, name, not_a_file, url=url)
    if (region := copy(path)) is None:
        raise StreamsolveError(f"The server has no file {label}. Check the URL.")
    return Input.copied(label, name, region)


def _download(system: Any, path: str, over_http: bool) -> Generator[bytes]:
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

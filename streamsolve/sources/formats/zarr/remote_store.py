"""A Zarr store at a URL."""

import asyncio
from typing import Any, cast

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore

from streamsolve.sources.files import remote
from streamsolve.sources.files.warnings import Grave

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_MOST_COUNTED = 10_000


class RemoteStore(FsspecStore):
    """Tries a failed request again. Over HTTP it learns of absent chunks only as it meets them."""

    _url: str
    _label: str
    _warnings: list[str]
    _absent: set[str]
    _warning: str | None = None
    _known_key: str | None = None
    """One that the server has given."""
    _says_not_found = False
    has_refused = False

    @classmethod
    def at(cls, url: str, label: str, warnings: list[str]) -> "RemoteStore":
        system, path = remote.file_system(url, label, asynchronous=True)
        if remote.is_http(url):
            store = cls(system, read_only=True)
            store.supports_listing = False
        else:
            store = cast(RemoteStore, cls.from_url(url.rstrip("/"), read_only=True))
        store._url = path if remote.is_http(url) else url
        store._label, store._warnings, store._absent = label.rstrip("/"), warnings, set()
        return store

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        attempt = 0
        while True:
            try:
                if self.supports_listing:
                    return await super().get(key, prototype, byte_range)
                body = await self._over_http(key, byte_range)
                break
            except Exception as error:
                label = f"{self._label}/{key}"
                await asyncio.sleep(remote.pause_after(error, attempt, label, self._url))
                attempt += 1
        if body is None and not key.endswith(_METADATA):
            self._note_absent(key)
        return None if body is None else prototype.buffer.from_bytes(body)

    async def _over_http(self, key: str, wanted: ByteRequest | None) -> bytes | None:
        # fsspec would take the whole file of a server that ignores ranges for the part, and a
        # failed question about the size for an absent shard.
        headers, part = _range(wanted)
        async with await self._request(key, headers) as response:
            if response.status == 404:
                self._says_not_found = True
                return None
            if response.status == remote.FORBIDDEN and await self._refusal_means_absent(key):
                self.has_refused = True
                return None
            response.raise_for_status()
            body: bytes = await response.read()
        if key.endswith(_METADATA):
            self._known_key = self._known_key or key
        return body if response.status == 206 else body[part]

    async def _request(self, key: str, headers: dict[str, str]) -> Any:
        session = await self.fs.set_session()
        return session.get(self.fs.encode_url(remote.beneath(self._url, key)), headers=headers)

    async def _refusal_means_absent(self, key: str) -> bool:
        """A token that has expired is refused too, and must not turn the rows into fill."""
        if key.endswith(_METADATA):
            return True
        if self._says_not_found or self._known_key is None:
            return False
        async with await self._request(self._known_key, {"Cache-Control": "no-cache"}) as response:
            response.raise_for_status()
        return True

    def _note_absent(self, key: str) -> None:
        if key in self._absent or len(self._absent) >= _MOST_COUNTED:
            return
        self._absent.add(key)
        if self._warning in self._warnings:
            self._warnings.remove(self._warning)
        self._warning = Grave(
            f"The server lacks at least {len(self._absent):,} chunks, such as {min(self._absent)}; "
            "they were read as the fill value. They held only that value, or they are lost."
        )
        self._warnings.insert(0, self._warning)


def _range(wanted: ByteRequest | None) -> tuple[dict[str, str], slice]:
    """The headers that ask for it, and its place in the whole."""
    if wanted is None:
        return {}, slice(None)
    if isinstance(wanted, RangeByteRequest):
        text, part = f"{wanted.start}-{wanted.end - 1}", slice(wanted.start, wanted.end)
    elif isinstance(wanted, OffsetByteRequest):
        text, part = f"{wanted.offset}-", slice(wanted.offset, None)
    else:
        text, part = f"-{wanted.suffix}", slice(-wanted.suffix, None)
    return {"Range": f"bytes={text}"}, part

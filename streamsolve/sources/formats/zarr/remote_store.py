"""A Zarr store at a URL."""

import asyncio
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore

from streamsolve.sources.files import remote

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_MOST_COUNTED = 10_000


class RemoteStore(FsspecStore):
    """Tries a failed request again. Over HTTP it learns of absent chunks only as it meets them."""

    _label: str
    _warnings: list[str]
    _absent: set[str]
    _warning: str | None = None

    @classmethod
    def at(cls, url: str, label: str, warnings: list[str]) -> "RemoteStore":
        store = cls.from_url(url, remote.storage_options(url), read_only=True)
        assert isinstance(store, cls)
        store.supports_listing = not remote.is_http(url)
        store._label, store._warnings, store._absent = label, warnings, set()
        return store

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        attempt = 0
        while True:
            try:
                value = await self._get_once(key, prototype, byte_range)
                break
            except Exception as error:
                await asyncio.sleep(remote.pause_after(error, attempt, f"{self._label}/{key}"))
                attempt += 1
        if value is None and not self.supports_listing and not key.endswith(_METADATA):
            self._note_absent(key)
        return value

    async def _get_once(self, key: str, prototype: BufferPrototype, wanted: Any) -> Buffer | None:
        if wanted is None or self.supports_listing:
            return await super().get(key, prototype, wanted)
        if isinstance(wanted, RangeByteRequest):
            header, part = f"{wanted.start}-{wanted.end - 1}", slice(wanted.start, wanted.end)
        elif isinstance(wanted, OffsetByteRequest):
            header, part = f"{wanted.offset}-", slice(wanted.offset, None)
        else:
            header, part = f"-{wanted.suffix}", slice(-wanted.suffix, None)
        # fsspec would take the whole file of a server that ignores ranges for the part, and a
        # failed question about the size for an absent shard.
        session = await self.fs.set_session()
        url = self.fs.encode_url(f"{self.path}/{key}")
        async with session.get(url, headers={"Range": f"bytes={header}"}) as response:
            if response.status == 404:
                return None
            response.raise_for_status()
            body = await response.read()
        return prototype.buffer.from_bytes(body if response.status == 206 else body[part])

    def _note_absent(self, key: str) -> None:
        if key in self._absent or len(self._absent) >= _MOST_COUNTED:
            return
        self._absent.add(key)
        if self._warning in self._warnings:
            self._warnings.remove(self._warning)
        self._warning = (
            f"The server lacks at least {len(self._absent):,} chunks, such as {min(self._absent)}; "
            "they were read as the fill value. They held only that value, or they are lost."
        )
        self._warnings.append(self._warning)

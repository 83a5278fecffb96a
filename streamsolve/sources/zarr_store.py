"""Zarr stores, formats 2 and 3, with or without shards."""

from collections.abc import Sequence
from pathlib import Path

import zarr

from streamsolve._block import Array
from streamsolve._errors import explained
from streamsolve.sources.arrays import Sliceable
from streamsolve.sources.csr import CSR_PARTS, csr_group
from streamsolve.sources.stored import Catalog, Span, split, unusable


class ZarrArray(Sliceable):
    def __init__(self, label: str, array: zarr.Array) -> None:
        super().__init__(label, array, array.chunks)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        into_buffer = zarr.core.buffer.default_buffer_prototype().nd_buffer.from_numpy_array
        for (start, stop), target in split(spans, out):
            shaped = target if len(self.shape) == 2 else target[:, 0]
            self.array.get_basic_selection(slice(start, stop), out=into_buffer(shaped))

    def check(self) -> list[str]:
        if not self.array.store.supports_listing:
            return []
        total = self.array.nchunks
        absent = total - self.array.nchunks_initialized
        if absent <= 0:
            return []
        return [
            f"{self.label}: {absent:,} of {total:,} chunks are absent, and read as "
            f"{self.array.fill_value}. They held only that value, or they are lost."
        ]


def open_zarr(location: str) -> Catalog:
    with explained(f"Cannot read {location} as Zarr", "It may be damaged or incomplete."):
        # Any other mode would create a store at a mistyped path.
        root = zarr.open(location, mode="r")
        catalog = Catalog(location, {}, files=[Path(location)], close=root.store.close)
        if isinstance(root, zarr.Array):
            _list_array(root, Path(location).stem, catalog)
        else:
            _list_group(root, "", catalog)
    return catalog


def _list_array(array: zarr.Array, name: str, catalog: Catalog) -> None:
    catalog.add(name, unusable(array.shape, array.dtype) or ZarrArray(name, array))


def _list_group(group: zarr.Group, prefix: str, catalog: Catalog) -> None:
    members = dict(sorted(group.members(), key=lambda member: member[0]))
    if all(isinstance(members.get(part), zarr.Array) for part in CSR_PARTS):
        name = prefix.rstrip("/") or "A"
        catalog.add(name, csr_group(name, members, group.attrs.asdict()))
        members = {key: item for key, item in members.items() if key not in CSR_PARTS}
    for key, item in members.items():
        if isinstance(item, zarr.Array):
            _list_array(item, f"{prefix}{key}", catalog)
        else:
            _list_group(item, f"{prefix}{key}/", catalog)

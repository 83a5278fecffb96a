"""What a Zarr store holds: formats 2 and 3, in a folder, in a zip archive or at a URL."""

import posixpath
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import zarr
from zarr.core.sync import sync

from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import UNNAMED, Stored, unusable
from streamsolve.sources.design.label_vectors import LabelVector, is_text_vector
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.formats import conventions
from streamsolve.sources.formats.netcdf.packing import unpacked
from streamsolve.sources.formats.zarr.array import ZarrArray

_USUAL_NAMES = ("A", "b", "X", "y", "a", "B", "x", "Y")
_USUAL_NAMES_OF_FRAMES = ("intensities", "masks", "probe", "positions", "centered", "shape")
_MOST_DEPTH = 20


def open_zarr(file: Input, reading: Reading) -> Catalog:
    catalog = Catalog(file.label)
    with warnings.catch_warnings():
        # zarr warns of stray files and of types that other languages lack.
        warnings.simplefilter("ignore")
        store, inside = _store(file, reading)
        reading.resources.callback(store.close)
        # Any other mode would create a store at a mistyped path. Consolidated metadata go stale
        # when an array is appended to, so they serve only where the store cannot be listed.
        consolidated = False if store.supports_listing else None
        try:
            root: Any = zarr.open_group(store, path=inside, mode="r", use_consolidated=consolidated)
        except (zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError):
            try:
                root = zarr.open_array(store, path=inside, mode="r")
            except zarr.errors.ArrayNotFoundError:
                what = "URL" if file.url else "path"
                if getattr(store, "has_refused", False):
                    what += ", and its token or password: the server gave HTTP status 403"
                raise StreamsolveError(
                    f"{file.label} holds no Zarr store. Check the {what}."
                ) from None
        if isinstance(root, zarr.Array):
            catalog.add(UNNAMED, _dense(UNNAMED, root, {}, reading))
        else:
            catalog.scalars = conventions.scalars(root.attrs.asdict())
            catalog.axes_of = partial(_axes_in, root)
            _list_group(root, "", catalog, reading)
    return catalog


def _store(file: Input, reading: Reading) -> tuple[Any, str]:
    """The store, and the path of its root inside it."""
    if file.url is not None:
        from streamsolve.sources.formats.zarr.remote_store import RemoteStore

        return RemoteStore.at(file.url, file.label, reading.warnings), ""
    if file.path is not None and file.path.is_dir():
        return zarr.storage.LocalStore(file.path.absolute(), read_only=True), ""
    # It passes the path on to `zipfile`, which takes an open file as well.
    store = zarr.storage.ZipStore(file.label, mode="r")
    store.path = file.region(reading).open()  # type: ignore[assignment]
    with zipfile.ZipFile(store.path) as archive:
        paths = map(PurePosixPath, archive.namelist())
        roots = [p.parent for p in paths if p.name in ("zarr.json", ".zgroup", ".zarray")]
    sync(store._ensure_open())
    # An archive that was made from a folder has that folder on top.
    return store, "/".join(min(roots, key=lambda root: len(root.parts)).parts)


def _list_group(group: zarr.Group, prefix: str, catalog: Catalog, reading: Reading) -> None:
    members = _members(group, prefix, reading.wanted + reading.kept)
    attributes = group.attrs.asdict()
    name = prefix.rstrip("/") or "A"
    if conventions.is_categorical(members):
        catalog.add(name, "categories")
        return
    if all(isinstance(members.get(part), zarr.Array) for part in conventions.SPARSE_PARTS):
        parts = {f"{prefix}{part}": members.pop(part) for part in conventions.SPARSE_PARTS}
        vectors = [unusable(a.shape, a.dtype) or ZarrArray(key, a) for key, a in parts.items()]
        catalog.add(name, conventions.sparse_group(name, vectors, attributes, reading.file_losses))
    for key, item in members.items():
        if isinstance(item, zarr.Array):
            catalog.add(f"{prefix}{key}", _dense(f"{prefix}{key}", item, members, reading))
            if is_text_vector(item.shape, item.dtype):
                catalog.labels[f"{prefix}{key}"] = LabelVector(
                    item, name=f"{prefix}{key}", losses=reading.file_losses
                )
            if not item.shape and item.dtype.kind in "biuf":
                catalog.scalars |= conventions.scalars({f"{prefix}{key}": item[()]})
        elif prefix.count("/") < _MOST_DEPTH:
            _list_group(item, f"{prefix}{key}/", catalog, reading)
    if (matrix := catalog.arrays.get(f"{prefix}X")) and "var" in members:
        with suppress(Exception):
            labels = members["var"][members["var"].attrs["_index"]]
            matrix.names = conventions.column_names([labels], matrix.columns) or matrix.names


def _members(group: zarr.Group, prefix: str, wanted: list[str]) -> dict[str, Any]:
    """One by one: zarr's own listing leaves tasks behind that print tracebacks if one fails."""

    async def listed() -> list[str]:
        return [name async for name in group.store.list_dir(group.path)]

    if group.metadata.consolidated_metadata is not None:
        names = list(group.metadata.consolidated_metadata.metadata)
    elif group.store.supports_listing:
        names = sync(listed())
    else:
        # A web server cannot be asked what it has, only whether it has a name.
        given = [name.strip("/").removeprefix(prefix).split("/")[0] for name in wanted]
        names = [*_USUAL_NAMES, *_USUAL_NAMES_OF_FRAMES, *conventions.SPARSE_PARTS, *given]
    possible = sorted({name for name in names if name[:1] not in ("", ".")} - {"zarr.json"})
    return {name: item for name in possible if (item := group.get(name)) is not None}


def _axes(array: Any) -> list[str]:
    axes = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return list(axes or ())


def _axes_in(root: zarr.Group, name: str) -> list[str]:
    axes = _axes(root[name]) if name in root else []
    return [posixpath.join(posixpath.dirname(name), str(axis)) for axis in axes if all(axes)]


def _dense(
    name: str, array: zarr.Array, siblings: Mapping[str, Any], reading: Reading
) -> Stored | str:
    if reason := unusable(array.shape, array.dtype):
        return reason
    stored, attributes = (
        ZarrArray(name, array, reading.file_losses),
        dict[str, Any](array.attrs.asdict()),
    )
    axes = _axes(array)
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        # In format 2, xarray keeps `_FillValue` as the array's own fill value.
        attributes.setdefault("_FillValue", array.fill_value)
    stored.is_axis = axes == [name.rpartition("/")[2]]
    if array.ndim == 2:
        lists = [attributes.get(key) for key in conventions.NAME_LISTS]
        lists.append(siblings.get(axes[-1]) if axes else None)
        stored.names = conventions.column_names(lists, stored.columns)
    return unpacked(stored, attributes, reading.warnings)

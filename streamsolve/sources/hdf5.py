"""What an HDF5 file holds. netCDF-4 and anndata files are HDF5 too."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import h5py

from streamsolve.sources import groups
from streamsolve.sources.hdf5_array import Hdf5Array
from streamsolve.sources.reading import Input, Reading
from streamsolve.sources.records import RecordTable, is_records
from streamsolve.sources.stored import Catalog, Stored, unusable

Describe: TypeAlias = Callable[[str, Any, Reading], Stored | str | None]
"""An array, the reason why the item is none, or None for a group that should be listed."""


def open_hdf5(file: Input, reading: Reading) -> Catalog:
    root = open_for_reading(file, reading)
    catalog = list_arrays(file.label, root, reading, _describe)
    if not catalog.arrays:
        items = (root.get(name) for name in catalog.left_out)
        tables = [
            it for it in items if isinstance(it, h5py.Dataset) and is_records(it.shape, it.dtype)
        ]
        if len(tables) == 1:
            return Catalog(
                file.label, table=RecordTable(file.label, _array("", tables[0], reading))
            )
    return catalog


def open_for_reading(file: Input, reading: Reading) -> h5py.File:
    target = file.path or file.region(reading).open()
    try:
        # Whole chunks are read once each, so a chunk cache would only add a copy.
        return reading.resources.enter_context(h5py.File(target, "r", rdcc_nbytes=0))
    except OSError:
        # A file that a writer holds in SWMR mode opens in no other way.
        with suppress(OSError):
            return reading.resources.enter_context(h5py.File(target, "r", swmr=True))
        raise


def list_arrays(label: str, root: h5py.File, reading: Reading, describe: Describe) -> Catalog:
    catalog, visited, waiting = Catalog(label), {root.id}, [("", root)]
    for prefix, group in waiting:
        for key in group:
            name = f"{prefix}{groups.as_text(key)}"
            try:
                item = group.get(key)
                entry = "a broken link" if item is None else describe(name, item, reading)
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                # One exotic or damaged entry need not hide the others.
                entry = f"unreadable ({type(error).__name__})"
            if entry is not None:
                catalog.add(name, entry)
            elif item.id not in visited:
                visited.add(item.id)
                waiting.append((f"{name}/", item))
    return catalog


def _describe(name: str, item: Any, reading: Reading) -> Stored | str | None:
    if isinstance(item, h5py.Dataset):
        return unusable(item.shape, item.dtype) or _dense(name, item, reading)
    if not isinstance(item, h5py.Group):
        return "not an array"
    if "pandas_type" in item.attrs:
        return "a frame in pandas' own layout; save it with to_parquet"
    if groups.is_categorical(item.attrs):
        return "categories"
    parts = {f"{name}/{key}": item.get(key) for key in groups.SPARSE_PARTS}
    if not all(isinstance(part, h5py.Dataset) for part in parts.values()):
        return None
    vectors = [
        unusable(part.shape, part.dtype) or _array(label, part, reading)
        for label, part in parts.items()
    ]
    matrix = groups.sparse_group(name, vectors, item.attrs)
    if isinstance(matrix, Stored):
        matrix.names = _column_names(item, matrix.columns)
    return matrix


def _dense(name: str, dataset: h5py.Dataset, reading: Reading) -> Stored | str:
    array = _array(name, dataset, reading)
    array.is_axis = groups.as_text(dataset.attrs.get("CLASS")) == "DIMENSION_SCALE"
    if dataset.ndim == 2:
        array.names = _column_names(dataset, array.columns)
    return groups.unpacked(array, dataset.attrs)


def _array(name: str, dataset: h5py.Dataset, reading: Reading) -> Hdf5Array:
    return Hdf5Array(name, dataset, reading.files)


def _column_names(item: Any, columns: int) -> list[str] | None:
    lists = [item.attrs.get(key) for key in groups.NAME_LISTS]
    # Names are a courtesy, so a fault in them is no reason to refuse the numbers.
    with suppress(Exception):
        if isinstance(item, h5py.Dataset) and "DIMENSION_LIST" in item.attrs:
            lists += item.dims[1].values()
        if item.name == "/X" and "var" in item.file:
            variables = item.file["var"]
            lists.append(variables[variables.attrs["_index"]])
    return groups.column_names(lists, columns)

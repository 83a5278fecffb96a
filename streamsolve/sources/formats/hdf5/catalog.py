"""What an HDF5 file holds. netCDF-4 and anndata files are HDF5 too."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, TypeAlias

import h5py

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored, unusable
from streamsolve.sources.arrays.records import RecordTable, is_records
from streamsolve.sources.design.label_vectors import LabelVector, is_text_vector
from streamsolve.sources.files.inputs import Input, Reading, files_are_scarce, place_of_sheet
from streamsolve.sources.files.losses import decoding
from streamsolve.sources.formats import conventions
from streamsolve.sources.formats.hdf5.array import Hdf5Array
from streamsolve.sources.formats.hdf5.pandas_store import PandasTable
from streamsolve.sources.formats.hdf5.text_guard import Attributes, Guard, TextGuard
from streamsolve.sources.formats.netcdf.packing import unpacked
from streamsolve.sources.formats.netcdf.version4 import is_variable, pad_unlimited

_PANDAS = "a frame"

Describe: TypeAlias = Callable[[str, Any, Reading], Stored | str | None]
"""An array, the reason why the item is none, or None for a group that should be listed."""


def open_hdf5(file: Input, reading: Reading) -> Catalog:
    file = file.made_seekable(reading)
    if file.path and files_are_scarce() and _holds_a_frame(file):
        file = file.for_keeping_open(reading)
    return list_contents(file, reading, TextGuard(file, reading))


def _holds_a_frame(file: Input) -> bool:
    """Other files may link to their neighbours, which a copy could not find."""
    with suppress(OSError), h5py.File(file.path, "r") as root:
        return bool(root.visititems(lambda _, item: "pandas_type" in item.attrs or None))
    return False


def _axes(root: h5py.File, guard: Guard, name: str) -> list[str]:
    with suppress(Exception):
        if "DIMENSION_LIST" in root[name].attrs:
            with guard():
                return [axis[0].name.strip("/") for axis in root[name].dims]
    return []


def list_contents(file: Input, reading: Reading, guard: Guard) -> Catalog:
    root = open_for_reading(file, reading)
    catalog = list_arrays(file.label, root, reading, partial(describe, guard=guard))
    catalog.axes_of = partial(_axes, root, guard)
    pad_unlimited(catalog, root)
    for name in catalog.left_out if reading.categories or reading.kept else ():
        with suppress(Exception):
            if holds_labels(item := root[name]):
                catalog.labels[name] = LabelVector(
                    item, guard if item.dtype.hasobject else nullcontext, name, reading.file_losses
                )
    if keys := [name for name, why in catalog.left_out.items() if why == _PANDAS]:
        return _with_frames(catalog, {key: root[key] for key in keys}, reading, guard)
    if not catalog.arrays:
        items = (root.get(name) for name in catalog.left_out)
        tables = [
            it for it in items if isinstance(it, h5py.Dataset) and is_records(it.shape, it.dtype)
        ]
        if len(tables) == 1:
            return Catalog(
                file.label,
                table=RecordTable(
                    file.label, _array(tables[0].name.strip("/"), tables[0], reading)
                ),
            )
    return catalog


def holds_labels(item: Any) -> bool:
    """As a vector of text, or as the pickle in which pandas' fixed layout keeps one."""
    return isinstance(item, h5py.Dataset) and is_text_vector(item.shape, item.dtype)


def _with_frames(
    catalog: Catalog, groups: dict[str, Any], reading: Reading, guard: Guard
) -> Catalog:
    """One frame is the file's table. Several are matrices, such as X beside a series y."""
    label, keys = catalog.label, list(groups)
    named = [key for key in keys if key in [name.strip("/") for name in reading.wanted]]
    if reading.sheet is not None:
        reading.has_sheets, named = True, [keys[place_of_sheet(reading.sheet, keys, label)]]
    elif len(keys) == 1 and not catalog.arrays:
        named = keys
    elif len(named) > 1 or not reading.categories:
        named = []
    if named:
        others = {key: "not chosen" for key in keys if key != named[0]}
        with decoding(f"Cannot read the frame {named[0]} in {label}"):
            table = PandasTable(label, groups[named[0]], reading, guard)
        return Catalog(label, left_out=others, table=table)
    has_others = bool(catalog.arrays)
    for key, group in groups.items():
        try:
            matrix = PandasTable(key, group, reading, guard).numbers()
        except Exception as error:
            catalog.left_out[key] = f"a frame that cannot be read ({cause_of(error)})"
            continue
        matrix.is_axis = has_others
        catalog.arrays[key] = matrix
        del catalog.left_out[key]
    catalog.hint = "To take one frame as the table, name it with --sheet (sheet= in Python)."
    return catalog


def open_for_reading(file: Input, reading: Reading) -> h5py.File:
    target = file.path or file.region(reading).open()
    if reading.growing:
        # A reader's lock would make a writer that opens the file just then fail.
        return reading.resources.enter_context(h5py.File(target, "r", swmr=True, locking=False))
    try:
        # Whole chunks are read once each, so a chunk cache would only add a copy.
        return reading.resources.enter_context(h5py.File(target, "r", rdcc_nbytes=0))
    except OSError as error:
        # A file that a writer holds in SWMR mode opens in no other way.
        with suppress(OSError):
            return reading.resources.enter_context(h5py.File(target, "r", swmr=True))
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise StreamsolveError(held_by_a_writer(file.label)) from error
        raise


def held_by_a_writer(label: str) -> str:
    return (
        f"{label} is locked by a program that is writing it. Wait until that closes the file, or "
        "have it write in SWMR mode. If the writer has died, run h5clear -s on the file."
    )


def list_arrays(label: str, root: h5py.File, reading: Reading, describe: Describe) -> Catalog:
    catalog, visited, waiting = Catalog(label), {root.id}, [("", root)]
    with suppress(Exception):
        plain = (key for key in root.attrs if root.attrs.get_id(key).dtype.kind in "biuf")
        catalog.scalars = conventions.scalars({key: root.attrs[key] for key in plain})
    for prefix, group in waiting:
        for key in group:
            name = f"{prefix}{conventions.as_text(key)}"
            try:
                item = group.get(key)
                entry = "a broken link" if item is None else describe(name, item, reading)
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                # One exotic or damaged entry need not hide the others.
                entry = f"unreadable ({type(error).__name__})"
            if entry is not None:
                catalog.add(name, entry)
                if entry == "0 dimensions":
                    with suppress(Exception):
                        catalog.scalars |= conventions.scalars({name: item[()]})
            elif item.id not in visited:
                visited.add(item.id)
                waiting.append((f"{name}/", item))
    return catalog


def describe(
    name: str, item: Any, reading: Reading, guard: Guard = nullcontext
) -> Stored | str | None:
    if isinstance(item, h5py.Dataset):
        return unusable(item.shape, item.dtype) or _dense(guard, name, item, reading)
    if not isinstance(item, h5py.Group):
        return "not an array"
    if "pandas_type" in item.attrs:
        return _PANDAS
    if conventions.is_categorical(item):
        return "categories"
    parts = {f"{name}/{key}": item.get(key) for key in conventions.SPARSE_PARTS}
    if not all(isinstance(part, h5py.Dataset) for part in parts.values()):
        return None
    vectors = [
        unusable(part.shape, part.dtype) or _array(label, part, reading)
        for label, part in parts.items()
    ]
    matrix = conventions.sparse_group(name, vectors, Attributes(item, guard), reading.file_losses)
    if isinstance(matrix, Stored):
        matrix.names = _column_names(guard, item, matrix.columns)
    return matrix


def _dense(guard: Guard, name: str, dataset: h5py.Dataset, reading: Reading) -> Stored | str:
    array, attributes = _array(name, dataset, reading), Attributes(dataset, guard)
    array.is_axis = conventions.as_text(attributes.get("CLASS")) == "DIMENSION_SCALE"
    if dataset.ndim == 2:
        array.names = _column_names(guard, dataset, array.columns)
    return unpacked(array, attributes, reading.warnings, default_fill=is_variable(dataset))


def _array(name: str, dataset: h5py.Dataset, reading: Reading) -> Hdf5Array:
    return Hdf5Array(name, dataset, reading)


def _column_names(guard: Guard, item: Any, columns: int) -> list[str] | None:
    # Names are a courtesy, so a fault in them is no reason to refuse the numbers.
    with suppress(Exception):
        attributes = Attributes(item, guard)
        lists = [attributes.get(key) for key in conventions.NAME_LISTS]
        has_axes = isinstance(item, h5py.Dataset) and "DIMENSION_LIST" in attributes
        is_anndata = item.name == "/X" and "var" in item.file
        if not (has_axes or is_anndata):
            return conventions.column_names(lists, columns)
        with guard():
            if has_axes:
                axes = item.dims[1].values()
            else:
                axes = [item.file["var"][item.file["var"].attrs["_index"]]]
            lists += [
                axis[:] for axis in axes if axis.shape == (columns,) and axis.dtype.kind in "OS"
            ]
        return conventions.column_names(lists, columns)
    return None

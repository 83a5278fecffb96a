"""`.npy` and `.npz` files, SciPy's sparse matrices among them. Nothing is ever unpickled."""

import struct
import warnings
import zipfile
from collections.abc import Sequence
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from streamsolve._block import Array, Matrix, Place
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import UNNAMED, Span, Stored, unusable
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.arrays.records import RecordTable, is_records
from streamsolve.sources.arrays.whole import Loaded
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.files.spool import Region
from streamsolve.sources.formats.conventions import SPARSE_PARTS, as_text, sparse_group

_MOST_HEADER_BYTES = 1_000_000
_LOCAL_HEADER = struct.Struct("<26xHH")


def open_npy(file: Input, reading: Reading) -> Catalog:
    region, catalog = file.region(reading), Catalog(file.label)
    shape, _, dtype = _header(region.open())
    if is_records(shape, dtype) and not dtype.hasobject:
        catalog.table = RecordTable(file.label, _array(UNNAMED, region))
    else:
        catalog.add(UNNAMED, _unusable(shape, dtype) or _array(UNNAMED, region))
    return catalog


def open_npz(file: Input, reading: Reading) -> Catalog:
    region = file.region(reading)
    archive, catalog = zipfile.ZipFile(region.open()), Catalog(file.label)
    for info in archive.infolist():
        name = info.filename.removesuffix(".npy")
        with archive.open(info) as stream:
            shape, _, dtype = _header(stream)
        if len(archive.infolist()) == 1 and is_records(shape, dtype) and not dtype.hasobject:
            records = _Member(name, shape, dtype, archive, region, reading)
            return Catalog(file.label, table=RecordTable(file.label, records))
        catalog.add(
            name, _unusable(shape, dtype) or _Member(name, shape, dtype, archive, region, reading)
        )
        if not shape and dtype.kind in "biuf":
            catalog.scalars[name] = float(_small(archive, name)[0])
    if (
        "shape" in catalog.arrays
        and "data.npy" in archive.namelist()
        and ("format" in catalog.left_out or "indptr" in catalog.arrays)
    ):
        _join_sparse(catalog, archive, region)
    return catalog


def _join_sparse(catalog: Catalog, archive: zipfile.ZipFile, region: Region) -> None:
    """Replace the parts that `scipy.sparse.save_npz` writes with their matrix."""
    arrays = catalog.arrays
    shape = _small(archive, "shape")
    layout = as_text(_small(archive, "format").item()) if "format" in catalog.left_out else "csr"
    matrix: Stored | str
    if layout in ("csr", "csc"):
        parts = [arrays.get(part, "missing") for part in SPARSE_PARTS]
        matrix = sparse_group("A", parts, {"shape": shape, "format": layout})
    else:
        from scipy.sparse import load_npz

        with archive.open("data.npy") as stream:
            size, _, dtype = _header(stream)
        because = f"it is sparse in {layout.upper()} form; save it as CSR"
        matrix = unusable(shape.tolist(), dtype) or Loaded(
            "A", shape.tolist(), dtype, lambda: load_npz(region.open()), because, int(np.prod(size))
        )
    for name in (*SPARSE_PARTS, "shape", "format", "_is_array", "row", "col", "coords", "offsets"):
        arrays.pop(name, None)
        catalog.left_out.pop(name, None)
    catalog.add("A", matrix)


def _small(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as stream:
        _, _, dtype = _header(stream)
        return np.frombuffer(stream.read(256), dtype)


class _Member(Stored):
    """Read in place if it is not compressed, and otherwise unpacked once into a spool."""

    def __init__(
        self,
        label: str,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        archive: zipfile.ZipFile,
        region: Region,
        reading: Reading,
    ) -> None:
        super().__init__(label, shape, dtype)
        self._info = archive.getinfo(f"{label}.npy")
        self._archive, self._region, self._reading = archive, region, reading

    @cached_property
    def _raw(self) -> RawArray:
        info = self._info
        if info.compress_type != zipfile.ZIP_STORED:
            with self._archive.open(info) as stream:
                return _array(self.label, self._reading.copy(stream))
        head = self._region.part(info.header_offset, _LOCAL_HEADER.size).open().read()
        start = info.header_offset + len(head) + sum(_LOCAL_HEADER.unpack(head))
        return _array(self.label, self._region.part(start, info.file_size))

    def check(self) -> list[str]:
        return self._raw.check()

    def __getitem__(self, rows: slice) -> Array:
        return self._raw[rows]

    def read(self, start: int, stop: int) -> Matrix:
        return self._raw.read(start, stop)

    def read_part(self, rows: Span, columns: Span) -> Array | None:
        return self._raw.read_part(rows, columns)

    def place(self) -> Place | None:
        return self._raw.place()

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self._raw.read_into(spans, out)


def _array(label: str, region: Region) -> RawArray:
    stream = region.open()
    shape, by_column, dtype = _header(stream)
    data = region.part(stream.tell(), region.size - stream.tell())
    return RawArray(label, data, shape, dtype, by_column)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = npy.read_magic(stream)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings():
        # The header is parsed as Python, which warns of what it finds in a damaged one.
        warnings.simplefilter("ignore")
        shape, by_column, dtype = read(stream, max_header_size=_MOST_HEADER_BYTES)
    if min(shape, default=0) < 0:
        raise ValueError("its shape is negative")
    if version >= (3, 0) and dtype.names:
        # It differs from version 2 only in being UTF-8, and NumPy has no public reader for it.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    return shape, by_column, dtype


def _unusable(shape: Sequence[int], dtype: np.dtype[Any]) -> str | None:
    if dtype.hasobject:
        return "pickled objects, which could run code; save plain numbers"
    return unusable(shape, dtype)

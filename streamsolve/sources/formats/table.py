"""The table of file formats. A new format is one module, and one line here."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import PurePosixPath
from typing import IO

from streamsolve._errors import StreamsolveError, explained, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.files.inputs import Input, NoRows, Reading
from streamsolve.sources.files.locations import in_natural_order
from streamsolve.sources.files.losses import decoding
from streamsolve.sources.formats import delta, foreign
from streamsolve.sources.formats.text.lines import Encoding


@dataclass(frozen=True)
class Format:
    name: str
    opener: str
    """`module:function` in this package, loaded on first use."""
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    """How such a file begins."""
    markers: tuple[str, ...] = ()
    """Files by which such a folder, or zip archive, is known."""


_TEXT = Format("CSV", "text.table:open_text", ())
_ZARR = Format(
    "Zarr", "zarr.catalog:open_zarr", (".zarr",), markers=("zarr.json", ".zgroup", ".zarray")
)
_NPZ = Format(".npz", "numpy_files:open_npz", (".npz",))
_HDF5 = Format(
    "HDF5",
    "hdf5.catalog:open_hdf5",
    (".h5", ".hdf5", ".hdf", ".h5ad", ".nc", ".nc4"),
    (b"\x89HDF",),
)
_WORKBOOK = Format(
    "a workbook",
    "workbook.catalog:open_workbook",
    (".xlsx", ".xlsm", ".xlsb", ".ods"),
    (b"\xd0\xcf\x11\xe0",),
    ("xl/workbook.xml", "xl/workbook.bin", "content.xml"),
)
_JSON_LINES = Format("JSON Lines", "columnar.json_lines:open_json_lines", (".jsonl", ".ndjson"))
_LIBSVM = Format("LIBSVM", "libsvm:open_libsvm", (".svm", ".libsvm", ".svmlight"))
_TEXT_STARTS = {
    _JSON_LINES: re.compile(
        r'\x1e?\s*(\[\s*)?\{\s*"|\[\s*[-0-9].*,.*\],?$|\s*"[^"]*"\s*:|\s*[\[\]{}],?$'
    ),
    _LIBSVM: re.compile(r"\s*[-+.0-9eE,]+(\s+(qid|[0-9]+):[-+.0-9eE]*)+(\s+[0-9]*)?\s*(#|$)"),
}
"""How most lines of these begin."""
FORMATS = (
    Format("MATLAB", "matlab.catalog:open_matlab", (".mat",), (b"MATLAB 5.0", b"MATLAB 7.3")),
    _HDF5,
    Format("netCDF", "netcdf.classic:open_classic", (), (b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    Format(".npy", "numpy_files:open_npy", (".npy",), (b"\x93NUMPY",)),
    Format(
        "Parquet", "columnar.parquet:open_parquet", (".parquet", ".parq", ".pq"), (b"PAR1\x15",)
    ),
    Format("Matrix Market", "matrix_market:open_matrix_market", (".mtx",), (b"%%MatrixMarket",)),
    Format(
        "Arrow",
        "columnar.arrow:open_arrow",
        (".arrow", ".arrows", ".feather", ".ipc"),
        (b"ARROW1", b"\xff\xff\xff\xff"),
    ),
    _WORKBOOK,
    _JSON_LINES,
    _LIBSVM,
    _NPZ,
    _ZARR,
    _TEXT,
)
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_MOST_WRAPPINGS = 3
_HEAD_BYTES = 4096
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_UNPACKED_USER_BLOCK = 1 << 18


def open_catalog(file: Input, reading: Reading) -> Catalog:
    with decoding(f"Cannot read {file.label}"):
        file, found = recognise(file, reading)
    module, _, function = found.opener.partition(":")
    opener = getattr(import_module(f"{__package__}.{module}"), function)
    with decoding(f"Cannot read {file.label} as {found.name}"):
        catalog: Catalog = opener(file, reading)
    return catalog


def parts_of(file: Input) -> list[Input]:
    """The Parquet files of a folder or of a Delta table; otherwise the input itself."""
    folder = file.path
    if folder is None or not folder.is_dir() or any((folder / m).exists() for m in _ZARR.markers):
        return [file]
    if delta.is_table(folder):
        return [Input.local(str(path), path) for path in delta.files_of(folder)]
    foreign.refuse_folder(file.label, folder)
    suffixes = next(found.suffixes for found in FORMATS if found.name == "Parquet")
    with explained(f"Cannot list {file.label}"):
        inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
        names = [str(path) for path in inside if not any(p[0] in "._" for p in path.parts)]
    parts = in_natural_order([name for name in names if name.lower().endswith(suffixes)])
    if not parts:
        holds = f"It holds: {listing(in_natural_order(names))}." if names else "It is empty."
        raise StreamsolveError(
            f"The folder {file.label} is no Zarr store and has no Parquet files. {holds} "
            "Name a file, or a pattern such as 'folder/*.csv'."
        )
    return [Input.local(str(folder / name), folder / name) for name in parts]


def recognise(file: Input, reading: Reading) -> tuple[Input, Format]:
    """By content first, since a name may lie."""
    if file.url is not None or (file.path is not None and file.path.is_dir()):
        return file, _ZARR
    for _ in range(_MOST_WRAPPINGS):
        with file.open() as stream:
            head = stream.read(_HEAD_BYTES)
        if not head:
            raise NoRows(f"{file.label} is empty.")
        if not head.startswith(b"MATLAB") and _has_user_block(file):
            return file, _HDF5
        if codec := next((c for magic, c in _COMPRESSIONS.items() if head.startswith(magic)), None):
            file = _decompressed(file, codec)
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            file = file.made_seekable(reading)
            inside = _in_archive(file)
            if isinstance(inside, Format):
                return file, inside
            file = inside
        else:
            return file, _by_head(file, head)
    raise StreamsolveError(f"{file.label} is an archive in an archive. Unpack it.")


def _has_user_block(file: Input) -> bool:
    """HDF5's signature may follow 512, 1024, 2048, ... bytes of anything."""
    with file.open() as stream:
        # An archive that stores an HDF5 file may happen to hold it at such a place.
        if stream.read(4) == b"PK\x03\x04":
            return False
        for at in (512 << power for power in range(40)):
            if not file.seekable and at > _MOST_UNPACKED_USER_BLOCK:
                break
            stream.seek(at)
            if (found := stream.read(8)) == _HDF5_SIGNATURE or not found:
                return bool(found)
    return False


def _by_head(file: Input, head: bytes) -> Format:
    foreign.refuse_file(file.label, head)
    found = [f for f in FORMATS if head.startswith(f.magic)]
    if found:
        return found[0]
    text = head.decode(Encoding.of(head, None).name or "utf-8", "replace").lstrip("\ufeff")
    lines = [line for line in text.splitlines() if line.strip() and line[0] != "#"]
    for candidate, start in _TEXT_STARTS.items():
        if 2 * sum(bool(start.match(line)) for line in lines) > len(lines):
            return candidate
    # Text under the name of a binary format is still text, as MATLAB's `save -ascii` writes it.
    is_text = b"\0" not in head and file.name.endswith((".mat", *_WORKBOOK.suffixes))
    named = (f for f in FORMATS if file.name.endswith(f.suffixes) and not is_text)
    return next(named, _TEXT)


def _decompressed(file: Input, codec: str) -> Input:
    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with file.open() as packed, import_module(codec).open(packed) as stream:
            yield stream

    stem, _, suffix = file.name.rpartition(".")
    return Input(file.label, stem if suffix in ("gz", "bz2", "xz") else file.name, opened)


def _in_archive(file: Input) -> Format | Input:
    """The format that the zip archive is, or the one file that it wraps."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
    if any(PurePosixPath(name).name in _ZARR.markers for name in names):
        return _ZARR
    if all(name.endswith(".npy") for name in names):
        return _NPZ
    if set(names) & set(_WORKBOOK.markers):
        return _WORKBOOK
    if len(names) > 1:
        raise StreamsolveError(f"{file.label} holds several files: {listing(names)}. Unpack it.")

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with file.open() as stream, zipfile.ZipFile(stream) as zipped, zipped.open(names[0]) as one:
            yield one

    return Input(file.label, names[0].lower(), opened)

"""Keeping a job's reading inside the data folder, however its files point at other files.

Nothing is opened before it is known to be inside, and no link is followed to find out.
"""

import glob
import math
import os
from collections.abc import Iterable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import h5py

from streamsolve._errors import StreamsolveError, explained
from streamsolve.service.jobs import hdf5_links
from streamsolve.service.jobs.schemas import JobRequest, Selection
from streamsolve.service.limits import Refusal
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.formats.table import recognise

_ZARR_MARKERS = {"zarr.json", ".zgroup", ".zarray"}
_HDF5_FILES_AT_FIRST = 8


class Confinement:
    def __init__(self, root: Path, in_service: bool = False) -> None:
        """In the service this is a first look, for a quick answer; the job looks again."""
        self._root = root.resolve()
        self._read_links = hdf5_links.read_apart if in_service else hdf5_links.read
        self._hdf5_files_left = _HDF5_FILES_AT_FIRST if in_service else math.inf
        self._checked: set[tuple[Path, Path, bool]] = set()

    def check_request(self, request: JobRequest) -> dict[str, Any]:
        """The arguments for `open`, which must be called from inside the data folder."""
        patterns = [request.source] if isinstance(request.source, str) else request.source
        if not patterns:
            raise StreamsolveError("source names no file.")
        with explained("Cannot look at the source"):
            files = [path for pattern in patterns for path in self._matches(pattern)]
            self.check_files(files)
            for name in (request.rhs, request.weights):
                if isinstance(name, str):
                    self._check_if_file(name)
        # Absolute, so that no name is taken for standard input, a URL or a home folder.
        return {"source": files, **request.model_dump(include=set(Selection.model_fields))}

    def check_files(self, paths: Iterable[Path]) -> None:
        with explained("Cannot look at the source"):
            for path in paths:
                self._check(self._root / path, "The source")

    def _matches(self, pattern: str) -> list[Path]:
        _refuse_remote(pattern)
        path = self._root / pattern
        self._check_place(path, repr(pattern))
        if not pattern or path.resolve() == self._root:
            raise StreamsolveError("source must name a file or a folder under --data.")
        found = self._glob(pattern)
        if not found:
            raise StreamsolveError(f"There is no {pattern!r} under --data. Check the path.")
        return found

    def _glob(self, pattern: str) -> list[Path]:
        if os.path.lexists(self._root / pattern):
            return [self._root / pattern]
        if not glob.has_magic(pattern):
            return []
        self._check_place(self._root / pattern, repr(pattern))
        matches = glob.glob(pattern, root_dir=self._root, recursive=True)  # noqa: PTH207
        return [self._root / match for match in matches]

    def _check_if_file(self, rhs: str) -> None:
        """It may name an array, or another file as `FILE` or `FILE:NAME`."""
        for spelling in {rhs, *(rhs[:at] for at, mark in enumerate(rhs) if mark == ":")} - {""}:
            _refuse_remote(spelling)
            if ".." in Path(spelling).parts or spelling.startswith("~"):
                raise _outside(repr(rhs))
            for path in self._glob(spelling):
                self._check(path, repr(rhs))

    def _check_place(self, path: Path, what: str) -> Path:
        real = Path(os.path.realpath(path))
        if not real.is_relative_to(self._root):
            raise _outside(what)
        return real

    def _check(self, path: Path, what: str, in_zarr: bool = False) -> None:
        real = self._check_place(path, what)
        # What a file's links mean depends on the folder that it is reached through.
        key = real, path.parent.resolve(), in_zarr
        if key in self._checked or not real.exists():
            return
        self._checked.add(key)
        if real.is_dir():
            self._check_folder(real, in_zarr)
        elif not real.is_file():
            raise StreamsolveError(f"{self._name(path)} is not an ordinary file.")
        elif not in_zarr and h5py.is_hdf5(real):
            self._check_hdf5(path, real)
        elif not in_zarr and _wraps_hdf5(path):
            raise StreamsolveError(
                f"{self._name(path)} is compressed, so a job cannot check its links. Unpack it."
            )

    def _check_folder(self, folder: Path, in_zarr: bool) -> None:
        in_zarr = in_zarr or any((folder / name).exists() for name in _ZARR_MARKERS)
        with os.scandir(folder) as entries:
            for entry in entries:
                # A store may have millions of chunks, and a plain one needs no closer look.
                if not (in_zarr and entry.is_file(follow_symlinks=False)):
                    self._check(Path(entry), f"A link in {self._name(folder)}", in_zarr)

    def _check_hdf5(self, path: Path, real: Path) -> None:
        if self._hdf5_files_left == 0:
            return
        self._hdf5_files_left -= 1
        what = f"A link in {self._name(path)}"
        with explained(
            f"Cannot read {self._name(path)} as HDF5", "It may be truncated or damaged."
        ):
            linked, raw = self._read_links(real)
        for name in raw:
            self._check(self._root / name, what)
        for name in linked:
            if "%" in name:
                raise StreamsolveError(
                    f"{self._name(path)} has virtual sources named by a pattern, which a job "
                    "cannot check. Solve it with the command line."
                )
            # HDF5 tries several places in turn. The first must be inside, as must all that exist.
            self._check_place(path.parent / name, what)
            for folder in (path.parent, real.parent, self._root):
                for candidate in (folder / name, folder / Path(name).name):
                    if os.path.lexists(candidate):
                        self._check(candidate, what)

    def _name(self, path: Path) -> str:
        return os.path.relpath(path, self._root)


def _wraps_hdf5(path: Path) -> bool:
    """Whether it is an archive round a file that may be HDF5."""
    reading = Reading()
    # Whatever stops this also stops `open`, which then says why.
    with reading.resources, suppress(Exception):
        inner, found = recognise(Input.local(str(path), path), reading)
        return inner.path is None and found.name in ("HDF5", "MATLAB")
    return False


def _refuse_remote(name: str) -> None:
    if "://" in name or name == "-":
        raise _outside(repr(name))


def _outside(what: str) -> Refusal:
    return Refusal(
        HTTPStatus.FORBIDDEN, f"{what} leads outside --data, and jobs read only files under it."
    )

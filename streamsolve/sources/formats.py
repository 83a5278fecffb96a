"""The table of file formats. A new format is one module, and one line here."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from streamsolve._errors import StreamsolveError, explained, listing
from streamsolve.sources.stored import Catalog


@dataclass(frozen=True)
class Format:
    name: str
    opener: str
    """`module:function` in this package, loaded on first use."""
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    """How such a file begins."""
    markers: tuple[str, ...] = ()
    """Files by which such a folder is known."""


FORMATS = (
    Format("HDF5", "hdf5:open_hdf5", (".h5", ".hdf5", ".hdf", ".h5ad"), magic=(b"\x89HDF",)),
    Format("Zarr", "zarr_store:open_zarr", (".zarr",), markers=("zarr.json", ".zgroup", ".zarray")),
)


def open_catalog(location: str) -> Catalog:
    module, _, function = _recognise(Path(location)).opener.partition(":")
    catalog: Catalog = getattr(import_module(f"{__package__}.{module}"), function)(location)
    return catalog


def _recognise(path: Path) -> Format:
    """By content first, since a name may lie."""
    with explained(f"Cannot open {path}", "Check the path."):
        if path.is_dir():
            found = [f for f in FORMATS if any((path / name).exists() for name in f.markers)]
        else:
            with path.open("rb") as file:
                head = file.read(64)
            if not head:
                raise StreamsolveError(f"{path} is empty.")
            found = [f for f in FORMATS if head.startswith(f.magic)]
    found += [f for f in FORMATS if path.name.lower().endswith(f.suffixes)]
    if not found:
        known = listing([f.name for f in FORMATS])
        raise StreamsolveError(f"{path} is in no format that streamsolve reads: {known}.")
    return found[0]

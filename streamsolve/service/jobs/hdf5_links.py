"""Which other files an HDF5 file names, found without opening them. It runs as a program too."""

import json
import os
import subprocess
import sys
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias

import h5py

Links: TypeAlias = tuple[list[str], list[str]]
"""The HDF5 files that it links to or draws on, and the raw files that store its values."""

_MOST_SECONDS = 30


def read(path: Path) -> Links:
    linked: set[str] = set()
    raw: set[str] = set()
    try:
        file = h5py.File(path, "r")
    except BlockingIOError:
        # `open` will say that it is locked. Its links must be known even so.
        file = h5py.File(path, "r", locking=False)
    except OSError:
        file = h5py.File(path, "r", swmr=True)
    with file:
        links: list[tuple[bytes, int]] = []
        file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
        for name, kind in links:
            if kind == h5py.h5l.TYPE_EXTERNAL:
                linked.add(os.fsdecode(file.id.links.get_val(name)[0]))
            elif kind == h5py.h5l.TYPE_HARD:
                # Not through `h5py.Dataset`: asking for a virtual one's shape opens its sources.
                item = h5py.h5o.open(file.id, name)
                if isinstance(item, h5py.h5d.DatasetID):
                    layout = item.get_create_plist()
                    stores = map(layout.get_external, range(layout.get_external_count()))
                    raw.update(os.fsdecode(store[0]) for store in stores)
                    if layout.get_layout() == h5py.h5d.VIRTUAL:
                        sources = range(layout.get_virtual_count())
                        linked.update(map(layout.get_virtual_filename, sources))
    return sorted(linked - {"."}), sorted(raw)


def read_apart(path: Path) -> Links:
    """In another process, since a damaged file can crash or hang the HDF5 library."""
    return _read_apart(path, path.stat().st_ctime_ns)


@lru_cache(maxsize=256)
def _read_apart(path: Path, changed_at: int) -> Links:
    program = [sys.executable, "-P", __file__, str(path)]
    try:
        printed = subprocess.check_output(program, stderr=subprocess.DEVNULL, timeout=_MOST_SECONDS)
    except subprocess.SubprocessError:
        raise ValueError("its links cannot be listed") from None
    linked, raw = json.loads(printed)
    return linked, raw


if __name__ == "__main__":
    print(json.dumps(read(Path(sys.argv[1]))))

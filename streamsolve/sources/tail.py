"""Reading an HDF5 file or a Zarr store in order, while a writer appends to it.

Writers make an array longer first and fill it second, so a row can be seen before it is written.
A row that holds the fill value is therefore taken only once the writer has had time for it, and
rows of nothing else at the end are never taken.
"""

import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.views import SomeRows, View, prepend_ones
from streamsolve.sources.files.inputs import Input, Reading
from streamsolve.sources.finding.choice import Choice, choose
from streamsolve.sources.fingerprint import Probe, checksum, first_difference
from streamsolve.sources.formats.hdf5 import catalog as hdf5
from streamsolve.sources.formats.hdf5.text_guard import TextGuard
from streamsolve.sources.formats.table import open_catalog
from streamsolve.sources.opening import with_intercept
from streamsolve.sources.source import Provenance, StoredSource

_SECONDS_FOR_WHOLE_ROWS = 1.0
_SECONDS_FOR_HALF_ROWS = 10.0
"""For rows of which only A, or only b, holds anything."""
_BLOCK_BYTES = 16_000_000
_PROBE_ROWS = 16


@dataclass
class _Wait:
    """Rows before `stop` were seen at `since`, and count as written `seconds` later."""

    seconds: float
    stop: int = 0
    since: float = 0.0


class Tail:
    def __init__(self, path: Path, choice: Choice, intercept: bool, memory: int) -> None:
        self._path, self._choice, self._intercept = path, choice, intercept
        self._block_bytes = min(_BLOCK_BYTES, memory // 4)
        self._is_hdf5 = _is_hdf5(path)
        self._reading = Reading()
        self._source: StoredSource | None = None
        self._fills: tuple[Any, Any] = (0, 0)
        self._guards: dict[int, TextGuard] = {}
        self._written = 0
        self._waits = _Wait(_SECONDS_FOR_WHOLE_ROWS), _Wait(_SECONDS_FOR_HALF_ROWS)
        self.position = 0
        self.probes: list[Probe] = []
        """Of the first rows taken and the last, to notice when the file is replaced."""
        self.names: list[str] | None = None

    def close(self) -> None:
        self._source = None
        self._reading.resources.close()

    def take(self, most: int | None) -> Block | None:
        """The next rows, with A dense; None if there are none yet. After an error, ask again."""
        try:
            if self._source is None or self.position >= self._source.rows:
                self._reopen()
            block = self._read(most)
        except BaseException:
            self.close()
            raise
        if block is None:
            self.close()
        return block

    def _reopen(self) -> None:
        self.close()
        self._reading = Reading(growing=True)
        chosen = choose(self._catalog(), self._choice)
        A, b, self._choice = chosen.A, chosen.b, chosen.choice
        assert A is not None and b is not None
        if b.columns != 1:
            raise StreamsolveError(
                f"--follow takes one right-hand side, but {b.label} is {b.shape}."
            )
        rows = min(A.rows, b.rows)
        if rows < self.position:
            raise StreamsolveError(
                f"{self._path} has {rows:,} rows, but {self.position:,} were already read from it."
            )
        if rows == 0:
            return
        source = StoredSource(
            SomeRows(A, 0, rows), SomeRows(b, 0, rows), Provenance(str(self._path))
        )
        if probe := first_difference(source, self.probes):
            raise StreamsolveError(
                f"{self._path} is not the data that were read: its values differ among rows "
                f"{probe.start:,} to {probe.stop - 1:,}."
            )
        self._source, self._fills = source, (_fill_value(A), _fill_value(b))
        self.names = (with_intercept(source) if self._intercept else source).names

    def _catalog(self) -> Catalog:
        label, reading = str(self._path), self._reading
        if not self._is_hdf5:
            return open_catalog(Input.local(label, self._path), reading)
        with explained(f"Cannot read {label} as HDF5", "Its writer must use SWMR mode."):
            file, inode = Input.local(label, self._path), self._path.stat().st_ino
            # A guard starts a process, so its verdict stands until the file is replaced.
            self._guards = {inode: self._guards.get(inode) or TextGuard(file, reading)}
            return hdf5.list_contents(file, reading, self._guards[inode])

    def _read(self, most: int | None) -> Block | None:
        source, start = self._source, self.position
        if source is None or start >= source.rows:
            return None
        now = time.monotonic()
        due = (wait.stop for wait in self._waits if now - wait.since >= wait.seconds)
        self._written = max([self._written, *due])
        size = max(1, self._block_bytes // (16 * source.shape.columns))
        block = source.read([(start, min(start + min(size, most or size), source.rows))])
        in_a, in_b = self._entries_written(block)
        unsure = ~(in_a.all(axis=1) & in_b) & (block.index >= self._written)
        count = int(np.argmax(unsure)) if unsure.any() else len(block)
        if count < len(block):
            self._start_waits([block, source.read([(source.rows - 1, source.rows)])])
        if count == 0:
            return None
        latest = block.take(np.arange(max(0, count - _PROBE_ROWS), count))
        self.position = start + count
        probe = Probe(self.position - len(latest), self.position, checksum(latest))
        self.probes = [*self.probes[:1], probe]
        A = _dense(block)[:count]
        return Block(
            prepend_ones(A) if self._intercept else A,
            block.b[:count],
            block.index[:count],
            np.arange(count),
        )

    def _entries_written(self, block: Block) -> tuple[Array, Array]:
        return _differs(_dense(block), self._fills[0]), _differs(block.b[:, 0], self._fills[1])

    def _start_waits(self, blocks: list[Block]) -> None:
        """Start the clocks that are not running, on the rows that the writer has reached."""
        idle = [wait.stop <= max(self._written, self.position) for wait in self._waits]
        for block in blocks:
            in_a, has_b = self._entries_written(block)
            reached = in_a.any(axis=1) & has_b, in_a.any(axis=1) | has_b
            for wait, rows, is_idle in zip(self._waits, reached, idle, strict=True):
                if is_idle and rows.any():
                    wait.stop, wait.since = int(block.index[rows][-1]) + 1, time.monotonic()


def _is_hdf5(path: Path) -> bool:
    """Otherwise it is a Zarr folder: no other arrays can be read while they grow."""
    # Not repeated in the message, since it may hold a password.
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", str(path)) and not path.exists():
        raise StreamsolveError("--follow reads a file or a folder on this machine, not a URL.")
    with explained(f"Cannot open {path}", "Check the path; --follow needs the file to exist."):
        path.stat()
        if any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            return False
        if path.is_file() and h5py.is_hdf5(path):
            with path.open("rb") as file:
                if file.read(6) != b"MATLAB":
                    return True
    raise StreamsolveError(
        f"--follow reads HDF5, Zarr, and CSV or JSON Lines in plain UTF-8. {path} is none of those."
    )


def _fill_value(array: Stored) -> Any:
    """What an unwritten entry reads as. None for 0 or NaN, where a view hides which."""
    stored = None if isinstance(array, View) else getattr(array, "array", None)
    return getattr(stored, "fillvalue", getattr(stored, "fill_value", None))


def _differs(values: Array, fill: Any) -> Array:
    if fill is None:
        return np.asarray((values != 0) & ~np.isnan(values))
    return np.asarray(~np.isnan(values) if np.isnan(fill) else values != fill)


def _dense(block: Block) -> Array:
    return block.A if isinstance(block.A, np.ndarray) else block.A.toarray()

"""Telling whether a source still holds the rows that a checkpoint was made from."""

import zlib
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Block
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.source import StoredSource

_WHOLE_BYTES = 128_000_000
_PROBES = 32
_PROBE_BYTES = 1_000_000


@dataclass(frozen=True)
class Probe:
    start: int
    stop: int
    checksum: int


def checksum(block: Block, running: int = 0) -> int:
    """Of the values alone, so that the same rows in another format or batching agree."""
    A = block.A
    if isinstance(A, np.ndarray):
        parts = [A]
    elif hasattr(A, "identity"):
        # Implicit rows name the arrays that they are made from.
        parts = A.identity()
    else:
        parts = [A.data, A.indices.astype(np.int64), np.diff(A.indptr).astype(np.int64)]
    for part in (*parts, block.b, *([] if block.weights is None else [block.weights])):
        running = zlib.crc32(np.ascontiguousarray(part).data, running)
    return running


def take_probes(source: StoredSource) -> list[Probe]:
    """All of a small source; of a large one, stretches from its first row to its last."""
    size = min(source.rows, max(1, _PROBE_BYTES // source.row_bytes))
    if source.rows * source.row_bytes <= _WHOLE_BYTES:
        size = max(size, min(source.A.chunk_rows, 8 * size))
        starts = list(range(0, source.rows, size))
    else:
        starts = sorted({(source.rows - size) * i // (_PROBES - 1) for i in range(_PROBES)})
    return [probe(source, (start, min(start + size, source.rows))) for start in starts]


def probe(source: StoredSource, span: Span) -> Probe:
    return Probe(*span, checksum(source.read([span])))


def first_difference(source: StoredSource, probes: list[Probe]) -> Probe | None:
    return next(
        (known for known in probes if probe(source, (known.start, known.stop)) != known), None
    )


def covers_all(probes: list[Probe], rows: int) -> bool:
    return sum(probe.stop - probe.start for probe in probes) >= rows


def last_modified(source: StoredSource) -> int | None:
    """When the source's files last changed, or None if it has none."""
    entries = (
        entry
        for path in source.provenance.files
        for entry in (path.rglob("*") if path.is_dir() else [path])
    )
    return max((entry.stat().st_mtime_ns for entry in entries if entry.is_file()), default=None)

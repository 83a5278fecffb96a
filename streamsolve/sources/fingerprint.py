"""Telling whether a source still holds the rows that a checkpoint was made from."""

import zlib
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Block
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.source import StoredSource

_WHOLE_BYTES = 128_000_000
_PROBES, _MOST_PROBES = 32, 1024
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


def spans_to_probe(spans: list[Span], rows: int, row_bytes: int, chunk_rows: int = 1) -> list[Span]:
    """All of the `spans` of a small source. Of a large one's, stretches from first row to last."""
    size, chosen = max(1, _PROBE_BYTES // row_bytes), []
    for first, last in spans:
        if rows * row_bytes <= _WHOLE_BYTES:
            step = max(size, min(chunk_rows, 8 * size))
            chosen += [(start, min(start + step, last)) for start in range(first, last, step)]
            continue
        count, room = max(2, _PROBES * (last - first) // rows), max(last - first - size, 0)
        starts = sorted({first + room * i // (count - 1) for i in range(count)})
        chosen += [(start, min(start + size, last)) for start in starts]
    return chosen


def take_probes(source: StoredSource) -> list[Probe]:
    return probes_after_growth(source, [], [(0, source.rows)])


def probes_after_growth(source: StoredSource, old: list[Probe], added: list[Span]) -> list[Probe]:
    """Their number is bounded, however often the source grows."""
    known = {(it.start, it.stop): it for it in old}
    new = spans_to_probe(added, source.rows, source.row_bytes, source.A.chunk_rows)
    spans = sorted([*known, *new])
    is_small = source.rows * source.row_bytes <= _WHOLE_BYTES
    if len(spans) > (_MOST_PROBES if is_small else 2 * _PROBES):
        starts = np.array([start for start, _ in spans])
        nearest = {np.abs(starts - at).argmin() for at in np.linspace(0, source.rows, _PROBES)}
        spans = [spans[at] for at in sorted(nearest)]
    return [known.get(span) or probe(source, span) for span in spans]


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

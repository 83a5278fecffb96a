"""Where the rows that a checkpoint was made from lie now, and which rows were added."""

import itertools
from dataclasses import dataclass, field, replace

from streamsolve.sources.arrays.contract import Span, gaps_between, joined
from streamsolve.sources.arrays.joins import stacked
from streamsolve.sources.arrays.views import SomeRows
from streamsolve.sources.design.anchoring import anchored, measured
from streamsolve.sources.design.design import Found
from streamsolve.sources.design.indicators import indicators_of
from streamsolve.sources.files.losses import Loss
from streamsolve.sources.files.records import FileRecord, Records
from streamsolve.sources.fingerprint import Probe, checksum, probe, probes_after_growth
from streamsolve.sources.source import Provenance, StoredSource


def records_of(source: StoredSource) -> Records:
    found = source.provenance.records if isinstance(source.provenance, Found) else Records()
    return replace(found, files=[file.with_digest() for file in found.files])


@dataclass
class Growth:
    """Rows are numbered as they were then, unless a name says `now`."""

    source: StoredSource
    moves: list[tuple[Span, int]]
    """Rows that are still there, and where the first of them is now."""
    gone: list[Span] = field(default_factory=list)
    """Of files that can no longer be decoded."""
    vouched_for: list[Span] = field(default_factory=list)
    """Of files whose bytes are known to be the same."""
    last_rows: list[Span] = field(default_factory=list)
    """Of text files that have grown from the middle of a line."""
    is_touched: bool = False
    """A file may have been written to elsewhere than at its end."""
    shortfall: str | None = None

    @classmethod
    def since(cls, rows: int, files: list[FileRecord], source: StoredSource) -> "Growth":
        """Files are matched by their paths. If those have changed, new rows must come last."""
        found = source.provenance
        found = found if isinstance(found, Found) else Found("")
        own = found.records.files
        firsts = itertools.accumulate((file.rows for file in own), initial=0)
        now = {file.location: (file, first) for file, first in zip(own, firsts, strict=False)}
        if not files or any(f.location not in now and f.location not in found.lost for f in files):
            fewer = f"it had {rows:,} rows, not {source.rows:,}" if source.rows < rows else None
            return cls(source, [((0, rows), 0)], shortfall=fewer)
        growth, stop = cls(source, []), 0
        for old in files:
            span = start, stop = stop, stop + old.rows
            if old.location not in now:
                growth.gone.append(span)
                continue
            file, first = now[old.location]
            growth.moves.append((span, first))
            if file.rows < old.rows:
                growth.shortfall = f"a file had {old.rows:,} rows, not {file.rows:,}"
            elif old.location in found.recalled:
                growth.vouched_for.append((start, stop))
            elif old.digest is not None:
                growth.is_touched |= old.kept(file.stamp) is None
            else:
                growth.is_touched |= file.rows == old.rows and file.stamp != old.stamp
            if 0 < old.parsed < file.parsed and old.cut_line() != b"":
                growth.last_rows.append((stop - 1, stop))
        return growth

    def now(self, span: Span) -> list[Span]:
        """In their old order."""
        pieces: list[Span] = []
        for (start, stop), first in self.moves:
            low, high = max(start, span[0]) - start + first, min(stop, span[1]) - start + first
            if low < high:
                low = pieces.pop()[0] if pieces and pieces[-1][1] == low else low
                pieces.append((low, high))
        return pieces

    @property
    def old_now(self) -> list[Span]:
        return joined((first, first + stop - start) for (start, stop), first in self.moves)

    @property
    def added_now(self) -> list[Span]:
        return gaps_between(self.old_now, (0, self.source.rows))

    def differing(self, probes: list[Probe], as_it_was: StoredSource) -> list[Span]:
        """The probes' rows, where they can be compared and differ."""
        spans = {(it.start, it.stop): it.checksum for it in probes}
        return [
            span
            for span, known in spans.items()
            if gaps_between(self.vouched_for, span) and not overlaps([span], self.gone)
            if checksum(as_it_was.read(self.now(span))) != known
        ]

    def probes_now(self, probes: list[Probe]) -> list[Probe]:
        """Only the added rows are read, and those of a probe that a new file has split."""
        kept, split = [], []
        for it in probes:
            if not overlaps([span := (it.start, it.stop)], self.last_rows):
                pieces = self.now(span)
                kept += [Probe(*pieces[0], it.checksum)] if len(pieces) == 1 else []
                split += [probe(self.source, piece) for piece in pieces if len(pieces) > 1]
        return probes_after_growth(self.source, kept + split, self.added_now)

    def losses_now(self, losses: list[Loss]) -> list[Loss]:
        moved = ((loss, self.now(loss.span)) for loss in losses)
        return [replace(loss, offset=now[0][0] - loss.start) for loss, now in moved if now]


def overlaps(these: list[Span], those: list[Span]) -> bool:
    return any(start < end and first < stop for start, stop in these for first, end in those)


def with_old_levels(source: StoredSource, old: list[Span]) -> StoredSource:
    """With the columns that the `old` rows would give by themselves, and no intercept."""
    A = indicators_of(source)
    assert A is not None
    narrow = A.with_levels_of(old)
    then = StoredSource(narrow, measured(source.b), Provenance("the old rows"), source.weights)
    if A.edges is None or narrow.edges is None:
        return then
    known = A.edges.network.fixed
    fixed = {label: known[label] for label in narrow.edges.network.labels if label in known}
    return anchored(then, fixed, old)


def only(source: StoredSource, spans: list[Span]) -> StoredSource:
    """Those rows, numbered from 0."""
    A, b, weights = (
        array and stacked([SomeRows(array, *span) for span in spans])
        for array in (source.A, source.b, source.weights)
    )
    assert A is not None and b is not None
    return StoredSource(A, b, source.provenance, weights)

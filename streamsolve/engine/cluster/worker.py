"""What runs on a worker: it opens the source itself, and returns sums, never rows."""

import pickle
import socket
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from streamsolve._block import Array, Block, Shape
from streamsolve._errors import StreamsolveError
from streamsolve.engine.blas import single_threaded_blas
from streamsolve.engine.findings.examining import examine
from streamsolve.results.findings import Judged
from streamsolve.sources import opening
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.design.design import Design
from streamsolve.sources.design.shares import Share, open_share
from streamsolve.sources.files.losses import Loss
from streamsolve.sources.fingerprint import Probe, first_difference
from streamsolve.sources.schedule.order import BlockReader
from streamsolve.sources.schedule.plan import Plan
from streamsolve.sources.source import StoredSource
from streamsolve.steppers.base import Judge, Survey

_MOST_OPEN_RUNS = 4
"""A client that was killed never says that its run is over."""


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs to read the same rows as the client would."""

    token: str
    recipe: dict[str, Any] = field(repr=False)
    """Dask logs a failed task's arguments, and a URL may hold a password."""
    intercept: bool
    shape: Shape
    probes: list[Probe]
    plan: Plan
    seed: int
    share: Share | None = None
    """The only rows to decode; the probes then count from its start."""


@dataclass(frozen=True)
class Answer:
    value: Any
    warnings: list[str]
    """Of what only reading shows, such as chunks that a server lacks."""
    losses: list[Loss]


class _Opened:
    def __init__(self, assignment: Assignment, design: Design | None) -> None:
        self._assignment, self.design = assignment, design
        self._lock = threading.Lock()
        self._source: StoredSource | None = None
        self._warnings_at_first: set[str] = set()
        self.spare_buffers: list[Array | None] = []

    @property
    def source(self) -> StoredSource:
        """Under its own lock, so that other threads decode other shares meanwhile."""
        with self._lock:
            if self._source is None:
                self._source = _same_source(self._assignment, self.design)
                self._warnings_at_first = set(self._source.provenance.warnings)
            return self._source

    @cached_property
    def reader(self) -> BlockReader:
        return BlockReader(self.source, self._assignment.plan, self._assignment.seed)

    def read(self, spans: list[Span]) -> Block:
        """The rows are numbered as in the whole source."""
        first = self._assignment.share.start if self._assignment.share else 0
        block = self.source.read([(start - first, stop - first) for start, stop in spans])
        return replace(block, index=block.index + first)

    def answer(self, value: Any) -> Answer:
        met = self.source.provenance.warnings
        # A share is a table's, whose losses the client met as it decoded it.
        losses = [] if self._assignment.share else self.source.provenance.losses.all()
        return Answer(value, [text for text in met if text not in self._warnings_at_first], losses)

    def close(self) -> None:
        if self._source is not None:
            self._source.close()


_runs: OrderedDict[str, dict[int | None, _Opened]] = OrderedDict()
_lock = threading.Lock()


def tally_blocks(
    assignment: Assignment, design: bytes, question: bytes, first: int, count: int
) -> Answer:
    """The tally of blocks of the run's cycle."""
    opened = _open(assignment, design)
    reader = opened.reader
    with _lock:
        buffer = opened.spare_buffers.pop() if opened.spare_buffers else reader.new_buffer()
    total = _tally(question, (reader.read(at, buffer) for at in range(first, first + count)))
    opened.spare_buffers.append(buffer)
    return opened.answer(total)


def tally_spans(assignment: Assignment, design: bytes, question: bytes, spans: Array) -> Answer:
    """The tally of the slabs that some blocks have in one share."""
    opened = _open(assignment, design)
    groups = _grouped(spans.tolist(), assignment.plan.block_rows)
    return opened.answer(_tally(question, map(opened.read, groups)))


def _grouped(spans: list[Span], most_rows: int) -> Iterator[list[Span]]:
    group: list[Span] = []
    rows = 0
    for start, stop in spans:
        if rows + stop - start > most_rows:
            yield group
            group, rows = [], 0
        group.append((start, stop))
        rows += stop - start
    yield group


def _tally(question: bytes, blocks: Iterable[Block]) -> Any:
    survey: Survey = pickle.loads(question)
    with single_threaded_blas():
        tallies = map(survey.tally, blocks)
        total = next(tallies)
        for tally in tallies:
            total.merge(tally)
    return total


def judge_rows(assignment: Assignment, design: bytes, question: bytes, span: Span) -> Answer:
    judge: Judge = pickle.loads(question)
    opened = _open(assignment, design)
    block = opened.read([span])
    with single_threaded_blas():
        return opened.answer(Judged(block.index, *judge(block), block.b))


def examine_rows(assignment: Assignment, design: bytes, question: bytes) -> Answer:
    opened = _open(assignment, design)
    with single_threaded_blas():
        return opened.answer(examine(opened.source, pickle.loads(question), opened.source.rows))


def identity(value: Any) -> Any:
    """As a task, it sends a value to each worker once, and again to one that replaces another."""
    return value


def release(token: str) -> None:
    with _lock:
        for opened in _runs.pop(token, {}).values():
            opened.close()


def _open(assignment: Assignment, design: bytes) -> _Opened:
    """The shares of a run hold one copy of its design, which may have millions of labels."""
    with _lock:
        run = _runs.setdefault(assignment.token, {})
        _runs.move_to_end(assignment.token)
        while len(_runs) > _MOST_OPEN_RUNS:
            # Not closed here, since a task may still be reading it.
            _runs.popitem(last=False)
        key = None if assignment.share is None else assignment.share.start
        if key not in run:
            known = next(iter(run.values())).design if run else pickle.loads(design)
            run[key] = _Opened(assignment, known)
        return run[key]


def _same_source(assignment: Assignment, design: Design | None) -> StoredSource:
    worker, share = f"A worker on {socket.gethostname()}", assignment.share
    way_out = "Every worker must see the same data at the same path or URL."
    try:
        if share is None or design is None:
            source = opening.open(**assignment.recipe)
        else:
            source = open_share(share, assignment.recipe, design)
    except StreamsolveError as error:
        raise StreamsolveError(f"{worker} cannot open the source. {error} {way_out}") from None
    source = opening.with_intercept(source) if assignment.intercept else source
    assert isinstance(source, StoredSource)
    shape = assignment.shape
    if share is not None:
        # One file may be stored more finely than the others.
        shape = replace(shape, rows=share.stop - share.start, precision=source.shape.precision)
    if source.shape != shape or first_difference(source, assignment.probes):
        source.close()
        raise StreamsolveError(f"{worker} finds other data in {source.provenance.label}. {way_out}")
    return source

"""What runs on a worker: it opens the source itself, and returns sums, never rows."""

import pickle
import socket
import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

from streamsolve._block import Array, Shape
from streamsolve._errors import StreamsolveError
from streamsolve.engine.blas import single_threaded_blas
from streamsolve.results.findings import Judged
from streamsolve.sources import opening
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.fingerprint import Probe, first_difference
from streamsolve.sources.schedule.order import BlockReader
from streamsolve.sources.schedule.plan import Plan
from streamsolve.sources.source import StoredSource
from streamsolve.steppers.base import Judge, Survey

_MOST_OPEN_SOURCES = 4
"""A client that was killed never says that its run is over."""


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs to read the same blocks as the client would."""

    token: str
    recipe: dict[str, Any]
    intercept: bool
    shape: Shape
    probes: list[Probe]
    plan: Plan
    seed: int


@dataclass
class _Opened:
    source: StoredSource
    reader: BlockReader
    spare_buffers: list[Array | None] = field(default_factory=list)


_opened: OrderedDict[str, _Opened] = OrderedDict()
_lock = threading.Lock()


def tally_blocks(assignment: Assignment, question: bytes, first: int, count: int) -> Any:
    """The blocks' tallies, merged in order."""
    survey: Survey = pickle.loads(question)
    opened = _open(assignment)
    with _lock:
        buffer = opened.spare_buffers.pop() if opened.spare_buffers else opened.reader.new_buffer()
    with single_threaded_blas():
        total = survey.tally(opened.reader.read(first, buffer))
        for position in range(first + 1, first + count):
            total.merge(survey.tally(opened.reader.read(position, buffer)))
    opened.spare_buffers.append(buffer)
    return total


def judge_rows(assignment: Assignment, question: bytes, span: Span) -> Judged:
    judge: Judge = pickle.loads(question)
    block = _open(assignment).source.read([span])
    with single_threaded_blas():
        return Judged(block.index, *judge(block))


def identity(value: Any) -> Any:
    """As a task, it sends a value to each worker once, and again to one that replaces another."""
    return value


def release(token: str) -> None:
    with _lock:
        if opened := _opened.pop(token, None):
            opened.source.close()


def _open(assignment: Assignment) -> _Opened:
    with _lock:
        if assignment.token not in _opened:
            source = _same_source(assignment)
            reader = BlockReader(source, assignment.plan, assignment.seed)
            _opened[assignment.token] = _Opened(source, reader)
            while len(_opened) > _MOST_OPEN_SOURCES:
                # Not closed here, since a task may still be reading it.
                _opened.popitem(last=False)
        _opened.move_to_end(assignment.token)
        return _opened[assignment.token]


def _same_source(assignment: Assignment) -> StoredSource:
    worker = f"A worker on {socket.gethostname()}"
    way_out = "Every worker must see the same data at the same path or URL."
    try:
        source = opening.open(**assignment.recipe)
    except StreamsolveError as error:
        raise StreamsolveError(f"{worker} cannot open the source. {error} {way_out}") from None
    source = opening.with_intercept(source) if assignment.intercept else source
    assert isinstance(source, StoredSource)
    if source.shape != assignment.shape or first_difference(source, assignment.probes):
        source.close()
        raise StreamsolveError(f"{worker} finds other data in {source.provenance.label}. {way_out}")
    return source

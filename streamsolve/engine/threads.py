"""Answering a stepper's surveys on every core.

A thread reads a piece that stays in its cache and tallies it at once. Where the rows lie plainly in
a file or in memory, a survey that `takes_unread` fetches them itself. A block is cut into shares by
its rows alone, and their tallies are merged in order, so the number of threads changes no bit.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from streamsolve._block import Block
from streamsolve._cores import cores
from streamsolve.engine.feed import LocalFeed, Summed
from streamsolve.engine.state import RunState
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.schedule.order import BlockReader, Delivery
from streamsolve.sources.source import StoredSource
from streamsolve.steppers.base import Stepper, Survey

_PIECE_BYTES = 6_000_000
_SHARES = 4
_REUSED_BYTES = 16_000_000


class ThreadFeed:
    def __init__(self, source: StoredSource, state: RunState, deadline: float | None) -> None:
        self._source, self._state, self._deadline = source, state, deadline
        self._reader = BlockReader(source, state.reading_plan, state.settings["seed"])
        shape, plan = source.shape, state.reading_plan
        # A tally is at least as long as x, and must not cost more than the piece that it sums up.
        liked = max(_PIECE_BYTES, 4 * shape.columns * shape.rhs_count * 8) // source.row_bytes
        if self._reader.whole is None:
            chunk_rows = min(source.A.chunk_rows, plan.slab_rows)
            self._piece_rows = chunk_rows * max(1, min(liked, plan.block_rows) // chunk_rows)
            threads = min(cores(), max(1, 2 * plan.block_rows // self._piece_rows))
        else:
            self._piece_rows, threads = max(liked, 1), cores()
        if shape.implicit:
            # An operator is applied whole whatever is asked of it, and may keep scratch space.
            self._piece_rows, threads = plan.block_rows, 1
        self._pool = ThreadPoolExecutor(threads, "streamsolve-pass") if threads > 1 else None
        _keep_freed_memory(min(_REUSED_BYTES, plan.buffer_bytes // 2))
        self._ahead, self._buffers = threads // _SHARES + 1, threading.local()
        self._is_single = (
            isinstance(source.A, Sliceable) and source.A.dtype == np.float32 and not shape.sparse
        )
        self._unread = self._reader.source.unread()
        self._answers: Iterator[Summed] = iter(())
        self._blocks: LocalFeed | None = None

    def fetch(self, stepper: Stepper) -> Delivery | Summed | None:
        if (answer := next(self._answers, None)) is None and (asked := stepper.survey()):
            self._answers = self._ask(*asked)
            answer = next(self._answers, None)
        if answer is not None:
            self._stop_reading_blocks()
            return answer
        # For a stage that is sequential, or the block that the row limit cuts.
        self._blocks = self._blocks or LocalFeed(self._source, self._state, self._deadline)
        return self._blocks.fetch(stepper)

    def _ask(self, survey: Survey, rows: int) -> Iterator[Summed]:
        waiting: deque[tuple[int, list[Callable[[], Any]]]] = deque()
        in_place = self._unread is not None and getattr(survey, "takes_unread", False)
        tally = self._tally_unread if in_place else self._tally
        for size, spans in self._blocks_for(rows):
            shares = self._halves(spans, size) if in_place else self._shares(spans)
            jobs: list[Callable[[], Any]] = [partial(tally, survey, share) for share in shares]
            if self._pool is not None and (len(jobs) > 1 or self._reader.whole is None):
                jobs = [self._pool.submit(job).result for job in jobs]
            waiting.append((size, jobs))
            if len(waiting) > self._ahead * (1 + in_place):
                yield _summed(*waiting.popleft())
        while waiting:
            yield _summed(*waiting.popleft())

    def _blocks_for(self, rows: int) -> Iterator[tuple[int, list[Span]]]:
        """Each block's size, and its spans."""
        state, max_rows = self._state, self._state.limits.max_rows
        allowed = np.inf if max_rows is None else max_rows - state.rows_read
        for position in itertools.count(state.position):
            spans = self._reader.cycle.spans(position)
            size = sum(stop - start for start, stop in spans)
            if rows <= 0 or size > allowed:
                return
            yield size, spans
            rows, allowed = rows - size, allowed - size

    def _shares(self, spans: list[Span]) -> list[list[Span]]:
        pieces = _pieces(spans, self._piece_rows)
        step = -(-len(pieces) // _SHARES)
        return [[*itertools.chain(*pieces[at : at + step])] for at in range(0, len(pieces), step)]

    def _halves(self, spans: list[Span], size: int) -> list[list[Span]]:
        """Each share costs a return to Python, so a kernel that reads for itself gets few."""
        if size <= self._piece_rows // 4:
            return [spans]
        spans = spans if len(spans) > 1 else [*itertools.chain(*_pieces(spans, -(-size // 2)))]
        return [spans[: len(spans) // 2], spans[len(spans) // 2 :]]

    def _tally_unread(self, survey: Any, spans: list[Span]) -> Any:
        assert self._unread is not None
        try:
            return survey.tally_unread(self._unread._replace(spans=np.array(spans)))
        except EOFError:
            # The source's own reader knows what went wrong.
            return self._tally(survey, spans)

    def _tally(self, survey: Survey, spans: list[Span]) -> Any:
        single = self._is_single and getattr(survey, "takes_single", False)
        first, *others = _pieces(spans, self._piece_rows)
        total = survey.tally(self._read(first, single))
        for piece in others:
            total.merge(survey.tally(self._read(piece, single)))
        return total

    def _read(self, spans: list[Span], single: bool) -> Block:
        if (whole := self._reader.whole) is not None:
            return whole.part(*spans[0])
        if not hasattr(self._buffers, "rows"):
            self._buffers.rows = self._source.new_buffer(self._piece_rows)
        room = self._buffers.rows
        if single:
            room = room.reshape(-1).view(np.float32)[: room.size].reshape(room.shape)
        return self._reader.source.read(spans, room)

    def _stop_reading_blocks(self) -> None:
        if self._blocks is not None:
            self._blocks.close()
            self._blocks = None

    def close(self) -> None:
        self._stop_reading_blocks()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _keep_freed_memory(size: int) -> None:
    """Sparse pieces and samples come in new arrays, whose page faults cost as much as the work.

    glibc stops handing back blocks as large as one that was freed, as mallopt(3) describes.
    """
    np.empty(size, np.uint8)


def _summed(rows: int, tallies: list[Callable[[], Any]]) -> Summed:
    total = tallies[0]()
    for tally in tallies[1:]:
        total.merge(tally())
    return Summed(total, 1, rows)


def _pieces(spans: list[Span], most_rows: int) -> list[list[Span]]:
    pieces: list[list[Span]] = []
    room = 0
    for first, last in spans:
        for start in range(first, last, most_rows):
            if (size := min(most_rows, last - start)) > room:
                pieces.append([])
                room = most_rows
            pieces[-1].append((start, start + size))
            room -= size
    return pieces

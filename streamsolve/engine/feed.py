"""Bringing a source's blocks to the stepper, on this machine."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from streamsolve.engine.state import RunState
from streamsolve.sources.objects.iterables import StreamSource
from streamsolve.sources.schedule.order import Delivery, stored_blocks, stream_blocks, stretches
from streamsolve.sources.schedule.readahead import ReadAhead
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Stepper


@dataclass(frozen=True)
class Summed:
    """Blocks that were read elsewhere, and came back as the answer to the stepper's survey."""

    tally: Any
    blocks: int
    rows: int


class Feed(Protocol):
    def fetch(self, stepper: Stepper) -> Delivery | Summed | None:
        """What comes at the run's position; None once a stream has ended.

        It changes nothing of the run, so it may be interrupted. Past the deadline it may raise
        `TimeoutError`.
        """

    def close(self) -> None: ...


class LocalFeed:
    def __init__(self, source: Source, state: RunState, deadline: float | None) -> None:
        plan, position, seed = state.reading_plan, state.position, state.settings["seed"]
        self._is_stream = isinstance(source, StreamSource)
        self._blocks: Iterator[Delivery]
        if isinstance(source, StoredSource) and plan.stretch:
            self._blocks = stretches(source, plan, position)
        elif isinstance(source, StoredSource):
            self._blocks = stored_blocks(source, plan, seed, position)
            if plan.block_rows < source.rows:
                self._blocks = ReadAhead(self._blocks, deadline)
        else:
            assert isinstance(source, StreamSource)
            self._blocks = stream_blocks(source, plan, seed, position, state.limits.max_rows)
            # A generator may be tied to its thread, as a database cursor is. It is moved to
            # another only when a time limit must hold while the generator blocks.
            if deadline is not None:
                self._blocks = ReadAhead(self._blocks, deadline)

    def fetch(self, stepper: Stepper) -> Delivery | None:
        return next(self._blocks, None)

    def close(self) -> None:
        if isinstance(self._blocks, ReadAhead):
            self._blocks.close(patience=0.05 if self._is_stream else None)

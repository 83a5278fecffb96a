"""The client's side: hand out blocks, and take their sums back in a fixed order."""

import pickle
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from streamsolve._errors import StreamsolveError, cause_of, require
from streamsolve.engine.cluster import worker
from streamsolve.engine.feed import Summed
from streamsolve.engine.settings import Settings
from streamsolve.engine.state import RunState
from streamsolve.results.findings import Judged
from streamsolve.sources.fingerprint import probe
from streamsolve.sources.schedule.order import BlockReader, Cycle, Delivery
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Judge, Stepper, Survey

_MOST_BLOCKS_PER_TASK = 8
_MOST_BYTES_IN_A_TASK = 1_000_000
_TASKS_PER_THREAD = 3
_POLL_SECONDS = 0.5
_CONNECT_SECONDS = 10


def connect(address: str) -> Any:
    distributed = require("distributed", "cluster", "A cluster")
    try:
        # A client that is given a malformed address hangs before it fails.
        distributed.comm.get_address_host_port(address)
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, NotImplementedError) as error:
        raise StreamsolveError(
            f"Cannot reach a Dask scheduler at {address} ({cause_of(error)}). Check the address."
        ) from error


class Cluster:
    """A Dask client, for one run."""

    def __init__(self, client: Any, source: Source, settings: Settings, state: RunState) -> None:
        if not isinstance(client, require("distributed", "cluster", "A cluster").Client):
            raise StreamsolveError(f"client must be a dask.distributed.Client, not {client!r}.")
        recipe = source.provenance.recipe
        if not isinstance(source, StoredSource) or recipe is None:
            raise StreamsolveError(
                "Workers open the source themselves, so a cluster needs a path or a URL, "
                "not arrays or a stream."
            )
        if source.shape.weighted and recipe.get("weights") is None:
            raise StreamsolveError(
                "Workers open the source themselves, so a cluster needs the weights in it. "
                "Name them: open(path, weights=...)."
            )
        if not settings.make_method()._divisible(source.shape):
            raise StreamsolveError(
                f"{settings.method}, with these settings, is sequential by nature: each step needs "
                "the one before. Run it on one machine, or use auto or a full-gradient method."
            )
        self._client, self.source = client, source
        probes = [probe(source, (row, row + 1)) for row in (0, source.rows - 1)]
        self._assignment = worker.Assignment(
            uuid.uuid4().hex,
            recipe,
            settings.intercept,
            source.shape,
            probes,
            state.plan,
            settings.seed,
        )

    @property
    def is_open(self) -> bool:
        return bool(self._client.status == "running")

    def in_order(
        self,
        work: Any,
        question: Any,
        parts: Iterator[tuple[Any, ...]],
        deadline: float | None = None,
    ) -> Iterator[Any]:
        """`work(assignment, pickled question, *part)` for each part, a few a thread at once."""
        pending: deque[Any] = deque()
        try:
            shared = self._to_send(question)
            most, counted_at = 0, -float("inf")
            while True:
                if time.monotonic() - counted_at > 2:
                    threads = sum(self._client.nthreads().values())
                    most, counted_at = _TASKS_PER_THREAD * max(threads, 1), time.monotonic()
                while len(pending) < most and (part := next(parts, None)):
                    pending.append(
                        self._client.submit(work, self._assignment, shared, *part, pure=False)
                    )
                if not pending:
                    return
                yield _result(pending[0], deadline)
                pending.popleft()
        except (StreamsolveError, TimeoutError):
            raise
        except Exception as error:
            raise StreamsolveError(
                f"The cluster failed ({cause_of(error)}). Check its workers' logs, and resume."
            ) from error
        finally:
            # A task that nobody refers to is dropped by the scheduler.
            pending.clear()

    def _to_send(self, question: Any) -> Any:
        """Dask crowds tasks onto the worker that holds their input, so a small one rides along."""
        # Pickled now, since the stepper moves on while tasks are still being handed out.
        frozen = pickle.dumps(question)
        if len(frozen) <= _MOST_BYTES_IN_A_TASK:
            return frozen
        return self._client.submit(worker.identity, frozen, pure=False)

    def judged(self, judge: Judge) -> Iterator[Judged]:
        rows, size = self.source.rows, self._assignment.plan.block_rows
        spans = (((start, min(start + size, rows)),) for start in range(0, rows, size))
        try:
            yield from self.in_order(worker.judge_rows, judge, spans)
        finally:
            self.release()

    def release(self) -> None:
        """Let the workers close the source."""
        with suppress(Exception):
            if self.is_open:
                self._client.run(worker.release, self._assignment.token, on_error="ignore")


class ClusterFeed:
    def __init__(self, cluster: Cluster, state: RunState, deadline: float | None) -> None:
        seed = state.settings["seed"]
        self._cluster, self._state, self._seed, self._deadline = cluster, state, seed, deadline
        self._cycle = Cycle(cluster.source.rows, state.plan, seed)
        self._answers: Iterator[Summed] = iter(())
        self._local: BlockReader | None = None

    def fetch(self, stepper: Stepper) -> Delivery | Summed:
        if (answer := next(self._answers, None)) is None and (asked := stepper.survey()):
            self._answers = self._ask(*asked)
            answer = next(self._answers, None)
        return answer or self._read_here()

    def _ask(self, survey: Survey, rows: int) -> Iterator[Summed]:
        tasks = list(self._tasks(rows))
        parts = ((first, len(sizes)) for first, sizes in tasks)
        tallies = self._cluster.in_order(worker.tally_blocks, survey, parts, self._deadline)
        for (_, sizes), tally in zip(tasks, tallies, strict=False):
            yield Summed(tally, len(sizes), sum(sizes))

    def _tasks(self, rows: int) -> Iterator[tuple[int, list[int]]]:
        """Each task's first block and its blocks' sizes.

        Tasks shrink towards the end, so that no worker waits long for another. They depend only on
        the rows left, so the sums are the same with any number of workers, and after a resume.
        """
        state, max_rows = self._state, self._state.limits.max_rows
        position = state.position
        allowed = float("inf") if max_rows is None else max_rows - state.rows_read
        while rows > 0:
            count = min(max(rows // (6 * state.plan.block_rows), 1), _MOST_BLOCKS_PER_TASK)
            sizes = [self._cycle.rows_at(at) for at in range(position, position + count)]
            while sum(sizes) > allowed:
                sizes.pop()
            if not sizes:
                return
            yield position, sizes
            position, rows, allowed = position + len(sizes), rows - sum(sizes), allowed - sum(sizes)

    def _read_here(self) -> Delivery:
        """For a stage that is sequential, or the block that the row limit cuts."""
        self._local = self._local or BlockReader(self._cluster.source, self._state.plan, self._seed)
        return Delivery(self._local.read(self._state.position, None))

    def close(self) -> None:
        self._answers = iter(())
        self._cluster.release()


def _result(future: Any, deadline: float | None) -> Any:
    """Waits in short spells, so that a time limit and Ctrl-C are heard."""
    while deadline is None or time.monotonic() < deadline:
        with suppress(TimeoutError):
            return future.result(timeout=_POLL_SECONDS)
        if future.status == "error":
            raise StreamsolveError("A worker timed out while reading. Check its log, and resume.")
    raise TimeoutError

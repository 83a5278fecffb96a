"""The client's side: hand out blocks, and take their sums back in a fixed order."""

import itertools
import pickle
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, cause_of, require
from streamsolve.engine.cluster import worker
from streamsolve.engine.cluster.tasks import Dispatcher, Task
from streamsolve.engine.feed import Summed
from streamsolve.engine.findings.examining import Examination, examine
from streamsolve.engine.settings import Settings
from streamsolve.engine.state import RunState
from streamsolve.results.findings import Judged
from streamsolve.sources.design.indicators import design_of
from streamsolve.sources.design.shares import shares_of
from streamsolve.sources.fingerprint import Probe, probe
from streamsolve.sources.schedule.order import BlockReader, Cycle, Delivery
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Judge, Report, Stepper, Survey

_MOST_BLOCKS_PER_TASK = 8
_MOST_BYTES_IN_A_TASK = 1_000_000
_BLOCKS_PER_SHARE = 4
_NUMBERS = re.compile(r"[0-9][0-9,]*")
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
        self._assignment = worker.Assignment(
            uuid.uuid4().hex,
            recipe,
            settings.intercept,
            source.shape,
            _probes(source, 0, source.rows),
            state.plan,
            settings.seed,
        )
        shares = shares_of(source, state.plan.block_rows)
        in_pieces = settings.make_method()._reads_in_pieces()
        self.shares = shares if in_pieces and len(shares) > 1 else []
        """Empty if every worker may read every row."""
        self._of_shares = [
            replace(
                self._assignment,
                recipe=recipe | {"source": None},
                probes=_probes(source, share.start, share.stop),
                share=share,
            )
            for share in self.shares
        ]
        self._design = self._to_send(design_of(source, settings.intercept) if self.shares else None)
        self._dispatcher = Dispatcher(client, len(self.shares))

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
        """`work(assignment, design, question, *rest)` for each part `(share or None, *rest)`."""
        try:
            sent = self._to_send(question)
            tasks = (
                Task(
                    (
                        self._assignment if at is None else self._of_shares[at],
                        self._design,
                        sent,
                        *rest,
                    ),
                    at,
                )
                for at, *rest in parts
            )
            for answer in self._dispatcher.answers(work, tasks, deadline):
                self._pass_on(answer.warnings)
                self.source.provenance.losses.add(answer.losses)
                yield answer.value
        except (StreamsolveError, TimeoutError):
            raise
        except Exception as error:
            raise StreamsolveError(
                f"The cluster failed ({cause_of(error)}). Check its workers' logs, and resume."
            ) from error

    def _pass_on(self, warnings: list[str]) -> None:
        """Each worker counts for itself, so of those that differ only in numbers one is kept."""
        told = self.source.provenance.warnings
        for warning in warnings:
            gist = _NUMBERS.sub("", warning)
            told[:] = [*(text for text in told if _NUMBERS.sub("", text) != gist), warning]

    def _to_send(self, question: Any) -> Any:
        """Dask crowds tasks onto the worker that holds their input, so a small one rides along."""
        # Pickled now, since the stepper moves on while tasks are still being handed out.
        frozen = pickle.dumps(question)
        if len(frozen) <= _MOST_BYTES_IN_A_TASK:
            return frozen
        return self._client.submit(worker.identity, frozen, pure=False)

    def examined(self, report: Report) -> Examination | None:
        """By a worker, unless the client has decoded the table anyway."""
        if self.shares:
            return examine(self.source, report, self.source.rows)
        found = None
        # The answer stands, though the cluster may have failed since.
        with suppress(StreamsolveError):
            (found,) = self.in_order(worker.examine_rows, report, iter([(None,)]))
        self.release()
        return found

    def judged(self, judge: Judge) -> Iterator[Judged]:
        rows, size = self.source.rows, self._assignment.plan.block_rows
        stretches: list[tuple[int | None, int, int]]
        stretches = [(at, share.start, share.stop) for at, share in enumerate(self.shares)]
        spans = (
            (at, (start, min(start + size, stop)))
            for at, first, stop in stretches or [(None, 0, rows)]
            for start in range(first, stop, size)
        )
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
            self._answers = (self._ask_shares if self._cluster.shares else self._ask)(*asked)
            answer = next(self._answers, None)
        return answer or self._read_here()

    def _ask(self, survey: Survey, rows: int) -> Iterator[Summed]:
        tasks = list(self._tasks(rows, _MOST_BLOCKS_PER_TASK, 6))
        parts = ((None, first, len(sizes)) for first, sizes in tasks)
        tallies = self._cluster.in_order(worker.tally_blocks, survey, parts, self._deadline)
        for (_, sizes), tally in zip(tasks, tallies, strict=False):
            yield Summed(tally, len(sizes), sum(sizes))

    def _ask_shares(self, survey: Survey, rows: int) -> Iterator[Summed]:
        """A block has slabs in many shares, so each round of blocks is a task for each share."""
        rounds = list(self._tasks(rows, _BLOCKS_PER_SHARE * len(self._cluster.shares), 1))
        planned, counted = itertools.tee(self._by_share(*blocks) for blocks in rounds)
        parts = itertools.chain.from_iterable(planned)
        tallies = self._cluster.in_order(worker.tally_spans, survey, parts, self._deadline)
        for (_, sizes), tasks in zip(rounds, counted, strict=True):
            total = next(tallies)
            for tally in itertools.islice(tallies, len(tasks) - 1):
                total.merge(tally)
            yield Summed(total, len(sizes), sum(sizes))

    def _by_share(self, first: int, sizes: list[int]) -> list[tuple[int, Array]]:
        """The blocks' slabs, cut where shares end."""
        blocks = range(first, first + len(sizes))
        spans = np.array(sorted(span for at in blocks for span in self._cycle.spans(at)))
        cut = (spans.clip(share.start, share.stop) for share in self._cluster.shares)
        inside = (own[own[:, 0] < own[:, 1]] for own in cut)
        return [(at, own) for at, own in enumerate(inside) if len(own)]

    def _tasks(self, rows: int, most: int, tapering: int) -> Iterator[tuple[int, list[int]]]:
        """Each task's first block and its blocks' sizes.

        A task takes one part in `tapering` of the rows left, so that no worker waits long for
        another at the end. Nothing else decides it, so the sums are the same with any number of
        workers, and after a resume.
        """
        state, max_rows = self._state, self._state.limits.max_rows
        position = state.position
        allowed = float("inf") if max_rows is None else max_rows - state.rows_read
        while rows > 0:
            count = min(max(rows // (tapering * state.plan.block_rows), 1), most)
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


def _probes(source: StoredSource, start: int, stop: int) -> list[Probe]:
    """Of the first and the last of these rows, counted from the first."""
    rows = (start, stop - 1)
    return [Probe(at - start, at - start + 1, probe(source, (at, at + 1)).checksum) for at in rows]

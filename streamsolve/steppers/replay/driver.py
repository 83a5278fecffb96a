"""The stepper that runs an algorithm under the engine."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from streamsolve._block import Array, Block
from streamsolve._state import Tree
from streamsolve.steppers.base import Claim, Problem, Report, Stepper, Survey
from streamsolve.steppers.replay.log import Log, from_plain, to_plain
from streamsolve.steppers.replay.run import OutOfRows, Request, Run, Steps

Algorithm: TypeAlias = Callable[[Run, Problem], Steps[Claim | None]]
"""It returns why it stopped. Only one that caught `OutOfRows` may return None."""


class Coroutine:
    """An algorithm, up to its next request or its end."""

    def __init__(self, steps: Steps[Claim | None]) -> None:
        self._steps = steps
        self.request: Request | None = None
        self.claim: Claim | None = None
        self.send(None)

    def send(self, reply: Any) -> None:
        try:
            self.request = self._steps.send(reply)
        except StopIteration as end:
            self.request, self.claim = None, end.value

    def step(self, block: Block) -> None:
        assert self.request is not None
        question = self.request.question
        self.send(block if question is None else (question.tally(block), len(block)))

    def finish(self, stream_ended: bool) -> None:
        try:
            while self.request is not None:
                self.request = self._steps.throw(OutOfRows(stream_ended))
        except OutOfRows:
            self.request = None
        except StopIteration as end:
            self.request, self.claim = None, end.value


class Driver(Stepper):
    def __init__(self, problem: Problem, algorithm: Algorithm) -> None:
        super().__init__(problem)
        self._algorithm = algorithm
        self._replay(Log())

    def _replay(self, log: Log) -> None:
        self._log, self._run = log, Run(log, self.problem.shape.rows)
        self._running = Coroutine(self._algorithm(self._run, self.problem))

    def step(self, block: Block) -> None:
        self._running.step(block)

    def survey(self) -> tuple[Survey, int] | None:
        request = self._running.request
        if request is None or request.question is None or request.rows is None:
            return None
        return request.question, request.rows

    def absorb(self, tally: Any, rows: int) -> None:
        self._running.send((tally, rows))

    def finish(self, stream_ended: bool) -> None:
        self._running.finish(stream_ended)

    @property
    def x(self) -> Array:
        return self._run.best.x

    @property
    def residual(self) -> float:
        return self._run.best.residual

    @property
    def claim(self) -> Claim | None:
        return self._running.claim

    @property
    def stage(self) -> str:
        return self._running.request.stage if self._running.request else "finished"

    @property
    def rows_left(self) -> int | None:
        request = self._running.request
        return request.rows and request.rows + request.then if request else 0

    def report(self) -> Report:
        return self._run.best.report()

    def dump(self) -> Tree:
        """A log belongs to one release. `x` and `kept` are what a later one goes on from."""
        kept = {name: to_plain(value) for name, value in self._log.kept.items()}
        log = to_plain(self._log.entries)
        return {"x": self.x, "start": self.problem.x0, "kept": kept, "log": log}

    @staticmethod
    def without_log(tree: Tree) -> Tree:
        """For another algorithm, which starts from this one's `x` and what it kept."""
        return tree | {"log": None}

    def load(self, tree: Tree) -> None:
        """With no log, the algorithm begins again from `x`."""
        kept = {name: from_plain(value) for name, value in tree["kept"].items()}
        has_log = tree["log"] is not None
        self.problem = replace(self.problem, x0=tree["start" if has_log else "x"])
        self._replay(Log(from_plain(tree["log"]) if has_log else [], kept))

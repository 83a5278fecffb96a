"""An algorithm for each right-hand side, all served by one reading of A."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Problem, Report, Survey, Tally
from streamsolve.steppers.each_rhs import joined_reports, worst_claim
from streamsolve.steppers.replay.driver import Algorithm, Coroutine
from streamsolve.steppers.replay.run import OutOfRows, Request, Run, Steps


def each_rhs(run: Run, problem: Problem, algorithms: Sequence[Algorithm]) -> Steps[Claim | None]:
    """Each algorithm gets a problem with its own right-hand side, and a share of the memory."""
    if len(algorithms) == 1:
        return (yield from algorithms[0](run, problem))
    single = replace(problem, shape=replace(problem.shape, rhs_count=1))
    single = replace(single, memory=problem.memory // len(algorithms), rhs_sharing=len(algorithms))
    runs, shared = run.branches(len(algorithms))
    running = [
        Coroutine(algorithm(own, replace(single, x0=_column(problem.x0, k))))
        for k, (algorithm, own) in enumerate(zip(algorithms, runs, strict=True))
    ]
    run.best = _Joined(runs)
    try:
        while requests := {k: it.request for k, it in enumerate(running) if it.request}:
            reply = yield _merged(requests)
            if isinstance(reply, Block):
                shared.rows += len(reply)
                for k in requests:
                    running[k].step(reply.column(k))
                    runs[k].drop_rest()
            else:
                shared.rows += reply[1]
                for k in requests:
                    running[k].send((reply[0].sums.pop(k), reply[1]))
    except OutOfRows as end:
        for it in running:
            it.finish(end.stream_ended)
    claims = [it.claim for it in running if it.claim]
    return worst_claim(claims) if len(claims) == len(running) else None


def _column(x: Array | None, k: int) -> Array | None:
    return None if x is None else x[:, [k]]


def _merged(requests: dict[int, Request]) -> Request:
    questions = {k: it.question for k, it in requests.items() if it.question is not None}
    return Request(
        next(iter(requests.values())).stage,
        _Questions(questions) if len(questions) == len(requests) else None,
        min((it.rows for it in requests.values() if it.rows), default=None),
    )


@dataclass
class _Sums:
    sums: dict[int, Tally]

    def merge(self, other: "_Sums") -> None:
        for k, own in self.sums.items():
            own.merge(other.sums[k])


@dataclass(frozen=True)
class _Questions:
    questions: dict[int, Survey]

    def tally(self, block: Block) -> _Sums:
        return _Sums({k: it.tally(block.column(k)) for k, it in self.questions.items()})


@dataclass(frozen=True)
class _Joined:
    runs: list[Run]

    @property
    def x(self) -> Array:
        return np.hstack([run.best.x for run in self.runs])

    @property
    def residual(self) -> float:
        return float(np.max([run.best.residual for run in self.runs]))

    def report(self) -> Report:
        return joined_reports([run.best.report() for run in self.runs])

"""A bounded sample of rows, held while a start is found, so that it costs no passes."""

from dataclasses import dataclass, replace
from itertools import chain, repeat

import numpy as np

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.attempt import Attempt, Refused, Stage, stage
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.replay.log import Log
from streamsolve.steppers.replay.run import OutOfRows, Run, Steps

_ROWS_PER_COLUMN, _LEAST_ROWS_PER_COLUMN = 16, 8
"""The median paper's methods succeed on 8 with a fifth of the rows corrupt."""
_LEAST_ROWS = 400


def dense_pilot_rows(problem: Problem, turn: int) -> int:
    """0 where the source is hardly larger than a pilot, or too few rows would fit."""
    shape = problem.shape
    liked = max(_LEAST_ROWS, _ROWS_PER_COLUMN * shape.columns)
    if shape.rows is not None and shape.rows <= 2 * liked:
        return 0
    # Stored rows can be sampled again, so the first attempt saves time on a smaller pilot.
    liked = liked // 2 if shape.rows is not None and turn <= 0 else liked * max(turn, 1)
    rows = min(liked, _rows_that_fit(problem))
    return rows if rows >= max(100, _LEAST_ROWS_PER_COLUMN * shape.columns) else 0


def sparse_pilot_rows(problem: Problem, liked: int, turn: int) -> int:
    """Twice as many at each attempt; 0 once that is far more than fit."""
    liked = min(liked * 2 ** max(turn, 0), problem.shape.rows or 2**62)
    rows = min(liked, _rows_that_fit(problem))
    return rows if 4 * rows >= liked else 0


def _rows_that_fit(problem: Problem) -> int:
    shape = problem.shape
    return problem.memory // 2 // (shape.columns * shape.a_dtype.itemsize + 24)


def held_problem(problem: Problem, rows: int) -> Problem:
    """The pilot has the other half of the memory."""
    return replace(problem, shape=replace(problem.shape, rows=rows), memory=problem.memory // 2)


@dataclass
class Pilot:
    A: Array
    b: Array
    filled: int = 0

    @classmethod
    def empty(cls, shape: Shape, rows: int) -> "Pilot":
        return cls(np.zeros((rows, shape.columns), shape.a_dtype), np.zeros((rows, 1)))

    def add(self, block: Block, rows: Array) -> None:
        room = slice(self.filled, self.filled + len(rows))
        if isinstance(block.A, np.ndarray):
            np.take(block.A, rows, axis=0, out=self.A[room], mode="clip")
        else:
            block.A[rows].toarray(out=self.A[room])
        self.b[room] = block.b[rows]
        self.filled += len(rows)

    def as_block(self) -> Block:
        rows = np.arange(self.filled)
        return Block(self.A[: self.filled], self.b[: self.filled], rows, rows)


@stage
def on_pilot(
    attempt: Attempt, it: Iterate, start: Stage, size: int, begun: Pilot | None
) -> Steps[Iterate]:
    """Run `start` on the next `size` rows. If they run out, the pilot is `OutOfRows.partial`."""
    attempt.show(it)
    shape, pilot = attempt.problem.shape, None
    if begun:
        pilot = Pilot.empty(shape, size)
        pilot.add(begun.as_block(), np.arange(min(begun.filled, size - 1)))
    for s in attempt.run.loop(pilot=pilot):
        try:
            batch = yield from attempt.run.rows(
                "sampling", size - (s.pilot.filled if s.pilot else 0)
            )
        except OutOfRows as end:
            end.partial = s.pilot
            raise
        if shape.rows and len(batch.rows) == size:
            return _in_memory(attempt, it, start, replace(batch.block, order=batch.rows))
        s.pilot = s.pilot or Pilot.empty(shape, size)
        s.pilot.add(batch.block, batch.rows)
        if s.pilot.filled == size:
            break
    return _in_memory(attempt, it, start, s.pilot.as_block())


def _in_memory(attempt: Attempt, it: Iterate, start: Stage, block: Block) -> Iterate:
    """The rows are those in the block's `order`."""
    rows, rng = len(block.order), attempt.rng(3)
    orders = chain([block.order], map(rng.permutation, repeat(block.order)))
    held = replace(attempt, run=Run(Log(), rows), problem=held_problem(attempt.problem, rows))
    # These steps must come to an end even if the run never does.
    steps = start(held, it.having(target=it.target or 1e-12))
    try:
        request = next(steps)
        while True:
            if request.question:
                request = steps.send((request.question.tally(block), rows))
            else:
                request = steps.send(replace(block, order=next(orders)))
    except StopIteration as end:
        return end.value.having(target=it.target)
    except Refused as refusal:
        refusal.it = refusal.it.having(target=it.target)
        raise

"""What the stages of one attempt share. A stage is a generator from one iterate to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.iterate import Finding, Iterate
from streamsolve.steppers.phase.questions import Extent, Question, Sums
from streamsolve.steppers.phase.reporting import Shown
from streamsolve.steppers.replay.run import Run, Steps

NO_USABLE_ROWS = "Too few rows are usable: nearly all are zero, negative, NaN or infinite."
DIVERGED = "The iteration diverged."

SAMPLE_ROWS = 8192
"""They give a median to about 1%."""
_BYTES_PER_ROW = 400
"""A question's temporary arrays hold a few dozen numbers for each row of a piece."""
_MOST_PIECE_ROWS, _MOST_PIECE_BYTES = 65_536, 2_000_000
"""Larger pieces would leave the processor's cache."""


class Refused(Exception):
    """Ends an attempt. The next one may still succeed."""

    def __init__(self, it: Iterate, message: str, **details: Any) -> None:
        super().__init__(message)
        self.it = it.having(finding=Finding(False, message, **details))


@dataclass(frozen=True)
class Attempt:
    run: Run
    problem: Problem
    shown: type[Shown] = Shown
    number: int = 0
    rival: Iterate | None = None
    """The best of the earlier attempts."""
    migrated_audit: Tree = None
    """The sums of an audit that an earlier release began."""

    def show(self, it: Iterate) -> None:
        """This is the answer, should the run be stopped."""
        self.run.best = self.shown(self.problem, it)

    def ask(self, stage: str, it: Iterate, question: Question) -> Steps[Sums]:
        """The sums, which count at least one usable row."""
        self.show(it)
        sums: Sums = yield from self.run.ask(stage, question, question.extent.rows)
        if not (sums.count and len(sums.sample)):
            raise Refused(it, NO_USABLE_ROWS)
        return sums

    def extent(self, most_rows: float = np.inf, dense: bool = False) -> Extent:
        """A pass at most. A question is `dense` if it makes a copy of its rows."""
        rows = int(min(most_rows, self.problem.shape.rows or np.inf))
        room = max(256, self.problem.memory // _BYTES_PER_ROW)
        at_once = self.dense_rows(self.problem.shape.columns) if dense else room
        return Extent(rows, min(at_once, _MOST_PIECE_ROWS), min(room, SAMPLE_ROWS))

    def dense_rows(self, columns: int) -> int:
        """How many may be copied at once."""
        room = min(self.problem.memory // 12, _MOST_PIECE_BYTES)
        return max(8, room // (columns * self.problem.shape.a_dtype.itemsize + 64))

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, 100 + purpose, self.number])

    def random_direction(self, it: Iterate, purpose: int) -> Array:
        pairs = self.rng(purpose).standard_normal(it.unknowns)
        return np.asarray(pairs.view(it.z.dtype) / np.linalg.norm(pairs))


Stage: TypeAlias = Callable[[Attempt, Iterate], Steps[Iterate]]
F = TypeVar("F", bound=Callable[..., Steps[Any]])


def stage(steps: F) -> F:
    """Once it has returned, the log keeps its result alone."""

    @wraps(steps)
    def called(attempt: Attempt, *arguments: Any, **options: Any) -> Steps[Any]:
        return attempt.run.call(steps(attempt, *arguments, **options))

    return cast(F, called)

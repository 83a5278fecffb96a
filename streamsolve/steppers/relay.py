"""Several steppers in turn: each either settles the matter, or gives way to the next."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._state import Tree
from streamsolve.steppers.base import Claim, Outcome, Problem, Report, Stepper, Survey

Paths: TypeAlias = dict[str, Callable[[Problem], Stepper]]
"""By the names under which they are saved."""


class Relay(Stepper):
    def __init__(self, problem: Problem, paths: Paths) -> None:
        super().__init__(problem)
        self._paths = paths
        self._take(next(iter(paths)), problem.x0)

    def _take(self, name: str, x0: Array | None) -> None:
        self._name, self._x0 = name, x0
        self._inner = self._paths[name](replace(self.problem, x0=x0))

    def _hand_over(self) -> None:
        if (claim := self._inner.claim) and claim.outcome is Outcome.GAVE_WAY:
            names, x = list(self._paths), self._inner.x
            usable = x.any() and np.isfinite(x).all()
            self._take(names[names.index(self._name) + 1], x if usable else self._x0)

    def step(self, block: Block) -> None:
        self._inner.step(block)
        self._hand_over()

    def survey(self) -> tuple[Survey, int] | None:
        return self._inner.survey()

    def absorb(self, tally: Any, rows: int) -> None:
        self._inner.absorb(tally, rows)
        self._hand_over()

    def finish(self, stream_ended: bool) -> None:
        self._inner.finish(stream_ended)

    @property
    def x(self) -> Array:
        return self._inner.x

    @property
    def residual(self) -> float:
        return self._inner.residual

    @property
    def claim(self) -> Claim | None:
        return self._inner.claim

    @property
    def stage(self) -> str:
        return self._inner.stage

    @property
    def rows_left(self) -> int | None:
        return self._inner.rows_left

    def report(self) -> Report:
        return self._inner.report()

    def dump(self) -> Tree:
        return {"path": self._name, "x0": self._x0, "state": self._inner.dump()}

    def load(self, tree: Tree) -> None:
        self._take(tree["path"], tree["x0"])
        self._inner.load(tree["state"])

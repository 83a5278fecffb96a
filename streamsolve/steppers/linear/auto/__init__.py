"""The default method: no tuning, and about the accuracy of least squares on the clean rows.

It is one robust fit, with different linear algebra. `choice` says which a system gets. `sample`
solves dense rows in memory, `dense` carries that to all the rows, `batch` takes many right-hand
sides on a small A, and `sparse` does the rest.
"""

from functools import partial
from typing import ClassVar

from pydantic import Field

from streamsolve._block import Shape
from streamsolve._state import Tree
from streamsolve.steppers.base import Method, Needs, Problem, Stepper
from streamsolve.steppers.linear.auto.batch.solving import stretch_for
from streamsolve.steppers.linear.auto.choice import solve
from streamsolve.steppers.linear.auto.sparse.solving import may_be_picture
from streamsolve.steppers.linear.auto.update import solve_update
from streamsolve.steppers.replay.driver import Driver


class Auto(Method):
    """Settings of the method `auto`."""

    name: ClassVar[str] = "auto"

    ridge: float | None = Field(default=None, ge=0)
    """The penalty on ‖x‖². None chooses one for a noisy ill-posed system, and 0 forbids it."""

    def _needs(self) -> Needs:
        return Needs(several_passes=bool(self.ridge), equal_weights=False, explicit_rows=False)

    def _divisible(self, shape: Shape) -> bool:
        return True

    def _reads_in_pieces(self) -> bool:
        return True

    def _stretch(self, problem: Problem) -> int:
        may_need_ridge = may_be_picture(problem) if self.ridge is None else self.ridge > 0
        return 0 if may_need_ridge or problem.shape.implicit else stretch_for(problem)

    def _before_update(self, state: Tree) -> Tree:
        return Driver.without_log(state)

    def _update(self, problem: Problem, added: int) -> Stepper:
        return Driver(problem, partial(solve_update, added=added))

    def _build(self, problem: Problem) -> Stepper:
        return Driver(problem, partial(solve, ridge=self.ridge))

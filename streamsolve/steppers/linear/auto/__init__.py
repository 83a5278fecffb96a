"""The default method: no tuning, and about the accuracy of least squares on the clean rows.

`fit` solves a sample in memory. `stored` and `one_pass` carry that to all the rows, and `wide`
does without n x n matrices.
"""

from typing import ClassVar

from streamsolve._block import Shape
from streamsolve.steppers.base import Method, Problem, Stepper
from streamsolve.steppers.each_rhs import for_each_rhs
from streamsolve.steppers.linear.auto.dense import Room
from streamsolve.steppers.linear.auto.one_pass import OnePassAuto
from streamsolve.steppers.linear.auto.stored import StoredAuto
from streamsolve.steppers.linear.quantile_sgd import QuantileSGD


class Auto(Method):
    name: ClassVar[str] = "auto"

    def _divisible(self, shape: Shape) -> bool:
        return True

    def _build(self, problem: Problem) -> Stepper:
        room = Room.within(problem.memory, problem.shape)
        if room is None:
            return QuantileSGD()._build(problem)
        kind = OnePassAuto if problem.shape.rows is None else StoredAuto
        return for_each_rhs(problem, lambda single: kind(single, room))

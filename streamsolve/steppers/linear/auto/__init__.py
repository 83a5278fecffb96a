"""The default method: no tuning, and about the accuracy of least squares on the clean rows.

`fit` solves a sample in memory. `stored` and `one_pass` carry that to all the rows, and `wide`
does without n x n matrices.
"""

from typing import ClassVar

from streamsolve._block import Shape
from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.steppers.base import Method, Problem, Stepper
from streamsolve.steppers.each_rhs import for_each_rhs
from streamsolve.steppers.linear.auto.dense import Room
from streamsolve.steppers.linear.auto.one_pass import OnePassAuto
from streamsolve.steppers.linear.auto.stored import StoredAuto
from streamsolve.steppers.linear.auto.wide import VECTORS, WideAuto
from streamsolve.steppers.linear.quantile_sgd import QuantileSGD

_MOST_SPARSE_COLUMNS = 512
_MOST_DENSE_COLUMNS = 2500
"""Past these, hundreds of cheap passes cost less than the sample's n x n products."""
_FEW_ROWS = 4000


class Auto(Method):
    name: ClassVar[str] = "auto"

    def _divisible(self, shape: Shape) -> bool:
        return True

    def _build(self, problem: Problem) -> Stepper:
        shape = problem.shape
        room = Room.within(problem.memory, shape)
        if shape.rows is None:
            if room is None or shape.columns > _MOST_DENSE_COLUMNS:
                return for_each_rhs(problem, _wide_stream)
            return for_each_rhs(problem, lambda single: OnePassAuto(single, room))
        # Rows that all fit in the sample are few, so their sparsity saves little.
        sparse = shape.sparse and not (room and room.pilot == shape.rows <= _FEW_ROWS)
        if room and shape.columns <= (_MOST_SPARSE_COLUMNS if sparse else _MOST_DENSE_COLUMNS):
            return for_each_rhs(problem, lambda single: StoredAuto(single, room))
        needed = VECTORS * shape.columns * shape.rhs_count * shape.x_dtype.itemsize
        if needed > problem.memory:
            raise StreamsolveError(
                f"The memory budget is too small for {shape.columns * shape.rhs_count:,} unknowns. "
                f"Raise memory to {format_size(2.02 * needed)} or more."
            )
        return for_each_rhs(problem, WideAuto)


def _wide_stream(problem: Problem) -> Stepper:
    """One pass and no n x n matrix leave only a plain stepper."""
    return QuantileSGD()._row_action(
        problem,
        "A stream this wide allows only one pass of quantile-sgd, which stops at the noise. "
        "Store the rows in a file, or raise memory.",
    )

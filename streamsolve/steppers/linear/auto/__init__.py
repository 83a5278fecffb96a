"""The default method: no tuning, and about the accuracy of least squares on the clean rows.

`sample` solves rows in memory, `dense` carries that to all the rows, and `wide` does without n x n
matrices. This module chooses which to try, and in what order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Shape
from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.steppers.base import GIVE_WAY, Claim, Method, Needs, Problem, Stepper
from streamsolve.steppers.each_rhs import for_each_rhs
from streamsolve.steppers.linear.auto.dense.broad import MEMORY_SHARE, solve_broad
from streamsolve.steppers.linear.auto.dense.sampling import Room
from streamsolve.steppers.linear.auto.dense.stored import solve_stored
from streamsolve.steppers.linear.auto.dense.stream import solve_stream
from streamsolve.steppers.linear.auto.verdict import ILL_POSED_ERROR
from streamsolve.steppers.linear.auto.wide.plain import WideAuto
from streamsolve.steppers.linear.auto.wide.ridge import RidgeAuto
from streamsolve.steppers.linear.auto.wide.rounds import VECTORS
from streamsolve.steppers.linear.quantile_sgd import QuantileSGD
from streamsolve.steppers.linear.row_action import row_action
from streamsolve.steppers.relay import Paths, Relay
from streamsolve.steppers.replay.driver import Driver
from streamsolve.steppers.replay.run import Run, Steps

_BROAD_COLUMNS = 200
_MOST_SPARSE_COLUMNS = 512
_MOST_DENSE_COLUMNS = 2500
"""Past these, hundreds of cheap passes cost less than the sample's n x n products."""
_FEW_ROWS = 4000
_PICTURE_COLUMNS, _PICTURE_ROWS_PER_UNKNOWN = 64, 30
"""A system with fewer columns, or more rows, is a regression: it gets stderr, never a penalty."""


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

    def _build(self, problem: Problem) -> Stepper:
        return Relay(problem, self._paths(problem))

    def _paths(self, problem: Problem) -> Paths:
        shape, n = problem.shape, problem.shape.columns
        room = (
            None
            if shape.implicit or n > _MOST_DENSE_COLUMNS
            else Room.within(problem.memory, shape)
        )
        if shape.rows is None:
            # Either may be needed to open a checkpoint of another release.
            stream: Paths = {"stream": _driven(solve_stream, room=room or Room(n, n, 0))}
            return stream | {"sgd": _wide_stream} if room else {"sgd": _wide_stream} | stream
        # Rows that all fit in the sample are few, so their sparsity saves little.
        if (
            room
            and shape.sparse
            and n > _MOST_SPARSE_COLUMNS
            and not room.pilot == shape.rows <= _FEW_ROWS
        ):
            room = None
        needed = VECTORS * n * shape.rhs_count * shape.x_dtype.itemsize
        if needed > problem.memory and (self.ridge or not room):
            raise StreamsolveError(
                f"The memory budget is too small for {n * shape.rhs_count:,} unknowns. "
                f"Raise memory to {format_size(2.02 * needed)} or more."
            )
        ridge = partial(RidgeAuto, fixed=self.ridge)
        if self.ridge:
            return {"ridge": partial(for_each_rhs, build=ridge)}
        is_picture = n >= _PICTURE_COLUMNS and shape.rows <= _PICTURE_ROWS_PER_UNKNOWN * n
        tries_ridge = self.ridge is None and needed <= problem.memory and (is_picture or not room)
        paths: Paths = {}
        factor_fits = n**2 * shape.a_dtype.itemsize <= MEMORY_SHARE * problem.memory
        is_tall = shape.rows >= (10 if room else 4) * n
        if n > _BROAD_COLUMNS and is_tall and factor_fits and not (shape.sparse or shape.implicit):
            paths["broad"] = _driven(_broad, may_be_ill_posed=tries_ridge and is_picture)
        if not room:
            each: Paths = (
                {"ridge": ridge, "plain": WideAuto} if tries_ridge else {"plain": WideAuto}
            )
            return paths | {"wide": partial(for_each_rhs, build=partial(Relay, paths=each))}
        if tries_ridge:
            paths["ridge"] = partial(for_each_rhs, build=ridge)
        return paths | {"sampled": _driven(solve_stored, room=room)}


def _driven(
    algorithm: Callable[..., Steps[Claim | None]], **given: Any
) -> Callable[[Problem], Stepper]:
    return partial(Driver, algorithm=partial(algorithm, **given))


def _broad(run: Run, problem: Problem, may_be_ill_posed: bool) -> Steps[Claim | None]:
    claim = yield from solve_broad(run, problem)
    if may_be_ill_posed and (errors := run.best.report().stderr) is not None:
        sizes = np.linalg.norm(run.best.x, axis=0)
        return (
            GIVE_WAY if (np.linalg.norm(errors, axis=0) > ILL_POSED_ERROR * sizes).any() else claim
        )
    return claim


def _wide_stream(problem: Problem) -> Stepper:
    """One pass and no n x n matrix leave only a plain stepper."""
    if problem.shape.weighted:
        raise StreamsolveError(
            "A stream this wide takes no weights. Store its rows in a file, or raise memory."
        )
    advice = (
        "A stream this wide allows only one pass of quantile-sgd, which stops at the noise. "
        "Store the rows in a file, or raise memory."
    )
    return Driver(problem, partial(row_action, rule=QuantileSGD()._rule(problem, advice)))

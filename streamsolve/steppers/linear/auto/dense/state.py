"""What a dense fit carries from one mini-batch to the next, and what it leaves behind."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.dense.factor import Factor
from streamsolve.steppers.linear.auto.dense.iterate import Iterate
from streamsolve.steppers.linear.auto.dense.reservoir import Draw
from streamsolve.steppers.linear.auto.dense.weighing import STRETCHES, Weighed, Weighing
from streamsolve.steppers.rows import row_norms

_STREAM_STRETCH_ROWS = 1024


@dataclass(frozen=True)
class State:
    iterates: list[Iterate]
    sketch: Array
    """(n, 7): `‖a @ sketch‖²` is about a row's squared whitened length, with 1 for typical."""
    has_zeros: bool
    """Only then can a column's rows be outvoted, so only then are votes counted."""
    watched: list[int] = field(default_factory=list)
    """Outvoted columns, whose rows the next sample takes first."""
    stretches: Array | None = None
    """(64, n, k): the gradient by stretches of rows, once neighbours are seen to correlate."""
    stretch_rows: int = 0
    """How many rows are in them."""
    fits: int = 1
    """How many samples were fitted."""

    @property
    def x(self) -> Array:
        return np.column_stack([it.x for it in self.iterates])

    @property
    def open(self) -> list[Iterate]:
        return [it for it in self.iterates if it.claim is None]

    def with_iterates(self, changed: Iterable[Iterate]) -> "State":
        by_column = {it.column: it for it in changed}
        return replace(self, iterates=[by_column.get(it.column, it) for it in self.iterates])

    def each(self, change: Callable[[Iterate], Iterate]) -> "State":
        """Change every open iterate."""
        return self.with_iterates(map(change, self.open))

    def lengths(self, block: Block) -> Array:
        return sketched_lengths(block, self.sketch)

    def question(self, problem: Problem, draw: Draw, rows: int | None = None) -> Weighing:
        """What rows say about x. `rows` is how many there are, if the source cannot tell."""
        rows, fits = rows or problem.shape.rows, [it.fit for it in self.iterates]
        stuck = [np.nan if fit.stuck is None else fit.stuck[0] for fit in fits]
        stretch = -(-rows // STRETCHES) if rows else _STREAM_STRETCH_ROWS
        return Weighing(
            np.ascontiguousarray(np.hstack([self.x, self.sketch])),
            [fit.noise for fit in fits],
            np.array([it.rules for it in self.iterates]).T.copy(),
            np.array(stuck, problem.shape.b_dtype),
            self.has_zeros,
            0 if self.stretches is None else stretch,
            draw.blank(),
            np.array(self.watched, np.int64),
            problem.seed,
        )

    def plus(self, batch: Weighed, memory: int) -> "State":
        state = self.each(lambda it: it.plus(batch))
        if self.stretches is not None:
            stretches = self.stretches.copy()
            for stretch, gradient in batch.stretches.items():
                stretches[stretch] += gradient
            rows = self.stretch_rows + int(batch.sums[weighing.COUNTED, 0])
            return replace(state, stretches=stretches, stretch_rows=rows)
        correlates = any(it.correlation for it in state.iterates)
        if correlates and STRETCHES * (x := self.x).nbytes < max(memory / 4, 1e6):
            return replace(state, stretches=np.zeros((STRETCHES, *x.shape), x.dtype))
        return state

    def before_pass(self) -> "State":
        stretches = None if self.stretches is None else np.zeros_like(self.stretches)
        return replace(self.each(Iterate.before_pass), stretches=stretches, stretch_rows=0)


@dataclass
class Summary:
    """What stands for the rows that were read. It is saved as "summary", for later releases too."""

    rows: int = 0
    """How many it stands for. A stored source's summary has none until its fit is finished."""
    sample: Draw = field(default_factory=Draw.nothing)
    state: State | None = None
    factor: Factor | None = None
    """The Hessian of all the right-hand sides, where their fits have none of their own."""
    batch: Weighed | None = None
    """A stream's sums since `state`."""
    batch_rows: int = 0

    def clear(self) -> None:
        vars(self).update(vars(Summary()))

    def root(self, it: Iterate) -> Array:
        """`root @ rootᴴ` is the inverse of the mean Hessian."""
        root = it.fit.root if self.factor is None else self.factor.matrix
        assert root is not None
        return root


def sketched_lengths(block: Block, sketch: Array) -> Array:
    with np.errstate(all="ignore"):
        lengths = row_norms(block.A @ sketch) ** 2
        return np.asarray(lengths if block.weights is None else lengths * block.weights)

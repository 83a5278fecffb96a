"""What QuantileRK and QuantileSGD share: their settings, and the sampled variant.

Haddock, Needell, Rebrova and Swartworth, "Quantile-based iterative methods for corrupted systems
of linear equations".
"""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Method, Problem, Stepper
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.row_action import Rule, row_action
from streamsolve.steppers.replay.driver import Driver
from streamsolve.steppers.rows import (
    Rows,
    add_conjugate,
    coming_rows,
    dot_and_norm2_before,
    hashed,
    kernel_rows,
)
from streamsolve.steppers.window import Window, rank_of, ranked

_MAX_WINDOW = 1_000_000


class QuantileMethod(Method):
    quantile: float = Field(gt=0, le=1)
    """Must stay below the share of clean rows."""
    window: int = Field(default=400, ge=2, le=_MAX_WINDOW)
    """How many recent distances the quantile is taken from."""
    sample: int | None = Field(default=None, ge=1, le=_MAX_WINDOW)
    """Take the quantile from this many rows at the current x instead: that many times slower."""

    _always_steps: ClassVar[bool]

    @abstractmethod
    def _windowed_kernel(self) -> Any: ...

    def _build(self, problem: Problem) -> Stepper:
        advice = (
            f"The data are noisy, badly scaled, or more than {1 - self.quantile:.0%} corrupt. "
            "The method auto copes with all three."
        )
        return Driver(problem, partial(row_action, rule=self._rule(problem, advice)))

    def _rule(self, problem: Problem, advice: str) -> Rule:
        windowed, rank = self._windowed_kernel(), rank_of(self.quantile, self.window)

        def sweep(block: Block, order: Array, x: Array, window: Window) -> None:
            common = kernel_rows(block.A), block.b, order, x, window.values, window.seen
            if self.sample is None:
                window.seen = windowed(*common, rank, coming_rows(block.A, order))
            else:
                window.seen = sampled(
                    *common, self.quantile, self.sample, problem.seed, self._always_steps
                )

        return Rule(sweep, self.quantile, self.window, advice)


@kernel
def measure(
    A: Rows, b: Array, i: int, x: Array, coming: Array | None, at: int
) -> tuple[Any, float, float]:
    """Row `i`'s residual, squared norm, and distance from x.

    The distance is not finite for a row that is all zero or has a non-finite entry.
    """
    u, norm2 = dot_and_norm2_before(A, i, x, coming, at)
    residual = u - b[i, 0]
    return residual, norm2, abs(residual) / np.sqrt(norm2) if norm2 < np.inf else np.nan


@kernel
def sampled(
    A: Rows,
    b: Array,
    order: Array,
    x: Array,
    window: Array,
    seen: int,
    quantile: float,
    sample: int,
    seed: int,
    always_step: bool,
) -> int:
    """Either method, with Q from `sample` rows drawn from the block. The window only records."""
    distances = np.empty(sample)
    for i in order:
        residual, norm2, distance = measure(A, b, i, x, None, 0)
        if not distance < np.inf:
            continue
        drawn = 0
        for draw in range(sample):
            other = int(hashed(seed, seen * sample + draw) * len(b))
            distances[drawn] = measure(A, b, other, x, None, 0)[2]
            drawn += distances[drawn] < np.inf
        window[seen % len(window)] = distance
        seen += 1
        if drawn == 0 or distance == 0:
            continue
        rank = max(1, int(quantile * drawn + 1e-9))
        level = ranked(distances[:drawn], rank)
        if always_step:
            add_conjugate(A, i, -(level / distance) * residual / norm2, x)
        elif distance <= level:
            add_conjugate(A, i, -residual / norm2, x)
    return seen

"""Randomised Kaczmarz: project onto every row. One corrupt row is enough to defeat it."""

from functools import partial
from typing import ClassVar

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Method, Problem, Stepper
from streamsolve.steppers.linear.quantile_rk import quantile_rk
from streamsolve.steppers.linear.row_action import Rule, row_action
from streamsolve.steppers.replay.driver import Driver
from streamsolve.steppers.rows import kernel_rows
from streamsolve.steppers.window import Window

_WINDOW = 64


class RK(Method):
    name: ClassVar[str] = "rk"

    def _build(self, problem: Problem) -> Stepper:
        advice = "rk trusts every row; if some may be corrupt or noisy, use the method auto."
        # The window only watches for convergence, and at 0.9 it sees corruption that is left.
        rule = Rule(_sweep, quantile=0.9, window=_WINDOW, advice=advice)
        return Driver(problem, partial(row_action, rule=rule))


def _sweep(block: Block, order: Array, x: Array, window: Window) -> None:
    every_rank = _WINDOW + 1
    window.seen = quantile_rk(
        kernel_rows(block.A), block.b, order, x, window.values, window.seen, every_rank, None
    )

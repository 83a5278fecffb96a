"""What the online solver asks of a method."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree

NORMAL_REACH = {False: 1.96, True: 1.731}
"""The 95% quantile of the size of unit Gaussian noise, real and complex."""


class Condition(StrEnum):
    WAITING = "waiting"
    """Too few rows have come for an estimate."""
    TRACKING = "tracking"
    HOLDING = "holding"
    """Recent rows disagree with x and agree on nothing else, so x stays as it was."""
    UNRELIABLE = "unreliable"
    """The rows support no single answer."""


@dataclass(frozen=True)
class Diagnosis:
    condition: Condition
    message: str
    scale: float = np.nan
    outlier_fraction: float = np.nan
    warnings: list[str] = field(default_factory=list)
    changes: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Forecast:
    """What b should be for some rows. Both arrays are NaN where that is not known."""

    predicted: Array
    reach: Array
    """19 clean readings in 20 lie this near to it."""

    @classmethod
    def blank(cls, rows: int, dtype: np.dtype[Any]) -> "Forecast":
        return cls(np.full(rows, np.nan, dtype), np.full(rows, np.nan))

    def part(self, rows: slice) -> "Forecast":
        """A view, to be written into."""
        return Forecast(self.predicted[rows], self.reach[rows])


def waiting(needed: int, some_were_useless: bool) -> Diagnosis:
    message = f"Not enough rows yet: an estimate needs {needed:,} more usable rows."
    if some_were_useless:
        message += " A row is of no use if a value is missing, or if all its columns are 0."
    return Diagnosis(Condition.WAITING, message)


class Tracker(Protocol):
    """The same rows must give the same bits, however they are split between calls of `take`."""

    def take(self, A: Array, b: Array, forecast: Forecast | None) -> Array:
        """Learn from `A` (m, n) and `b` (m,), both C-ordered, and say which rows are corrupt.

        A blank `forecast` gets what was expected of each row as it came.
        """

    def predict(self, A: Array, forecast: Forecast, with_band: bool) -> None:
        """Fill a blank `forecast`, and change nothing else."""

    @property
    def x(self) -> Array:
        """(n,); NaN while there is no estimate."""

    def estimate(self) -> tuple[Array, Array]:
        """A copy of x, and its standard errors, which are NaN where there are none."""

    def suspects(self, A: Array, b: Array) -> Array:
        """For each of these flagged rows, the column to blame, or `RHS`."""

    def diagnose(self, names: list[str] | None, rhs_name: str) -> Diagnosis: ...

    def dump(self) -> Tree: ...

    def load(self, tree: Tree) -> None: ...

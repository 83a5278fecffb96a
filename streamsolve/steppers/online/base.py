"""What the online solver asks of a method."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree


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


def waiting(needed: int) -> Diagnosis:
    return Diagnosis(
        Condition.WAITING, f"Not enough rows yet: an estimate needs {needed:,} more usable rows."
    )


class Tracker(Protocol):
    """The same rows must give the same bits, however they are split between calls of `take`."""

    def take(self, A: Array, b: Array) -> Array:
        """Learn from `A` (m, n) and `b` (m,), both C-ordered, and say which rows are corrupt."""

    @property
    def x(self) -> Array:
        """(n,); NaN while there is no estimate."""

    def diagnose(self) -> Diagnosis: ...

    def dump(self) -> Tree: ...

    def load(self, tree: Tree) -> None: ...

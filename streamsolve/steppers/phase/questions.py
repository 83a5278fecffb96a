"""The sums that most stages ask of a round of rows: a pass, or a stated part of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.phase.units import Units

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread most evenly, so a sample misses no stretch and no period of the rows."""


def median(values: Array) -> float:
    """Of a sample with no NaN. NumPy's own takes as long as a pass over a small system."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


@dataclass
class Sums:
    """Sums over the usable rows, and a few numbers for each of a bounded sample of them."""

    count: int
    totals: list[Array]
    sample: Array = field(default_factory=lambda: np.ones((1, 0)))

    def merge(self, other: "Sums") -> None:
        self.count += other.count
        self.totals = [a + b for a, b in zip(self.totals, other.totals, strict=True)]
        self.sample = np.concatenate([self.sample, other.sample])

    def means(self) -> list[Array]:
        return [total / self.count for total in self.totals]


@dataclass(frozen=True)
class Extent:
    rows: int
    rows_at_once: int
    sample_rows: int


@dataclass(frozen=True)
class Question(ABC):
    """It works through a block in pieces, so that its temporary arrays stay small."""

    extent: Extent
    units: Units

    @abstractmethod
    def of_piece(self, block: Block, rows: Array) -> Sums: ...

    def tally(self, block: Block) -> Sums:
        rows, step = block.order[: self.extent.rows], self.extent.rows_at_once
        if len(rows) == len(block):
            pieces = (np.arange(at, min(at + step, len(rows))) for at in range(0, len(rows), step))
        else:
            pieces = (np.sort(rows[at : at + step]) for at in range(0, len(rows), step))
        with np.errstate(all="ignore"):
            total = self.of_piece(block, next(pieces))
            for piece in pieces:
                total.merge(self.of_piece(block, piece))
        return total

    def sampled(self, block: Block, rows: Array, usable: Array, *values: Array) -> Array:
        """The values of evenly scattered rows: the same rows in every pass, on any machine."""
        share = self.extent.sample_rows / self.extent.rows
        if share < 1:
            usable = usable & (block.index[rows] * _GOLDEN % 1 < share)
        return np.column_stack([column[usable] for column in values])

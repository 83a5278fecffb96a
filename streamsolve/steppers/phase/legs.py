"""The parts that a recovery is made of, and the sums that most of them ask of the rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import Camera
from streamsolve.steppers.phase.units import Units

_GOLDEN = (5**0.5 - 1) / 2
_SAMPLE_ROWS = 8192
_BYTES_PER_WORKING_ROW = 400


def target_of(problem: Problem) -> float:
    """The relative residual at which exact data count as fitted; 0 for never."""
    tol = max(1e-11, 10 * problem.shape.precision) if problem.tol is None else problem.tol
    return min(tol / 10, 1e-4)


class Doubt(IntEnum):
    """Which other models of the light may fit better than one that passed its audit."""

    NONE = 0
    IMAGINARY_PART = 1
    ANY = 2


@dataclass
class Finding:
    """What an audit made of z."""

    solved: bool
    message: str
    warnings: list[str]
    final: bool = False
    """The fault lies in the rows, so no other attempt could do better."""
    doubt: Doubt = Doubt.NONE


@dataclass
class Misfit:
    """How far clean rows lie from z, in working units."""

    amplitude: float
    intensity: float
    """Of rows as they are stored, without their gains."""
    outlier_fraction: float
    camera: Camera | None = None
    """The noise model, once an audit has fitted it."""


@dataclass
class Rival:
    """The best of the earlier attempts."""

    z: Array
    units: Units
    camera: Camera | None
    """Only of one that passed its audit."""


@dataclass
class Work:
    """What the legs hand on to each other."""

    z: Array
    units: Units
    target: float
    """It is lowered from `target_of` if the rows prove ill-conditioned."""
    attempt: int = 0
    level: float = np.nan
    """The latest median of the amplitudes' residuals."""
    noise: Misfit | None = None
    rows_averaged: int = 0
    """How many rows z's noise was averaged over, where that is not the whole source."""
    cholesky: Array | None = None
    """The lower factor of the rows' covariance, for legs that whiten them."""
    link: Array | None = None
    """For an unknown link: the bounds that b is clipped to, then its mean and signed spread."""
    variance: float = np.inf
    """For sparse signals: of one entry of z."""
    finding: Finding | None = None
    rival: Rival | None = None
    lead: float = np.nan
    """Over the rival, where an audit compared them. It is clear from 1 on."""


class Leg(ABC):
    """A stretch of a recovery. Making one changes nothing, so that `state` can be put back."""

    stage: ClassVar[str] = "solving"
    state: Any

    def __init__(self, problem: Problem, work: Work) -> None:
        self.problem, self.work, self.shape = problem, work, problem.shape
        self.is_complex = work.z.dtype.kind == "c"
        self.unknowns = problem.shape.columns * (2 if self.is_complex else 1)
        self.done = False

    @abstractmethod
    def feed(self, block: Block, rows: Array) -> int:
        """Take in some of `rows`, at least one, and say how many."""

    def noise(self) -> Misfit | None:
        """Where the leg knows it better than the last one did."""
        return self.work.noise

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, 100 + purpose, self.work.attempt])

    def random_direction(self, purpose: int) -> Array:
        pairs = self.rng(purpose).standard_normal(self.unknowns)
        return np.asarray(pairs.view(self.work.z.dtype) / np.linalg.norm(pairs))

    def reshuffled(self, rows: Array) -> Array:
        """For another pass over a pilot."""
        return self._shuffler.permutation(rows)

    @cached_property
    def _shuffler(self) -> np.random.Generator:
        return self.rng(3)

    def dense_rows_at_once(self, columns: int) -> int:
        room = min(self.problem.memory // 12, 2_000_000)
        return max(8, room // (columns * self.shape.a_dtype.itemsize + 64))

    def extent_of(self, round_rows: int, rows_at_once: int | None = None) -> "Extent":
        room = max(256, self.problem.memory // _BYTES_PER_WORKING_ROW)
        return Extent(round_rows, rows_at_once or min(room, 65_536), min(room, _SAMPLE_ROWS))

    def give_up(self, message: str, final: bool = False) -> None:
        self.work.finding, self.done = Finding(False, message, [], final), True


@dataclass
class Tally:
    """Sums over the usable rows, and a few numbers for each of a bounded sample of them."""

    count: int
    sums: list[Array]
    sample: Array

    def merge(self, other: "Tally") -> None:
        self.count += other.count
        self.sums = [ours + theirs for ours, theirs in zip(self.sums, other.sums, strict=True)]
        self.sample = np.concatenate([self.sample, other.sample])


@dataclass(frozen=True)
class Extent:
    round_rows: int
    rows_at_once: int
    sample_rows: int


@dataclass(frozen=True)
class Question(ABC):
    """A `Survey` that works through a block in pieces, so that its temporaries stay small."""

    extent: Extent
    units: Units

    @abstractmethod
    def of_piece(self, block: Block, rows: Array) -> Tally: ...

    def tally(self, block: Block) -> Tally:
        return self.of_rows(block, block.order)

    def of_rows(self, block: Block, rows: Array) -> Tally:
        with np.errstate(all="ignore"):
            tallies = (self.of_piece(block, piece) for piece in self._pieces(block, rows))
            total = next(tallies)
            for tally in tallies:
                total.merge(tally)
        return total

    def _pieces(self, block: Block, rows: Array) -> Iterator[Array]:
        rows, step = rows[: self.extent.round_rows], self.extent.rows_at_once
        for start in range(0, len(rows), step):
            if len(rows) == len(block):
                yield np.arange(start, min(start + step, len(rows)))
            else:
                yield np.sort(rows[start : start + step])

    def sampled(self, block: Block, rows: Array, usable: Array, *values: Array) -> Array:
        """The values of evenly scattered rows: the same rows in every pass, on any machine."""
        share = self.extent.sample_rows / self.extent.round_rows
        if share < 1:
            usable = usable & (block.index[rows] * _GOLDEN % 1 < share)
        return np.column_stack([column[usable] for column in values])


@dataclass
class Round:
    rows: int = 0
    tally: Tally | None = None


@dataclass
class OneRound:
    round: Round = field(default_factory=Round)


class Rounds(Leg):
    """A leg that asks one question of a round of rows, then the next. Its state has a `round`."""

    @abstractmethod
    def question(self) -> Question: ...

    @abstractmethod
    def advance(self, tally: Tally) -> None:
        """Take in a round's answer, which counts at least one usable row."""

    def round_rows(self) -> int:
        assert self.shape.rows is not None
        return self.shape.rows

    def at_most(self, rows: int) -> int:
        return rows if self.shape.rows is None else min(rows, self.shape.rows)

    def extent(self, rows_at_once: int | None = None) -> Extent:
        return self.extent_of(self.round_rows(), rows_at_once)

    def rows_missing(self) -> int:
        return int(self.round_rows() - self.state.round.rows)

    def feed(self, block: Block, rows: Array) -> int:
        self.absorb(self.question().of_rows(block, rows), len(rows))
        return len(rows)

    def absorb(self, tally: Tally, rows: int) -> None:
        current = self.state.round
        current.rows += rows
        if current.tally is None:
            current.tally = tally
        else:
            current.tally.merge(tally)
        if self.rows_missing() > 0:
            return
        self.state.round = Round()
        if current.tally.count and len(current.tally.sample):
            self.advance(current.tally)
        else:
            self.give_up(NO_USABLE_ROWS)


NO_USABLE_ROWS = "Too few rows are usable: nearly all are zero, negative, NaN or infinite."

"""What the loop asks of a method: settings that build a stepper, and a stepper that eats blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pydantic

from streamsolve._block import Array, Block, Shape
from streamsolve._errors import StreamsolveError, listing
from streamsolve._frames import Refinement
from streamsolve._state import Tree, from_tree, to_tree


def _one_by_one(work: Callable[[Any], object], items: list[Any]) -> object:
    return list(map(work, items))


@dataclass(frozen=True)
class Problem:
    shape: Shape
    memory: int
    """Bytes that the stepper may hold, temporary arrays included."""
    seed: int = 0
    tol: float | None = None
    """The relative error at which to stop; None for the method's own, 0 for never."""
    x0: Array | None = None
    """(columns, rhs_count)."""
    names: list[str] | None = None
    mixed_rows: int = 0
    """How many of a stored source's first rows it takes to have some from all over it."""
    run_all: Callable[[Callable[[Any], object], list[Any]], object] = _one_by_one
    """Does some work on each item, on several cores. No two items may write to the same place."""
    has_labels: bool = False
    """Some unknowns are a category's levels or a network's nodes, so none is ever penalised."""
    rhs_sharing: int = 1
    """How many right-hand sides each have this much memory."""
    stretch: int = 0
    """If not 0, each block is all the rows with the next so many right-hand sides."""

    def first_x(self) -> Array:
        shape = self.shape
        return (
            np.zeros((shape.columns, shape.rhs_count), shape.x_dtype)
            if self.x0 is None
            else self.x0
        )

    def name_columns(self, columns: Array) -> str:
        """For a message: their names, or their numbers from 0."""
        return listing([self.names[j] if self.names else j for j in columns.tolist()])


class Outcome(StrEnum):
    SOLVED = "solved"
    STALLED = "stalled"
    UNRELIABLE = "unreliable"
    GAVE_WAY = "gave way"
    """To another way of solving. It never becomes a status."""


@dataclass(frozen=True)
class Claim:
    """A stepper's reason to stop. The loop audits it and decides the status."""

    outcome: Outcome
    message: str
    """With several right-hand sides, both are about the worst."""
    outcomes: tuple[Outcome, ...] = ()
    """One for each right-hand side, where there are several."""


GIVE_WAY = Claim(Outcome.GAVE_WAY, "")


class Judge(Protocol):
    """Tells corrupt rows from clean ones at a fixed x. It may be sent to other processes."""

    def __call__(self, block: Block) -> tuple[Array, Array]:
        """Each row's residual and whether it is corrupt, both shaped like `block.b`."""


@dataclass
class Report:
    """What a stepper knows besides x. It has one number, and one column, per right-hand side."""

    judge: Judge
    scale: list[float]
    outlier_fraction: list[float]
    stderr: Array | None = None
    warnings: list[str] = field(default_factory=list)
    noise: list[str] | None = None
    """What kind of noise was found, in a few words."""
    ridge: list[float] | None = None
    background: list[float] | None = None
    unknown: Array | None = None
    """A mask, shaped like x, of the entries that no row touches. The result has NaN there."""
    refinement: Refinement | None = None


class Tally(Protocol):
    """Sums over some rows: small, and the same size however many rows went in."""

    def merge(self, other: Self) -> None: ...


class Survey(Protocol):
    """A fixed question about rows, whose answers add up. It may be sent to other processes."""

    def tally(self, block: Block) -> Any:
        """The block's `Tally`."""


class Stepper(ABC):
    """Turns blocks into x. All that changes lives in `state`, a dataclass of arrays and numbers.

    The same blocks must give the same bits, with or without a `dump` and `load` between any two.
    """

    state: Any

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def step(self, block: Block) -> None:
        """Take in a block. Never called once there is a claim."""

    @property
    @abstractmethod
    def x(self) -> Array:
        """The best answer so far, (columns, rhs_count)."""

    @property
    @abstractmethod
    def residual(self) -> float:
        """A typical clean row's residual, for progress and history; NaN before there is one."""

    @property
    @abstractmethod
    def claim(self) -> Claim | None:
        """Set once more rows would not help."""

    @abstractmethod
    def report(self) -> Report: ...

    @property
    def stage(self) -> str:
        return "solving"

    @property
    def rows_left(self) -> int | None:
        """About how many more rows are needed, where the stepper can tell."""
        return None

    def finish(self, stream_ended: bool) -> None:  # noqa: B027  (optional)
        """Make the best of the rows so far. The state is not saved or stepped afterwards."""

    def survey(self) -> tuple[Survey, int] | None:
        """If the next rows need only be summed: the question, and for how many rows it stands.

        `step(block)` must then equal `absorb(survey.tally(block), len(block))`. A cluster asks the
        question of whole blocks until they hold that many rows, and absorbs their merged tally.
        """
        return None

    def absorb(self, tally: Any, rows: int) -> None:
        raise TypeError(f"{type(self).__name__} asks no surveys")

    def dump(self) -> Tree:
        return to_tree(self.state)

    def load(self, tree: Tree) -> None:
        self.state = from_tree(type(self.state), tree)


@dataclass(frozen=True)
class Needs:
    """What a method, with its settings, asks of a source."""

    several_passes: bool = False
    real_rows: bool = False
    dense_rows: bool = False
    real_rhs: bool = False
    equal_weights: bool = True
    explicit_rows: bool = True
    real_x: bool = True
    """Where the rows and b are real."""


class Method(pydantic.BaseModel):
    """A method's settings."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    name: ClassVar[str]

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except pydantic.ValidationError as error:
            raise StreamsolveError(self._explain(error)) from None

    @classmethod
    def _explain(cls, error: pydantic.ValidationError) -> str:
        fault = error.errors()[0]
        setting = str(fault["loc"][0]) if fault["loc"] else "settings"
        if fault["type"] == "extra_forbidden":
            known = listing(list(cls.model_fields)) or "none"
            return f"{cls.name} has no setting {setting!r}. Its settings: {known}."
        return f"{cls.name} cannot take {setting}={fault['input']!r}: {fault['msg'].lower()}."

    def _needs(self) -> Needs:
        return Needs()

    def _divisible(self, shape: Shape) -> bool:
        """Whether its stepper spends its time in surveys, which a cluster can share out."""
        return False

    def _reads_in_pieces(self) -> bool:
        """Whether its surveys are cheap on few rows, so that threads may share a block."""
        return False

    def _stretch(self, problem: Problem) -> int:
        """`Problem.stretch`, if it would rather take the right-hand sides a few at a time."""
        return 0

    def _before_update(self, state: Tree) -> Tree:
        """From a finished stepper's state, the first of an `_update`; None if there is none."""
        return None

    def _update(self, problem: Problem, added: int) -> Stepper:
        """One that reads only the `added` rows, or claims `GAVE_WAY` with the reason why not."""
        raise NotImplementedError

    @abstractmethod
    def _build(self, problem: Problem) -> Stepper: ...

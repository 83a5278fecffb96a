"""What a run found."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from streamsolve._block import Array, Shape
from streamsolve._frames import Refinement


class Status(StrEnum):
    CONVERGED = "converged"
    INCOMPLETE = "incomplete"
    """A limit, an interrupt, a stall or the stream's end came first."""
    UNRELIABLE = "unreliable"
    """The run diverged, or the data support no single answer."""


@dataclass(frozen=True)
class Judged:
    """Consecutive rows at the final x. The last three arrays have a column per right-hand side."""

    index: Array
    residual: Array
    corrupt: Array
    b: Array


@dataclass(frozen=True)
class Tally:
    """The corrupt rows by their cause, summed over the right-hand sides."""

    missing: float
    outliers: float
    is_exact: bool
    """They were counted in all the rows, not in a sample."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of a `Result`, for the code that shows and stores them."""

    x: Array
    names: list[str] | None
    """Of the columns, where the source names them or there is an intercept, which comes first."""
    status: Status
    """With several right-hand sides, the worst."""
    statuses: list[Status]
    message: str
    warnings: list[str]
    rows_read: int
    seconds: float
    history: Array
    """At most 512 pairs of rows read and the residual then."""
    scale: Any
    """The clean rows' noise level, in the units of b."""
    outlier_fraction: Any
    stderr: Array | None
    noise: Any = None
    """What kind of noise was found, in a few words; None for a method that does not model it."""
    ridge: Any = 0.0
    """The penalty on ‖x‖² that was used."""
    background: Any = None
    """For phase retrieval: the constant that was found in every intensity."""
    explained: Any = None
    """The share of b's variation over the clean rows; None if the rows were not looked at."""
    _corrupt: Tally | None = None
    _arrays: str | None = None
    _shape: Shape
    _refinement: Refinement | None = None
    _judged: Callable[[], Iterator[Judged]]


def squeezed(values: Array) -> Any:
    """Without the last axis, which counts right-hand sides, if there is only one."""
    if values.shape[-1] > 1:
        return values
    return values[:, 0] if values.ndim == 2 else values.item()


def as_answer(x: Array, shape: Shape) -> Array:
    """A stepper's x in the shape that users get."""
    return np.asarray(squeezed(x) if shape.picture is None else x.reshape(shape.picture))

"""What the stages of a recovery hand on to each other: z, and what is known of its fit."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import Camera
from streamsolve.steppers.phase.units import Units

HOPELESS = 0.3
"""A median residual. Between two unrelated signals of one length it is 0.43 to 0.53."""


def target_of(problem: Problem) -> float:
    """The relative residual at which exact data count as fitted; 0 for never."""
    tol = max(1e-11, 10 * problem.shape.precision) if problem.tol is None else problem.tol
    return min(tol / 10, 1e-4)


def fit_floor(problem: Problem, target: float) -> float:
    """The residual within which a row fits, however exact the others are."""
    return max(40 * target, 1e-10, 20 * problem.shape.precision)


class Doubt(IntEnum):
    """Which other models of the light may fit better than one that passed its audit."""

    NONE = 0
    IMAGINARY_PART = 1
    ANY = 2


@dataclass(frozen=True)
class Finding:
    """What an attempt came to."""

    solved: bool
    message: str
    warnings: list[str] = field(default_factory=list)
    final: bool = False
    """The fault lies in the rows, so no other attempt could do better."""
    doubt: Doubt = Doubt.NONE
    needs_digits: bool = False
    """The fit is exact, but only a lower target would pin z down."""


@dataclass(frozen=True)
class Misfit:
    """How far clean rows lie from z, in working units."""

    amplitude: float
    intensity: float
    """Of rows as they are stored, without their gains."""
    outlier_fraction: float
    camera: Camera | None = None
    """The noise model, once an audit has fitted it."""


@dataclass(frozen=True)
class Iterate:
    z: Array
    units: Units
    target: float
    """It is lowered from `target_of` if the rows prove ill-conditioned."""
    residual: float = np.nan
    """The latest median of the amplitudes' residuals."""
    noise: Misfit | None = None
    recent: Array | None = None
    """Residuals that are newer than `noise`, as `evidence.noise_of` takes them."""
    rows_averaged: int = 0
    """How many rows z's noise was averaged over, where that is not the whole source."""
    cholesky: Array | None = None
    """The lower factor of the rows' covariance, for stages that whiten them."""
    link: Array | None = None
    """For an unknown link: the bounds that b is clipped to, then its mean and signed spread."""
    variance: float = np.inf
    """For sparse signals: of one entry of z."""
    finding: Finding | None = None
    lead: float = np.nan
    """Over the best earlier attempt, where an audit compared them. It is clear from 1 on."""

    def having(self, **changes: Any) -> "Iterate":
        """As `dataclasses.replace`, which would take as long as a step on 100 short rows."""
        changed = object.__new__(Iterate)
        vars(changed).update(vars(self), **changes)
        return changed

    @property
    def is_complex(self) -> bool:
        return self.z.dtype.kind == "c"

    @property
    def unknowns(self) -> int:
        """A complex entry is two."""
        return len(self.z) * (1 + self.is_complex)

    @property
    def on_target(self) -> bool:
        return bool(self.residual <= self.target > 0)

    @property
    def is_solved(self) -> bool:
        return self.finding is not None and self.finding.solved


def background_of(problem: Problem, it: Iterate) -> float:
    """In the user's units; 0 if it is only rounding."""
    is_rounding = abs(it.units.background) < fit_floor(problem, it.target) * it.units.size**2
    return 0.0 if is_rounding else it.units.background

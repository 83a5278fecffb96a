"""From the evidence about a fit to the reason for stopping. `linear.warnings` has the words."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Outcome

CLEAR_MAJORITY = 0.6
"""Of the usable rows. A fit that was not searched needs so many, since no rival can then have over
two thirds as many."""
RIVAL_RATIO = 0.8
"""Rejected rows for each that fits. With so many, a fit that was not searched may have an equal."""
SMALL_SHARE = 0.05
"""Of the usable rows. Contested unknowns that touch no more leave the other rows' fit standing."""
MOST_SUBSET_RANK = 12
"""With so few unknowns, the search's 500 random sets of rows hold a clean one in 19 cases of 20,
though a third of the rows are corrupt."""
_PLIABLE = 4
"""With fewer rows an unknown, a fit can bend far towards corrupt rows and still look good."""


def _no_columns() -> Array:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Evidence:
    """What is known of a fit. A default stands for no doubt, so a method gives what it measured."""

    share: float = 1.0
    """Of the usable rows, those that x fits. 0 if no row is usable."""
    explained: float = 1.0
    """The share of the accepted rows' variation in b that x accounts for."""
    rows_per_unknown: float = np.inf
    """Counting the accepted rows."""
    rival_share: float = 0.0
    """Of the usable rows, those that agree on another solution."""
    tied: bool = False
    """They are about as many as agree on x."""
    undetermined: Array = field(default_factory=_no_columns)
    """Columns that are zero, or depend on others."""
    few_rows: Array = field(default_factory=_no_columns)
    """Columns whose coefficient rests on a handful of rows."""
    contested: Array = field(default_factory=_no_columns)
    """Columns whose coefficient rests on one row, or none, against others that disagree."""
    lone_rows: int = 0
    """How many rows each settle a part of x alone."""
    searched: bool = True
    """For a second solution."""
    contested_share: float = 1.0
    """Of the usable rows, those that touch a contested column."""
    settled: bool = True
    """x had stopped moving."""
    references: Array = field(default_factory=_no_columns)
    """Levels from which the others are measured, since the first has no rows that agree."""

    @property
    def has_thin_columns(self) -> bool:
        return bool(len(self.few_rows) or len(self.contested) or len(self.undetermined))


class Reason(StrEnum):
    NO_USABLE_ROWS = "no usable rows"
    STILL_MOVING = "still moving"
    RIVAL = "a rival solution"
    NO_MAJORITY = "no majority"
    TOO_FEW_ROWS = "too few rows"
    CONTESTED = "contested unknowns"
    SOLVED = "solved"

    @property
    def outcome(self) -> Outcome:
        known = {Reason.SOLVED: Outcome.SOLVED, Reason.STILL_MOVING: Outcome.STALLED}
        return known.get(self, Outcome.UNRELIABLE)


def reason_for(evidence: Evidence, unknowns: int) -> Reason:
    """The first that applies."""
    e = evidence
    # With few unknowns the search is all but complete, and a loose fit is known to be the best.
    is_pliable = e.rows_per_unknown < _PLIABLE and unknowns > MOST_SUBSET_RANK
    table = {
        Reason.NO_USABLE_ROWS: not e.share > 0,
        Reason.STILL_MOVING: not e.settled,
        Reason.RIVAL: e.tied,
        Reason.NO_MAJORITY: not e.searched and e.share < CLEAR_MAJORITY,
        Reason.TOO_FEW_ROWS: is_pliable and e.explained < (0.99 if e.share < 0.9 else 0.9),
        Reason.CONTESTED: len(e.contested) > 0 and e.contested_share > SMALL_SHARE,
    }
    return next((reason for reason, applies in table.items() if applies), Reason.SOLVED)

"""A second hearing for rows that x could not judge, or may have judged wrongly.

A row that reaches where no row has been, such as the first of a new category, would settle part
of x alone. It is learned from only once others agree with it. In the same way, the rejected rows
of one column can outvote what was known of that column.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.online.factor import extended, residuals, without_columns
from streamsolve.steppers.online.fitting import signal_of
from streamsolve.steppers.online.measuring import leverages
from streamsolve.steppers.online.state import Fit
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare

_ROUNDS = 40
_CHECKED = 0.6
"""A row with less leverage has another to vouch for it."""
_LEAST_VOTES = 8


@dataclass(frozen=True)
class Hearing:
    R: Array
    x: Array
    admitted: Array


def admit(rows: Array, fit: Fit) -> Hearing:
    """Extend the fit by the rows that agree with it and with each other."""
    R, x = extended(fit.R, fit.x, rows, np.ones(len(rows)))
    sizes = np.abs(residuals(rows, x))
    level = max(float(sizes.max()), fit.scale)
    # Least absolute deviations, approached from least squares.
    for _ in range(_ROUNDS):
        if level <= 2 * fit.scale:
            break
        level = max(min(level / 2, float(np.median(sizes))), fit.scale)
        x = extended(fit.R, fit.x, rows, level / np.maximum(sizes, level))[1]
        sizes = np.abs(residuals(rows, x))
    for _ in range(3):
        x = extended(fit.R, fit.x, rows, fit.scale / np.maximum(sizes, fit.scale))[1]
        sizes = np.abs(residuals(rows, x))
    weights = Bisquare(BISQUARE_C * fit.scale).weight(sizes)
    while weights.any():
        R, x = extended(fit.R, fit.x, rows, weights)
        alone = (weights > 0) & ~(leverages(R, rows) < _CHECKED)
        if not alone.any():
            return Hearing(R, x, weights > 0)
        weights[alone] = 0
    return Hearing(fit.R, fit.x, weights > 0)


def overrule(rows: Array, fit: Fit, columns: Array) -> Hearing | None:
    """Let the rows of these columns set their entries of x anew, if most of the rows agree."""
    voters = np.count_nonzero(rows[:, columns], axis=1) > 0
    if voters.sum() < _LEAST_VOTES * len(columns):
        return None
    freed = Fit(fit.x, without_columns(fit.R, columns), fit.scale, fit.weight, fit.signal)
    hearing = admit(rows[voters], freed)
    ayes = rows[voters][hearing.admitted]
    enough = (np.count_nonzero(ayes[:, columns], axis=0) >= _LEAST_VOTES).all()
    if not enough or len(ayes) < voters.sum() / 2 or not signal_of(ayes, hearing.x, fit.scale):
        return None
    return Hearing(hearing.R, hearing.x, voters)

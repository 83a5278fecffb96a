"""Leverage points: rows that x could not judge, or may have judged wrongly.

A row that reaches where no row has been, such as the first of a new category, would settle part
of x alone. It is learned from only once others agree with it. In the same way, the rejected rows
of one column can outvote what was known of that column.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.online.factor import extended, residuals, without_columns
from streamsolve.steppers.online.fitting import noise_of, signal_of
from streamsolve.steppers.online.measuring import leverages
from streamsolve.steppers.online.state import Fit
from streamsolve.steppers.robust.estimation import GROUP_ROWS, LOUDEST, QUIETEST_AT_REST
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare, huber_weight
from streamsolve.steppers.robust.model import Noise, Rest

_ROUNDS = 40
_CHECKED = 0.6
"""A row with less leverage has another to vouch for it."""
_LEAST_VOTES = 8
_LEAST_SIGNAL = 2.0
"""In scales: how much b must vary for its rows to be noisy ones. For garbage it is about 1."""


@dataclass(frozen=True)
class Admission:
    R: Array
    x: Array
    admitted: Array


def _least_deviations(rows: Array, fit: Fit) -> Array:
    """x with the rows added under Huber's loss, approached from least squares."""
    x = extended(fit.R, fit.x, rows, np.ones(len(rows)))[1]
    sizes = np.abs(residuals(rows, x))
    k = max(float(sizes.max()), fit.scale)
    for _ in range(_ROUNDS):
        if k <= 2 * fit.scale:
            break
        k = max(min(k / 2, float(np.median(sizes))), fit.scale)
        x = extended(fit.R, fit.x, rows, huber_weight(sizes, k))[1]
        sizes = np.abs(residuals(rows, x))
    for _ in range(3):
        x = extended(fit.R, fit.x, rows, huber_weight(sizes, fit.scale))[1]
        sizes = np.abs(residuals(rows, x))
    return x


def admit(rows: Array, fit: Fit) -> Admission:
    """Extend the fit by the rows that agree with it and with each other."""
    sizes = np.abs(residuals(rows, _least_deviations(rows, fit)))
    weights = Bisquare(BISQUARE_C * fit.scale).weight(sizes)
    while weights.any():
        R, x = extended(fit.R, fit.x, rows, weights)
        alone = (weights > 0) & ~(leverages(R, rows) < _CHECKED)
        if not alone.any():
            return Admission(R, x, weights > 0)
        weights[alone] = 0
    return Admission(fit.R, fit.x, weights > 0)


def overrule(rows: Array, fit: Fit, columns: Array) -> Admission | None:
    """Let the rows of these columns set their entries of x anew, if most of the rows agree."""
    voters = np.count_nonzero(rows[:, columns], axis=1) > 0
    if voters.sum() < _LEAST_VOTES * len(columns):
        return None
    freed = replace(fit, R=without_columns(fit.R, columns))
    trial = admit(rows[voters], freed)
    ayes = rows[voters][trial.admitted]
    enough = (np.count_nonzero(ayes[:, columns], axis=0) >= _LEAST_VOTES).all()
    if not enough or len(ayes) < voters.sum() / 2 or not signal_of(ayes, trial.x, fit.scale):
        return None
    return Admission(trial.R, trial.x, voters)


def louder(rows: Array, fit: Fit, columns: Array) -> tuple[Admission, Noise] | None:
    """Let these columns' rows in at a level of their own, if they are noisy rather than garbage.

    The rows so far, in which the columns were zero, were then at rest, and keep their own level.
    """
    voters = np.count_nonzero(rows[:, columns], axis=1) > 0
    if voters.sum() < GROUP_ROWS + 5 * len(columns):
        return None
    rows, R = rows[voters], without_columns(fit.R, columns) / QUIETEST_AT_REST
    x = _least_deviations(rows, replace(fit, R=R))
    scale = noise_of(rows, x, len(columns))
    if scale < LOUDEST * fit.scale or signal_of(rows, x, scale) < _LEAST_SIGNAL:
        return None
    level = max(fit.scale, QUIETEST_AT_REST * scale)
    trial = admit(rows, replace(fit, x=x, R=R * (QUIETEST_AT_REST * scale / level), scale=scale))
    rest = Rest(tuple(columns.tolist()), np.zeros(len(columns)), Noise(level))
    return Admission(trial.R, trial.x, voters), Noise(scale, rest=rest)

"""Deciding what recent rows mean when they disagree with x: garbage, more noise, or a change.

A challenger is fitted to the older of the rows and tried on the newer, so that neither a lucky
fit to garbage nor a fault that is already over can move x.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.online.factor import residuals
from streamsolve.steppers.online.fitting import (
    STRONG_SIGNAL,
    noise_of,
    polish,
    rounding_floor,
    search,
    signal_of,
)
from streamsolve.steppers.online.levels import news_in
from streamsolve.steppers.online.repeats import WEAK_SIGNAL
from streamsolve.steppers.online.state import Fit
from streamsolve.steppers.robust.loss import BISQUARE_C

_CLEAR_SIGNAL = 2.5
_LATEST = 32
"""A challenger that fits so many of the last rows worse than x belongs to a fault that is over."""
_LOUDER = 1.25
_PATIENCE = 10_000
"""Rows for which a much noisier stream is taken for a fault."""


class Action(Enum):
    STAY = auto()
    MORE_OUTLIERS = auto()
    MORE_NOISE = auto()
    MOVE = auto()


@dataclass(frozen=True)
class Decision:
    action: Action
    x: Array
    """The challenger's."""
    rival: bool = False


def review(
    rows: Array, current: Fit, news: float, held_for: int, held_after: int, seed: int
) -> Decision:
    """`held_for` rows have disagreed with `current`, after `held_after` that it fitted.

    `held_for` is 0 if it is merely suspected. `news` is the share of its scale that was new at
    each row.
    """
    older, newer = np.split(rows, [2 * len(rows) // 3])
    if held_for and _still_fits(newer, current):
        return Decision(Action.MORE_OUTLIERS, current.x)
    informative = current.signal > WEAK_SIGNAL
    x, rival = search(older, seed)
    x = polish(older, x, np.inf)[0].x
    scale, luck = noise_of(newer, x), 1 / np.sqrt(len(newer))
    signal, gain = signal_of(newer, x, scale), _misfit(newer, current.x) / _misfit(newer, x)
    louder = scale / current.scale
    # Garbage agrees on an x too: the one that explains nothing. That is believed only of a stream
    # that was always so, such as a level measured again and again, or after a long time.
    patient, alike = held_for < _PATIENCE, 1 / 3 < louder < 3
    credible = signal > 1.1 + 3 * luck or (alike and not (informative and patient))
    # A burst of noise with a mean of its own passes for a solution, but for a worse one. It must
    # outlast the rows that showed a better, or last the longer the louder it is.
    # Beside a signal that wandered smoothly, noise is loud by its steps from row to row.
    louder *= max(news_in(residuals(newer, x) / scale) / news, 1)
    is_burst = (
        signal < np.clip(current.signal / 2, 2, STRONG_SIGNAL) and louder > _LOUDER + 3 * luck
    )
    if is_burst and 0 < held_for < min(2 * held_after, _PATIENCE * min(louder / 3, 1) ** 2):
        is_noise = gain <= 1.3 and signal > _CLEAR_SIGNAL
        return Decision(Action.MORE_NOISE if is_noise else Action.STAY, x)
    if gain > 1.3 and _misfit(newer[-_LATEST:], current.x) < _misfit(newer[-_LATEST:], x):
        return Decision(Action.STAY, x, rival and credible)
    if credible and gain > 1.3 + 8 * luck:
        return Decision(Action.MOVE, x, rival)
    outlasted = not patient or held_for > 2 * held_after
    if held_for and (credible or (outlasted and signal > 0 and not informative)):
        return Decision(Action.MOVE if gain > 1.3 else Action.MORE_NOISE, x, rival)
    return Decision(Action.STAY, x, rival and credible)


def fits_as_well(rows: Array, earlier: Fit, fresh: Fit) -> bool:
    """Whether the stream has merely come back to an earlier solution."""
    alike = 0.5 < earlier.scale / fresh.scale < 2
    return alike and _misfit(rows, earlier.x) < 1.25 * _misfit(rows, fresh.x)


def _still_fits(rows: Array, fit: Fit) -> bool:
    """A sharp peak of residuals at the old scale, however low: garbage is flat near zero."""
    ratios = np.abs(residuals(rows, fit.x)) / fit.scale
    inside, beside = np.sum(ratios < 2), np.sum((ratios > BISQUARE_C - 2) & (ratios < BISQUARE_C))
    return bool(inside >= 12 and inside > 6 * beside and signal_of(rows, fit.x, fit.scale) > 0)


def _misfit(rows: Array, x: Array) -> float:
    """The mean of the smaller residuals, which a large corrupt share does not reach."""
    smallest = np.sort(np.abs(residuals(rows, x)))[: max(1, 2 * len(rows) // 5)]
    return max(float(smallest.mean()), rounding_floor(rows, x))

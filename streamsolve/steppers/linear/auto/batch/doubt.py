"""Which quick fits need the whole search, or the whole noise model."""

import numpy as np
from scipy.special import ndtri

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.batch.findings import Findings
from streamsolve.steppers.linear.auto.batch.quick import Batch, Fits
from streamsolve.steppers.linear.auto.dense.iterate import SERIAL
from streamsolve.steppers.linear.auto.sample.search import LOOSE, UNRIVALLED
from streamsolve.steppers.robust.estimation import GROUP_ROWS, SIGNIFICANT
from streamsolve.steppers.robust.loss import Bisquare
from streamsolve.steppers.robust.scale import CORE, m_scale, ranked
from streamsolve.steppers.robust.ties import LEAST_REPEATS, repeated_value, resolution

_TRIES = 6
_LUCK = 4
"""Of a fit's scale to the least M-scale of so many tries. Noise seldom gives more."""
_OFTEN = 0.03
_SHARES = (0.5, 0.3, 0.17, 0.08)
"""Of the spare rows, that a tighter core is sought among."""
_STEPS_A_SHARE = 4
_LEAST_CORE = 10
"""Spare rows. The whole search takes no smaller core for more than luck."""
_TIGHTER = 3
"""Than Gaussian noise has it. A core that is ten times as tight as the rest comes near this."""


def is_in_doubt(batch: Batch, fits: Fits, found: Findings, rng: np.random.Generator) -> Array:
    is_exact = found.is_exact
    R = batch.residuals(fits.Y)
    inside = batch.sizes(R) <= fits.widths
    share = inside.sum(axis=1) / batch.usable.sum(axis=1)
    doubted = (share < UNRIVALLED) | ~np.isfinite(fits.Y).all(axis=1)
    doubted |= _has_ties(batch, fits.scale) & ~(is_exact & (share == 1))
    doubted |= found.is_abandoned
    ratios = R / fits.scale[:, None]
    doubted |= ~is_exact & (_is_serial(ratios * inside, inside) | _is_uneven(batch, R, ratios))
    is_loose = fits.scale > LOOSE * batch.signal(batch.B, inside)
    if len(which := np.flatnonzero(is_loose & ~doubted)):
        loose = batch[which], fits[which]
        hides = _hides_majority(*loose, rng) | _hides_core(*loose)
        # These few tries miss some. Where they often succeed, no loose fit is to be believed.
        doubted[which] = hides | (hides.mean() > _OFTEN)
    return np.asarray(doubted)


def _has_ties(batch: Batch, scale: Array) -> Array:
    """Whether b is stuck at a value, or is rounded to about the size of its noise."""
    values = np.sort(np.where(batch.usable, batch.B / batch.design.rows.gains, np.nan))
    repeats, found = (np.diff(values) == 0).sum(axis=1), np.zeros(len(scale), bool)
    for k in np.flatnonzero(repeats >= np.minimum(LEAST_REPEATS - 1, batch.usable.sum(axis=1) / 4)):
        b = values[k][np.isfinite(values[k])]
        found[k] = resolution(b) > scale[k] / 2 or repeated_value(b) is not None
    return found


def _is_serial(ratios: Array, inside: Array) -> Array:
    correlation = np.sum(ratios[:, 1:] * ratios[:, :-1], axis=1) / np.sum(ratios**2, axis=1)
    return np.asarray(correlation > SERIAL / np.sqrt(inside.sum(axis=1)))


def _is_uneven(batch: Batch, R: Array, ratios: Array) -> Array:
    """Whether the rows past some value of a column, or of the prediction, are the louder."""
    rows, found = batch.design.rows, np.zeros(len(R), bool)
    if (m := len(rows.b)) < 2 * GROUP_ROWS + 5 * rows.rank:
        return found
    scores = np.minimum(np.abs(ratios), CORE)
    scores -= np.mean(scores, axis=1, where=batch.usable, keepdims=True)
    scores *= batch.usable / np.std(scores, axis=1, where=batch.usable, keepdims=True)
    predicted, below = (batch.B - R) / rows.gains, np.arange(GROUP_ROWS, m - GROUP_ROWS + 1)
    errors = np.sqrt(below * (m - below) / m)
    for values in predicted, np.abs(predicted), *rows.A.T[:, None]:
        order = np.argsort(values)
        sums = np.cumsum(np.take_along_axis(scores, order, axis=1), axis=1)[:, below - 1]
        found |= (np.abs(sums) > SIGNIFICANT * errors).any(axis=1)
    return found


def _hides_majority(batch: Batch, fits: Fits, rng: np.random.Generator) -> Array:
    """Whether a start from a few random rows leads to a far smaller M-scale."""
    found, rows = np.zeros(len(fits.Y), bool), batch.design.rows
    for _ in range(_TRIES):
        votes = rows.votes * rng.exponential(size=len(rows.b)) ** 4
        Y = fits.Y + batch.design.step(batch.residuals(fits.Y), votes * batch.usable)
        Y = _concentrated(batch, Y, batch.spare // 2, fits.trust)[0]
        found |= _LUCK * m_scale(batch.sizes(batch.residuals(Y)), batch.rank) < fits.scale
    return found


def _hides_core(batch: Batch, fits: Fits) -> Array:
    """Whether a refit to ever fewer rows, as in `search.minority`, finds them far tighter."""
    Y, found = fits.Y, np.zeros(len(fits.Y), bool)
    for share in _SHARES:
        if (kept := (share * batch.spare).astype(int)).max() < _LEAST_CORE:
            break
        Y, size = _concentrated(batch, Y, kept, fits.trust)
        found |= (kept >= _LEAST_CORE) & (_TIGHTER * size < fits.scale * ndtri((1 + share) / 2))
    return found


def _concentrated(batch: Batch, Y: Array, kept: Array, trust: Array) -> tuple[Array, Array]:
    """Refitted to the best rows, of which `kept` are spare; and the largest residual of those."""
    for _ in range(_STEPS_A_SHARE):
        sizes = batch.sizes(R := batch.residuals(Y))
        size = ranked(np.sort(sizes), batch.rank + kept)
        Y = Y + batch.design.step(R, Bisquare(1.5 * size[:, None]).weight(sizes) * trust)
    return Y, size

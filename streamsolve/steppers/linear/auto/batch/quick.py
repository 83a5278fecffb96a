"""An MM-estimate for each of many right-hand sides, with a search in proportion to their size.

Least absolute deviations give the start and its M-scale, and the bisquare the fit. Where the
rejected rows could outvote the others, it starts again with random votes.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.batch.design import Design
from streamsolve.steppers.linear.auto.judge import ROUNDINGS, SCALE_FLOOR
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare, huber_weight
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.robust.scale import few_rows_cut, m_scale, ranked, sharpened, steadied

_MOST_STEPS = 30
_SHRINKS = 0.95
"""Huber's steps end when k shrinks by less, and x moves by less than k."""
_POLISHED = 0.05
"""In scales: the largest move of a prediction at which polishing stops."""
_RESTARTS = 4
"""Each takes either side of a tie as often, so they find the other side in 15 cases of 16."""
_TIE = 0.25
"""In rejected rows. Two fits whose losses differ by less are as good."""
_APART = 2 * CUT
"""In scales. Two fits that predict a row so differently have no middle that both would accept."""
_SOUND_FAR_ROWS = 0.7
"""Where this share of the far rows fits, they are rare ones and not garbage."""


@dataclass(frozen=True)
class Batch:
    """Some right-hand sides, multiplied by the rows' gains. A missing value is 0 in both arrays."""

    design: Design
    B: Array
    usable: Array
    rank: Array
    """Of each one's usable rows."""

    @classmethod
    def of(cls, design: Design, B: Array) -> "Batch":
        usable, rank = np.isfinite(B), np.full(len(B), design.rows.rank)
        if (gaps := ~usable.all(axis=1)).any():
            leverage = design.inverse(1.0 * usable[gaps]).leverage
            rank[gaps] = np.round(np.sum(leverage * usable[gaps], axis=1))
        return cls(design, np.where(usable, B, 0), usable, rank)

    def __getitem__(self, which: Array) -> "Batch":
        return Batch(self.design, self.B[which], self.usable[which], self.rank[which])

    @property
    def spare(self) -> Array:
        return np.asarray(self.usable.sum(axis=1) - self.rank)

    def residuals(self, Y: Array) -> Array:
        return np.asarray(self.B - Y @ self.design.rows.Z.T)

    def sizes(self, R: Array) -> Array:
        """NaN for a missing value."""
        return np.where(self.usable, np.abs(R), np.nan)

    def magnitudes(self, Y: Array, units: Array | float = 1.0) -> Array:
        """Each row's `|a|·|x|`, with each column in its unit."""
        rows = self.design.rows
        X = np.abs(Y @ rows.whitening.forward.T) * units
        return np.asarray(X @ np.abs(rows.A).T * rows.gains)

    def roundings(self, Y: Array) -> Array:
        return self.magnitudes(
            Y, np.resize(self.design.rows.precision, self.design.rows.A.shape[1])
        )

    def signal(self, values: Array, rows: Array) -> Array:
        """The standard deviation of b, or of its predictions, over the masked rows."""
        values = np.where(rows, values / self.design.rows.gains, 0)
        count = np.maximum(rows.sum(axis=1, keepdims=True), 1)
        centred = (values - values.sum(axis=1, keepdims=True) / count) * rows
        return np.sqrt(np.sum(centred**2 / count, axis=1))


@dataclass
class Fits:
    Y: Array
    """Whitened x."""
    scale: Array
    widths: Array
    """Of the bisquare, for each row."""
    trust: Array
    """Each row's Mallows weight."""
    rival: Array
    """Another Y that is as good; or Y itself."""

    def __getitem__(self, which: Array) -> "Fits":
        return Fits(*(values[which] for values in vars(self).values()))

    def __setitem__(self, which: Array, other: "Fits") -> None:
        for name, values in vars(self).items():
            values[which] = getattr(other, name)


def fit_quickly(batch: Batch, rng: np.random.Generator) -> Fits:
    fits = _from_votes(batch, 1.0)
    inside = batch.sizes(batch.residuals(fits.Y)) <= fits.widths
    is_open = batch.design.is_outvoted(1.0 * inside, batch.usable & ~inside)
    if len(which := np.flatnonzero(is_open)):
        fits[which] = _restarted(batch[which], fits[which], rng)
    return fits


def _from_votes(batch: Batch, votes: Array | float) -> Fits:
    Y = _least_deviations(batch, votes)
    steady = m_scale(batch.sizes(batch.residuals(Y)), batch.rank)
    trust = batch.usable * batch.design.rows.mallows
    fits = _polished(batch, Y, steady, trust)
    if (is_far := ~batch.design.rows.trusted).any():
        # A far row is predicted poorly, so it gets a wider cut to show that it fits.
        R = batch.residuals(fits.Y)
        weights = Bisquare(fits.widths).weight(np.abs(R)) * trust
        allowed = fits.widths * np.sqrt(1 + batch.design.inverse(weights).leverage)
        sound = (batch.sizes(R) <= allowed) & is_far
        are_rare = sound.sum(axis=1) >= _SOUND_FAR_ROWS * (batch.usable & is_far).sum(axis=1)
        sound &= are_rare[:, None]
        Y = fits.Y + batch.design.step(R, np.where(sound, 1, weights))
        fits = _polished(batch, Y, steady, np.where(sound, 1, trust))
    return fits


def _least_deviations(batch: Batch, votes: Array | float) -> Array:
    """On rows of unit length, by Huber's loss with a k that shrinks as the fit tightens."""
    rows = batch.design.rows
    Y, level = np.zeros((len(batch.B), rows.rank)), np.full(len(batch.B), np.inf)
    which, place = np.arange(len(Y)), batch.rank + batch.spare // 4
    for _ in range(_MOST_STEPS):
        R = batch.residuals(Y[which])
        distances = batch.sizes(R) * np.sqrt(rows.votes)
        k = ranked(np.sort(distances), place[which])
        weights = huber_weight(distances, k[:, None]) * (batch.usable * rows.votes * votes)
        Y[which] += (step := batch.design.step(R, weights))
        # A few rows that decide a direction alone may still be on their way.
        shrinks = (k < _SHRINKS * level[which]) | (
            np.linalg.norm(step, axis=1) > k / np.sqrt(rows.whitening.typical)
        )
        level[which] = k
        if not shrinks.any():
            break
        which, batch = which[shrinks], batch[shrinks]
    return Y


def _polished(batch: Batch, Y: Array, steady: Array, trust: Array) -> Fits:
    """Bisquare steps, with the scale following, until neither moves."""
    spare, magnitudes = batch.spare, batch.magnitudes(Y) * batch.usable
    floor = SCALE_FLOOR * magnitudes.mean(axis=1)
    width = np.maximum(few_rows_cut(spare), BISQUARE_C)[:, None]
    slack, Y = ROUNDINGS * batch.roundings(Y), Y.copy()
    core, scale = np.maximum(steady, floor), np.maximum(steady, floor)
    which, R = np.arange(len(Y)), batch.residuals(Y)
    for _ in range(_MOST_STEPS):
        loss = Bisquare(width[which] * scale[which, None] + slack[which])
        weights = loss.weight(np.abs(R)) * trust[which]
        Y[which] += batch.design.step(R, weights)
        before, R = R, batch.residuals(Y[which])
        core[which] = np.maximum(sharpened(batch.sizes(R), core[which], batch.rank), floor[which])
        new = np.maximum(steadied(core[which], steady[which], spare[which]), floor[which])
        moved = np.max(np.abs(R - before) * (weights > 0), axis=1) + np.abs(new - scale[which])
        moves, scale[which] = moved > _POLISHED * new + floor[which], new
        if not moves.any():
            break
        which, batch, R = which[moves], batch[moves], R[moves]
    return Fits(Y, scale, width * scale[:, None] + slack, trust, Y.copy())


def _restarted(batch: Batch, first: Fits, rng: np.random.Generator) -> Fits:
    """Of fits from random votes, the one that rejects least at the first one's widths."""
    rows = batch.B.shape[1]
    tried = [first, *(_from_votes(batch, rng.exponential(size=rows)) for _ in range(_RESTARTS))]
    Y, each = np.array([it.Y for it in tried]), np.arange(len(first.Y))
    R = batch.residuals(Y)
    losses = np.sum((1 - Bisquare(first.widths).weight(np.abs(R)) ** 1.5) * batch.usable, axis=2)
    # The first fit is the most efficient, so another must do clearly better.
    best = np.where(losses.min(axis=0) < losses[0] - _TIE, losses.argmin(axis=0), 0)
    distances = np.max(np.abs(R - R[best, each]) * batch.usable, axis=2)
    is_rival = (losses < losses[best, each] + _TIE) & (distances > _APART * first.scale)
    rival = np.where(is_rival.any(axis=0), is_rival.argmax(axis=0), best)
    return replace(first, Y=Y[best, each], rival=Y[rival, each])

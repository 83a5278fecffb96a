"""Putting right the parts of x that few rows decide, which a score over all rows cannot see.

Each move proposes an x, which is polished and kept if it lowers Σ ρ at the present widths.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.special import fdtri

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.rows import Candidate, Sample
from streamsolve.steppers.linear.gram import solve_gram, weighted_gram
from streamsolve.steppers.robust.loss import Bisquare, Huber
from streamsolve.steppers.robust.scale import median

LONE = 0.98
"""A row with this leverage settles one direction of x by itself."""
_ROUNDS = 6
_MOST_VOTERS = 200
"""For one lone row's direction. Each is tried against all the others."""
_HUBER_STEPS = 18
"""At 0.65 a step, they narrow k over 2,000 times."""
_RESISTED_BY_CHANCE = 0.01
"""The level of the F-test by which the rows that stay may refuse a move."""
_ROW_WORTH = 2.6
"""In squared scales spread over the other rows: what one more row is worth to an S-estimator."""


def repair(sample: Sample, candidate: Candidate) -> Candidate:
    for _ in range(_ROUNDS):
        before = candidate
        for moves in (_reopen_weak_directions, _occupy_empty_directions, _revote_lone_rows):
            for x in () if candidate.inside.all() else moves(sample, candidate):
                candidate = _better(sample, candidate, x)
        if candidate is before:
            break
    return candidate


def settle_far_rows(sample: Sample, candidate: Candidate) -> tuple[Sample, Candidate]:
    """Trust far rows as far out as they fit like the others, and take back any that x missed."""
    lengths, plausible = sample.lengths / sample.whitening.far, plausible_rows(sample, candidate)
    far = np.flatnonzero(lengths > 1)
    far = far[np.argsort(lengths[far])]
    usual = 0.75 * plausible[lengths <= 1].sum() / max(len(lengths) - len(far), 1)
    sound = plausible[far] & (np.cumsum(plausible[far]) >= usual * np.arange(1, len(far) + 1))
    if sound.any():
        sample = replace(sample, reach=1.01 * float(lengths[far[sound][-1]]))
        if sample.mallows[kept := plausible & sample.trusted].min() < 1:
            # Trusted rows so long that they were capped: they deserve their full weight.
            sample = sample.rebased_on(kept)
        candidate = sample.polish(candidate)
    return sample, _take_back(sample, candidate, plausible)


def lone_rows(sample: Sample, candidate: Candidate) -> tuple[Array, Array]:
    """The rows that each settle a direction alone, and those directions, whitened, as columns."""
    votes = sample.votes * candidate.inside
    lone = np.flatnonzero(sample.leverage(votes) * votes > LONE)
    return lone, solve_gram(weighted_gram(sample.Z, votes), sample.Z[lone].conj().T)


def empty_directions(sample: Sample, rows: Array) -> Array:
    """The whitened directions that none of the masked rows touches, as columns."""
    values, vectors = np.linalg.eigh(weighted_gram(sample.Z, sample.votes * rows))
    return np.asarray(vectors[:, values < 1e-10])


def _better(sample: Sample, candidate: Candidate, x: Array) -> Candidate:
    # A move is accurate to some digits only, and must first be sharpened to the candidate's cut.
    residual = sample.residual(x)
    slack = 1e-6 * np.abs(residual - candidate.residual)
    if (slack > candidate.widths).any():
        x = sample.step(
            x, residual, sample.votes * (np.abs(residual) <= candidate.widths + slack.max())
        )
    trial = sample.polish(sample.moved(candidate, x))
    gain = candidate.loss(candidate.widths) - trial.loss(candidate.widths)
    return trial if gain > 0.25 and not _is_resisted(sample, candidate, trial) else candidate


def _take_back(sample: Sample, candidate: Candidate, plausible: Array) -> Candidate:
    for _ in range(_ROUNDS):
        # Rows just outside the cut are always there, and taking them in would change nothing.
        missed = plausible & (np.abs(candidate.residual) > 1.05 * candidate.widths)
        if not missed.any():
            break
        x = _anneal(sample, candidate, missed, sample.mallows)
        trial = sample.polish(sample.moved(candidate, x))
        if trial.inside.sum() <= candidate.inside.sum() or _is_resisted(sample, candidate, trial):
            break
        candidate, plausible = trial, plausible_rows(sample, trial)
    return candidate


def _is_resisted(sample: Sample, before: Candidate, after: Candidate) -> bool:
    """Whether the rows that both accept lose more than chance explains, or the new ones are worth.

    A far cluster's rows are each plausible, but together they can turn x against all the others.
    """
    kept, gained = before.inside & after.inside, int(after.inside.sum() - before.inside.sum())
    old, new = (np.sum(np.abs(it.residual[kept] / before.scale) ** 2) for it in (before, after))
    moved, spare = min(max(gained, 1), sample.rank), max(int(kept.sum()) - sample.rank, 1)
    allowed = max(moved * fdtri(moved, spare, 1 - _RESISTED_BY_CHANCE), _ROW_WORTH * gained)
    return bool(new - old > allowed * old / spare and not sample.is_exact(before))


def plausible_rows(sample: Sample, candidate: Candidate) -> Array:
    """A row far from those that made x is predicted poorly, so it gets a wider cut."""
    leverage = sample.leverage(candidate.weights * sample.mallows)
    allowed = candidate.widths + candidate.width * (np.sqrt(1 + leverage) - 1)
    return np.asarray(np.abs(candidate.residual) <= allowed)


def _anneal(sample: Sample, candidate: Candidate, readmitted: Array, weights: Array) -> Array:
    """Refit with some rejected rows let back in: Huber's loss first, which takes the median
    where rows disagree, and then the bisquare, both tightening towards the candidate's cut.
    """
    weights = weights * (candidate.inside | readmitted)
    x, residual = candidate.x, candidate.residual
    k = float(median(np.abs(residual[readmitted])))
    for _ in range(_HUBER_STEPS):
        x = sample.step(x, residual, weights * Huber(k).weight(np.abs(residual)))
        residual = sample.residual(x)
        if k <= 0.5 * candidate.scale:
            break
        k *= 0.65
    width = 20 * k
    for _ in range(_HUBER_STEPS):
        if width <= candidate.width:
            break
        x = sample.step(
            x, residual, weights * Bisquare(width + candidate.widths).weight(np.abs(residual))
        )
        residual, width = sample.residual(x), width / (3 if width > k else 30)
    return x


def _reopen_weak_directions(sample: Sample, candidate: Candidate) -> Iterator[Array]:
    """Let rejected rows argue again wherever they outnumber the accepted ones."""
    inside = candidate.inside
    excess = sample.leverage(sample.votes * inside) * inside.mean() / sample.leverage(sample.votes)
    # With few rows an unknown, every rejected row has some excess, just for being left out.
    usual = np.clip(median(excess[~inside]), 1, 1 + 2 * sample.rank / max(inside.sum(), 1))
    disputed = ~inside & (excess > 1.3 * usual)
    if disputed.any():
        yield _anneal(sample, candidate, disputed, sample.votes)
    # Annealing is too quick to follow a narrow majority, so that is also tried with a head start.
    majority = ~inside & (excess > max(2 * inside.mean(), 1.1 * usual))
    if majority.sum() > 2:
        yield _anneal(sample, candidate, majority, sample.votes * np.where(majority, 4, 1))


def _occupy_empty_directions(sample: Sample, candidate: Candidate) -> Iterator[Array]:
    """Fit one rejected row in each, so that there is a lone row for the others to outvote."""
    empty = empty_directions(sample, candidate.inside)
    if not empty.size:
        return
    rejected = np.flatnonzero(~candidate.inside)
    effects = sample.Z[rejected] @ empty
    pivots = scipy.linalg.qr(effects.T, mode="r", pivoting=True)[1][: empty.shape[1]]
    move = np.linalg.lstsq(effects[pivots], candidate.residual[rejected[pivots]], rcond=None)[0]
    yield candidate.x + sample.whitening.forward @ (empty @ move)


def _revote_lone_rows(sample: Sample, candidate: Candidate) -> Iterator[Array]:
    """No other accepted row moves along a lone row's direction, so the rejected ones may vote."""
    rejected = np.flatnonzero(~candidate.inside)
    lone, directions = lone_rows(sample, candidate)
    if not len(lone):
        return
    Z, residual, widths = (v[rejected] for v in (sample.Z, candidate.residual, candidate.widths))
    move = np.zeros(sample.rank, residual.dtype)
    for row, direction in zip(lone, directions.T, strict=True):
        direction = direction / (sample.Z[row] @ direction)
        effects = Z @ direction
        voters = np.argsort(-np.abs(effects))[:_MOST_VOTERS]
        voters = voters[np.abs(effects[voters]) > 1e-3]
        shifts = residual[voters] / effects[voters]
        misses = np.abs(residual[voters] - shifts[:, None] * effects[voters])
        # The direction is itself only accurate to some digits.
        votes = (misses <= widths[voters] + 1e-7 * np.abs(residual[voters])).sum(axis=1)
        if votes.max(initial=0) >= 2:
            residual = residual - shifts[votes.argmax()] * effects
            move += shifts[votes.argmax()] * direction
    if move.any():
        yield candidate.x + sample.whitening.forward @ move

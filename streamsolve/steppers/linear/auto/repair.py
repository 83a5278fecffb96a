"""Putting right the parts of x that few rows decide, which a score over all rows cannot see."""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.auto.starts import least_deviations
from streamsolve.steppers.linear.gram import solve_gram, weighted_gram

LONE = 0.98
"""A row with this leverage settles one direction of x by itself."""
_ROUNDS = 4
_MOST_VOTERS = 200


def repair(sample: Sample, candidate: Candidate) -> Candidate:
    for _ in range(_ROUNDS):
        before = candidate
        for move in (_reopen_weak_directions, _revote_lone_rows):
            x = move(sample, candidate)
            if x is not None:
                trial = sample.polish(sample.assess(x, candidate.scale))
                if trial.loss(candidate.widths) < candidate.loss(candidate.widths) - 0.25:
                    candidate = trial
        if candidate is before:
            break
    return candidate


def settle_far_rows(sample: Sample, candidate: Candidate) -> tuple[Sample, Candidate]:
    """Trust far rows if they fit as often as the others, and take back any that x only missed.

    A row far from those that made x is predicted poorly, so it gets a wider cut here.
    """
    far = sample.lengths > sample.whitening.far
    plausible = _plausible(sample, candidate)
    if not far.any() or plausible[far].mean() >= 0.75 * plausible[~far].mean():
        sample = replace(sample, trusts_far_rows=True)
    if not far.any() and np.array_equal(plausible, candidate.inside):
        return sample, candidate
    for _ in range(_ROUNDS):
        weights = np.where(candidate.inside, candidate.weights, plausible) * sample.guard
        x = sample.step(candidate.x, candidate.residual, weights)
        trial = sample.polish(sample.assess(x, candidate.scale))
        gained = int(trial.inside.sum() - candidate.inside.sum())
        if gained < 0:
            return sample, sample.polish(candidate)
        candidate = trial
        if gained == 0:
            break
        plausible = _plausible(sample, candidate)
    return sample, candidate


def lone_rows(sample: Sample, candidate: Candidate) -> tuple[Array, Array]:
    """The rows that each settle a direction alone, and those directions, whitened, as columns."""
    weights = even_weights(sample, candidate.inside)
    lone = np.flatnonzero(sample.leverage(weights) * weights > LONE)
    return lone, solve_gram(weighted_gram(sample.Z, weights), sample.Z[lone].conj().T)


def even_weights(sample: Sample, rows: Array) -> Array:
    """One vote for each of the masked rows, however long it is."""
    return np.where(rows, sample.whitening.typical / sample.lengths, 0)


def _plausible(sample: Sample, candidate: Candidate) -> Array:
    leverage = sample.leverage(candidate.weights * sample.guard)
    return np.asarray(np.abs(candidate.residual) <= candidate.widths * np.sqrt(1 + leverage))


def _reopen_weak_directions(sample: Sample, candidate: Candidate) -> Array | None:
    """Let rejected rows argue again wherever they outnumber the accepted ones."""
    inside = candidate.inside
    if inside.all():
        return None
    among_accepted = sample.leverage(even_weights(sample, inside))
    among_all = sample.leverage(even_weights(sample, np.ones_like(inside)))
    disputed = ~inside & (among_accepted > 1.4 * among_all / inside.mean())
    return least_deviations(sample, candidate.x, inside | disputed) if disputed.any() else None


def _revote_lone_rows(sample: Sample, candidate: Candidate) -> Array | None:
    """No other accepted row moves along a lone row's direction, so the rejected ones may vote."""
    rejected = np.flatnonzero(~candidate.inside)
    lone, directions = lone_rows(sample, candidate)
    if not len(lone) or len(rejected) < 2:
        return None
    residual, widths = candidate.residual[rejected], candidate.widths[rejected]
    move = np.zeros(sample.rank, residual.dtype)
    for row, direction in zip(lone, directions.T, strict=True):
        effects = sample.Z[rejected] @ direction / (sample.Z[row] @ direction)
        voters = np.argsort(-np.abs(effects))[:_MOST_VOTERS]
        voters = voters[np.abs(effects[voters]) > 1e-3]
        shifts = residual[voters] / effects[voters]
        misses = np.abs(residual[voters] - shifts[:, None] * effects[voters])
        votes = (misses <= widths[voters]).sum(axis=1)
        if votes.max(initial=0) >= 2:
            shift = shifts[votes.argmax()]
            residual = residual - shift * effects
            move += shift * direction / (sample.Z[row] @ direction)
    return candidate.x + sample.whitening.forward @ move if move.any() else None

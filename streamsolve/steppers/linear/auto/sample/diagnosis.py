"""What a fitted sample says about how far its x can be trusted."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.references import References
from streamsolve.steppers.linear.auto.sample.repair import empty_directions, lone_rows
from streamsolve.steppers.linear.auto.sample.rows import Candidate, Sample
from streamsolve.steppers.linear.gram import gram, inverse_root, weighted_gram
from streamsolve.steppers.robust.scale import spread
from streamsolve.steppers.robust.verdict import Evidence

FEW_ROWS = 4.5
"""Among four rows, two corrupt ones make a tie."""
TOUCHING = 0.3
"""Of the largest effect of a move of x. A lone row's move leaves other accepted rows under 0.15."""


def undetermined_columns(sample: Sample, references: References | None) -> Array:
    if references is None:
        return sample.whitening.undetermined
    return _moved_columns(sample, sample.whitening.unseen, references, 1e-4)


def with_thin_columns(
    evidence: Evidence,
    sample: Sample,
    candidate: Candidate,
    references: References | None,
    stands_for: Array,
) -> Evidence:
    """With what is known of the coefficients that few rows decide."""
    lone, directions = lone_rows(sample, candidate)
    # A lone row that would not be alone among all rows is contradicted by a rejected one.
    if len(lone):
        directions = directions[:, (sample.leverage(sample.votes) * sample.votes)[lone] < 0.9]
    disputed = np.hstack([directions, empty_directions(sample, candidate.inside)])
    effects = np.abs(sample.Z @ disputed) * np.sqrt(sample.votes)[:, None]
    touching = (effects > TOUCHING * effects.max(axis=0)).any(axis=1)
    contested = _moved_columns(sample, sample.whitening.forward @ disputed, references, TOUCHING)
    few = _resting_on_few_rows(sample, candidate, references)
    return replace(
        evidence,
        few_rows=np.setdiff1d(few, np.r_[evidence.undetermined, contested]),
        contested=contested,
        contested_share=float(np.average(touching, weights=stands_for)),
        lone_rows=len(lone),
    )


def _moved_columns(
    sample: Sample, moves: Array, references: References | None, least: float
) -> Array:
    """Those with at least this share of the largest effect in one of the `moves` of x."""
    if not moves.size:
        return np.empty(0, np.int64)
    sizes = np.abs(sample.A).max(axis=0)[:, None]
    sizes[sizes == 0] = 1
    largest = np.abs(sizes * moves).max(axis=0)
    moves = references.applied_to(moves) if references else moves
    return np.flatnonzero((np.abs(sizes * moves) > least * largest).any(axis=1))


def _resting_on_few_rows(
    sample: Sample, candidate: Candidate, references: References | None
) -> Array:
    """A coefficient is a weighted sum of b. Count how many rows those weights are spread over.

    Only its column's own rows count, or a rare first level would have every other level named.
    """
    weights = candidate.inside * sample.mallows
    root = inverse_root(weighted_gram(sample.Z, weights))
    to_columns = sample.whitening.forward @ root
    to_columns = references.applied_to(to_columns) if references else to_columns
    norms = np.linalg.norm(to_columns, axis=1)
    influence = root @ (to_columns / np.where(norms > 0, norms, 1)[:, None]).conj().T
    squares, fourths = np.zeros(len(norms)), np.zeros(len(norms))
    for rows in np.array_split(np.flatnonzero(weights), len(weights) // 1024 + 1):
        shares = np.abs(sample.Z[rows] @ influence * weights[rows, None]) ** 2
        shares *= sample.A[rows] != 0
        squares += shares.sum(axis=0)
        fourths += (shares**2).sum(axis=0)
    return np.flatnonzero(squares**2 < FEW_ROWS * fourths)


def is_outvoted(sample: Sample, candidate: Candidate) -> bool:
    """Whether in some direction the rejected rows count for as much as the accepted ones."""
    rejected = sample.rejected_gram(candidate)
    whole = gram(sample.Z) if sample.whole_gram is None else sample.whole_gram
    # Cholesky's method fails exactly where a matrix is not positive definite.
    return bool(get_lapack_funcs("potrf", (whole,))(whole - 2 * rejected)[1])


def explained(sample: Sample, candidate: Candidate) -> float:
    rows = candidate.inside & sample.counted
    if sample.is_exact(candidate) or not rows.any():
        return 1.0
    predicted = (sample.b - candidate.residual / sample.gains)[rows]
    if sample.rank == 1 and np.ptp(predicted) == 0:
        # Only a level is being estimated, and there is no variation to explain.
        return 1.0
    return explained_share(sample.b[rows], predicted, candidate.scale, sample.rank / len(predicted))


def explained_share(b: Array, predicted: Array, scale: float, by_chance: float) -> float:
    """Of rows that fit."""
    if not len(b):
        return 0.0
    with np.errstate(all="ignore"):
        ours, whole = (np.fmax(spread(v), np.std(v)) / scale for v in (predicted, b))
    return float(explained_by(ours, whole, by_chance))


def explained_by(ours: Any, whole: Any, by_chance: Any) -> Any:
    """From the spreads of the predictions and of b, in scales.

    Fitting noise alone would explain `by_chance` noise variances.
    """
    ours, whole = np.fmin(ours, 1e9) ** 2, np.fmin(whole, 1e9) ** 2
    signal = np.maximum(np.minimum(ours - by_chance, whole), 0.0)
    return signal / (signal + 1)

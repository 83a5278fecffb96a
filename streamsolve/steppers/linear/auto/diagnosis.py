"""What a fitted sample says about how far its x can be trusted."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.repair import empty_directions, lone_rows
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.gram import inverse_root, weighted_gram
from streamsolve.steppers.scale import spread

_FEW_ROWS = 4.5


@dataclass(frozen=True)
class Diagnosis:
    few_rows: Array
    """Columns whose coefficient rests on a handful of rows."""
    contested: Array
    """Columns whose coefficient rests on one row, or none, against others that disagree."""
    lone_rows: int
    rows_per_unknown: float
    """Counting the accepted rows."""
    explained: float
    """The share of the accepted rows' variation in b that x accounts for."""
    blur: float
    """The standard error of x's predictions, relative to their variation."""

    @property
    def has_thin_columns(self) -> bool:
        return bool(len(self.few_rows) or len(self.contested))


def diagnose(sample: Sample, candidate: Candidate) -> Diagnosis:
    lone, directions = lone_rows(sample, candidate)
    return Diagnosis(
        _resting_on_few_rows(sample, candidate),
        _contested(sample, candidate, lone, directions),
        len(lone),
        float(candidate.inside.sum() / sample.rank),
        *signal_strength(sample, candidate),
    )


def _resting_on_few_rows(sample: Sample, candidate: Candidate) -> Array:
    """A coefficient is a weighted sum of b. Count how many rows those weights are spread over."""
    weights = candidate.inside * sample.guard
    root = inverse_root(weighted_gram(sample.Z, weights))
    to_columns = sample.whitening.forward @ root
    norms = np.linalg.norm(to_columns, axis=1)
    influence = root @ (to_columns / np.where(norms > 0, norms, 1)[:, None]).conj().T
    squares, fourths = np.zeros(len(norms)), np.zeros(len(norms))
    for rows in np.array_split(np.flatnonzero(weights), len(weights) // 1024 + 1):
        shares = np.abs(sample.Z[rows] @ influence * weights[rows, None]) ** 2
        squares += shares.sum(axis=0)
        fourths += (shares**2).sum(axis=0)
    few = np.flatnonzero(squares**2 < _FEW_ROWS * fourths)
    return np.setdiff1d(few, sample.whitening.undetermined)


def _contested(sample: Sample, candidate: Candidate, lone: Array, directions: Array) -> Array:
    # A lone row that would not be alone among all rows is contradicted by a rejected one.
    if len(lone):
        directions = directions[:, (sample.leverage(sample.votes) * sample.votes)[lone] < 0.9]
    disputed = np.hstack([directions, empty_directions(sample, candidate)])
    changes = np.abs(sample.whitening.forward @ disputed)
    changes *= np.abs(sample.A).max(axis=0)[:, None] if changes.size else 1
    return np.flatnonzero((changes > 0.3 * changes.max(axis=0, initial=0)).any(axis=1))


def signal_strength(sample: Sample, candidate: Candidate) -> tuple[float, float]:
    """A diagnosis' `explained` and `blur`."""
    rows = candidate.inside & sample.counted
    if sample.is_nearly_exact(candidate) or not rows.any():
        return 1.0, 0.0
    predicted, A = (sample.b - candidate.residual)[rows], sample.A[np.flatnonzero(rows)[:1000]]
    if (A[0] == A).all():
        # Only a level is being estimated, and there is no variation to explain.
        return 1.0, 0.0
    # In units of the noise, whose fitting alone would explain `by_chance`.
    predicted, by_chance = predicted / candidate.scale, sample.rank / len(predicted)
    signal = max(max(spread(predicted), float(np.std(predicted))) ** 2 - by_chance, 1e-9)
    return signal / (signal + 1), float(np.sqrt(by_chance / signal))

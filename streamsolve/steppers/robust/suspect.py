"""Which value of a corrupt row is the likeliest to be wrong."""

import numpy as np

from streamsolve._block import Array, Matrix

RHS = -1
"""In place of a column's number: b."""
_FAR = 0.5
"""Of the usual range's width, past either of its ends. For Gaussian rows that is about 6 σ."""


def usual_range(clean: Matrix, so_far: Array | None = None) -> Array:
    """(2, columns): the least and the greatest value in rows that fit, with those `so_far`."""
    if so_far is None:
        so_far = np.repeat([[np.inf], [-np.inf]], clean.shape[1], axis=1)
    if not clean.shape[0]:
        return so_far
    values = _real(clean)
    ends = values.min(axis=0), values.max(axis=0)
    low, high = (end if isinstance(end, np.ndarray) else end.toarray().ravel() for end in ends)
    return np.array([np.fmin(low, so_far[0]), np.fmax(high, so_far[1])])


def suspects(A: Matrix, b: Array, usual: Array) -> Array:
    """For each row: a value that is missing, else the column farthest outside `usual`, else b."""
    values = _real(A)
    if isinstance(values, np.ndarray):
        distances = _distances(values, *usual)
    else:
        distances = values.tocsr(copy=True)
        distances.data = _distances(distances.data, *usual[:, distances.indices])
    if not min(distances.shape):
        return np.full(len(b), RHS)
    columns = np.ravel(distances.argmax(axis=1))
    farthest = np.ravel(distances[np.arange(len(b)), columns])
    return np.where((farthest == np.inf) | ((farthest > _FAR) & np.isfinite(b)), columns, RHS)


def _distances(values: Array, low: Array, high: Array) -> Array:
    """In widths of the range. Only a missing value is infinitely far."""
    with np.errstate(all="ignore"):
        distances = np.maximum(low - values, values - high) / (high - low)
    distances = np.clip(np.nan_to_num(np.where(low <= high, distances, 0)), 0, None)
    return np.where(np.isfinite(values), distances, np.inf)


def _real(A: Matrix) -> Matrix:
    """A complex value goes by its modulus."""
    return abs(A) if A.dtype.kind == "c" else A

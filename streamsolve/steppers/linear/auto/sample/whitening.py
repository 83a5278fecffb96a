"""Coordinates in which a sample's rows look alike in every direction, whatever their units.

See Tyler, "A distribution-free M-estimator of multivariate scatter".
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.gram import gram, weighted_gram
from streamsolve.steppers.robust.rounding import Precision
from streamsolve.steppers.robust.scale import median, thinned
from streamsolve.steppers.rows import row_norms

_SCALE_ROWS = 1000
_ROUNDS = 6
_LEAST_HEAP = 0.03
"""Of the rows. A smaller heap stands out in the whitening anyway."""
_HEAP_DISTANCE = 12
"""In median deviations: eight standard ones."""
_LEAST_WEIGHT = 0.01
_MOST_GAIN = 10
"""Tyler's weights stay between these multiples of the first ones."""
_WELL_CONDITIONED = 1e-6
"""A Gram matrix whose eigenvalues lie within this ratio gives the directions, and sooner."""


@dataclass(frozen=True)
class Whitening:
    forward: Array
    """(n, rank): `a @ forward` is a whitened row, and `forward @ y` a change of x."""
    unseen: Array
    """(n, n - rank): `a @ unseen` exceeds 1 for a row that tells something the sample does not."""
    undetermined: Array
    """The columns that take part in an unseen direction."""
    typical: float
    """The median squared length of a whitened row."""
    is_orthonormal: bool = False
    """No row had to count for less, so the Gram matrix of the whitened rows is the identity."""

    @property
    def rank(self) -> int:
        return int(self.forward.shape[1])

    @property
    def far(self) -> float:
        """A squared length that a Gaussian row never reaches."""
        rank = max(self.rank, 1)
        return float(1.5 * self.typical * (rank + 2 * np.sqrt(20 * rank) + 40) / (rank - 2 / 3))


def whiten(
    A: Array, precision: Precision, counted: Array | slice = slice(None)
) -> tuple[Whitening, Array]:
    """The whitening of finite, nonzero rows, and those rows whitened.

    Long rows count for less, so that neither huge garbage nor a cluster of it can hide itself.
    The `counted` rows say what length is typical.
    """
    # Bounded so that no square overflows.
    scales = np.maximum(column_scales(A, counted), 1e-120 * _largest_of_columns(A))
    scaled = A / scales
    sizes = np.maximum(row_norms(scaled), 1e-150)
    weights = np.minimum(1, 3 * median(sizes[counted]) / sizes)
    long = np.flatnonzero(weights < 1)
    scaled[long] *= weights[long, None]
    matrix = gram(scaled)
    norms = np.sqrt(matrix.diagonal().real)
    empty = norms == 0
    norms[empty] = 1
    scales *= norms
    squares, vectors = np.linalg.eigh(matrix / norms / norms[:, None])
    if squares[0] > _WELL_CONDITIONED * squares[-1]:
        values, directions = np.sqrt(squares[::-1]), vectors[:, ::-1].conj().T
    else:
        scaled /= norms
        triangle = scipy.linalg.qr(scaled, mode="raw", overwrite_a=True, check_finite=False)[1]
        _, values, directions = np.linalg.svd(triangle)
    del scaled
    # A direction is unseen if the rounding of the columns in it could account for its size.
    units = precision[:-1] if isinstance(precision, np.ndarray) else precision
    tolerances = np.maximum(2e-14 * values[0], np.linalg.norm(directions * units, axis=1))
    values = np.pad(values, (0, len(directions) - len(values)))
    is_seen = values > tolerances
    seen, unseen = directions[is_seen].conj().T, directions[~is_seen].conj().T

    undetermined = np.flatnonzero(np.linalg.norm(unseen, axis=1) > 1e-4)
    first = np.where(empty[:, None], 0, seen) / values[is_seen] / scales[:, None]
    forward, Z = _unmask(A, first, weights**2, counted)
    lengths = row_norms(Z) ** 2
    tolerance = tolerances[~is_seen].max(initial=0)
    unseen = _unseen_directions(unseen, empty) / scales[:, None] / (10 * tolerance)
    is_orthonormal = forward is first and not len(long)
    return Whitening(forward, unseen, undetermined, median(lengths[counted]), is_orthonormal), Z


@kernel
def _largest_of_columns(A: Array) -> Array:
    largest = np.zeros(A.shape[1])
    for i in range(len(A)):
        for j in range(len(largest)):
            largest[j] = max(largest[j], abs(A[i, j]))
    return largest


def column_scales(A: Array, counted: Array | slice = slice(None)) -> Array:
    """The median of each column's distinct nonzero sizes, so that a fill value counts once."""
    rows = np.arange(len(A))[counted]
    sizes = np.sort(np.abs(A[thinned(rows, _SCALE_ROWS)]).T.copy()).T
    ranks = np.cumsum(np.diff(sizes, axis=0, prepend=0) > 0, axis=0)
    scales = sizes[(2 * ranks >= ranks[-1]).argmax(axis=0), np.arange(A.shape[1])]
    for j in np.flatnonzero(scales == 0):
        scales[j] = np.abs(A[:, j]).max() or 1.0
    return np.asarray(scales)


def _unseen_directions(unseen: Array, empty: Array) -> Array:
    """An empty column has no known unit, so it gets a direction of its own that any entry trips."""
    if not empty.any():
        return unseen
    dependent = scipy.linalg.orth(np.where(empty[:, None], 0, unseen), rcond=1e-3)
    dependent = dependent[:, : unseen.shape[1] - empty.sum()]
    return np.hstack([dependent, 1e20 * np.eye(len(empty))[:, empty]])


def _unmask(
    A: Array, forward: Array, first_weights: Array, counted: Array | slice
) -> tuple[Array, Array]:
    """Tyler's iteration, with a floor on the weights so that a rare category stays finite."""
    Z, weights = A @ forward, first_weights
    # Left to itself, it would restore a cluster of huge rows, such as a missing-value code's.
    bounds = _LEAST_WEIGHT * first_weights, np.minimum(1, _MOST_GAIN * first_weights)
    for _ in range(_ROUNDS):
        lengths = np.maximum(row_norms(Z) ** 2, 1e-300)
        wanted = np.clip(median(lengths[counted]) / lengths, *bounds)
        if np.abs(np.log(wanted + 1e-300) - np.log(weights + 1e-300)).max() < np.log(2):
            break
        weights = wanted
        values, vectors = np.linalg.eigh(weighted_gram(Z, weights))
        forward = forward @ vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))
        np.matmul(A, forward, out=Z)
    return forward, Z


def clustered_rows(A: Array) -> Array:
    """The mask of rows that lie in a heap of their own, far out in some column, as a code's do.

    A large heap hides in any whitening, and a coefficient of zero would fit it.
    """
    some = thinned(A.real, _SCALE_ROWS)
    centre = np.sort(some.T.copy())[:, len(some) // 2]
    sizes = np.sort(np.abs(some - centre).T.copy()).T
    usual, far = sizes[len(sizes) // 2], sizes[int((1 - _LEAST_HEAP) * (len(sizes) - 1))]
    between = ((sizes > far / 3) & (sizes < 2 * far / 3)).sum(axis=0)
    apart = (
        (usual > 0)
        & (far > _HEAP_DISTANCE * usual)
        & (between < 0.1 * (sizes > far / 2).sum(axis=0))
    )
    return np.asarray((np.abs(A.real[:, apart] - centre[apart]) > far[apart] / 2).any(axis=1))

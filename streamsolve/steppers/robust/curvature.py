"""Whether the residuals follow the predictions, as they do where the relation is curved.

The clean rows are grouped by their predictions, more finely at the ends, where a curve leaves a
line most. A group is off if its residuals are clearly to one side, by much of their own scatter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from streamsolve._block import Array

_EDGES = (0.02, 0.1, 0.25, 0.42, 0.58, 0.75, 0.9, 0.98)
"""As shares of the rows."""
_LEAST_ROWS = 8
_FALSE_ALARMS = 1e-6
"""For one group of a straight system, were its size all that counted."""
_LEAST_OFFSET = 0.5
"""Of the group's scatter. Skewed noise sets a robust fit off by up to 0.3 everywhere."""
_PRINTED = 1e-5
"""Of the largest b: what writing it to six digits may leave."""


@dataclass(frozen=True)
class Bend:
    """The group that lies farthest off."""

    low: float
    high: float
    """The range of its predictions."""
    measured: float
    residual: float
    """Both are medians."""


def find_bend(b: Array, residual: Array, gains: Array) -> Bend | None:
    """Of clean real rows, in the order in which they are stored. `gains` are √weights."""
    if len(b) < 3 * _LEAST_ROWS:
        return None
    predicted, bends = b - residual, []
    groups = _groups(predicted)
    scatter = np.zeros(len(b))
    for rows in groups:
        scatter[rows] = _about_a_line(predicted[rows], residual[rows] * gains[rows])
    sizes = np.zeros(len(b))
    for rows in groups:
        sizes[rows] = scatter[rows] / (np.std(scatter[rows]) or 1)
    drifts = _correlation(sizes) > 3 / len(b) ** 0.5
    for rows in groups if len(groups) > 2 else ():
        r, spread = residual[rows] * gains[rows], float(np.std(scatter[rows]))
        mean, median = float(r.mean()), float(np.median(r))
        offset = min(abs(mean), abs(median)) * (mean * median > 0)
        independent = _independent_rows(scatter[rows]) if drifts else len(rows)
        is_clear = offset * independent**0.5 > spread * stdtrit(independent - 2, 1 - _FALSE_ALARMS)
        if is_clear and offset > _LEAST_OFFSET * spread:
            low, high = float(predicted[rows].min()), float(predicted[rows].max())
            bends.append(Bend(low, high, *(float(np.median(v[rows])) for v in (b, residual))))
    if (bend := max(bends, key=lambda bend: abs(bend.residual), default=None)) is None:
        return None
    # The coarsest rounding counts everywhere, since it tilts the whole fit.
    values = np.unique(b)
    rounding = max(_PRINTED * np.abs(values).max(), *(_step(values, b[rows]) for rows in groups))
    return bend if abs(bend.residual) > rounding else None


def _groups(predicted: Array) -> list[Array]:
    """Each in storage order. Rows with one prediction stay together."""
    ordered, count = np.sort(predicted), len(predicted)
    edges, taken = [], 0
    for share in _EDGES:
        place = min(max(int(share * count), taken + _LEAST_ROWS), count - _LEAST_ROWS)
        below = int(np.searchsorted(ordered, ordered[place - 1], side="right"))
        if min(below - taken, count - below) >= _LEAST_ROWS:
            edges.append(ordered[below - 1])
            taken = below
    places = np.searchsorted(edges, predicted)
    return [np.flatnonzero(places == at) for at in range(len(edges) + 1)]


def _about_a_line(u: Array, r: Array) -> Array:
    u, r = u - u.mean(), r - r.mean()
    return np.asarray(r - u * (u @ r) / (u @ u or 1))


def _correlation(scatter: Array) -> float:
    return float(scatter[1:] @ scatter[:-1] / (scatter @ scatter or 1))


def _independent_rows(scatter: Array) -> float:
    """Of noise that drifts, which looks like a curve too.

    Taking out a line lowers the correlation ρ by about (2 + 4ρ) / n, and it is known to ±2σ.
    """
    count, rho = len(scatter), max(_correlation(scatter), 0.0)
    rho = min(rho + (2 + 4 * rho) / count + 2 * ((1 - rho**2) / count) ** 0.5, 1.0)
    return max(count * (1 - rho) / (1 + rho), 4.0)


def _step(values: Array, own: Array) -> float:
    """What a group's b may be rounded to: the least gap between its values, or else beside them.

    Where no value recurs, any rounding is mere noise.
    """
    if len(np.unique(own)) == len(own):
        return 0.0
    first, last = np.searchsorted(values, [own.min(), own.max()])
    near = values[first : last + 1] if last > first else values[max(first - 1, 0) : last + 2]
    return float(np.diff(near).min(initial=np.inf))

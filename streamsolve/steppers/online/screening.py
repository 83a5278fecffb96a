"""Telling cheaply that least squares suits some narrow rows, which spares the robust search.

It can hide outliers by bending to them, but then some other x fits a part of the rows
far better. Exact fits to random sets of n rows find such an x, as in Rousseeuw's "Least median of
squares regression". That needs few sets only while n is small.
"""

import numpy as np

from streamsolve._block import Array

_MOST_COLUMNS = 5
_CORE_SHARE = 0.4
"""The least share of the rows whose own solution is looked for."""
_CORE_SETS = 6
"""So many of the sets are expected to lie within such a core. All miss it in one case of 400."""
_LEAST_SETS = 32
_SPARE_ROWS = 4
_GAIN, _LUCK = 1.3, 5.0
"""On m clean rows, the best core's residuals are seldom smaller by more than 1.3 + 5 / √m."""
_WIDEST = 20
"""The largest residual, over the mean in the best core. For Gaussian noise that is about 5 σ."""
_DEPENDENT = 1e-6


def plain_fit(rows: Array, seed: int) -> Array | None:
    """Least squares, if no row stands out and no part of them fits far better. b is last."""
    (m, n), b = rows[:, :-1].shape, rows[:, -1]
    if n > _MOST_COLUMNS or m < n + _SPARE_ROWS:
        return None
    Q, R = np.linalg.qr(rows[:, :-1])
    if not (np.abs(R.diagonal()) > _DEPENDENT * np.abs(R).max(axis=0)).all():
        return None
    fitted = Q.conj().T @ b
    misses = b - Q @ fitted
    count = max(int(_CORE_SETS / _CORE_SHARE**n), _LEAST_SETS)
    sets = np.random.default_rng(seed).integers(m, size=(count, n))
    adjoints = Q[sets].conj().transpose(0, 2, 1)
    # The ridge is for sets whose rows are dependent.
    grams = adjoints @ Q[sets] + _DEPENDENT**2 * np.eye(n)
    steps = np.linalg.solve(grams, adjoints @ misses[sets, None])[..., 0]
    core = max(int(_CORE_SHARE * m), _SPARE_ROWS)
    # Each of those fits leaves n more residuals at zero.
    sizes = np.partition(np.abs(misses - steps @ Q.T), core + n - 1, axis=1)[:, : core + n]
    best, own = sizes.sum(axis=1).min() / core, np.sort(np.abs(misses))
    is_best = own[:core].mean() < (_GAIN + _LUCK / np.sqrt(m)) * best
    return np.linalg.solve(R, fitted) if is_best and own[-1] < _WIDEST * best else None

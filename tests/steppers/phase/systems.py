"""Phase-retrieval problems with known answers."""

from dataclasses import dataclass

import numpy as np

from tests.helpers import normal


def distance(z, x):
    """Relative, up to a global sign or phase."""
    overlap = np.vdot(z, x)
    turn = overlap / abs(overlap) if overlap else 1
    return np.linalg.norm(z * turn - x) / np.linalg.norm(x)


@dataclass
class Signal:
    A: np.ndarray
    y: np.ndarray
    x: np.ndarray
    bad: np.ndarray

    def error(self, result):
        return distance(result.x, self.x)


def sparse_vector(rng, columns, nonzeros, is_complex=False):
    x = np.zeros(columns, complex if is_complex else float)
    x[rng.choice(columns, nonzeros, replace=False)] = normal(rng, nonzeros, is_complex)
    return x


def measured(A, x, rng, bad=0.0, noise=0.0):
    """Outliers are uniform within five times a typical intensity; `noise` is on the amplitudes."""
    clean = np.abs(A @ x)
    typical = np.mean(clean**2)
    y = (clean + noise * np.sqrt(typical) * rng.standard_normal(len(clean))) ** 2
    mask = rng.random(len(y)) < bad
    y[mask] += typical * rng.uniform(-5, 5, mask.sum())
    return Signal(A, y, x, mask)


def signal(rows=800, columns=20, *, bad=0.0, noise=0.0, is_complex=False, nonzeros=None, seed=0):
    rng = np.random.default_rng(seed)
    A = normal(rng, (rows, columns), is_complex)
    return measured(
        A, sparse_vector(rng, columns, nonzeros or columns, is_complex), rng, bad, noise
    )


def endless(x, bad=0.0, noise=0.0, seed=0, block=200):
    rng = np.random.default_rng([seed, 1])
    while True:
        rows = measured(normal(rng, (block, len(x)), np.iscomplexobj(x)), x, rng, bad, noise)
        yield rows.A, rows.y


def linked(link, rows=3000, columns=200, nonzeros=4, seed=0):
    """`y = link(a·x, noise)` for a sparse x of unit length."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((rows, columns)), sparse_vector(rng, columns, nonzeros)
    x /= np.linalg.norm(x)
    return Signal(A, link(A @ x, rng.standard_normal(rows)), x, np.zeros(rows, bool))

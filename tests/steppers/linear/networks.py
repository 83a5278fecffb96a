"""Sparse systems of the kinds that users have, each small enough for a quick test."""

import numpy as np
from scipy import sparse

from tests.helpers import System

NOISE = 0.01
NO_MATRIX = "2MB"
"""A budget in which none of these systems' normal matrices fits."""


def scattered(rows=12_000, columns=600, entries=8):
    rng = np.random.default_rng(1)
    return sparse.random_array(
        (rows, columns),
        density=entries / columns,
        rng=rng,
        format="csr",
        data_sampler=rng.standard_normal,
    )


def differences(start, end, nodes=None):
    identity = sparse.eye_array(nodes or max(np.max(start), np.max(end)) + 1, format="csr")
    return identity[np.asarray(end)] - identity[np.asarray(start)]


def mosaic(side=30, free=False):
    """Each tile against its eight neighbours. Unless it is `free`, the first is held at 0."""
    g = np.arange(side * side).reshape(side, side)
    pairs = (
        (g[:, :-1], g[:, 1:]),
        (g[:-1], g[1:]),
        (g[:-1, :-1], g[1:, 1:]),
        (g[:-1, 1:], g[1:, :-1]),
    )
    start, end = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in range(2))
    return differences(start, end)[:, 1 - free :]


def ring(rows=4000, nodes=300):
    """Near neighbours' differences, and ten direct measurements, which pin a slow direction."""
    rng = np.random.default_rng(0)
    start = rng.integers(nodes, size=rows)
    A = differences(start, (start + rng.integers(1, 6, rows)) % nodes)
    return sparse.vstack([A, sparse.eye_array(10, nodes)], "csr")


def panel(workers=1000, firms=40, years=8):
    """Two slopes, the workers, and all the firms but the first."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(workers), years)
    moves = rng.random(len(worker)) < 0.3
    firm = np.where(moves, rng.integers(firms, size=len(worker)), worker % firms)
    levels = (sparse.eye_array(size, format="csr") for size in (workers, firms))
    slopes = rng.standard_normal((len(worker), 2))
    return sparse.hstack([slopes, next(levels)[worker], next(levels)[firm][:, 1:]], "csr")


def with_blunders(A, share=0.05, noise=NOISE, largest=100, offset=0.0, seed=0):
    """They are from 20 to `largest` times NOISE."""
    rng, (m, n) = np.random.default_rng(seed), A.shape
    x, bad = offset + 3 * rng.standard_normal(n), rng.random(m) < share
    sizes = rng.choice([-1, 1], m) * np.exp(rng.uniform(np.log(20), np.log(largest), m))
    return System(A, A @ x + noise * rng.standard_normal(m) + bad * NOISE * sizes, x, bad)


def oracle(system):
    """Least squares on the clean rows, and its standard errors."""
    A = system.A[~system.bad]
    inverse = np.linalg.inv((A.T @ A).toarray())
    return inverse @ (A.T @ system.b[~system.bad]), NOISE * np.sqrt(inverse.diagonal())


def distance(system, x):
    """From the oracle, in its standard errors."""
    best, stderr = oracle(system)
    return np.sqrt(np.median(((x - best) / stderr) ** 2))

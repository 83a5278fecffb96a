"""The sparse path's passes, against their formulas in NumPy."""

import numpy as np
import pytest
from scipy import sparse

from streamsolve._block import Block
from streamsolve.steppers.linear.auto.sparse.census import TakeCensus
from streamsolve.steppers.linear.auto.sparse.equations import GRADIENT, NOISE, PROBES, FormEquations
from streamsolve.steppers.linear.auto.sparse.gradient import Gradient
from streamsolve.steppers.linear.auto.sparse.residuals import TRACE, Fit, Weighing, signs_of
from streamsolve.steppers.linear.auto.sparse.votes import CountVotes
from streamsolve.steppers.robust.leverage import FAR
from streamsolve.steppers.robust.loss import CAUCHY_C, Cauchy
from streamsolve.steppers.robust.model import CUT, Noise
from tests.helpers import normal
from tests.steppers.linear.networks import scattered

ROWS, COLUMNS = np.arange(300), 6
WEIGHING = Weighing(Cauchy(), 3.0, rejects=True)


@pytest.fixture(params=[(np.asarray, False), (sparse.csr_array, False), (sparse.csr_array, True)])
def rows(request):
    (layout, is_complex), rng = request.param, np.random.default_rng(0)
    A = normal(rng, (300, COLUMNS), is_complex) * (rng.random((300, COLUMNS)) < 0.8)
    A[:, 0] += 1
    b, x = (normal(rng, size, is_complex) for size in (300, COLUMNS))
    block = Block(layout(A), b[:, None], ROWS, ROWS, rng.uniform(0.5, 2, 300))
    probes = 0.3 * normal(rng, (COLUMNS, PROBES), is_complex)
    return A, block, Fit(x, Noise(0.6), rng.random(COLUMNS), 0, 0.0, probes)


def signs():
    return 2 * (signs_of(ROWS, 0)[:, None] >> np.arange(PROBES) & 1) - 1


def by_formula(A, block, fit):
    """Each row's residual, z, weight and whether it is corrupt."""
    known, r = block.weights, block.b[:, 0] - A @ fit.x
    rho = np.ones(300)
    if fit.probes is not None:
        rho = np.mean(np.abs(signs() - np.sqrt(known)[:, None] * A @ fit.probes) ** 2, axis=1)
    z, own = (np.abs(r) * np.sqrt(known / v) / fit.noise.scale for v in (rho, np.maximum(rho, 1)))
    length, kept = known * (np.abs(A) ** 2 @ fit.units), np.clip(2 - 2 * own / CUT, 0, 1)
    near, far = (np.minimum(1, reach / length) ** 2 for reach in (3, FAR))
    return (
        r,
        z,
        known * (kept * near + (1 - kept) * TRACE * far) / (1 + (z / CAUCHY_C) ** 2),
        own > CUT,
    )


def test_the_normal_equations(rows):
    A, block, fit = rows
    r, _, weights, corrupt = by_formula(*rows)
    equations, *others = (
        FormEquations(fit, WEIGHING).tally(block.part(*span))
        for span in ((0, 3), (3, 200), (200, 300))
    )
    for other in others:
        equations.merge(other)
    equations.sum()
    weighted = A.conj().T * weights
    np.testing.assert_allclose(equations.N.toarray(), weighted @ A)
    np.testing.assert_allclose(equations.right[GRADIENT][:, 0], weighted @ r)
    noise = signs() / np.sqrt(block.weights)[:, None]
    np.testing.assert_allclose(equations.right[NOISE], weighted @ noise)
    assert (equations.counted, equations.corrupt) == (300, corrupt.sum())
    assert 0 < corrupt.sum() < 150


def test_the_gradient(rows):
    A, block, fit = rows
    D, fit = fit.probes[:, :2], Fit(fit.x, fit.noise, fit.units, 0)
    r, z, weights, _ = by_formula(A, block, fit)
    pull, weighted = Gradient(fit, WEIGHING, 1.0, D=D).tally(block), A.conj().T * weights
    np.testing.assert_allclose(pull.vector, weighted @ r)
    np.testing.assert_allclose(pull.diagonal, (weighted @ A).diagonal().real)
    np.testing.assert_allclose(pull.products, weighted @ A @ D)
    np.testing.assert_allclose([*pull.sample.r, pull.largest], [*r, z.max()])


def test_the_votes(rows):
    A, block, fit = rows
    _, z, weights, corrupt = by_formula(*rows)
    votes, w = CountVotes(fit, WEIGHING).tally(block), Cauchy().weight(z)
    information = ((~corrupt * weights / w)[:, None] * np.abs(A) ** 2).T
    np.testing.assert_allclose(votes.accepted_by_column, (A[~corrupt] != 0).sum(axis=0))
    np.testing.assert_allclose(votes.by_column[:, [1, 3]], information @ np.c_[(z * w) ** 2, w])


def test_the_census(rows):
    A, block, _ = rows
    census, sizes = TakeCensus(1.0, 10, 0).tally(block), np.abs(A) * np.sqrt(block.weights)[:, None]
    np.testing.assert_allclose(census.counts, (A != 0).sum(axis=0))
    np.testing.assert_allclose(census.logs, np.log(np.where(A != 0, sizes, 1)).sum(axis=0))
    assert census.normal_entries == COLUMNS**2


def test_the_size_of_the_normal_matrix_is_known_beforehand():
    A, rows = scattered(), np.arange(12_000)
    block = Block(A, np.ones((12_000, 1)), rows, rows)
    census, other = (TakeCensus(0.0, 10, 0).tally(block.part(at, at + 6000)) for at in (0, 6000))
    census.merge(other)
    assert census.normal_entries == pytest.approx((A.T @ A).nnz, rel=0.15)

"""The sparse papers' own constants, as settings."""

import numpy as np
import pytest

import streamsolve as ss
from tests.steppers.phase.systems import linked, signal


@pytest.mark.parametrize("unit", [1, 30])
def test_huber_half_finds_a_stationary_point_of_the_papers_objective(unit):
    """The rows have equal lengths, so that scaling them changes no row's weight."""
    problem, rng = signal(600, 40, nonzeros=4), np.random.default_rng(1)
    A, alpha, lam = np.sign(problem.A), 0.1345 * unit**2, 0.02 * unit**3.5
    y = (A @ problem.x) ** 2 + 0.05 * rng.standard_normal(600) + 4 * (rng.random(600) < 0.1)
    y = abs(y) * unit**2
    result = ss.solve(A, y, method=ss.HuberHalf(alpha=alpha, lam=lam))
    assert result.status == "converged"
    kept, u = np.flatnonzero(result.x), A @ result.x
    assert np.array_equal(kept, np.flatnonzero(problem.x))
    pull = 2 * (np.clip(u**2 - y, -alpha, alpha) * u) @ A[:, kept] / len(y)
    penalty = lam * np.sign(result.x[kept]) / 2 / np.sqrt(abs(result.x[kept]))
    np.testing.assert_allclose(pull, -penalty, rtol=0.02)


@pytest.mark.parametrize("batch", [64, "full"])
def test_lam_decides_how_sparse_x_is(batch):
    problem = signal(600, 40, noise=0.02, nonzeros=4)
    found = [
        ss.solve(problem.A, problem.y, method=ss.HuberHalf(lam=lam, batch=batch))
        for lam in (0, 0.03, 1e3)
    ]
    assert [np.count_nonzero(result.x) for result in found] == [40, 4, 0]
    assert found[2].status == "unreliable"
    assert "leave out alpha and lam" in found[2].message


def test_single_index_with_the_papers_constants():
    problem = linked(lambda u, v: abs(u) + v, 3000, 100)

    def solve(**constants):
        return ss.solve(problem.A, problem.y, method=ss.SingleIndex(**constants))

    papers = solve(gamma=2, kappa=15, eta=0.005)
    assert (papers.status, problem.error(papers) < 0.25) == ("converged", True)
    assert np.count_nonzero(solve(kappa=0, gamma=2).x) == 100
    assert solve(eta=50, gamma=2).status == "unreliable"


@pytest.mark.parametrize(
    ("kind", "name"), [(ss.HuberHalf, "alpha"), (ss.HuberHalf, "lam"), (ss.SingleIndex, "eta")]
)
def test_a_negative_constant_is_refused(kind, name):
    with pytest.raises(ss.StreamsolveError, match=f"{name}=-1"):
        kind(**{name: -1})

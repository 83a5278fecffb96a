"""The linear solvers and minimisers, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from streamsolve.steppers.numerics.cg import CG, majorised_step
from streamsolve.steppers.numerics.cholesky import SparseFactor
from streamsolve.steppers.numerics.fill import factor_cost
from streamsolve.steppers.numerics.lbfgs import LBFGS
from streamsolve.steppers.numerics.normal import Normal, Solver, choose_solver
from tests.helpers import normal, planted
from tests.steppers.linear.networks import mosaic, panel, scattered


def gram(A):
    return sparse.csr_array(A.conj().T @ A)


def small_system():
    system = planted(50, 6, dtype=complex)
    return system.A.conj().T @ system.A, system.x


def test_conjugate_gradients_finish_in_n_steps():
    N, x = small_system()
    cg = CG.begin(N @ x[:, None], np.copy)
    for _ in range(6):
        cg = cg.after(N @ cg.P, np.copy)
    np.testing.assert_allclose(cg.X[:, 0], x)


def test_so_do_majorised_steps_on_a_quadratic():
    N, best = small_system()
    x = d = np.zeros_like(best)
    for _ in range(7):
        step = majorised_step(N @ (best - x), d, N @ d, np.copy)
        x, d = x + step.move, step.direction
    np.testing.assert_allclose(x, best)


def test_lbfgs_follows_a_changing_penalty_from_a_step_that_is_far_too_long():
    (N, best), lbfgs = small_system(), LBFGS(5)
    x = np.zeros_like(best)
    for ridge in 100, 10:
        for _ in range(30):
            lbfgs, move = lbfgs.after(N @ (x - best) + ridge * x, np.copy)
            x = x + move
        np.testing.assert_allclose(x, np.linalg.solve(N + ridge * np.eye(6), N @ best))
        lbfgs = lbfgs.for_new_objective(-90)


@pytest.mark.parametrize("solver", Solver)
@pytest.mark.parametrize("is_complex", [False, True])
def test_solutions_variances_and_the_null_space(solver, is_complex):
    A, rng = mosaic(20), np.random.default_rng(0)
    A = A + 0.2j * abs(A) if is_complex else A
    N, X = gram(A), normal(rng, (399, 9), True)
    regular = Normal(N, solver)
    np.testing.assert_allclose(regular.solve(N @ X), X, atol=1e-5)
    assert not regular.undetermined().any()
    if solver in (Solver.DENSE, Solver.SPARSE):
        exact = np.linalg.inv(N.toarray()).diagonal().real
        np.testing.assert_allclose(regular.inverse_diagonal(), exact)
    singular = gram(sparse.block_diag([A, mosaic(4, free=True), sparse.csr_array((1, 1))]))
    assert np.array_equal(Normal(singular, solver).undetermined(), np.arange(416) >= 399)


@pytest.mark.parametrize("A", [mosaic(40), panel(), scattered(1500, 1000, 3)])
def test_a_factors_size_is_known_beforehand(A):
    N = gram(A) + sparse.eye_array(A.shape[1])
    entries = len(SparseFactor(N)._L[0])
    assert 0.9 < factor_cost(N, np.inf, np.inf)[0] / entries < 1.3
    assert (
        factor_cost(N, entries / 2, np.inf) == factor_cost(N, np.inf, entries) == (np.inf, np.inf)
    )


@pytest.mark.parametrize(
    ("A", "memory", "solver"),
    [
        (mosaic(60), 1e8, Solver.SPARSE),
        (mosaic(60), 2e6, Solver.MULTIGRID),
        (mosaic(60), 1e5, Solver.DIAGONAL),
        (scattered(), 1e8, Solver.DENSE),
        (scattered(), 1e6, Solver.DIAGONAL),
    ],
)
def test_the_solver_suits_the_pattern_and_the_budget(A, memory, solver):
    assert choose_solver(gram(A), memory) is solver

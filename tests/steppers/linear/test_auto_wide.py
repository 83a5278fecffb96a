"""`auto` where no n x n matrix is used."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

import streamsolve as ss
from streamsolve._block import Block
from streamsolve.steppers.linear.auto.wide import surveys
from streamsolve.steppers.linear.auto.wide.conjugate_gradients import ConjugateGradients
from tests.helpers import in_blocks, normal, planted, save_hdf5, save_zarr


def scattered(rows=12_000, columns=600, entries=8):
    rng = np.random.default_rng(1)
    return sparse.random_array(
        (rows, columns),
        density=entries / columns,
        rng=rng,
        format="csr",
        data_sampler=rng.standard_normal,
    )


@pytest.mark.parametrize("options", [{}, {"bad": 0.4}, {"size": 1e9}, {"size": 1e-5}])
def test_exact_sparse_systems(options):
    system = planted(A=scattered() @ sparse.diags_array(np.logspace(0, 2, 600)), **options)
    result = ss.solve(system.A, system.b)
    assert (result.status, result.stderr) == ("converged", None)
    assert system.error(result.x) < 1e-9


@pytest.mark.parametrize("save", [save_hdf5, save_zarr])
def test_noisy_csr_groups_from_disk(save, tmp_path):
    system = planted(A=scattered(), noise=0.01)
    result = ss.solve(save(tmp_path / "s", system.A, system.b), memory="8MB")
    oracle = lsqr(system.A[~system.bad], system.b[~system.bad], atol=1e-12, btol=1e-12)[0]
    assert result.status == "converged"
    assert system.error(result.x) < 1.15 * system.error(oracle)
    assert result.scale == pytest.approx(0.01, rel=0.15)


def test_dense_rows_too_wide_for_the_budget():
    system = planted(1500, 150)
    result = ss.solve(system.A, system.b, memory="1MB")
    assert (result.status, "no n x n" in result.message) == ("converged", True)
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))


def test_a_wide_stream_falls_back_on_quantile_sgd():
    system = planted(40_000, 100, noise=0.01)
    result = ss.solve(in_blocks(system.A, system.b), memory="500kB")
    assert result.status == "incomplete"
    assert system.error(result.x) < 0.01


@pytest.mark.parametrize("gap", [1.0, 0.2])
def test_two_halves_are_unreliable(gap):
    system = planted(A=scattered(), bad=0)
    system.b[::2] = (system.A @ (system.x + gap))[::2]
    result = ss.solve(system.A, system.b)
    assert result.status == "unreliable"


def test_undetermined_and_contested_columns_are_named():
    system = planted(A=scattered(), bad=0)
    A = sparse.hstack([system.A, system.A[:, [5]], sparse.csr_array((12_000, 1))], format="csr")
    result = ss.solve(A, system.b)
    assert result.status == "converged"
    assert "Undetermined columns: 5, 600, 601." in result.warnings[0]

    A = sparse.hstack([system.A, (np.arange(12_000) < 2)[:, None] * 1.0], format="csr")
    system.b[0] += 5
    result = ss.solve(A, system.b)
    assert (result.status, "column 600" in result.message) == ("unreliable", True)


def test_a_zero_b():
    result = ss.solve(scattered(), np.zeros(12_000))
    assert (result.status, result.x.any()) == ("converged", False)


def test_too_many_unknowns_for_the_budget_are_refused():
    with pytest.raises(ss.StreamsolveError, match="Raise memory to"):
        ss.solve(scattered(100, 100_000), np.ones(100), memory="4MB")


@pytest.mark.parametrize(("layout", "dtype"), [(np.asarray, float), (sparse.csr_array, complex)])
@pytest.mark.parametrize("corner", [np.inf, 1.0])
def test_the_kernels_against_numpy(layout, dtype, corner):
    rng = np.random.default_rng(0)
    A = normal(rng, (300, 6), dtype is complex) * (rng.random((300, 6)) < 0.8)
    A[:, 0] += 1
    b, x, p = (normal(rng, size, dtype is complex) for size in (300, 6, 6))
    known = rng.uniform(0.5, 2, 300)
    block = Block(layout(A), b[:, None], np.arange(300), np.arange(300), known)
    rule = surveys.Rule(x, rng.random(6), long=3.0, corner=corner, width=2.0)

    r, norms2 = b - A @ x, abs(A) ** 2 @ rule.inverse_scales2
    sizes, guards = abs(r) * np.sqrt(known), known * np.minimum(1, 3 / norms2)
    by_size = np.minimum(1, 1 / sizes) if corner == 1 else (1 - (sizes / 2) ** 2) ** 2
    weights = by_size * guards * (sizes <= 2)
    sums = surveys.GradientSurvey(rule, 2.0, 2.0).tally(block)
    np.testing.assert_allclose(sums.vector, A.conj().T @ (weights * r))
    expected = [weights @ abs(A) ** 2, (sizes <= 2) @ (A != 0).astype(int), (A != 0).sum(axis=0)]
    np.testing.assert_allclose(sums.per_column.T, expected)
    product = surveys.ProductSurvey(rule, p).tally(block).vector
    np.testing.assert_allclose(product, A.conj().T @ (weights * (A @ p)))
    look = surveys.LookSurvey(rule, p, 1.0).tally(block)
    np.testing.assert_allclose(look.samples[0].T[:4], [b, A @ x, known, norms2])
    assert look.largest == pytest.approx((abs(A @ p) * np.sqrt(guards))[weights > 0].max())
    logs = surveys.ScaleSurvey().tally(block).per_column[:, 0]
    np.testing.assert_allclose(logs, np.log(np.where(A != 0, abs(A), 1)).sum(axis=0))


def test_conjugate_gradients_finish_in_n_steps():
    system = planted(50, 6, dtype=complex)
    matrix = system.A.conj().T @ system.A
    solver = ConjugateGradients.begin(matrix.diagonal().real.copy(), matrix @ system.x)
    for _ in range(6):
        solver.advance(matrix @ solver.direction)
    np.testing.assert_allclose(solver.solution, system.x)

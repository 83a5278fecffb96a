"""Matrices that can only be applied."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import streamsolve as ss
from tests.helpers import planted
from tests.steppers.linear.systems import blurred


@pytest.mark.parametrize("wrap", [aslinearoperator, lambda A: pylops.MatrixMult(A, dtype=A.dtype)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_exact_system_and_its_outliers(wrap, dtype):
    system = planted(600, 30, bad=0.1, dtype=dtype)
    result = ss.solve(wrap(system.A), system.b)
    assert result.status == "converged"
    assert system.error(result.x) < 1e-8
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))


def test_a_blur_gets_the_picture_that_its_matrix_gets():
    system = blurred(0.01)
    applied, written = (ss.solve(A, system.b) for A in (aslinearoperator(system.A), system.A))
    assert applied.ridge > 0
    assert system.error(applied.x) < 1.3 * system.error(written.x)


def test_a_run_resumes_to_the_same_bits_and_with_the_same_operator_only(tmp_path):
    system, checkpoint = planted(600, 30), tmp_path / "run.ckpt"
    operator = aslinearoperator(system.A)
    ss.solve(operator, system.b, checkpoint=checkpoint, max_rows=20_300)
    with pytest.raises(ss.StreamsolveError):
        ss.resume(checkpoint, 2 * operator, system.b)
    resumed = ss.resume(checkpoint, operator, system.b, max_rows=None)
    assert resumed.x.tobytes() == ss.solve(operator, system.b).x.tobytes()


@pytest.mark.parametrize(("adjoint", "words"), [(None, "rmatvec"), (1.1, "dot test")])
def test_a_missing_or_wrong_adjoint_is_refused(adjoint, words):
    A = planted(60, 5).A
    rmatvec = adjoint and (lambda y: adjoint * A.T @ y)
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(LinearOperator(A.shape, A.__matmul__, rmatvec), np.ones(60))


def test_a_method_that_needs_rows_says_so():
    with pytest.raises(ss.StreamsolveError, match="only applied"):
        ss.solve(aslinearoperator(planted(60, 5).A), np.ones(60), method="quantile-rk")


def test_b_may_have_the_axes_that_pylops_gives_it():
    rng = np.random.default_rng(0)
    operator = pylops.MatrixMult(rng.normal(size=(60, 4)), otherdims=(3,))
    x = rng.normal(size=(4, 3))
    np.testing.assert_allclose(ss.solve(operator, operator @ x).x, x.ravel())


def test_an_operator_that_is_linear_over_the_reals_is_named():
    operator = pylops.signalprocessing.FFT(16, nfft=64, real=True)
    with pytest.raises(ss.StreamsolveError, match="over the reals only"):
        ss.solve(operator, operator @ np.ones(16))

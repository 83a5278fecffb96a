"""Problems on which a wrong x fits well, or nothing does. None may be called converged."""

import numpy as np
import pytest

import streamsolve as ss
from tests.helpers import normal
from tests.steppers.phase.systems import endless, linked, signal

pytestmark = pytest.mark.slow

ONE_TRY = ss.MedianRWF(start="optimal")


def refused(A, y, words="", method="phase", **options):
    result = ss.solve(A, y, method=method, **options)
    assert result.status == "unreliable", result.message
    assert words in result.message
    assert np.isfinite(result.x).all()


def intensities(A, x):
    return A, abs(A @ x) ** 2


@pytest.mark.parametrize("rows", [1, 10, 20])
def test_no_more_rows_than_unknowns(rows):
    problem = signal(rows, 20)
    refused(problem.A, problem.y, "cannot determine", ONE_TRY)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_to_half_of_too_few_rows(seed):
    problem = signal(60, 40, seed=seed)
    refused(problem.A, problem.y, "No x was found", ss.MedianRWF(batch=1, start="optimal"))


@pytest.mark.parametrize("jitter", [0, 1e-7, 1e-3, 0.03])
def test_repeated_rows_count_once(jitter):
    problem, rng = signal(20, 20), np.random.default_rng(1)
    A = np.tile(problem.A, (40, 1)) * rng.uniform(1, 2, (800, 1)) + jitter * signal(seed=2).A
    wrong_signs = np.linalg.solve(problem.A, np.sqrt(problem.y))
    result = ss.solve(*intensities(A, problem.x), method=ONE_TRY, x0=wrong_signs)
    assert result.status == "unreliable" or (jitter and problem.error(result) < 1e-8)


@pytest.mark.parametrize("name", ["phase", "median-twf", "huber-half", "single-index"])
@pytest.mark.parametrize("kind", ["shuffled", "constant", "missing"])
def test_no_signal(name, kind):
    problem = signal(200, 5)
    y = {"shuffled": problem.y[::-1], "constant": np.ones(200), "missing": np.full(200, np.nan)}
    refused(problem.A, y[kind], method=name)


def test_an_endless_stream_of_noise_ends():
    refused(endless(np.ones(4), bad=1.0), None)


@pytest.mark.parametrize(("share", "stuck_at"), [(0.6, 0.0), (0.6, 7.0)])
def test_a_stuck_majority(share, stuck_at):
    problem = signal(200, 5)
    problem.y[: int(200 * share)] = stuck_at
    refused(problem.A, problem.y)


def test_two_signals_that_each_explain_half():
    problem, other = signal(), signal(seed=1)
    problem.y[::2] = (problem.A[::2] @ other.x) ** 2
    refused(problem.A, problem.y)
    refused(problem.A, problem.y, "another signal", ONE_TRY, x0=problem.x)


@pytest.mark.parametrize(("change", "is_complex"), [(np.sqrt, False), (np.square, True)])
def test_b_that_is_not_an_intensity(change, is_complex):
    problem = signal(1000, 5, is_complex=is_complex)
    refused(problem.A, change(problem.y))


def test_a_method_that_outliers_pull_aside():
    problem = signal(bad=0.1)
    refused(problem.A, problem.y, "stopped short", ss.TanhWFL(batch="full"))


def test_divergence():
    problem = signal()
    refused(*intensities(problem.A + 10, problem.x), method=ss.RTanhWFL(batch="full"))


@pytest.mark.parametrize("rotated", [False, True])
def test_groups_of_rows_with_a_sign_each(rotated):
    problem = signal()
    problem.A[:400, :10] = problem.A[400:, 10:] = 0
    basis = np.linalg.qr(signal(20, 20).A)[0] if rotated else np.eye(20)
    words = "undetermined" if rotated else "2 groups"
    refused(*intensities(problem.A @ basis, problem.x), words, ONE_TRY, x0=problem.x)


def test_plain_fourier_intensities():
    x = normal(np.random.default_rng(0), 16, True)
    refused(*intensities(np.fft.fft(np.eye(400))[:, :16], x), "Fourier", ONE_TRY, x0=x)


def test_a_papers_method_names_a_background():
    problem = signal(4000, 10, is_complex=True)
    refused(problem.A, problem.y + problem.y.mean() / 4, "background", ONE_TRY)


@pytest.mark.parametrize("memory", ["256MB", "12kB"])
def test_dependent_columns(memory):
    """The small budget has no room for a Gram matrix."""
    problem = signal(150, 14)
    problem.A[:, 3] = problem.A[:, 4]
    refused(*intensities(problem.A, problem.x), "undetermined", ONE_TRY, memory=memory)


def test_a_column_that_one_row_touches_has_two_values():
    problem = signal(9000, 10)
    problem.A[1:, 3] = 0
    refused(*intensities(problem.A, problem.x), "column 3", ONE_TRY, x0=problem.x)


@pytest.mark.parametrize("name", ["phase", "median-rwf", "huber-half"])
def test_a_rare_column_is_right_or_refused(name):
    problem = signal(4500, 5)
    problem.A[8:, 3] = 0
    result = ss.solve(*intensities(problem.A, problem.x), method=name)
    assert result.status == "unreliable" or problem.error(result) < 1e-8


def test_a_zero_column_is_named():
    problem = signal()
    problem.A[:, 3] = problem.x[3] = 0
    result = ss.solve(*intensities(problem.A, problem.x), method="phase")
    assert (result.status, problem.error(result) < 1e-9) == ("converged", True)
    assert "Undetermined columns: 3" in result.warnings[0]


def test_darkness_is_the_zero_signal():
    result = ss.solve(signal().A, np.zeros(800), method="phase")
    assert (result.status, result.x.any(), len(result.outliers())) == ("converged", False, 0)


@pytest.mark.parametrize("batch", [64, "full"])
@pytest.mark.parametrize("link", [lambda u, v: u**3, lambda u, v: u + v, lambda u, v: np.sign(u)])
def test_odd_links(link, batch):
    problem = linked(link, 2000, 100)
    refused(problem.A, problem.y, "odd one", ss.SingleIndex(batch=batch))


def test_single_index_on_a_dense_signal():
    problem = linked(lambda u, v: abs(u) + v, 3000, 200, nonzeros=200)
    refused(problem.A, problem.y, method="single-index")


@pytest.mark.parametrize("seed", range(24))
def test_whatever_is_called_converged_is_as_close_as_it_says(seed):
    rng = np.random.default_rng(seed)
    columns, bad, noise = rng.choice([4, 12]), rng.choice([0, 0.3, 0.6]), rng.choice([0, 0.05, 0.3])
    problem = signal(columns * rng.choice([6, 12, 50]), columns, bad=bad, noise=noise, seed=seed)
    result = ss.solve(problem.A, problem.y, method=ONE_TRY)
    assert result.status != "incomplete"
    if result.status == "converged":
        assert problem.error(result) < 5 * float(result.message.split()[-1][:-1])


def test_a_direction_that_rests_on_one_corrupt_row():
    """The rows that could contradict it are outvoted, and no single column shows the fault."""
    problem = signal(200, 10)
    problem.A[40:, 1] = problem.A[40:, 0]
    wrong = problem.x + np.eye(10)[0] - np.eye(10)[1]
    A, y = intensities(problem.A, problem.x)
    y[0] = (A[0] @ wrong) ** 2
    result = ss.solve(A, y, method=ONE_TRY, x0=wrong)
    assert result.status == "unreliable" or problem.error(result) < 1e-8

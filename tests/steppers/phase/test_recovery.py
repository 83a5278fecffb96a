"""Each method solves its kind of problem, in both forms and from every kind of source."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import streamsolve as ss
from streamsolve.steppers.table import method_named
from tests.helpers import in_blocks, normal, save_hdf5
from tests.steppers.phase.systems import distance, endless, linked, measured, signal, sparse_vector

pytestmark = pytest.mark.slow

ROBUST = ["median-twf", "median-rwf"]
TANH = ["tanh-wfl", "tanh-wfq", "rtanh-wfl", "rtanh-wf"]
LINKS = {
    "abs": lambda u, v: abs(u) + v,
    "abs-sum": lambda u, v: abs(u + v),
    "sine": lambda u, v: 4 * u**2 + 3 * np.sin(abs(u)) + v,
    "negative": lambda u, v: v - u**2,
    "other-units": lambda u, v: 1e9 + 1e5 * (abs(u) + v),
    "wild-readings": lambda u, v: np.where(v > 2, 1e12, u**2),
}


def solved(problem, method="phase", **options):
    result = ss.solve(problem.A, problem.y, method=method, **options)
    assert result.status == "converged", result.message
    return result


@pytest.mark.parametrize(("batch", "is_complex"), [(1, True), (16, False), ("full", True)])
@pytest.mark.parametrize("name", ROBUST + TANH)
def test_dense_methods_in_each_form(name, batch, is_complex):
    problem = signal(bad=0.1 * (name in ROBUST), is_complex=is_complex)
    result = solved(problem, method_named(name)(batch=batch))
    assert problem.error(result) < 1e-9
    assert np.array_equal(result.outliers(), np.flatnonzero(problem.bad))
    assert result.outlier_fraction == pytest.approx(problem.bad.mean())


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", ["phase", *ROBUST, *TANH, "huber-half"])
def test_endless_generators(name, is_complex):
    x = sparse_vector(np.random.default_rng(0), 40, 5 if name == "huber-half" else 40, is_complex)
    result = ss.solve(endless(x, bad=0.2 * (name not in TANH)), method=name)
    assert result.status == "converged"
    assert distance(result.x, x) < 1e-9


def test_a_stream_with_no_room_for_a_pilot():
    x = normal(np.random.default_rng(0), 30)
    result = ss.solve(endless(x, bad=0.2), method="median-rwf", memory="40kB")
    assert result.status == "converged"
    assert distance(result.x, x) < 1e-9


def test_a_stream_shorter_than_the_pilot_is_solved_whole():
    problem = signal(200, 20, bad=0.1)
    result = ss.solve(in_blocks(problem.A, problem.y, 30), method="phase")
    assert result.status == "converged"
    assert problem.error(result) < 1e-9


def test_memory_is_flat_on_a_stream():
    x = sparse_vector(np.random.default_rng(0), 20, 3)

    def peak(rows):
        tracemalloc.start()
        ss.solve(endless(x, 0.1, 0.01), method="phase", tol=0, max_rows=rows, memory="1MB")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(5000)
    assert peak(45_000) < min(peak(15_000) + 50_000, 1_000_000)


def test_a_complex_file_ten_times_the_budget(tmp_path):
    problem = signal(13_000, 50, bad=0.1, is_complex=True)
    path = save_hdf5(tmp_path / "big.h5", problem.A, problem.y)
    ss.solve(path, method="phase", memory="1MB")
    tracemalloc.start()
    result = ss.solve(path, method="phase", memory="1MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "converged"
    assert problem.error(result) < 1e-9
    assert peak < 1_000_000


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sparsity", [None, 12])
def test_huber_half_with_few_rows(is_complex, sparsity):
    problem = signal(640, 128, bad=0.1, nonzeros=12, is_complex=is_complex)
    assert problem.error(solved(problem, ss.HuberHalf(sparsity=sparsity))) < 1e-9


def test_huber_half_with_fewer_rows_than_columns():
    problem = signal(400, 600, nonzeros=3)
    assert problem.error(solved(problem, "huber-half")) < 1e-9


@pytest.mark.parametrize("link", LINKS)
def test_single_index_links(link):
    problem = linked(LINKS[link])
    result = solved(problem, "single-index")
    assert problem.error(result) < 0.15
    assert np.linalg.norm(result.x) == pytest.approx(1)


def test_single_index_with_two_large_entries_of_opposite_sign():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((3000, 100)), np.zeros(100)
    x[:2] = 0.5**0.5, -(0.5**0.5)
    result = ss.solve(A, abs(A @ x) + rng.standard_normal(3000), method="single-index")
    assert distance(result.x, x) < 0.1


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("huber-half", lambda seed: signal(2560, 128, bad=0.1, noise=0.02, nonzeros=12, seed=seed)),
        ("single-index", lambda seed: linked(LINKS["abs"], 6000, 300, seed=seed)),
    ],
)
def test_one_reading_of_a_sparse_problem_is_within_twice_the_full_form(name, draw):
    full = once = 0
    for problem in map(draw, range(2)):
        full += problem.error(solved(problem, method_named(name)(batch="full")))
        once += problem.error(ss.solve(in_blocks(problem.A, problem.y), method=name))
    assert once < 2 * full


@pytest.mark.parametrize(
    ("name", "noise", "batch"), [("median-rwf", "poisson", "full"), ("median-twf", "bounded", 1)]
)
def test_outliers_add_little_to_the_noise(name, batch, noise):
    errors = np.zeros(2)
    for seed in range(4):
        problem, rng = signal(800, 100, seed=seed), np.random.default_rng([seed, 1])
        power = problem.x @ problem.x
        if noise == "poisson":
            y, size = rng.poisson(problem.y) * 1.0, np.round(power * rng.random(800))
        else:
            added = rng.uniform(0, 0.01 * power, 800)
            y, size = problem.y + added, np.linalg.norm(added)
        for at, share in enumerate((0, 0.1)):
            problem.y = y + size * (rng.random(800) < share)
            errors[at] += problem.error(solved(problem, method_named(name)(batch=batch)))
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("is_complex", [False, True])
def test_phase_with_many_outliers(is_complex):
    problem = signal(480, 40, bad=0.3, is_complex=is_complex)
    assert problem.error(solved(problem)) < 1e-9


def test_phase_averages_noise_and_reports_it():
    problem = signal(20_000, 20, bad=0.1, noise=0.05)
    result = solved(problem, memory="1MB")
    assert problem.error(result) < 2 * 0.05 * np.sqrt(20 / 18_000)
    assert result.outlier_fraction == pytest.approx(0.1, abs=0.015)
    assert np.isin(result.outliers(), np.flatnonzero(problem.bad)).mean() > 0.99


def test_scale_is_in_the_units_of_b():
    problem = signal(4000, 10)
    problem.y += 0.01 * np.random.default_rng(1).standard_normal(4000)
    assert solved(problem).scale == pytest.approx(0.01, rel=0.15)


def test_units_and_column_scales_change_nothing():
    problem = signal(bad=0.2, noise=0.01)
    scales = 10 ** np.random.default_rng(0).uniform(-9, 9, 20)
    plain, other = solved(problem), ss.solve(problem.A * scales, problem.y * 1e-14, method="phase")
    assert distance(other.x * scales * 1e7, plain.x) < 1e-9


def masked_fourier(rng):
    masks = np.exp(2j * np.pi * rng.random((10, 1, 32)))
    return (np.fft.fft(np.eye(32)) * masks).reshape(-1, 32)


ROWS = {
    "binary masks": lambda rng: rng.integers(2, size=(900, 30)) * 1.0,
    "correlated": lambda rng: normal(rng, (900, 30)) + 5 * normal(rng, (900, 1)),
    "uneven lengths": lambda rng: normal(rng, (900, 30)) * np.exp(normal(rng, (900, 1))),
    "sparse": lambda rng: sparse.csr_array(
        normal(rng, (3000, 60)) * (rng.random((3000, 60)) < 0.1)
    ),
    "masked Fourier": masked_fourier,
    "one column": lambda rng: normal(rng, (100, 1)),
}


@pytest.mark.parametrize("kind", ROWS)
def test_phase_on_rows_that_are_not_gaussian(kind):
    rng = np.random.default_rng(0)
    A = ROWS[kind](rng)
    problem = measured(A, normal(rng, A.shape[1], A.dtype.kind == "c"), rng, bad=0.1)
    assert problem.error(solved(problem)) < 1e-8


@pytest.mark.parametrize("factor", [30, 1e30, np.nan, np.inf])
def test_rows_garbled_in_one_column(factor):
    problem = signal()
    problem.A[:60, 2] *= factor
    result = solved(problem)
    assert problem.error(result) < 1e-9
    assert result.outliers().tolist() == list(range(60))


def test_negative_and_missing_intensities_are_corrupt_rows():
    problem = signal()
    problem.y[:500] = np.resize([-1e-9, np.nan, np.inf, -np.inf, -40], 500)
    result = solved(problem)
    assert problem.error(result) < 1e-9
    assert result.outliers().tolist() == list(range(500))


@pytest.mark.parametrize("name", ["phase", "median-rwf", "huber-half"])
def test_amplitudes(name):
    problem = signal(nonzeros=4)
    problem.y = np.sqrt(problem.y)
    problem.y[:50] += 3
    assert problem.error(solved(problem, method_named(name)(amplitudes=True))) < 1e-9


def test_single_precision_data_count_as_exact():
    problem = signal(bad=0.1)
    result = ss.solve(problem.A.astype("f4"), problem.y.astype("f4"), method="phase")
    assert (result.status, problem.error(result) < 1e-6) == ("converged", True)
    assert np.array_equal(result.outliers(), np.flatnonzero(problem.bad))


def test_a_guess_is_used_and_a_bad_one_is_left():
    problem = signal(bad=0.1)
    for sign in (1, -1):
        result = solved(problem, x0=sign * (problem.x + 0.1))
        np.testing.assert_allclose(result.x, sign * problem.x, atol=1e-8)
    assert problem.error(solved(problem, x0=np.full(20, 1e9))) < 1e-9


def test_a_transmission_matrix_in_a_small_budget():
    """Each of the 8 right-hand sides has room for neither a pilot nor a Gram matrix."""
    rng = np.random.default_rng(0)
    A = np.exp(2j * np.pi * rng.random((400, 16)))
    pixels = [measured(A, normal(rng, 16, True), rng, bad=0.1) for _ in range(8)]
    result = ss.solve(A, np.column_stack([p.y for p in pixels]), method="phase", memory="340kB")
    assert result.status == "converged"
    for pixel, x, outliers in zip(pixels, result.x.T, result.outliers(), strict=True):
        assert distance(x, pixel.x) < 1e-9
        assert np.array_equal(outliers, np.flatnonzero(pixel.bad))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda p: ss.solve(endless(p.x), method=ss.TanhWFL(batch="full")), "several passes"),
        (lambda p: ss.solve(p.A + 1j, p.y, method="single-index"), "real rows"),
        (lambda p: ss.solve(p.A, p.y + 1j, method="phase"), "real right-hand side"),
        (lambda p: ss.MedianRWF(batch=0), "'full', or a number of rows"),
        (lambda p: ss.MedianRWF(start="random"), "'optimal'"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        make(signal())

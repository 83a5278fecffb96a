"""`auto` through `solve`."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import streamsolve as ss
from streamsolve.steppers.linear.auto.dense import passes
from tests.helpers import in_blocks, planted, save_hdf5
from tests.steppers.linear.systems import SOLVABLE, UNSOLVABLE, gaussian, miss, plant, with_ones

SMALL = "16MB"


def draw(name, seed=0):
    return (SOLVABLE | UNSOLVABLE)[name](np.random.default_rng(seed))


@pytest.mark.parametrize("name", SOLVABLE)
def test_as_accurate_as_if_the_bad_rows_were_known(name):
    system = draw(name)
    result = ss.solve(system.A, system.b, memory=SMALL)
    assert result.status == "converged", result.message
    assert miss(system, result.x) <= 1
    assert result.outlier_fraction == pytest.approx(system.bad.mean(), abs=0.02)


@pytest.mark.parametrize("as_stream", [False, True])
@pytest.mark.parametrize("name", UNSOLVABLE)
@pytest.mark.slow
def test_no_single_answer_is_unreliable(name, as_stream):
    system = draw(name)
    source = [in_blocks(system.A, system.b)] if as_stream else [system.A, system.b]
    assert ss.solve(*source, memory=SMALL).status == "unreliable"


@pytest.mark.parametrize("name", ["Tomography", "WisconsinBreastCancer"])
def test_the_papers_real_matrices(name, public_data):
    data = scipy.io.loadmat(public_data / "quantile-paper" / f"{name}.mat")
    result = ss.solve(data["A"], data["b"])
    assert result.status == "converged"
    assert np.array_equal(result.outliers(), np.sort(data["corrind"].ravel()) - 1)


@pytest.mark.parametrize(
    ("name", "degree"), [("Wampler1", 5), ("Longley", 1), ("Norris", 1), ("Pontius", 2)]
)
def test_nist_certified_answers(name, degree, public_data):
    lines = (public_data / "nist" / f"{name}.dat").read_text().splitlines()
    stated = [line.split() for line in lines[:60]]
    values, deviations = np.array(
        [w[1:] for w in stated if len(w) == 3 and w[0][1:].isdigit()], float
    ).T
    data = np.loadtxt(lines[60:])
    A = np.hstack([data[:, 1:] ** power for power in range(1, degree + 1)])
    result = ss.solve(A, data[:, 0], intercept=True)
    assert result.status == "converged"
    assert (np.abs(result.x - values) <= 2 * deviations + 1e-7 * np.abs(values)).all()
    np.testing.assert_allclose(result.stderr, deviations, rtol=0.3, atol=1e-7)


@pytest.mark.parametrize(("rows", "memory"), [(600, "256MB"), (6000, "400kB")])
@pytest.mark.slow
def test_95_percent_intervals_cover_the_truth(rows, memory):
    covered = []
    for seed in range(100):
        system = planted(rows, 5, noise=0.05, size=20, seed=seed)
        result = ss.solve(system.A, system.b, memory=memory)
        covered += list(np.abs(result.x - system.x) <= 1.96 * result.stderr)
    assert 0.92 <= np.mean(covered) <= 0.98


def test_scale_and_outliers():
    system = planted(60_000, noise=0.01, size=0)
    system.b[system.bad] += 1
    result = ss.solve(system.A, system.b, memory=SMALL)
    assert result.scale == pytest.approx(0.01, rel=0.03)
    assert len(np.setxor1d(result.outliers(), np.flatnonzero(system.bad))) <= 2


def test_one_pass_is_enough_for_a_large_noisy_file(tmp_path):
    system = planted(400_000, 20, noise=0.01)
    result = ss.solve(save_hdf5(tmp_path / "s.h5", system.A, system.b), memory=SMALL)
    assert result.status == "converged"
    assert result.rows_read < 1.1 * 400_000
    assert miss(system, result.x) < 0.6


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_an_exact_system_is_solved_from_a_small_part(dtype):
    system = planted(1_500_000, 5)
    result = ss.solve(system.A.astype(dtype), system.b.astype(dtype), memory="4MB")
    assert result.status == "converged"
    assert result.rows_read < 0.05 * 1_500_000
    assert system.error(result.x) < 10 * np.finfo(dtype).eps


def test_a_tolerance_stops_a_noisy_run_early():
    system = planted(1_000_000, 5, noise=0.01)
    result = ss.solve(system.A, system.b, memory="4MB", tol=1e-3)
    assert (result.status, result.rows_read < 100_000) == ("converged", True)
    assert system.error(result.x) < 1e-3


@pytest.mark.parametrize("factor", [1e-100, -3.0, 1e100])
def test_the_units_of_b_do_not_matter(factor):
    system = draw("noisy")
    plain, scaled = (ss.solve(system.A, k * system.b, memory=SMALL) for k in (1, factor))
    np.testing.assert_allclose(scaled.x / factor, plain.x, atol=0.01 * plain.stderr.min())
    assert scaled.scale / abs(factor) == pytest.approx(plain.scale)


def test_the_order_of_rows_and_the_size_of_corruptions_do_not_matter():
    system = planted(40_000, noise=0.01, size=0)
    first = ss.solve(system.A, system.b + system.bad, memory="2MB")
    for order in (np.argsort(~system.bad), np.argsort(system.A[:, 0])):
        other = ss.solve(system.A[order], (system.b + 1e9 * system.bad)[order], memory="2MB")
        assert (np.abs(other.x - first.x) < 0.5 * first.stderr).all()


@pytest.mark.parametrize("rows", [50, 30_000])
def test_a_zero_b_gives_a_zero_x(rows):
    result = ss.solve(planted(rows).A, np.zeros(rows))
    assert (result.status, result.x.any(), result.scale) == ("converged", False, 0)
    assert not len(result.outliers())


@pytest.mark.parametrize("rows", [500, 30_000])
def test_undetermined_columns_are_named_and_predictions_are_right(rows):
    rng = np.random.default_rng(0)
    A = np.c_[
        with_ones(np.eye(3)[rng.integers(3, size=rows)]), np.zeros(rows), gaussian(rng, rows, 2)
    ]
    system = plant(rng, A)
    result = ss.solve(A, system.b)
    assert result.status == "converged"
    assert miss(system, result.x) <= 1
    assert "Undetermined columns: 0, 1, 2, 3, 4." in result.warnings[0]
    assert np.isnan(result.stderr).tolist() == [True] * 5 + [False] * 2


def test_fewer_rows_than_columns():
    system = planted(6, 10, bad=0)
    result = ss.solve(system.A, system.b)
    np.testing.assert_allclose(system.A @ result.x, system.b)
    assert "Undetermined" in result.warnings[0]


@pytest.mark.parametrize("rows", [500, 40_000])
@pytest.mark.parametrize(("touching", "corrupt"), [(3, 0), (3, 1), (2, 1)])
@pytest.mark.slow
def test_a_column_that_few_rows_touch(rows, touching, corrupt):
    system = planted(rows, 4, noise=0.01, bad=np.arange(rows) % 5 == 4)
    A, b = np.c_[system.A, np.arange(rows) < touching], system.b
    b[:touching] += 7
    b[:corrupt] += 3
    result = ss.solve(A, b)
    if touching - corrupt > 1:
        assert (result.status, result.x[4]) == ("converged", pytest.approx(7, abs=0.05))
        assert "rests on few rows: 4." in result.warnings[0]
    else:
        assert (result.status, "column 4" in result.warnings[0]) == ("converged", True)
        assert np.isnan(result.stderr).tolist() == [False] * 4 + [True]


def test_a_corrupt_majority_and_a_second_solution_are_mentioned():
    for name, words in (("70-percent", "majority"), ("phantom-45", "second solution")):
        system = draw(name)
        assert any(words in text for text in ss.solve(system.A, system.b).warnings)


def test_an_intercept_comes_first():
    system = planted()
    result = ss.solve(system.A, system.b + 4, intercept=True)
    np.testing.assert_allclose(result.x, [4, *system.x])
    assert result.names[0] == "intercept"
    assert np.array_equal(result.outliers(), np.flatnonzero(system.bad))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("real_rows", [False, True])
def test_complex_systems(layout, real_rows):
    A = planted(30_000, dtype=float if real_rows else complex).A
    system = planted(A=A, dtype=complex, noise=0.01, seed=1)
    result = ss.solve(layout(A), system.b, memory=SMALL)
    assert result.status == "converged"
    assert miss(system, result.x) <= 1
    assert result.scale == pytest.approx(0.01, rel=0.05)
    np.testing.assert_allclose(result.stderr, 0.01 / np.sqrt(24_000), rtol=0.1)


def test_several_right_hand_sides_share_one_reading():
    A = planted(100_000).A
    systems = [planted(A=A, seed=seed, noise=noise) for seed, noise in ((1, 0), (2, 0.01), (3, 0))]
    result = ss.solve(A, np.stack([s.b for s in systems], axis=1), memory=SMALL)
    assert (result.status, result.rows_read < 150_000) == ("converged", True)
    assert all(miss(s, x) <= 1 for s, x in zip(systems, result.x.T, strict=True))
    assert np.array_equal(result.outliers()[2], np.flatnonzero(systems[2].bad))
    assert result.scale[1] == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    "name", ["noisy", "timestamps", "categories-exact", "bad-first-45", "one-stretch"]
)
@pytest.mark.slow
def test_a_stream_gets_what_one_pass_allows_and_is_told_so(name):
    system = draw(name)
    result = ss.solve(in_blocks(system.A, system.b))
    assert result.status == "converged"
    assert "one pass" in result.message
    assert miss(system, result.x) <= 1


def test_a_long_stream_that_opens_with_a_false_solution():
    rng = np.random.default_rng(0)
    system = plant(rng, gaussian(rng, 200_000, 5), np.arange(200_000) < 40_000, "phantom", 0.01)
    result = ss.solve(in_blocks(system.A, system.b), memory="4MB")
    assert result.status == "converged"
    assert (np.abs(result.x - system.x) < 4 * result.stderr).all()
    assert result.stderr.max() < 3 * result.scale / np.sqrt(160_000)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_stream_with_a_trend_is_as_accurate_as_its_sample(seed):
    rng = np.random.default_rng(seed)
    system = plant(rng, np.vander(np.linspace(0, 1, 150_000), 5), 0.0, noise=0.01)
    result = ss.solve(in_blocks(system.A, system.b))
    assert result.status == "converged"
    assert miss(system, result.x) <= 4


def close_categories(seed, kind):
    rng = np.random.default_rng(seed)
    return plant(rng, np.eye(60)[np.sort(rng.integers(60, size=100_000))], 0.38, kind)


@pytest.mark.parametrize(("seed", "kind"), [(0, "stuck"), (1, "stuck"), (2, "shift"), (3, "shift")])
@pytest.mark.slow
def test_a_category_in_which_the_sample_drew_mostly_corrupt_rows(seed, kind):
    system = close_categories(seed, kind)
    result = ss.solve(system.A, system.b, memory="8MB")
    assert result.status == "converged"
    assert miss(system, result.x) <= 1


def test_a_dispute_that_is_never_settled_is_incomplete(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_FITS", 1)
    system = close_categories(0, "shift")
    result = ss.solve(system.A, system.b, memory="8MB")
    assert result.status == "incomplete"
    assert "siding with a minority" in result.message


def test_garbage_in_a_costs_few_passes():
    system = draw("much-garbage-in-a")
    assert ss.solve(system.A, system.b).rows_read <= 5 * len(system.b)


@pytest.mark.slow
def test_a_stream_that_opens_with_a_missing_value_code():
    rng = np.random.default_rng(0)
    coded = (np.arange(150_000) < 30_000) & (rng.random(150_000) < 0.75)
    system = plant(rng, gaussian(rng, 150_000, 5), coded, noise=1e-3, size=0)
    system.A[coded, 2] = -9999
    result = ss.solve(in_blocks(system.A, system.b))
    assert result.status == "converged"
    assert miss(system, result.x) <= 4


def test_an_endless_exact_stream_stops_by_itself():
    def blocks():
        rng = np.random.default_rng(0)
        while True:
            A = rng.standard_normal((1000, 3))
            yield A, A @ [1, 2, 3] + 9 * (rng.random(1000) < 0.3)

    result = ss.solve(blocks())
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [1, 2, 3], rtol=1e-12)


def test_a_limit_before_the_first_fit_still_gives_the_best_x():
    system = planted(50_000)
    result = ss.solve(system.A, system.b, max_rows=500)
    assert result.status == "incomplete"
    assert system.error(result.x) < 1e-10


def test_a_majority_of_missing_values_is_no_cause_for_doubt():
    system = planted(500, 3, bad=0.6, size=np.nan)
    result = ss.solve(system.A, system.b)
    assert (result.status, result.warnings) == ("converged", [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("varied", ["rows", "entries", "columns", "b"])
def test_numbers_of_every_size_get_a_verdict(varied):
    for seed in range(8):
        rng, system = np.random.default_rng(seed), planted(60, 3, noise=0.01, seed=seed)
        sizes = 10.0 ** rng.choice([-300, -150, -20, 0, 0, 0, 20, 130, 300], (60, 3))
        for_a = {"rows": sizes[:, :1], "entries": sizes, "columns": sizes[0], "b": 1}[varied]
        result = ss.solve(system.A * for_a, system.b * (sizes[:, 0] if varied in "rows b" else 1))
        assert result.status == "unreliable" or np.isfinite(result.x).all()

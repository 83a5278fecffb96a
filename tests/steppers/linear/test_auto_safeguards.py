"""For each safeguard of the dense fits that no other test needs, a case that does."""

import numpy as np
import pytest

import streamsolve as ss
from tests.steppers.linear.paths import solve_by
from tests.steppers.linear.systems import gaussian, miss, plant, with_ones


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("size", [10, 1e7])
def test_two_rows_that_agree_settle_a_column_among_four_that_do_not(size, rng):
    A = np.c_[gaussian(rng, 500, 3), np.arange(500) < 6]
    b = A.sum(axis=1)
    b[2:6] += size * np.array([1, 2.3, 3.7, 5.9])
    np.testing.assert_allclose(ss.solve(A, b).x, 1)


def test_a_heap_of_one_code_does_not_flatten_its_column(rng):
    A = with_ones(gaussian(rng, 2000, 15))
    system = plant(rng, A, 0.42, noise=0.1, size=0, x=np.r_[1, 0.5, np.ones(14)])
    system.A[system.bad, 1] = -99
    assert ss.solve(system.A, system.b).x[1] == pytest.approx(0.5, abs=0.05)


def test_the_quiet_part_of_uneven_noise_is_no_clean_minority(rng):
    A, levels = with_ones(gaussian(rng, 3000, 2)), 10 ** rng.uniform(-3, 1.5, 3000)
    result = ss.solve(A, A @ [0, 0.1, 0.1] + levels * rng.standard_normal(3000))
    assert result.outlier_fraction < 0.4


def test_rows_in_which_b_repeats_a_column_are_no_clean_minority(rng):
    A = with_ones(gaussian(rng, 2000, 3))
    b = np.where(rng.random(2000) < 0.3, A[:, 1], A[:, 2] + 2 * rng.standard_normal(2000))
    assert ss.solve(A, b).outlier_fraction < 0.05


def test_a_tight_minority_beside_a_loose_majority_is_unreliable(rng):
    A, loose = gaussian(rng, 3000, 3), rng.random(3000) < 0.62
    b = np.where(loose, -A.sum(axis=1) + 1.5 * rng.standard_normal(3000), A @ [1, 2, 1])
    assert ss.solve(A, b).status == "unreliable"


def test_a_tight_minority_loses_to_a_majority_that_is_tight_too(rng):
    A, most = gaussian(rng, 3000, 3), rng.random(3000) < 0.58
    b = np.where(most, -A.sum(axis=1) + 0.3 * rng.standard_normal(3000), A @ [1, 2, 1])
    result = ss.solve(A, b)
    assert (result.status, result.x) == ("converged", pytest.approx([-1] * 3, abs=0.05))


def test_rows_that_fit_both_solutions_do_not_break_a_tie(rng):
    A, kind = gaussian(rng, 3000, 3), np.arange(3000) % 3
    A[kind == 0, 2] = 0
    b = A.sum(axis=1) + 5 * A[:, 2] * (kind == 1) + 0.01 * rng.standard_normal(3000)
    assert ss.solve(A, b).status == "unreliable"


def test_an_idle_machines_rows_vote_where_most_others_are_corrupt(rng):
    A, idle = with_ones(gaussian(rng, 3000, 2)), np.arange(3000) % 5 < 2
    A[idle, 1:] = 0
    shifted = rng.random(3000) < 0.6
    b = np.where(idle, 2, A @ [2, 1, 1] + 0.01 * rng.standard_normal(3000) + 5 * shifted)
    np.testing.assert_allclose(ss.solve(A, b).x, [2, 1, 1], atol=0.01)


@pytest.mark.parametrize("path", ["stored", "broad"])
def test_a_few_long_rows_that_are_good_get_their_full_weight(path, rng):
    A = gaussian(rng, 40_000, 3)
    A[25_000:25_040] *= 100
    system = plant(rng, A, 0.0, noise=0.001, x=np.ones(3))
    assert miss(system, solve_by(path, system.A, system.b).x) < 1


def test_the_convex_start_does_not_stay_between_two_solutions(rng):
    system = plant(rng, gaussian(rng, 3000, 40), 0.43, "phantom", 0.01)
    assert miss(system, solve_by("broad", system.A, system.b).x) < 1


@pytest.mark.parametrize("trouble", ["few rows", "rounded"])
def test_the_convex_start_leaves_rare_columns_and_ties_to_the_search(trouble, rng):
    A = gaussian(rng, 3000, 40)
    A[3:, 2] *= trouble != "few rows"
    b = A.sum(axis=1) + 0.1 * rng.standard_normal(3000)
    result = solve_by("broad", A, np.round(b) if trouble == "rounded" else b)
    assert trouble in " ".join([result.noise, *result.warnings])


def test_online_leaves_a_first_fit_to_garbage(rng):
    A, online = gaussian(rng, 2000, 3), ss.Online(3)
    b = np.where(np.arange(2000) < 300, 5 * rng.standard_normal(2000), A.sum(axis=1))
    online.update(A, b + 0.01 * rng.standard_normal(2000))
    np.testing.assert_allclose(online.x, 1, atol=0.003)


def test_online_follows_a_step_too_small_to_be_flagged(rng):
    A, online = with_ones(gaussian(rng, 14_000, 2)), ss.Online(3)
    online.update(
        A, A.sum(axis=1) + 0.01 * (rng.standard_normal(14_000) + 2.4 * (np.arange(14_000) > 10_000))
    )
    assert online.x[0] == pytest.approx(1.024, abs=0.004)


def test_online_does_not_move_to_a_fault_that_has_just_ended(rng):
    A, time = gaussian(rng, 1500, 3), np.arange(1500)
    for length in range(236, 256, 4):
        online, fault = ss.Online(3), (time >= 1000) & (time < 1000 + length)
        online.update(A, A.sum(axis=1) + 3 * A[:, 0] * fault + 0.01 * rng.standard_normal(1500))
        assert not online.changes


def test_online_goes_on_learning_among_many_more_outliers(rng):
    A, online = gaussian(rng, 3000, 3), ss.Online(3)
    bad = (np.arange(3000) > 1000) & (rng.random(3000) < 0.8)
    online.update(
        A, A.sum(axis=1) + 0.01 * rng.standard_normal(3000) + bad * rng.uniform(-1, 1, 3000)
    )
    assert (online.scale, online.changes) == (pytest.approx(0.01, rel=0.5), [])


def test_online_does_not_trust_the_only_row_of_a_column(rng):
    A, online = np.c_[gaussian(rng, 200, 2), np.arange(200) == 3], ss.Online(3)
    online.update(A, A.sum(axis=1) + 0.01 * rng.standard_normal(200))
    assert np.isnan(online.stderr[2])


def test_online_holds_while_a_rounded_reading_stays_at_the_end_of_its_range(rng):
    A, online, time = with_ones(gaussian(rng, 16_000, 1)), ss.Online(2), np.arange(16_000)
    b = np.round(A @ [0, 5] + 0.2 * rng.standard_normal(16_000))
    online.update(A, np.where((time // 100 == 5) | (time > 1000), 40, b))
    np.testing.assert_allclose(online.x, [0, 5], atol=0.1)

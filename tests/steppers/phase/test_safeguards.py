"""Cases that each go wrong without one safeguard, which the test's name or docstring gives."""

from itertools import chain, islice, repeat

import numpy as np
import pytest

import streamsolve as ss
from tests.helpers import in_blocks, normal
from tests.steppers.phase.scenes import pixel
from tests.steppers.phase.systems import distance, endless, linked, signal

pytestmark = pytest.mark.slow

ONE_TRY = ss.MedianRWF(start="optimal")


def solve(problem, method="phase", **options):
    result = ss.solve(problem.A, problem.y, method=method, **options)
    return result, min(distance(x, problem.x) for x in (result.x, result.x.conj()))


def nearly_dependent(closeness, noise=0.0):
    problem = signal(300, 8)
    problem.A[:, 3] = problem.A[:, 4] + closeness * problem.A[:, 3]
    problem.y = (abs(problem.A @ problem.x) + noise * normal(np.random.default_rng(1), 300)) ** 2
    return problem


def counted(problem, seed, background=0):
    light = abs(problem.A @ problem.x) ** 2 + background
    problem.y = 1.0 * np.random.default_rng(seed).poisson(light)
    return problem


def test_an_exact_fit_that_a_refit_would_move_is_not_accepted():
    problem = nearly_dependent(1e-4)
    result, error = solve(problem, ONE_TRY, x0=problem.x + 5e-9 * (np.eye(8)[3] - np.eye(8)[4]))
    assert result.status == "unreliable" or error < 1e-10


def test_noise_that_leaves_x_uncertain_is_refused():
    problem = nearly_dependent(0.003, noise=0.05)
    result = solve(problem, ONE_TRY, x0=problem.x)[0]
    assert (result.status, "uncertain by" in result.message) == ("unreliable", True)


def test_a_second_source_of_light_is_noticed():
    problem = signal(3000, 6, is_complex=True)
    problem.y += 0.1 * abs(problem.A @ signal(1, 6, is_complex=True, seed=9).x) ** 2
    result = solve(problem)[0]
    assert (result.status, "second signal" in result.message) == ("unreliable", True)


def test_what_a_refit_explains_of_a_sample_by_chance_is_allowed_for():
    result, error = solve(signal(9000, 260, noise=0.02, bad=0.35, is_complex=True), ONE_TRY)
    assert (result.status, error < 0.02) == ("converged", True)


def test_a_majority_of_negative_readings_does_not_set_the_noise():
    problem = signal(800, 10, noise=0.02)
    problem.y[:480] = -problem.y[:480] - 3
    result, error = solve(problem)
    assert (result.status, error < 0.008) == ("converged", True)


def test_among_refused_fits_a_complex_one_must_be_far_closer():
    result, error = solve(signal(120, 20, noise=0.3, bad=0.1))
    assert (result.x.dtype, error < 0.3) == (float, True)


def test_few_rows_leave_doubt_about_an_imaginary_part():
    problem = pixel("signs", 120, 12, seed=5)
    problem.x = 10 * (problem.x.real + 0.08j * problem.x.imag)
    result, error = solve(counted(problem, 5))
    assert (result.x.dtype, error < 0.05) == (complex, True)


def test_a_background_that_is_only_hinted_at_gets_a_trial():
    errors = []
    for seed in range(8):
        problem = pixel("phases", 400, 16, seed)
        problem.x = 2 * problem.x
        problem.x[0] = 10
        errors.append(solve(counted(problem, seed, background=15))[1])
    assert max(errors) < 0.04


def test_the_error_allows_for_a_background_that_x_could_mimic():
    result, error = solve(pixel("signs", 3000, 6, 2, photons=50, background=20, bad=0.05))
    assert result.status == "unreliable" or error < 0.1


def test_the_step_of_a_weak_imaginary_part_is_lengthened():
    problem = pixel("signs", 600, 12)
    problem.x = problem.x.real + 0.15j * problem.x.imag
    problem.y = abs(problem.A @ problem.x) ** 2
    result, error = solve(problem)
    assert (error < 1e-9, result.rows_read < 170 * 600) == (True, True)


def test_a_sweep_that_closes_in_keeps_more_rows():
    assert sum(solve(signal(2400, 200, bad=0.1, seed=s))[0].rows_read for s in (0, 1)) < 42 * 2400


def test_a_sweep_that_has_settled_takes_full_steps_when_the_signal_changes():
    online, (first, second) = ss.Online(40, "median-rwf"), normal(np.random.default_rng(0), (2, 40))
    second = first + 0.2 * second
    for A, y in chain(
        islice(endless(first, 0.1, 0.005), 60), islice(endless(second, 0.1, 0.005), 5)
    ):
        online.update(A, y)
    assert distance(online.x, second) < 0.02


@pytest.mark.parametrize("name", ["median-rwf", "huber-half"])
def test_a_stream_that_turns_to_nan_after_the_pilot_ends(name):
    problem = signal(600 if name == "huber-half" else 400, 6, noise=0.02, nonzeros=2)
    rows = chain([(problem.A, problem.y)], repeat((problem.A, problem.y * np.nan)))
    assert ss.solve(rows, method=name, max_rows=10**6).status == "unreliable"


def test_a_stream_that_ends_while_a_doubt_is_followed_up_keeps_its_answer():
    """One large entry leaves no dark rows, so a background is tried too."""
    problem = pixel("phases", 40_000, 3)
    problem.x = np.array([12, 3j, 4])
    problem, stages = counted(problem, 0), []
    rows = in_blocks(problem.A, problem.y)
    result = ss.solve(rows, method="phase", callback=lambda now: stages.append(now.stage))
    assert "confirming" in stages and stages[-1] == "solving"
    assert (result.status, problem.error(result) < 0.01) == ("converged", True)


def test_single_index_refuses_correlated_columns():
    problem = linked(lambda u, v: u**2, 3000, 30)
    problem.A += problem.A @ problem.x[:, None] * normal(np.random.default_rng(1), 30) / 8
    problem.y = (problem.A @ problem.x) ** 2
    assert "correlated" in solve(problem, "single-index")[0].message

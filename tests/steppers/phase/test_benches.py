"""Written-out rows from a bench: photon counts, a background, and a modulator's patterns."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import streamsolve as ss
from streamsolve._block import Shape
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit.structure import Structure
from tests.helpers import normal
from tests.steppers.phase.scenes import PATTERNS, pixel, recorded
from tests.steppers.phase.systems import Signal, distance, signal

pytestmark = pytest.mark.slow


def error(x, problem):
    mirrored = distance(x.conj(), problem.x) if np.isrealobj(problem.A) else np.inf
    return min(distance(x, problem.x), mirrored)


def oracle(problem, background):
    """The error of a fit that starts at the truth, and knows the clean rows and the background."""
    A, y = problem.A[~problem.bad], problem.y[~problem.bad]
    spread = np.sqrt(abs(A @ problem.x) ** 2 + background + 0.25)

    def misfit(z):
        return (abs(A @ z.view(complex)) ** 2 + background - y) / spread

    return error(least_squares(misfit, problem.x.view(float), max_nfev=8).x.view(complex), problem)


def solved(problem):
    result = ss.solve(problem.A, problem.y, method="phase")
    assert result.status == "converged", result.message
    return result


@pytest.mark.parametrize(("photons", "background"), [(200, 0), (2, 0), (50, 10), (200, 200)])
@pytest.mark.parametrize("patterns", PATTERNS)
def test_photon_counts(patterns, photons, background):
    problem = pixel(patterns, 1200, photons=photons, background=background, bad=0.05)
    result = solved(problem)
    assert error(result.x, problem) < 2 * oracle(problem, background)
    assert result.background == pytest.approx(background, abs=0.1 * photons)
    assert result.noise.startswith("photon counts")
    assert np.array_equal(result.outliers(), np.flatnonzero(problem.bad))
    assert any("conjugation" in warning for warning in result.warnings) == (patterns != "phases")


@pytest.mark.parametrize("background", [0, 3, -0.5])
@pytest.mark.parametrize("patterns", ["phases", "signs"])
def test_an_exact_background(patterns, background):
    problem = pixel(patterns, 400, background=background, bad=0.05)
    result = solved(problem)
    assert error(result.x, problem) < 1e-9
    assert result.background == pytest.approx(background, abs=1e-8)
    assert ("background" in repr(result)) == bool(background)


@pytest.mark.parametrize("seed", range(3))
def test_one_large_entry_does_not_stand_in_for_a_background(seed):
    """Patterns of constant modulus give any single entry of x the same reading in every row."""
    problem = pixel("signs", 260, 16, seed, background=40)
    assert error(solved(problem).x, problem) < 1e-9


def test_a_weak_imaginary_part_is_not_taken_for_noise():
    problem = pixel("signs", 500, 32)
    problem.x[0] = 8
    problem.y = abs(problem.A @ problem.x) ** 2
    assert error(solved(problem).x, problem) < 1e-9


def test_a_real_x_stays_real_under_a_background():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (800, 10)), normal(rng, 10)
    y, bad, gain = recorded(rng, (A @ x) ** 2, photons=100, background=30, bad=0.05)
    problem = Signal(A, y, x * np.sqrt(gain), bad)
    result = solved(problem)
    assert (result.x.dtype, problem.error(result) < 0.02) == (float, True)
    assert result.background == pytest.approx(30, abs=2)


def test_real_rows_that_are_stored_as_complex():
    problem = pixel("signs", 400)
    result = ss.solve(problem.A + 0j, problem.y, method="phase")
    assert error(result.x, problem) < 1e-9
    assert "conjugation" in result.warnings[0]


def test_readings_that_noise_makes_negative_are_not_corrupt():
    problem = pixel(rows=2000, photons=5)
    problem.y += np.random.default_rng(1).standard_normal(2000)
    result = solved(problem)
    assert (problem.y < 0).sum() > 100
    assert (error(result.x, problem) < 0.06, len(result.outliers())) == (True, 0)


def test_a_dark_frame_reads_the_background():
    problem = pixel("mirrors", 600, photons=1000, background=100)
    problem.A[:30], problem.y[:30] = 0, np.random.default_rng(1).poisson(100, 30)
    problem.y[0] = 5000
    assert solved(problem).outliers().tolist() == [0]


def test_a_stream_with_a_background():
    rng = np.random.default_rng(0)
    x = 3 * normal(rng, 6, True)

    def blocks():
        while True:
            A = PATTERNS["phases"](rng, (2000, 6))
            yield A, recorded(rng, 1.0 * rng.poisson(abs(A @ x) ** 2 + 20), bad=0.05)[0]

    result = ss.solve(blocks(), method="phase")
    assert (result.status, distance(result.x, x) < 0.01) == ("converged", True)
    assert result.background == pytest.approx(20, abs=1)


@pytest.mark.parametrize(("rows", "is_complex"), [(130, False), (250, True)])
def test_message_passing_with_hardly_more_rows_than_unknowns(rows, is_complex):
    problem = signal(rows, 100, is_complex=is_complex)
    result = solved(problem)
    assert (problem.error(result) < 1e-9, result.rows_read < 500 * rows) == (True, True)


def test_rejected_rows_may_not_cluster_on_a_column():
    rng = np.random.default_rng(0)
    A = 1.0 * (rng.random((4000, 20)) < 0.1)
    scattered, clustered = rng.random(4000) < 0.08, rng.random(4000) < 0.06 + 0.2 * A[:, 7]
    faults = []
    for rejected in (scattered, clustered):
        structure = Structure.empty(20, A.dtype)
        structure.add(A, ~rejected, np.ones(20, bool))
        faults.append(structure.clustering(Problem(Shape(4000, 20), 0), 1 - rejected.mean(), False))
    assert faults[0] is None
    assert "cluster on column 7," in faults[1]


def test_dead_and_stuck_pixels_are_named_among_the_rest():
    rng = np.random.default_rng(0)
    A, X = PATTERNS["phases"](rng, (300, 6)), 5 * normal(rng, (6, 6), True)
    Y = rng.poisson(abs(A @ X) ** 2).astype(float)
    Y[:, 1], Y[:, 3], Y[:, 4] = 0, 4095, rng.poisson(3, 300)
    result = ss.solve(A, Y, method="phase")
    assert result.status == "unreliable"
    assert [k for k, status in enumerate(result.statuses) if status == "converged"] == [0, 2, 5]
    assert max(distance(result.x[:, k], X[:, k]) for k in (0, 2, 5)) < 0.03
    assert result.message.startswith("Right-hand side 1, 3: Every reading is the same")
    assert "3 of 6 right-hand sides: 1, 3, 4" in repr(result)

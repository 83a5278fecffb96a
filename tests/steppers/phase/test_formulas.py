"""Each kernel and each survey against a plain NumPy version of its paper's formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from streamsolve._block import Block, Shape
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.attempt import Attempt
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.papers.huber_half import half_threshold
from streamsolve.steppers.phase.starts.spectral import spectral_start
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.steps.message_passing import expected_field
from streamsolve.steppers.phase.units import Units
from streamsolve.steppers.replay.driver import Coroutine
from streamsolve.steppers.replay.log import Log
from streamsolve.steppers.replay.run import Run
from streamsolve.steppers.rows import kernel_rows
from tests.helpers import normal
from tests.steppers.phase.systems import distance, signal


def block_of(A, y):
    return Block(A, y[:, None], np.arange(len(y)), np.arange(len(y)))


def paper_term(rule, u, y, e=0.4):
    """Without the tanh paper's factor 2."""
    phase, root = u / abs(u), np.sqrt(y)
    xi = root / (root - abs(u))
    return {
        rules.RWF: (abs(u) - root) * phase,
        rules.TWF: (abs(u) ** 2 - y) / np.conj(u),
        rules.TANH_WFL: u - phase * root * np.tanh(abs(xi - 0.5) - 0.5),
        rules.TANH_WFQ: u - phase * root * np.tanh((xi - 0.5) ** 2 - 0.25),
        rules.RTANH_WFL: np.tanh((1 - e) * abs(u) ** 2 / y)
        * (u - phase * root * np.tanh((1 - 0.9 * e) * (abs(xi) + 0.25))),
        rules.RTANH_WF: np.tanh((1 - e) * abs(u) ** 2 / y) * (u - phase * root),
    }[rule]


PAPER_RULES = [
    rules.RWF,
    rules.TWF,
    rules.TANH_WFL,
    rules.TANH_WFQ,
    rules.RTANH_WFL,
    rules.RTANH_WF,
]


@pytest.mark.parametrize("rule", PAPER_RULES)
def test_terms_and_truncation(rule):
    rng = np.random.default_rng(0)
    u, y = normal(rng, 500, True), rng.exponential(size=500)
    kept = abs(abs(u) - np.sqrt(y)) <= 0.7
    if rule == rules.TWF:
        ratio = abs(u) / 0.4
        kept = (ratio >= 0.3) & (ratio <= 5) & (abs(abs(u) ** 2 - y) <= 0.7 * ratio)
    found = rules.truncated_psi(rule, abs(u), np.sqrt(y), 0.4, 0.7, 0.4) * u / abs(u)
    assert 100 < kept.sum() < 490
    np.testing.assert_allclose(found, kept * paper_term(rule, u, y), atol=1e-12)


@pytest.mark.parametrize("rule", PAPER_RULES)
def test_terms_are_finite_at_zeros_and_exact_fits(rule):
    sizes, amplitudes = np.array([0.0, 0, 1, 1, 1]), np.array([0.0, 1, 0, 1, np.nan])
    found = rules.truncated_psi(rule, sizes, amplitudes, 1.0, np.inf, 0.4)
    assert np.isfinite(found).all()
    assert not found[[0, 3, 4]].any()


@pytest.mark.parametrize(("is_complex", "store"), [(True, np.array), (False, sparse.csr_array)])
def test_sweep_is_kaczmarz_under_the_window_median(is_complex, store):
    problem, rng = signal(300, 12, is_complex=is_complex), np.random.default_rng(1)
    amplitudes, weights = np.sqrt(problem.y), rng.uniform(0.5, 2, 12)
    amplitudes[::17] = np.nan
    x = normal(rng, 12, is_complex)
    expected, recent = x.copy(), []
    for a, amplitude in zip(problem.A, amplitudes, strict=True):
        if np.isnan(amplitude):
            continue
        u, norm2 = a @ expected, weights @ abs(a) ** 2
        gap = abs(abs(u) - amplitude) / np.sqrt(norm2)
        if len(recent) >= 20 and gap <= 2 * sorted(recent[-20:])[9]:
            expected -= paper_term(rules.RWF, u, amplitude**2) * a.conj() * weights / norm2
        recent.append(gap)
    rows, window = kernel_rows(store(problem.A)), np.full(20, np.inf)
    seen = rules.sweep(
        rows, np.arange(300), amplitudes, weights, x, x, window, 0, rules.RWF, 2.0, 1.0, 1.0, 0.0
    )
    assert seen == len(recent)
    np.testing.assert_allclose(x, expected, rtol=1e-9)


@pytest.mark.parametrize("memory", [10**7, 2000])
@pytest.mark.parametrize("name", ["median", "tanh", "optimal"])
def test_start_is_the_leading_eigenvector(name, memory):
    """With 2,000 bytes the Lanczos basis holds three vectors, and must restart."""
    problem = signal(600, 30, is_complex=True)
    A = problem.A * np.sqrt(30) / np.linalg.norm(problem.A, axis=1, keepdims=True)
    t = abs(A @ problem.x / np.linalg.norm(problem.x)) ** 2
    weights = {
        "median": t * (t <= 9),
        "tanh": np.tanh(t / 4) * (t > 1),
        "optimal": (t - 1) / (t + 3) * (t <= 9),
    }[name]
    expected = np.linalg.eigh(A.conj().T @ (weights[:, None] * A))[1][:, -1]
    it = Iterate(np.zeros(30, complex), Units(np.ones(30)), 1e-12)
    attempt = Attempt(Run(Log(), 600), Problem(Shape(600, 30, complex_a=True), memory))
    start = Coroutine(spectral_start(attempt, it, name, whole_passes=True))
    with np.errstate(all="ignore"):
        while start.request:
            start.step(block_of(A, t))
    assert distance(start.claim.z, expected) < 0.15


def test_power_steps_on_a_stream_find_both_parts_of_a_signal_behind_real_rows():
    rng = np.random.default_rng(0)
    x = (np.eye(12)[0] + 1j * np.eye(12)[1]) / np.sqrt(2)
    it = Iterate(np.zeros(12, complex), Units(np.ones(12)), 1e-12)
    attempt = Attempt(Run(Log(), None), Problem(Shape(None, 12), 10**7))
    start = Coroutine(spectral_start(attempt, it, "optimal"))
    while start.request:
        A = normal(rng, (2000, 12))
        start.step(block_of(A, abs(A @ x) ** 2))
    assert min(distance(z, x) for z in (start.claim.z, start.claim.z.conj())) < 0.3


def test_half_threshold_minimises_its_objective():
    values, grid = np.linspace(-3, 3, 61), np.linspace(-3, 3, 60_001)
    best = grid[np.argmin((grid - values[:, None]) ** 2 + 0.8 * np.sqrt(abs(grid)), axis=1)]
    np.testing.assert_allclose(half_threshold(values, 0.8), best, atol=2e-4)
    turn = np.exp(0.7j)
    np.testing.assert_allclose(half_threshold(values * turn, 0.8), best * turn, atol=2e-4)


@pytest.mark.parametrize("is_complex", [False, True])
def test_expected_field_is_the_mean_over_the_circle(is_complex):
    guess = normal(np.random.default_rng(0), 5, is_complex)
    circle = 1.3 * (np.exp(2j * np.pi * np.arange(400) / 400) if is_complex else np.array([1, -1]))
    weights = np.exp(-(abs(circle - guess[:, None]) ** 2) / (0.7 if is_complex else 1.4))
    mean = weights @ circle / weights.sum(axis=1)
    found = expected_field(guess, np.full(5, 1.3), 0.7)
    np.testing.assert_allclose(found, (mean, 1.3**2 - abs(mean) ** 2))


def test_rows_that_cannot_be_used_have_no_amplitude():
    A = np.array([[1.0, 1], [0, 0], [np.nan, 1], [np.inf, 1], [1, 1], [1, 1], [1, 1]])
    block = block_of(A, np.array([4.0, 1, 1, 1, -1, np.nan, np.inf]))
    units = Units(np.ones(2))
    with np.errstate(all="ignore"):
        seen = units.measure(block, block.order, np.ones(2))
    assert seen.usable.tolist() == [True] + [False] * 6
    assert (seen.u[0], seen.amplitude[0]) == (2, 2)
    assert replace(units, squared=False).amplitudes(block, block.order)[0] == 4

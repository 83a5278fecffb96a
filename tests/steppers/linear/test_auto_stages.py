"""Each stage of `auto` alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from streamsolve._block import Block, Shape
from streamsolve.steppers.linear.auto import starts
from streamsolve.steppers.linear.auto.bisquare import ROUNDINGS, residuals
from streamsolve.steppers.linear.auto.fit import fit_sample
from streamsolve.steppers.linear.auto.refinement import Refinement
from streamsolve.steppers.linear.auto.repair import repair
from streamsolve.steppers.linear.auto.reservoir import PilotSurvey, Reservoir
from streamsolve.steppers.linear.auto.sample import Sample
from streamsolve.steppers.linear.auto.weighing import WeighingSurvey
from streamsolve.steppers.linear.auto.whitening import whiten
from tests.helpers import planted

EPS = np.finfo(float).eps


def as_block(A, b, rows=slice(None)):
    index = np.arange(len(b))[rows]
    return Block(A[rows], b[rows, None], index, np.arange(len(index)))


def as_sample(A, b):
    return Sample.of(A, b, np.ones(len(b), bool), EPS)


def survey_for(fit, x, rate=1.0):
    sketch, no_dispute = fit.whitening.sketch(6, 0), np.empty((fit.whitening.rank, 0))
    cut = fit.width, fit.width, EPS, None
    return WeighingSurvey(x, *cut, fit.whitening, sketch, False, rate, 1.0, 100, no_dispute, 0)


def test_whitening_sees_through_bad_scaling_and_huge_garbage():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 6)) * np.logspace(0, 8, 6) @ rng.standard_normal((6, 6))
    A[:30] *= 1e9
    whitening, Z = whiten(A, EPS)
    assert np.linalg.cond(Z[30:]) < 1.5
    assert np.flatnonzero((Z**2).sum(axis=1) > whitening.far).tolist() == list(range(30))


def test_whitening_knows_what_its_rows_do_not_span():
    A = planted(500, 5).A
    A[:, 1], A[:, 2] = 0, 3 * A[:, 4]
    whitening, _ = whiten(A, EPS)
    assert (whitening.rank, whitening.undetermined.tolist()) == (3, [1, 2, 4])
    others = A[:3] + np.array([[0, 0, 0, 0, 0], [0, 1e-9, 0, 0, 0], [0, 0, 1e-6, 0, 0]])
    assert whitening.is_novel(others).tolist() == [False, True, True]


def test_every_start_lands_near_the_answer():
    system = planted(3000, 6)
    found = list(starts.starts(as_sample(system.A, system.b), np.random.default_rng(0)))
    assert len(found) == 6
    assert max(system.error(x) for x in found) < 0.05


def test_polishing_reaches_the_bisquare_optimum():
    system = planted(3000, 6, noise=0.01)
    sample = as_sample(system.A, system.b)
    best = sample.polish(sample.assess(system.x + 0.05))
    assert best.scale == pytest.approx(0.01, rel=0.1)
    pull = system.A.T @ (best.weights * best.residual)
    assert np.abs(pull).max() < 0.2 * 0.01 * np.sqrt(3000)


@pytest.mark.parametrize("wrong", [10.0, 4.0])
def test_repair_frees_a_rare_column_from_a_corrupt_row_or_from_no_row(wrong):
    system = planted(2000, 4, bad=0)
    A, b = np.c_[system.A, np.arange(2000) < 5], system.b
    b[:5] += [1, 1, 10, 20, 30]
    sample = as_sample(A, b)
    assert repair(sample, sample.assess(np.r_[system.x, wrong])).x[4] == pytest.approx(1)


def test_the_pilot_is_the_same_rows_in_any_order_of_arrival():
    system, samples = planted(5000, 3), []
    for starts_at in (range(0, 5000, 500), range(4500, -1, -500)):
        pilot = Reservoir.empty(300, Shape(5000, 3))
        for at in starts_at:
            block = as_block(system.A, system.b, slice(at, at + 500))
            pilot.merge(PilotSurvey(300, 0, pilot.threshold).tally(block).rows)
        assert np.array_equal(pilot.A, system.A[pilot.index])
        samples.append(np.sort(pilot.index))
    assert np.array_equal(*samples)
    assert 2200 < samples[0].mean() < 2800


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_weighing_kernel_against_numpy(layout, dtype):
    system = planted(2000, 5, noise=0.01, dtype=dtype)
    A, b = system.A, system.b
    fit = fit_sample(A, b, EPS)
    A[0], b[0], b[1] = 30 * A[0], 30 * A[0] @ fit.x, np.nan
    weighed = survey_for(fit, fit.x).tally(as_block(layout(A), b))

    Z, r = A @ fit.whitening.forward, np.nan_to_num(b - A @ fit.x, nan=1e9)
    magnitudes = (abs(A.real) + abs(A.imag)) @ abs(fit.x)
    np.testing.assert_allclose(residuals(layout(A), b, fit.x)[1], magnitudes)
    ratios = abs(r) / (fit.width + ROUNDINGS * EPS * magnitudes)
    guards = np.minimum(1, fit.whitening.far / np.linalg.norm(Z, axis=1) ** 2) ** 2
    weights = np.where(ratios <= 1, (1 - ratios**2) ** 2, 0) * guards
    np.testing.assert_allclose(weighed.gradient, A.conj().T @ (weights * r), atol=1e-10)
    np.testing.assert_allclose(weighed.gram, Z.conj().T @ (weights[:, None] * Z), atol=1e-10)
    np.testing.assert_allclose(
        weighed.sums[:4], [sum(ratios > 1), 1999, sum(ratios <= 1), sum(weights)]
    )
    assert weighed.far_rows.index.tolist() == [0]


def test_a_sampled_hessian_is_unbiased():
    system = planted(40_000, 5, noise=0.01)
    fit, block = fit_sample(system.A[:2000], system.b[:2000], EPS), as_block(system.A, system.b)
    exact, sampled = (survey_for(fit, fit.x, rate).tally(block).gram for rate in (1.0, 0.1))
    assert np.linalg.norm(sampled - exact) < 0.06 * np.linalg.norm(exact)


def test_one_pass_of_legs_comes_close_to_the_fit_of_all_rows():
    system = planted(32_000, 5, noise=0.01)
    fit, whole = (fit_sample(system.A[:rows], system.b[:rows], EPS) for rows in (500, 32_000))
    refinement = Refinement.begin(fit, fit.x, fit.scale, Reservoir.empty(0, Shape(32_000, 5)))
    for rows in np.split(np.arange(32_000), [1000, 2000, 4000, 8000, 16_000]):
        survey = replace(survey_for(fit, refinement.x(fit), 0.3), width=whole.width)
        refinement.add(survey.tally(as_block(system.A, system.b, rows)), len(rows))
        refinement.end_leg(fit, with_sample=rows[-1] < 31_999)
    assert np.abs(refinement.x(fit) - whole.x).max() < 0.2 * 0.01 / np.sqrt(25_600)

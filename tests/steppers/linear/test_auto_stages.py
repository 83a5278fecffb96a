"""Each stage of `auto` alone."""

import numpy as np
import pytest
from scipy import sparse

from streamsolve._block import Block
from streamsolve.steppers.linear.auto.dense import products, weighing
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Reservoir
from streamsolve.steppers.linear.auto.judge import residuals
from streamsolve.steppers.linear.auto.sample import starts
from streamsolve.steppers.linear.auto.sample.repair import repair
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.auto.sample.whitening import clustered_rows, whiten
from streamsolve.steppers.robust.model import Noise
from tests.helpers import normal, planted

EPS = np.finfo(float).eps


def as_block(A, b, rows=slice(None), weights=None):
    index = np.arange(len(b))[rows]
    return Block(A[rows], b.reshape(len(b), -1)[rows], index, np.arange(len(index)), weights)


def as_sample(A, b):
    return Sample.of(A, b, np.ones(len(b)), np.ones(len(b), bool), EPS)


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
    assert (abs(others @ whitening.unseen) > 1).any(axis=1).tolist() == [False, True, True]


def test_every_start_lands_near_the_answer():
    system = planted(3000, 6)
    sample = as_sample(system.A, system.b)
    found = [
        *starts.starts(sample, np.random.default_rng(0)),
        *starts.quick_starts(sample, system.b[:, None]).T,
    ]
    assert len(found) == 8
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


def test_a_far_heap_in_one_column_is_found_and_a_long_tail_is_not():
    A = np.exp(planted(3000, 3).A)
    A[:900, 1] += 100
    assert np.flatnonzero(clustered_rows(A)).tolist() == list(range(900))
    assert not clustered_rows(A[900:] ** 2).any()


def test_the_sample_is_the_same_rows_in_any_order_of_arrival():
    system, samples = planted(5000, 3), []
    for starts_at in (range(0, 5000, 500), range(4500, -1, -500)):
        draw = Draw(Reservoir(300), Reservoir(0))
        for at in starts_at:
            block = as_block(system.A, system.b, slice(at, at + 500))
            draw.uniform.merge(Drawing(draw.uniform, 0).tally(block))
        drawn = draw.rows(0)
        assert np.array_equal(drawn.block.A, system.A[drawn.block.index])
        assert drawn.stands_for.sum() == pytest.approx(5000, rel=0.15)
        samples.append(drawn.block.index)
    assert np.array_equal(*samples) and len(samples[0]) == 300
    assert 2200 < samples[0].mean() < 2800


@pytest.mark.parametrize("clips", [False, True])
@pytest.mark.parametrize(("layout", "dtype"), [(np.asarray, float), (sparse.csr_array, complex)])
def test_the_weighing_kernels_against_numpy(layout, dtype, clips):
    rng = np.random.default_rng(0)
    A = normal(rng, (2000, 5), dtype is complex) * (rng.random((2000, 5)) < 0.8) + np.eye(5)[0]
    X, sketch = normal(rng, (5, 2), dtype is complex), 0.1 * normal(rng, (5, 6), dtype is complex)
    A[0] *= 100
    B, known = A @ X + 0.3 * normal(rng, (2000, 2), dtype is complex), rng.uniform(0.5, 2, 2000)
    B[1, 0], B[2, 1] = np.nan, 7
    noises = [Noise(0.1), Noise(0.2, (1.0, 0.5, 0.0))]
    rules = np.array([[noise.scale, 4.0, 5.0, 0.0, 20.0, 1.0] for noise in noises]).T.copy()
    terms, stuck = Draw(Reservoir(10), Reservoir(10)), np.array([np.nan, 7], dtype)
    survey = weighing.Weighing(
        np.c_[X, sketch],
        noises,
        rules,
        stuck,
        True,
        1000,
        terms,
        np.empty(0, int),
        0,
        clips,
    )
    weighed = survey.tally(as_block(layout(A), B, weights=known))

    levels = np.column_stack(
        [it.levels(A @ x, None, known) for it, x in zip(noises, X.T, strict=True)]
    )
    usable = np.isfinite(B) & (B != 7)
    z = np.where(usable, B - A @ X, 1e9) / levels
    guards = np.minimum(1, 20 / (known * (abs(A @ sketch) ** 2).sum(axis=1)))[:, None] ** 2
    weights = np.minimum(1, 4 / abs(z)) if clips else np.maximum(1 - abs(z / 4) ** 2, 0) ** 2
    pulls = usable * guards * weights * z * rules[0] / levels
    np.testing.assert_allclose(weighed.gradient, A.conj().T @ pulls)
    np.testing.assert_allclose(weighed.stretches[1], A[1000:].conj().T @ pulls[1000:])
    fits = usable & (abs(z) <= 5)
    np.testing.assert_allclose(
        weighed.votes, [(A != 0).T @ (1.0 * side) for side in (fits, usable & ~fits)]
    )
    counts = [(~fits).sum(axis=0), [1999, 1999], (abs(z) < 4).sum(axis=0)]
    np.testing.assert_allclose(weighed.sums[weighing.CORRUPT : weighing.WEIGHT], counts)
    np.testing.assert_allclose(weighed.sums[weighing.SQUARES], (abs(pulls) ** 2).sum(axis=0))
    assert weighed.draw.far.parts[0].index.tolist() == [0]
    magnitudes = (abs(A.real) + abs(A.imag)) @ abs(X[:, 0])
    np.testing.assert_allclose(residuals(layout(A), B[:, 0].copy(), X[:, 0].copy())[1], magnitudes)


@pytest.mark.parametrize("rows", [0, 1, 5, 64, 131])
@pytest.mark.parametrize("columns", [1, 9])
def test_the_product_kernel_against_numpy(rows, columns):
    rng = np.random.default_rng(0)
    A, vectors = normal(rng, (rows, columns)), normal(rng, (columns, 1 + products.SKETCH_SIZE))
    predicted, lengths = products.predictions_and_lengths(A, vectors, 1)
    np.testing.assert_allclose(predicted, [A @ vectors[:, 0]])
    np.testing.assert_allclose(lengths, ((A @ vectors[:, 1:]) ** 2).sum(axis=1))


def test_a_set_of_rows_without_a_rare_column_leaves_its_coefficient_small():
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal((200, 2)), np.arange(200) == 0]
    b = A @ [2, 3, 4] + 0.1 * rng.standard_normal(200)
    sample = Sample.of(A, b, np.ones(200), np.ones(200, bool), 1e-16)
    for x in starts.exact_subset_starts(sample, rng):
        assert np.abs(x[:2] - [2, 3]).max() < 0.2 and abs(x[2]) < 10


def test_the_single_precision_kernels_against_numpy():
    rng = np.random.default_rng(0)
    A, vectors, pulls = (
        normal(rng, (71, 13)).astype("f4"),
        normal(rng, (13, 8)),
        normal(rng, (1, 71)),
    )
    np.testing.assert_allclose(products.adjoint(A, pulls), (pulls @ A).T, rtol=1e-12)
    predicted, _ = products.predictions_and_lengths(A, vectors, 1)
    np.testing.assert_allclose(predicted[0], A @ vectors[:, 0], rtol=1e-12)

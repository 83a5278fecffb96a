"""What a cluster and the online solver rely on, in every stage."""

import pickle
from itertools import cycle, islice, takewhile

import numpy as np
import pytest

import streamsolve as ss
from streamsolve._block import Block, Shape
from streamsolve.steppers.base import Problem
from tests.steppers.phase.systems import distance, endless, signal, sparse_vector

METHODS = [
    ss.Phase(),
    ss.MedianTWF(batch=5),
    ss.MedianRWF(batch="full"),
    ss.HuberHalf(batch="full"),
    ss.HuberHalf(batch=100),
    ss.SingleIndex(batch="full"),
    ss.SingleIndex(batch=100),
]


def blocks_of(problem, count):
    return [
        Block(problem.A[rows], problem.y[rows, None], rows, np.arange(len(rows)))
        for rows in np.array_split(np.arange(len(problem.y)), count)
    ]


@pytest.mark.parametrize("method", [m for m in METHODS if m._divisible(Shape(3000, 16))], ids=repr)
def test_surveys_can_be_answered_elsewhere(method):
    truth = signal(3000, 16, bad=0.05, noise=0.01, nonzeros=3)
    blocks, problem = blocks_of(truth, 6), Problem(Shape(3000, 16), 10**7)
    local, shared = method._build(problem), method._build(problem)
    for block in takewhile(lambda _: local.claim is None, cycle(blocks)):
        local.step(block)
    at = surveyed = 0
    while shared.claim is None:
        if (asked := shared.survey()) is None:
            shared.step(blocks[at % 6])
            at += 1
            continue
        survey, count = pickle.loads(pickle.dumps(asked[0])), -(-asked[1] // 500)
        total, *others = (survey.tally(blocks[(at + k) % 6]) for k in range(count))
        for tally in others:
            total.merge(pickle.loads(pickle.dumps(tally)))
        shared.absorb(total, 500 * count)
        at, surveyed = at + count, surveyed + count
    assert surveyed > at / 2
    assert shared.x.tobytes() == local.x.tobytes()


@pytest.mark.parametrize("name", ["phase", "huber-half"])
def test_online_never_claims_and_follows_a_new_signal(name):
    online = ss.Online(16, method=name)
    for seed in range(2):
        x = sparse_vector(np.random.default_rng(seed), 16, 3)
        for A, y in islice(endless(x, bad=0.1, seed=seed), 300):
            flags = online.update(A, y)
        assert online.status == "tracking"
        assert distance(online.x, x) < 1e-8
        assert np.array_equal(flags, ~np.isclose(y, (A @ x) ** 2))

"""The phase and quantile methods, rebuilt from their logs in every stage."""

import copy
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.engine.loop import Loop
from streamsolve.steppers.linear.rk import RK
from streamsolve.steppers.table import METHODS
from tests.helpers import in_blocks, planted
from tests.steppers.phase.scenes import pixel
from tests.steppers.phase.systems import Signal, distance, signal
from tests.steppers.reloading import reloading

pytestmark = pytest.mark.slow


def linear(rows, columns, **options):
    system = planted(rows, columns, **options)
    return Signal(system.A, system.b, system.x, system.bad)


def rare_column():
    """Too few rows touch it for the first confirmation, or for the audit's first rounds."""
    A = planted(9000, 3).A
    A[:, 0] *= np.arange(9000) % 1500 == 7
    return A


def rare_linear():
    return linear(0, 0, A=rare_column(), bad=0)


def rare_intensities():
    A, x = rare_column(), np.array([1.0, 2, 3])
    return Signal(A, (A @ x) ** 2, x, None)


def two_sides():
    problem = noisy(600)
    problem.y = np.c_[problem.y, (problem.A @ problem.x) ** 2]
    return problem


noisy = partial(signal, columns=6, bad=0.05, noise=0.01, nonzeros=2)
clean = partial(signal, columns=6, noise=0.01, nonzeros=2)
STREAM, SMALL = {"stream": True}, {"memory": "100kB"}
CASES = {
    "rk": (RK(), partial(linear, 3000, 4, bad=0), SMALL),
    "quantile-sgd-stream": (ss.QuantileSGD(window=50), partial(linear, 30_000, 4), STREAM),
    "quantile-rk-probe": (ss.QuantileRK(), partial(linear, 400, 30), {"memory": "80kB"}),
    "quantile-rk-rare": (ss.QuantileRK(quantile=1), rare_linear, {"x0": rare_linear().x}),
    "phase": (ss.Phase(), partial(noisy, 3000), SMALL),
    "phase-sides": (ss.Phase(), two_sides, {}),
    "phase-stream": (ss.Phase(), partial(noisy, 90_000, columns=3), STREAM),
    "phase-messages": (ss.Phase(), partial(signal, 40, 20), {}),
    "phase-bench": (ss.Phase(), partial(pixel, "signs", 500, 10, photons=99, background=30), {}),
    "median-rwf-probe": (ss.MedianRWF(), partial(signal, 300, 20), {"memory": "30kB"}),
    "median-rwf-rare": (ss.MedianRWF(), rare_intensities, {"x0": np.array([1.0, 2, 3])}),
    "median-twf-stream": (ss.MedianTWF(batch=50), partial(signal, 30_000, 6, bad=0.1), STREAM),
    "median-twf-full": (ss.MedianTWF(batch="full"), partial(noisy, 1000), SMALL),
    "tanh-wfl": (ss.TanhWFL(batch=1), partial(clean, 1000), {}),
    "tanh-wfq": (ss.TanhWFQ(batch=1), partial(clean, 1000), {}),
    "rtanh-wf": (ss.RTanhWF(batch=1), partial(clean, 1000), {}),
    "rtanh-wfl-full": (ss.RTanhWFL(batch="full"), partial(signal, 100, 6), {"tol": 1e-3}),
    "huber-half": (ss.HuberHalf(batch=300), partial(noisy, 1000), {}),
    "huber-half-full": (ss.HuberHalf(batch="full"), partial(noisy, 200), {}),
    "single-index": (ss.SingleIndex(batch=100), partial(clean, 1000), SMALL),
    "single-index-full": (ss.SingleIndex(batch="full", eta=0.05), partial(clean, 1000), {}),
}


def solve(name, **options):
    method, make, own = CASES[name]
    problem, own = make(), dict(own)
    rows = [in_blocks(problem.A, problem.y)] if own.pop("stream", False) else [problem.A, problem.y]
    result = ss.solve(*rows, method=method, **own, **options)
    assert result.status == "converged", result.message
    x, truth = result.x.reshape(len(problem.x), -1)[:, 0], problem.x
    truth = truth / np.linalg.norm(truth) if method.name == "single-index" else truth
    return result, min(distance(x, truth), distance(x.conj(), truth))


unbroken = cache(solve)


def test_every_method_but_auto_has_a_case():
    assert {method.name for method, *_ in CASES.values()} == set(METHODS) - {"auto"}


@pytest.mark.parametrize("name", CASES)
def test_a_reload_after_every_block_changes_no_bit(name):
    with reloading():
        results = [solve(name)[0]]
    reloaded, plain = (
        (it.x.tobytes(), it.history.tobytes(), it.message, it.warnings, repr(it.scale))
        for it in (*results, unbroken(name)[0])
    )
    assert reloaded == plain


def labelled(tree):
    """The log's entries, with those of each right-hand side's own."""
    if isinstance(tree, dict) and "label" in tree:
        yield tree
    if isinstance(tree, dict | list):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from labelled(item)


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize("name", CASES)
def test_a_replay_that_takes_another_branch_goes_on_to_the_answer(name, share):
    """Part of the way through, the log is made to disagree at one of its last entries."""
    plain, count, cuts = unbroken(name)[0], Loop._count, []

    def count_and_disagree(loop, *arguments):
        count(loop, *arguments)
        if not cuts and loop._state.rows_read >= share * plain.rows_read:
            entries = list(labelled(tree := copy.deepcopy(loop._stepper.dump())))
            cuts.append(entries[-1 - (len(name) + int(10 * share)) % min(len(entries), 4)])
            cuts[0]["label"] = "what another machine asked"
            loop._stepper.load(tree)

    with patch.object(Loop, "_count", count_and_disagree):
        error = solve(name)[1]
    assert error < 5 * float(plain.message.split()[-1][:-1]) + 1e-9
    assert cuts

"""`auto` for many right-hand sides on a small A: a quick fit of all, and a search in doubt.

A block is all the rows, with one stretch of the right-hand sides.
"""

from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from streamsolve._block import Block
from streamsolve.steppers.base import Claim, Problem
from streamsolve.steppers.linear.auto.batch.answers import Answers, BatchJudge
from streamsolve.steppers.linear.auto.batch.design import Design
from streamsolve.steppers.linear.auto.batch.doubt import is_in_doubt
from streamsolve.steppers.linear.auto.batch.findings import Findings
from streamsolve.steppers.linear.auto.batch.quick import Batch, fit_quickly
from streamsolve.steppers.linear.auto.dense import sampling
from streamsolve.steppers.linear.auto.dense.answer import Answer
from streamsolve.steppers.linear.auto.dense.passes import SOLVED
from streamsolve.steppers.linear.auto.dense.reservoir import Drawn
from streamsolve.steppers.linear.auto.dense.state import Summary
from streamsolve.steppers.linear.auto.sample.references import first_levels
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.warnings import claim_for, warnings_for
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.rounding import column_precisions
from streamsolve.steppers.robust.usable import is_usable, weight_unit, weights_of
from streamsolve.steppers.robust.verdict import Evidence
from streamsolve.steppers.rows import row_norms

Verdict: TypeAlias = tuple[Claim, list[str], str]
"""A right-hand side's claim, its warnings, and its kind of noise."""

_FEWEST_RHS = 32
"""For fewer, the whole search of each takes under a second."""
_SEARCHED_AT_ONCE = 16
_STRETCH_ENTRIES = 400_000
"""Of A, times the right-hand sides. Should all need the search, a stretch takes some seconds."""
_MOST_PRODUCTS = 2_000_000
"""Entries of K. With more, a step of the batch costs as much as one of the search."""
_COPIES = 40
"""Of a stretch of b, and of its normal matrices, how many a fit holds at its peak."""


def stretch_for(problem: Problem) -> int:
    """How many right-hand sides to take at a time; 0 if this path does not suit."""
    shape, memory = problem.shape, problem.memory
    room = sampling.Room.within(memory, replace(shape, rhs_count=_SEARCHED_AT_ONCE))
    if shape.rhs_count < _FEWEST_RHS or room is None or room.pilot != shape.rows:
        return 0
    m, n = room.pilot, shape.columns
    most = memory // 2 // (8 * (_COPIES * m + 2 * n * n))
    return max(min(_STRETCH_ENTRIES // (m * n), most, 1024), _SEARCHED_AT_ONCE)


def solve_batch(run: Run, problem: Problem) -> Steps[Claim | None]:
    run.best = answers = run.kept("answers", partial(Answers.none_yet, problem))

    def step(_: None, block: Block) -> bool:
        # A block that a limit on rows has cut short is of no use to a fit of all the rows.
        if len(block) == problem.shape.rows:
            _solve_stretch(problem, answers, block)
        return answers.done == problem.shape.rhs_count

    yield from run.sweep("solving", step, None)
    return answers.claim


def _solve_stretch(problem: Problem, answers: Answers, block: Block) -> None:
    block = block if isinstance(block.A, np.ndarray) else replace(block, A=block.A.toarray())
    first, count = answers.done, block.b.shape[1]
    # Huge corruptions overflow in places, and then simply get no weight.
    with np.errstate(all="ignore"):
        verdicts = _fit_quickly(problem, answers, block)
    left = [k for k in range(count) if k not in verdicts]
    for at in range(0, len(left), _SEARCHED_AT_ONCE):
        verdicts |= _search(problem, answers, block, left[at : at + _SEARCHED_AT_ONCE])
    for k in range(count):
        answers.note(first + k, *verdicts[k])
    answers.done += count


def _search(
    problem: Problem, answers: Answers, block: Block, which: list[int]
) -> dict[int, Verdict]:
    places, block = answers.done + np.array(which), replace(block, b=block.b[:, which])
    shape = replace(problem.shape, rhs_count=len(which))
    problem = replace(problem, shape=shape, x0=answers.x[:, places])
    state = sampling.first_fit(
        problem, Drawn(block, np.ones(len(block), bool), np.ones(len(block)))
    )
    answer = Answer(problem, Summary(), sampling.concluded_on(problem, state, block, SOLVED))
    answers.x[:, places], verdicts = answer.x, {}
    for k, place, it in zip(which, places.tolist(), answer.state.iterates, strict=True):
        report = answer.report_of(it)
        assert it.claim and report.stderr is not None and report.noise
        answers.judge.own[place], answers.stderr[:, [place]] = report.judge, report.stderr
        answers.scale[place], answers.outlier_fraction[place] = (
            report.scale + report.outlier_fraction
        )
        verdicts[k] = it.claim, report.warnings, report.noise[0]
    return verdicts


def _fit_quickly(problem: Problem, answers: Answers, block: Block) -> dict[int, Verdict]:
    """Fills in the answers that leave no doubt, and gives their verdicts."""
    known, (m, n) = weights_of(block), block.A.shape
    used = is_usable(row_norms(block.A) ** 2, 0.0, known)
    if problem.shape.x_dtype.kind == "c" or m * n * n > 2 * _MOST_PRODUCTS or not used.any():
        return {}
    unit, zeros = weight_unit(known[used]), np.zeros(used.sum())
    A, gains = block.A[used], np.sqrt(known[used] / unit)
    precision = column_precisions(A, zeros, problem.shape.precision)
    rows = Sample.of(A, zeros, gains, zeros == 0, precision)
    batch = Batch.of(Design.of(rows), block.b[used].T * gains)

    is_empty = ~batch.usable.any(axis=1)
    nothing: Verdict = claim_for(problem, Evidence(0.0), SOLVED), [], "even"
    verdicts: dict[int, Verdict] = dict.fromkeys(np.flatnonzero(is_empty).tolist(), nothing)
    answers.outlier_fraction[answers.done + np.flatnonzero(is_empty)] = 1
    if not len(which := np.flatnonzero(batch.spare > 0)):
        return verdicts
    batch = batch[which]
    fits = fit_quickly(batch, rng := np.random.default_rng([problem.seed, 5]))
    found = Findings.of(batch, fits)
    is_clear = ~is_in_doubt(batch, fits, found, rng)
    if first_levels(problem).size:
        # An empty first level calls for another reference.
        is_clear &= ~np.isnan(found.stderr).any(axis=1)

    judge = BatchJudge(found.x.T, found.cut * fits.scale * unit**0.5, np.resize(precision, n))
    fractions = judge(replace(block, b=block.b[:, which]))[1].sum(axis=0) / np.sum(known > 0)
    places = answers.done + which[is_clear]
    answers.judge.precision, answers.judge.cuts[places] = judge.precision, judge.cuts[is_clear]
    answers.x[:, places], answers.stderr[:, places] = found.x[is_clear].T, found.stderr[is_clear].T
    answers.scale[places] = fits.scale[is_clear] * unit**0.5
    answers.outlier_fraction[places] = fractions[is_clear]
    for at in np.flatnonzero(is_clear).tolist():
        evidence = found.evidence(at)
        warnings = warnings_for(problem, evidence, fractions[at])
        verdicts[int(which[at])] = claim_for(problem, evidence, SOLVED), warnings, found.noise(at)
    return verdicts

"""One right-hand side, from the census to the verdict.

| the normal matrix | the fit                                 | a ridge, if A is no network       |
|-------------------|-----------------------------------------|-----------------------------------|
| fits              | `reweighting`, with standard errors     | is tried if the fit is vague      |
| fits, but is full | the same                                | is tried first, as it costs less  |
| does not fit      | `matrix_free`                           | is tried first                    |
"""

import logging
from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.steppers.base import Claim, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.sample.search import UNRIVALLED
from streamsolve.steppers.linear.auto.sparse import matrix_free
from streamsolve.steppers.linear.auto.sparse.answer import Answer, Solution
from streamsolve.steppers.linear.auto.sparse.opening import START, Opening, blank_fit, open_system
from streamsolve.steppers.linear.auto.sparse.residuals import Fit
from streamsolve.steppers.linear.auto.sparse.reweighting import memory_needed, reweigh
from streamsolve.steppers.linear.auto.sparse.ridge import penalise
from streamsolve.steppers.linear.auto.sparse.votes import CountVotes
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.verdict import Evidence

_log = logging.getLogger("streamsolve")

_PICTURE_COLUMNS, _PICTURE_ROWS_PER_UNKNOWN = 64, 30
"""A system with fewer columns, or more rows, is a regression: it gets stderr, never a penalty."""
_VAGUE = 0.1
"""Of ‖x‖. With standard errors this large, a penalty may be worth its bias."""
_FULL_ENTRIES = 3e6
"""Forming and factoring a picture's normal matrix of more costs as much as hundreds of passes."""
_TALL = 8
"""Rows for each unknown. With fewer, an S-estimator's steps find a tight half of any noise."""


def solve(run: Run, problem: Problem, ridge: float | None) -> Steps[tuple[Claim, bool]]:
    """Returns the claim, and whether a search for a better fit would be worth its cost."""
    run.best = Answer(blank_fit(problem))
    if (opening := (yield from open_system(run, problem))) is None:
        run.best = Answer(replace(blank_fit(problem), noise=Noise(1e-150)))
        votes = yield from run.ask("confirming", CountVotes(run.best.fit, START))
        run.best = replace(run.best, outlier_fraction=votes.corrupt / max(votes.counted, 1))
        return warnings.claim_for(problem, Evidence(share=0.0), ""), False
    has_room = memory_needed(problem, opening) <= problem.memory
    _log.debug("The normal matrix %s.", "fits" if has_room else "does not fit, or A is an operator")
    may_penalise = ridge is None and not opening.is_network
    may_penalise &= may_be_picture(problem) or not has_room
    is_cheap = _is_cheap(problem, opening)
    if ridge or (may_penalise and not is_cheap):
        if claim := (yield from penalise(run, problem, opening, ridge, is_cheap)):
            return claim, False
        may_penalise = False

    solution = yield from run.call(_fit(run, problem, opening, has_room))
    run.best = solution.answer(problem, evidence := solution.evidence(opening))
    may_penalise = may_penalise and is_vague(solution.fit.x, run.best.stderr)
    if may_penalise and (claim := (yield from penalise(run, problem, opening, None, is_cheap))):
        return claim, False
    run.best = answer = solution.answer(problem, evidence)
    if not has_room and opening.census is not None:
        answer.warnings.append(_no_room(problem, opening))
    how = "sparse normal equations" if has_room else "no n x n matrix"
    claim = warnings.claim_for(problem, evidence, f"Solved in {run.passes:,} passes, with {how}.")
    return claim, _needs_search(problem, opening, evidence)


def _fit(run: Run, problem: Problem, opening: Opening, has_room: bool) -> Steps[Solution]:
    start, known = opening.fit, None
    if not has_room:
        start, known = yield from run.call(matrix_free.least_squares(run, problem, opening, start))
        start = yield from run.call(matrix_free.widened(run, start))

    def fit_from(start: Fit) -> Steps[Solution]:
        if known is None:
            return reweigh(run, problem, opening, start)
        return matrix_free.descend(run, problem, opening, start, known)

    solution = yield from run.call(fit_from(start))
    found, is_tall = solution.findings, solution.votes.accepted >= _TALL * len(start.x)
    if found.explained >= warnings.TIGHT_SHARE or found.noise.step or not is_tall:
        return solution
    run.best = solution.answer(problem, solution.evidence(opening))
    if tighter := (yield from run.call(matrix_free.seek_tighter(run, opening, solution.fit))):
        solution = yield from run.call(fit_from(tighter))
        # Half the rows had a tight fit, so a fit that is loose again lies between two solutions.
        solution = replace(solution, tied=bool(solution.fit.noise.scale > 2 * tighter.noise.scale))
    return solution


def try_ridge(run: Run, problem: Problem) -> Steps[Claim | None]:
    """For a vague fit that was made in another way. None if it needs no penalty."""
    opening = yield from open_system(run, problem)
    if opening is None or opening.is_network or _least_memory(problem) > problem.memory:
        return None
    return (yield from penalise(run, problem, opening, None, _is_cheap(problem, opening)))


def may_be_picture(problem: Problem) -> bool:
    m, n = problem.shape.rows or np.inf, problem.shape.columns
    return n >= _PICTURE_COLUMNS and m <= _PICTURE_ROWS_PER_UNKNOWN * n and not problem.has_labels


def is_vague(x: Array, stderr: Array | None) -> bool:
    if stderr is None or np.isnan(stderr).mean() > 0.5:
        return True
    return bool(np.linalg.norm(np.nan_to_num(stderr)) > _VAGUE * np.linalg.norm(x))


def check_memory(problem: Problem) -> None:
    if (needed := _least_memory(problem)) > problem.memory:
        unknowns = problem.shape.columns * problem.shape.rhs_count
        raise StreamsolveError(
            f"The memory budget is too small for {unknowns:,} unknowns. "
            f"Raise memory to {format_size(2.02 * needed)} or more."
        )


def _least_memory(problem: Problem) -> int:
    shape = problem.shape
    return matrix_free.VECTORS * shape.columns * shape.rhs_count * shape.x_dtype.itemsize


def _is_cheap(problem: Problem, opening: Opening) -> bool:
    """Whether the normal matrix fits, and is quickly formed."""
    has_room = memory_needed(problem, opening) <= problem.memory
    return (
        has_room and opening.census is not None and opening.census.normal_entries <= _FULL_ENTRIES
    )


def _needs_search(problem: Problem, opening: Opening, evidence: Evidence) -> bool:
    """A loose fit is usual in a panel. In a regression it may hide a tight minority, and an
    unknown without an answer may be one whose rows are merely louder.
    """
    is_narrow = problem.shape.columns < _PICTURE_COLUMNS
    is_loose = evidence.explained < (warnings.TIGHT_SHARE if is_narrow else 0.5)
    is_open = len(evidence.contested) + len(evidence.undetermined) > 0
    in_doubt = evidence.share < UNRIVALLED or evidence.tied or not evidence.settled
    return in_doubt or ((is_loose or is_open) and not opening.is_network)


def _no_room(problem: Problem, opening: Opening) -> str:
    """Blocks may take half the budget, and the right-hand sides share the rest."""
    needed = 2.02 * memory_needed(problem, opening) * problem.rhs_sharing
    return (
        "The normal matrix does not fit the memory budget, so there are no standard errors, and a "
        f"wrong row that few others check may go unnoticed. It would fit in {format_size(needed)}."
    )

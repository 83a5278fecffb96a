"""Which parts `auto` solves a system with.

| the first that holds                                | path    | in doubt, it hands over to |
|-----------------------------------------------------|---------|----------------------------|
| many right-hand sides, and an A that fits in memory | batch   | a search, for each alone   |
| a stream, with room for a sample                    | stream  |                            |
| a stream                                            | sgd     |                            |
| an operator, or a fixed ridge                       | sparse  |                            |
| sparse rows, and few right-hand sides               | sparse  | sampled, if it is narrow   |
| many dense columns, with room for one n x n matrix  | gram    | sampled, or else sparse    |
| room for a sample                                   | sampled |                            |
| otherwise                                           | sparse  |                            |

A right-hand side whose fit is vague may then get a ridge, as `sparse.ridge` decides.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.steppers.base import GIVE_WAY, Claim, Problem, Report
from streamsolve.steppers.linear.auto.batch.solving import solve_batch
from streamsolve.steppers.linear.auto.dense.answer import Answer
from streamsolve.steppers.linear.auto.dense.broad import MEMORY_SHARE, solve_broad
from streamsolve.steppers.linear.auto.dense.sampling import Room
from streamsolve.steppers.linear.auto.dense.state import State, Summary
from streamsolve.steppers.linear.auto.dense.stored import solve_stored
from streamsolve.steppers.linear.auto.dense.stream import solve_stream
from streamsolve.steppers.linear.auto.sparse import solving as sparse
from streamsolve.steppers.linear.quantile_sgd import QuantileSGD
from streamsolve.steppers.linear.row_action import row_action
from streamsolve.steppers.replay.lockstep import each_rhs
from streamsolve.steppers.replay.run import Run, Steps

_log = logging.getLogger("streamsolve")

_GRAM_COLUMNS = 200
"""Past these, a sample that can be searched costs more than a few passes."""
_MOST_SAMPLED_COLUMNS = {False: 2500, True: 512}
"""For dense and for sparse rows. Past these, the sample's n x n products take minutes."""
_MOST_SPARSE_RHS = 16
"""On the sparse path each has a matrix of its own, where the sampled one shares its products."""


class Path(StrEnum):
    BATCH = "batch"
    STREAM = "stream"
    SGD = "sgd"
    SPARSE = "sparse"
    GRAM = "gram"
    SAMPLED = "sampled"


def choose(problem: Problem, room: Room | None, ridge: float | None) -> tuple[Path, str]:
    """By the table above, with the reason."""
    shape, n = problem.shape, problem.shape.columns
    is_tall = (shape.rows or 0) >= (10 if room else 4) * n
    gram_fits = n**2 * shape.a_dtype.itemsize <= MEMORY_SHARE * problem.memory
    table = [
        (problem.stretch, Path.BATCH, "A is small, and has many right-hand sides"),
        (shape.rows is None and room, Path.STREAM, "the rows can be read only once"),
        (shape.rows is None, Path.SGD, "the stream is too wide for a sample"),
        (shape.implicit or ridge, Path.SPARSE, "A is an operator, or the ridge is fixed"),
        (
            shape.sparse and not (room and shape.rhs_count > _MOST_SPARSE_RHS),
            Path.SPARSE,
            "A is sparse",
        ),
        (n > _GRAM_COLUMNS and is_tall and gram_fits and not shape.sparse, Path.GRAM, "n is large"),
        (room, Path.SAMPLED, "a sample fits"),
        (True, Path.SPARSE, "no sample fits"),
    ]
    return next((path, reason) for holds, path, reason in table if holds)


def solve(run: Run, problem: Problem, ridge: float | None) -> Steps[Claim | None]:
    room = _room(problem)
    path, reason = choose(problem, room, ridge)
    if problem.shape.rows is None:
        # A stream's rows are gone, so it stays on the path that an earlier release chose.
        path = Path(run.kept("path", lambda: path.value))
    _log.debug("auto takes the %s path, since %s.", path, reason)
    if path is Path.BATCH:
        return (yield from solve_batch(run, problem))
    if path is Path.STREAM:
        n = problem.shape.columns
        return (yield from solve_stream(run, problem, room or Room(n, n, 0)))
    if path is Path.SGD:
        return (yield from _solve_wide_stream(run, problem))
    if path is Path.GRAM:
        claim, x, state = yield from run.call(_try_gram(run, problem))
        if claim is None or claim.outcome is not GIVE_WAY.outcome:
            if state is not None:
                run.best = Answer(problem, run.kept("summary", Summary), state)
            return (yield from _penalise_vague(run, problem, claim, ridge))
        path = Path.SAMPLED if room else Path.SPARSE
        _log.debug("One Gram matrix left doubt, so auto goes on by the %s path.", path)
        run.once("forget", run.kept("summary", Summary).clear)
        problem = replace(problem, x0=x) if x.any() and np.isfinite(x).all() else problem
    if path is Path.SAMPLED:
        assert room is not None
        claim = yield from solve_stored(run, problem, room)
        return (yield from _penalise_vague(run, problem, claim, ridge))
    sparse.check_memory(problem)
    algorithms = [partial(_solve_sparse, ridge=ridge)] * problem.shape.rhs_count
    return (yield from each_rhs(run, problem, algorithms))


def _room(problem: Problem) -> Room | None:
    shape = problem.shape
    is_sparse = shape.sparse and shape.rows is not None
    if shape.implicit or shape.columns > _MOST_SAMPLED_COLUMNS[is_sparse]:
        return None
    return Room.within(problem.memory, shape)


def _try_gram(run: Run, problem: Problem) -> Steps[tuple[Claim | None, Array, State | None]]:
    claim = yield from solve_broad(run, problem)
    return claim, run.best.x, run.best.state if isinstance(run.best, Answer) else None


def _solve_sparse(run: Run, problem: Problem, ridge: float | None) -> Steps[Claim | None]:
    claim, needs_search = yield from sparse.solve(run, problem, ridge)
    if needs_search and problem.shape.sparse and (room := _room(problem)):
        _log.debug("The fit leaves doubt, so a sample is searched.")
        # What the rows leave open is mere rounding error, and no guess.
        x, stderr = run.best.x, run.best.report().stderr
        x = x if stderr is None else np.where(np.isnan(stderr), 0, x)
        return (yield from solve_stored(run, replace(problem, x0=x), room))
    return claim


def _solve_wide_stream(run: Run, problem: Problem) -> Steps[Claim | None]:
    """One pass and no n x n matrix leave only a plain stepper."""
    if problem.shape.weighted:
        raise StreamsolveError(
            "A stream this wide takes no weights. Store its rows in a file, or raise memory."
        )
    advice = (
        "A stream this wide allows only one pass of quantile-sgd, which stops at the noise. "
        "Store the rows in a file, or raise memory."
    )
    return (yield from row_action(run, problem, QuantileSGD()._rule(problem, advice)))


@dataclass(frozen=True)
class _OneRhs:
    """A right-hand side's part of a dense answer."""

    x: Array
    residual: float
    report: Callable[[], Report]


def _penalise_vague(
    run: Run, problem: Problem, claim: Claim | None, ridge: float | None
) -> Steps[Claim | None]:
    answer = run.best
    if claim is None or ridge is not None or not sparse.may_be_picture(problem):
        return claim
    assert isinstance(answer, Answer)
    iterates = answer.state.iterates
    vague = [sparse.is_vague(it.x, answer.errors(it)) for it in iterates]
    if not any(vague):
        return claim

    def settle(k: int, run: Run, problem: Problem) -> Steps[Claim | None]:
        it = iterates[k]
        own = _OneRhs(answer.x[:, [k]], it.fit.noise.scale, partial(answer.report_of, it))
        run.best = own
        if vague[k] and (penalised := (yield from sparse.try_ridge(run, problem))):
            return penalised
        run.best = own
        return it.claim

    algorithms = [partial(settle, k) for k in range(len(iterates))]
    return (yield from each_rhs(run, problem, algorithms))

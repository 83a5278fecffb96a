"""Taking added rows into a finished dense fit, without reading the others again.

At the fit, the old rows' gradient is zero, so their information stands for them, and the added rows
give one Newton step. The Hessian is that of a uniform sample of all the rows, old and new, whose
own fit must confirm x. In any doubt the update gives way, and says why.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.linear.auto.dense import broad, sampling
from streamsolve.steppers.linear.auto.dense.answer import Answer, Unfitted, concluded
from streamsolve.steppers.linear.auto.dense.iterate import Iterate, information_of
from streamsolve.steppers.linear.auto.dense.passes import is_serial_noise_unsummed
from streamsolve.steppers.linear.auto.dense.reservoir import Drawn
from streamsolve.steppers.linear.auto.dense.state import State, Summary
from streamsolve.steppers.linear.auto.dense.weighing import STRETCHES, Weighed, Weighing
from streamsolve.steppers.linear.auto.fit import Fit
from streamsolve.steppers.replay.run import Run, Steps

_MOST_EXCESS = 0.1
"""Of x's variance, what all the steps since the last pass may have added: a third of an error."""
_SAME_SCALE = 0.1
"""The log ratio of noise levels within which the old rows' verdicts still hold."""
_SAME_SPREAD = 0.2
"""That of a column's typical sizes, within which a Gram matrix of the old rows still serves."""

_OVERTURNED = "the added rows move or overturn the fit"
_UNLIKE = "the added rows are unlike the others"


@dataclass
class Trail:
    """What the updates since the last pass have done."""

    origin: Array
    """x after that pass."""
    pushes: Array
    """Σ m Δx, for the information m behind each step. The Hessian's error acts on this."""
    stretch: int
    """The rows in each of `State.stretches`."""


@dataclass(frozen=True)
class _Renumbered:
    """The added rows are numbered after the old ones, wherever they lie, so their keys are new."""

    question: Weighing
    first: int

    def tally(self, block: Block) -> Weighed:
        return self.question.tally(replace(block, index=block.index + self.first))


def solve_update(run: Run, problem: Problem, added: int) -> Steps[Claim | None]:
    """The summary changes in one step at the end, so a kill loses and doubles no row."""
    run.best, summary = Unfitted(problem.first_x()), run.kept("summary", Summary)
    if summary.rows != problem.shape.rows:
        why = _obstacle(problem, summary, added) or (
            yield from run.call(_take_in(run, problem, summary, added))
        )
        if why:
            return Claim(Outcome.GAVE_WAY, why)
    assert summary.state is not None
    run.best = answer = Answer(problem, summary, summary.state)
    return answer.claim


def _obstacle(problem: Problem, summary: Summary, added: int) -> str:
    state = summary.state
    # Another path may have taken over from the one that left the summary.
    is_current = state is not None and np.array_equal(
        Answer(problem, summary, state).x, problem.first_x()
    )
    if state is None or not is_current or summary.rows + added != problem.shape.rows:
        return "the earlier fit kept no summary of its rows"
    if not all(it.claim and it.claim.outcome is Outcome.SOLVED for it in state.iterates):
        return "the earlier fit had not converged"
    return "" if all(it.passes for it in state.iterates) else "the earlier fit rests on few rows"


def _take_in(run: Run, problem: Problem, summary: Summary, added: int) -> Steps[str]:
    """Why the rows cannot be taken in; or nothing, once they are."""
    old, rows = summary.state, summary.rows + added
    assert old is not None
    run.best = Answer(
        replace(problem, shape=replace(problem.shape, rows=summary.rows)), summary, old
    )
    trail = run.kept("trail", lambda: Trail(old.x, 0 * old.x, -(-summary.rows // STRETCHES)))
    state, stretch = _with_room_for(rows, old, trail.stretch)
    state = state.with_iterates(
        replace(it.anchored(information_of(it.sums)), claim=None) for it in state.iterates
    )
    question = state.question(problem, summary.sample, stretch * STRETCHES)
    batch = yield from run.ask("updating", _Renumbered(question, summary.rows), added)

    state = state.plus(batch, problem.memory)
    grown = replace(summary, rows=rows, sample=summary.sample.joined(batch.draw))
    drawn = grown.sample.rows(problem.seed)
    assert drawn is not None
    if summary.factor is None:
        fits = sampling.fit_again(problem, drawn, state, state.open)
    elif _has_same_spread(summary.sample.rows(problem.seed), drawn):
        fits = {it.column: broad.fit_at(problem, grown, it) for it in state.open}
    else:
        return _UNLIKE
    pushes, message = trail.pushes.copy(), f"Updated with the {added:,} added rows."
    for it in state.open:
        new, k = fits[it.column], it.column
        if why := _doubt(problem, grown, state, it, new, drawn):
            return why
        # The sums were made by the old noise, which the new one only confirms.
        ratio = new.noise.scale / it.fit.noise.scale if it.fit.noise.scale else 1
        it = replace(it, fit=replace(new, noise=it.fit.noise, variances=new.variances * ratio**2))
        it = it.moved(grown.root(it))
        pushes[:, k] += (information := it.prior + it.information) * (it.x - it.anchor)
        if _excess(it, drawn, pushes[:, k] / information, trail.origin[:, k]) > _MOST_EXCESS:
            return "x has moved too far since all the rows were last read"
        it = concluded(problem, it, message)
        if it.claim is None or it.claim.outcome is not Outcome.SOLVED:
            return _OVERTURNED
        state = state.with_iterates([it])
    vars(summary).update(vars(replace(grown, state=state)))
    trail.pushes, trail.stretch = pushes, stretch
    return ""


def _with_room_for(rows: int, state: State, stretch: int) -> tuple[State, int]:
    """Neighbouring stretches are joined, to leave the later half for the added rows."""
    while stretch * STRETCHES < rows:
        stretch *= 2
        if (sums := state.stretches) is not None:
            pairs = sums[::2] + sums[1::2]
            state = replace(state, stretches=np.concatenate([pairs, np.zeros_like(pairs)]))
    return state, stretch


def _doubt(
    problem: Problem, summary: Summary, state: State, it: Iterate, new: Fit, drawn: Drawn
) -> str:
    """`new` is the fit of the sample of all the rows."""
    block, lengths = drawn.block.column(it.column), state.lengths(drawn.block)
    if summary.factor is not None:
        if broad.is_in_doubt(problem, summary, state, replace(it, fit=new), drawn):
            return _OVERTURNED
    elif sampling.disagrees(new, it.x, it, block, lengths) or len(it.outvoted):
        return _OVERTURNED
    elif new.trusted is None or (lengths[new.trusted] > it.reach).any():
        return _UNLIKE
    is_same = new.is_exact == it.fit.is_exact and not is_serial_noise_unsummed(problem, state, it)
    if is_same and not new.is_exact:
        change = abs(np.log(new.noise.level / it.fit.noise.level))
        is_same = change < _SAME_SCALE and sampling.has_same_noise(it, new, block)
    return "" if is_same else "the added rows change the noise"


def _excess(it: Iterate, drawn: Drawn, push: Array, origin: Array) -> float:
    """The mean square of the steps' error, in standard errors.

    The Hessian along the push errs by the sample's chance, and by the square of the move in noise
    levels. Both are judged where the push acts, since that may be a few rare rows.
    """
    if it.fit.is_exact:
        return 0.0
    residual, levels = it.fit.judge(it.x).measure(block := drawn.block.column(it.column))
    rows = ~it.fit.noise.is_corrupt(residual, levels) & np.isfinite(levels)
    A, levels, stands_for = block.A[rows], levels[rows], drawn.stands_for[rows]
    pushed = stands_for * np.abs(A @ push / levels) ** 2
    shares = pushed / max(pushed.sum(), 1e-300)
    chance = shares**2 @ (1 - 1 / stands_for) + 1 / max(it.fit.evidence.rows_per_unknown, 1)
    moved = shares @ np.abs(A @ (it.x - origin) / levels) ** 2
    return float((chance + moved) * pushed.sum() / len(it.x))


def _has_same_spread(before: Drawn | None, after: Drawn) -> bool:
    assert before is not None
    old, new = (np.nanmean(np.abs(it.block.A[it.counted]), axis=0) for it in (before, after))
    return bool((np.abs(new - old) <= _SAME_SPREAD * old).all())

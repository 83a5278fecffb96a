"""`auto` on a source that can be read again, with room for a sample that can be searched.

It is an MM-estimate: the minimum of Σ ρ(rᵢ / sᵢ) for Tukey's bisquare that lies nearest to a
sample's S-estimate. See Yohai, "High breakdown-point and high efficiency robust estimates for
regression". A pass takes the sample's fit to all the rows. It also draws a fairer sample, with the
rare rows in it, whose fit must confirm x or else takes its place.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Claim, Problem
from streamsolve.steppers.linear.auto.dense import sampling
from streamsolve.steppers.linear.auto.dense.answer import Answer, Unfitted, concluded
from streamsolve.steppers.linear.auto.dense.iterate import Iterate
from streamsolve.steppers.linear.auto.dense.passes import SOLVED, Review, new_draw, refine
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Drawn, Reservoir
from streamsolve.steppers.linear.auto.dense.sampling import Room
from streamsolve.steppers.linear.auto.dense.state import State, Summary
from streamsolve.steppers.linear.auto.fit import LEAST_SLOPE, Fit
from streamsolve.steppers.numerics.anderson import Anderson
from streamsolve.steppers.replay.run import OutOfRows, Run, Steps
from streamsolve.steppers.robust.leverage import mallows_weight
from streamsolve.steppers.robust.loss import Bisquare
from streamsolve.steppers.robust.scale import clean_scale
from streamsolve.steppers.robust.usable import LARGEST, is_usable, weights_of


def solve_stored(run: Run, problem: Problem, room: Room) -> Steps[Claim | None]:
    """`run.best` is an `Answer` from the first fit on. The blocks may be sparse."""
    run.best, summary = Unfitted(problem.first_x()), run.kept("summary", Summary)
    run.once("forget", summary.clear)
    state = yield from run.call(_start(run, problem, summary, room))
    return (
        yield from refine(run, Answer(problem, summary, state), room, partial(_review, problem))
    )


def _start(run: Run, problem: Problem, summary: Summary, room: Room) -> Steps[State]:
    rows = problem.shape.rows
    assert rows is not None
    # Some stretches of a file may hold no usable row, though others do.
    for wanted in min(rows, max(problem.mixed_rows, room.pilot)), rows:
        state, read = yield from run.call(_fit_next_rows(run, problem, summary, room, wanted))
        if any(it.fit.information for it in state.iterates):
            return state
        if read >= rows:
            break
    return state.each(lambda it: concluded(problem, it, SOLVED))


def _fit_next_rows(
    run: Run, problem: Problem, summary: Summary, room: Room, rows: int
) -> Steps[tuple[State, int]]:
    """The fit of a sample of them, and how many rows were read for it."""
    terms, before = new_draw(room, rows).uniform, run.rows_read
    try:
        sample = yield from run.ask("sampling", Drawing(terms, problem.seed), rows)
    except OutOfRows as end:
        drawn = end.partial and Draw(end.partial, Reservoir(0)).rows(problem.seed)
        run.best = Answer(problem, summary, sampling.first_fit(problem, drawn or None))
        raise
    drawn = (draw := Draw(sample, Reservoir(0))).rows(problem.seed)
    state = sampling.first_fit(problem, drawn)
    if drawn and len(drawn.block) == problem.shape.rows:
        state = sampling.concluded_on(problem, state, drawn.block, SOLVED)
        summary.rows, summary.sample = len(drawn.block), draw
    return state, run.rows_read - before


def _review(problem: Problem, state: State, drawn: Drawn | None) -> Review:
    if drawn is None:
        return Review(state, {it.column for it in state.open if it.has_settled})
    # The rows of an outvoted column are drawn first in the next pass, and then have their say.
    outvoted = sorted({int(j) for it in state.open for j in it.outvoted})
    is_news = bool(outvoted) and outvoted != state.watched
    state, lengths = replace(state, watched=outvoted), state.lengths(drawn.block)
    settled = {it.column for it in state.open if not outvoted and _is_done(it, drawn, lengths)}
    if not (doubted := [it for it in state.open if it.column not in settled]):
        return Review(state, settled)

    fits = sampling.fit_again(problem, _as_voted(state, drawn), state, doubted)
    changed, draws_again = [], is_news
    for it in doubted:
        new, block = fits[it.column], drawn.block.column(it.column)
        # A pass that began at this same fit of these rows, and came away from it, knows better.
        held = [it.x] if state.fits == 1 else [it.x, it.fit.x]
        if all(sampling.disagrees(new, x, it, block, lengths) for x in held):
            # Mini-batches need every block to be like the whole, which this source's are not.
            changed.append(replace(Iterate.begin(it.column, new), prior=0.0))
            draws_again = True
            continue
        if it.passes == 1 and new.information:
            measured = new.judge(it.x).measure(block)
            it = replace(it, contraction=_contraction(it, new, drawn, lengths, *measured))
        faded = new.information and (lengths[new.trusted] > it.reach).any()
        if not faded and sampling.has_same_noise(it, new, block) and it.has_settled:
            settled |= set() if is_news and len(it.outvoted) else {it.column}
            # The pass counted its outliers by the old noise, which the new one only confirms.
            ratio = new.noise.scale / it.fit.noise.scale if it.fit.noise.scale else 1
            new = replace(new, noise=it.fit.noise, variances=new.variances * ratio**2)
        changed.append(replace(it, fit=new, mixing=Anderson()))
    state = sampling.measured_by(problem, state.with_iterates(changed), drawn.block, fits)
    return Review(state, settled, draws_again)


def _is_done(it: Iterate, drawn: Drawn, lengths: Array) -> bool:
    """Whether a fit that left no doubt has met nothing new, so that it needs no second one."""
    fit, block = it.fit, drawn.block.column(it.column)
    if not fit.is_clear or abs(it.share - fit.evidence.share) > 0.02 or lengths.max() > it.reach:
        return False
    residual, levels = fit.judge(it.x).measure(block)
    sizes = np.abs(residual) * np.sqrt(weights_of(block))
    usable = is_usable(lengths, sizes, weights_of(block))
    scale = clean_scale(sizes[drawn.counted & usable], np.iscomplexobj(it.x))
    it = replace(it, contraction=_contraction(it, fit, drawn, lengths, residual, levels))
    same_noise = fit.is_exact or 0.9 < scale / fit.noise.scale < 1.1
    return same_noise and it.contraction < 0.1 and it.has_settled


def _as_voted(state: State, drawn: Drawn) -> Drawn:
    """Drop a column's rejected rows where chance gave them about half of its rows in the sample,
    though over all the rows they are clearly the fewer.
    """
    if not all(it.votes.size for it in state.open):
        return drawn
    touches, b = drawn.block.A != 0, drawn.block.b.copy()
    rows = touches.sum(axis=0)
    for it in state.open:
        rejected = it.fit.judge(it.x)(drawn.block.column(it.column))[1][:, 0]
        is_close = (2 * touches[rejected].sum(axis=0) > rows - 2 * np.sqrt(rows)) & (
            rows < len(b) / 4
        )
        won = is_close & (it.votes[0] > it.votes[1] + 3 * np.sqrt(it.votes.sum(axis=0)))
        dropped = rejected & touches[:, won].any(axis=1) & ~touches[:, it.outvoted].any(axis=1)
        b[dropped, it.column] = np.nan
    return replace(drawn, block=replace(drawn.block, b=b))


def _contraction(
    it: Iterate, new: Fit, drawn: Drawn, lengths: Array, residual: Array, levels: Array
) -> float:
    """How well the old sample's Hessian would have served for the new one's, on the last move."""
    loss, sizes = Bisquare(new.noise.width * levels), np.abs(residual)
    with np.errstate(all="ignore"):
        known = (
            (new.noise.scale / levels) ** 2 * drawn.stands_for * mallows_weight(lengths, it.reach)
        )
        weights = np.nan_to_num(known * loss.weight(sizes))
        slopes = known * loss.psi_prime(sizes, np.iscomplexobj(residual))
    A, root, move = drawn.block.A, it.fit.root, it.last_move
    assert root is not None
    if not (lengths < LARGEST).all():
        A = np.where(weights[:, None] > 0, A, 0)
    total = max(weights.sum(), 1e-300)
    weights, slopes = weights / total, np.where(weights > 0, slopes, 0) / total
    moved = A @ move / np.abs(move).max(initial=1e-300)
    gradient = ((slopes / max(slopes.sum(), LEAST_SLOPE) * moved).conj() @ A) @ root
    guess = it.damping * root @ gradient.conj()
    before, after = (weights @ np.abs(v) ** 2 for v in (moved, moved - A @ guess))
    # Each sample errs by this much, and only the old one's error counts.
    by_chance = 1 / max(new.evidence.rows_per_unknown, 1)
    return float(min(max(after / max(before, 1e-300) - by_chance, by_chance), 1))

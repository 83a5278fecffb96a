"""`auto` with so many columns that a sample fit to search would cost more than the passes.

The objective is that of `stored`. The passes are preconditioned by one Gram matrix, summed as rows
go by, and start from Huber's estimate on fresh rows. That start is convex, so it cannot win a close
vote. In any doubt this path gives way.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import GIVE_WAY, Claim, Problem
from streamsolve.steppers.linear.auto.dense.answer import Answer, Unfitted
from streamsolve.steppers.linear.auto.dense.factor import Factor
from streamsolve.steppers.linear.auto.dense.iterate import Iterate
from streamsolve.steppers.linear.auto.dense.passes import Review, new_draw, refine
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Drawn
from streamsolve.steppers.linear.auto.dense.sampling import Room, has_same_noise, sketch_of
from streamsolve.steppers.linear.auto.dense.state import State, Summary
from streamsolve.steppers.linear.auto.fit import Fit
from streamsolve.steppers.linear.auto.judge import (
    SCALE_FLOOR,
    is_rounding,
    residuals,
    rounding_noise,
)
from streamsolve.steppers.linear.auto.sample.diagnosis import explained_share
from streamsolve.steppers.linear.warnings import TIGHT_SHARE
from streamsolve.steppers.numerics.anderson import Anderson
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.estimation import estimate_noise, resting_columns
from streamsolve.steppers.robust.leverage import FAR
from streamsolve.steppers.robust.loss import HUBER_K, S_BISQUARE_C
from streamsolve.steppers.robust.rounding import column_precisions
from streamsolve.steppers.robust.scale import thinned
from streamsolve.steppers.robust.ties import repeated_value, resolution
from streamsolve.steppers.robust.usable import is_usable, weight_unit, weights_of
from streamsolve.steppers.robust.verdict import CLEAR_MAJORITY, Evidence
from streamsolve.steppers.rows import row_norms

MEMORY_SHARE = 0.6
"""Of the stepper's memory, what the n x n factor may take."""
_LEAST_ENTRIES = 30
"""A column with fewer among the factor's rows may be outvoted there, which takes the search."""
_GAIN, _IDLE_STEPS = 0.05, 2
"""Huber's steps end when so many in a row have lowered no scale by this share."""
_S_STEPS = 15
"""A loose fit may lie between two solutions. So many steps of an S-estimator tip it to one."""
_START_WORTH = 0.3
"""Of its last batch, the rows that would give an x as good as the start."""
_MOST_FAR_SHARE = 0.05
"""Of all the leverage, what good rows may have that the factor left out for being far."""


def solve_broad(run: Run, problem: Problem) -> Steps[Claim | None]:
    """Returns `GIVE_WAY` if a search is needed. `run.best` is an `Answer` from the factor on."""
    shape, summary = problem.shape, run.kept("summary", Summary)
    assert shape.rows is not None
    row_bytes = (shape.columns + shape.rhs_count) * shape.x_dtype.itemsize
    held = int(np.clip(problem.memory // 10 // row_bytes, 100, 2000))
    room, batch = Room(held, held, held // 4), min(max(3 * shape.columns, 2000), shape.rows)
    run.best = Unfitted(problem.first_x())

    state = yield from run.call(_factor(run, problem, summary, room))
    if state is None:
        return GIVE_WAY
    state = yield from run.call(_start(run, Answer(problem, summary, state), batch))
    review, first_batch = (
        partial(_review, problem, summary),
        batch if 4 * batch < shape.rows else None,
    )
    return (yield from refine(run, Answer(problem, summary, state), room, review, first_batch))


def _factor(run: Run, problem: Problem, summary: Summary, room: Room) -> Steps[State | None]:
    """Single precision is twice as fast, and is enough unless columns are nearly dependent."""
    wanted = max(problem.mixed_rows, 8000, 6 * problem.shape.columns)
    rows = min(problem.shape.rows or 0, wanted)

    def forget() -> None:
        summary.clear()
        summary.sample = new_draw(room, rows)

    def add(is_precise: bool, block: Block) -> None:
        sample = summary.sample.uniform
        sample.merge(Drawing(sample, problem.seed).tally(block))
        with np.errstate(all="ignore"):
            summary.factor = summary.factor or Factor.for_rows_like(block, is_precise)
            summary.factor.add(block, problem)

    for is_precise in False, True:
        run.once("forget", forget)
        yield from run.sweep("factoring", add, is_precise, rows)
        if not run.once("look", partial(_is_plain, summary)):
            break
        if state := run.once("invert", partial(_first_state, problem, summary)):
            return state
    return None


def _is_plain(summary: Summary) -> bool:
    """Rare columns, and equal values of b, need the search."""
    assert summary.factor is not None
    held = _held(summary)
    columns = held.b[is_usable(row_norms(held.A) ** 2, 0.0, weights_of(held))].T
    has_ties = any(resolution(b) or repeated_value(b) is not None for b in columns)
    return bool(summary.factor.entries.min() >= _LEAST_ENTRIES and not has_ties)


def _held(summary: Summary) -> Block:
    summary.sample.uniform.trim()
    return summary.sample.uniform.parts[0].as_block()


def _usable(block: Block, x: Array) -> tuple[Block, Array]:
    """The usable rows, and their predictions."""
    with np.errstate(all="ignore"):
        predicted = block.A @ x
        # A prediction that is not zero shows, at no cost, that its row is not empty.
        lengths = np.abs(predicted) ** 2 if predicted.all() else row_norms(block.A) ** 2
    usable = is_usable(lengths, block.b[:, 0], weights_of(block))
    return block if usable.all() else block.take(np.flatnonzero(usable)), predicted[usable]


def _first_state(problem: Problem, summary: Summary) -> State | None:
    factor = summary.factor
    if factor is None or not factor.invert():
        return None
    blank = replace(
        Fit.of_no_rows(problem.first_x()[:, 0]),
        root=None,
        variances=factor.diagonal,
        sampled=factor.rows,
        information=1.0,
        precision=problem.shape.precision,
    )
    state = State(
        [Iterate.begin(k, replace(blank, x=x.copy())) for k, x in enumerate(problem.first_x().T)],
        sketch_of(_held(summary), factor.matrix, problem.seed),
        factor.has_zeros,
    )
    return _refitted(problem, summary, state, HUBER_K)


def _start(run: Run, start: Answer, batch: int) -> Steps[State]:
    """Huber's steps, each on fresh rows, with the scale following; then an S-estimator's."""
    problem, summary, factor = start.problem, start.summary, start.summary.factor
    assert factor is not None

    def is_over(state: State, idle: int) -> bool:
        is_loose = any(it.fit.evidence.explained < TIGHT_SHARE for it in state.iterates)
        return idle >= _IDLE_STEPS + is_loose * _S_STEPS

    scales = [Plateau(it.fit.noise.scale) for it in start.state.iterates]
    for s in run.loop(state=start.state, scales=scales, narrows=False):
        run.best, idle = replace(start, state=s.state), min(it.idle for it in s.scales)
        if is_over(s.state, idle):
            break
        question = replace(s.state.question(problem, Draw.nothing()), is_huber=not s.narrows)
        sums = yield from run.ask("starting", question, batch)
        # Huber's ψ′ is under the 1 that the step assumes, and the narrow bisquare's is noisy.
        root, length = factor.matrix, 0.5 if s.narrows else 1.5
        moved = (replace(it.plus(sums), prior=0.0).moved(root, length) for it in s.state.open)
        state = s.state.with_iterates(moved).before_pass()
        s.narrows = s.narrows or idle + 1 >= _IDLE_STEPS
        width = None if is_over(state, idle + 1) else S_BISQUARE_C if s.narrows else HUBER_K
        s.state = run.once("noise", partial(_refitted, problem, summary, state, width))
        s.scales = [
            p.after(it.fit.noise.scale, _GAIN)
            for p, it in zip(s.scales, s.state.iterates, strict=True)
        ]
    prior = _START_WORTH * batch * factor.usual_weight
    return _refitted(problem, summary, s.state).each(
        lambda it: replace(
            it, prior=prior, contraction=2.5 / it.fit.evidence.rows_per_unknown + 0.02
        )
    )


def _refitted(
    problem: Problem, summary: Summary, state: State, width: float | None = None
) -> State:
    return state.each(lambda it: replace(it, fit=fit_at(problem, summary, it, width)))


def fit_at(problem: Problem, summary: Summary, it: Iterate, width: float | None = None) -> Fit:
    """With the noise that the held rows show at the present x. A start has a `width` of its own."""
    assert summary.factor is not None and problem.shape.rows is not None
    n, all_rows = len(it.x), problem.shape.rows
    block, predicted = _usable(_held(summary).column(it.column), it.x)
    if not len(block):
        return replace(it.fit, evidence=Evidence(0.0, searched=False))
    b, known = block.b[:, 0], weights_of(block)
    residual, fitted = b - predicted, 0 if width else n * len(b) // all_rows
    noise = estimate_noise(residual, predicted, weights=known, fitted=fitted, even=bool(width))
    precision = column_precisions(block.A, b, problem.shape.precision)
    some = thinned(block.A, 100), thinned(b, 100), it.x
    magnitude, rounding = (float(np.median(residuals(*some, unit)[1])) for unit in (1.0, precision))
    if exact := is_rounding(noise.level, magnitude, rounding, predicted):
        least = rounding_noise(max(noise.level, SCALE_FLOOR * magnitude))
        noise = least.for_weights_times(weight_unit(known))
    fits = ~noise.is_corrupt(residual, noise.levels(predicted, None, known))
    explained = 1.0
    if not exact:
        explained = explained_share(b[fits], predicted[fits], noise.level, n / all_rows)
    share = float(fits.mean())
    return replace(
        it.fit,
        noise=replace(noise, width=width or noise.width),
        evidence=Evidence(share, explained, summary.factor.rows / n, searched=False),
        rounding=rounding,
        precision=precision,
        is_exact=exact,
    )


def _review(problem: Problem, summary: Summary, state: State, drawn: Drawn | None) -> Review:
    settled, changed = set(), []
    for it in state.open:
        new = fit_at(problem, summary, it)
        if is_in_doubt(problem, summary, state, replace(it, fit=new), drawn):
            return Review(state.each(lambda it: replace(it, claim=GIVE_WAY)), set())
        # The noise is fixed in the end, or the held rows' chance would keep x from settling.
        if it.passes > 3 or has_same_noise(it, new, _held(summary).column(it.column)):
            settled |= {it.column} if it.has_settled else set()
            changed.append(replace(it, fit=replace(new, noise=it.fit.noise)))
        else:
            changed.append(replace(it, fit=new, mixing=Anderson()))
    return Review(state.with_iterates(changed), settled)


def is_in_doubt(
    problem: Problem, summary: Summary, state: State, it: Iterate, drawn: Drawn | None
) -> bool:
    if min(it.share, it.fit.evidence.share) < CLEAR_MAJORITY or len(it.outvoted):
        return True
    if drawn is None:
        return False
    judge, lengths = it.fit.judge(it.x), state.lengths(drawn.block)
    is_far = ~judge(drawn.block.column(it.column))[1][:, 0] & (lengths > FAR)
    if (lengths * drawn.stands_for)[is_far].sum() / problem.shape.rows > _MOST_FAR_SHARE:
        return True
    if it.fit.is_exact or not state.has_zeros:
        return False
    # The factor weighs all rows alike, which is far from right if some are all but exact.
    block, predicted = _usable(_held(summary).column(it.column), it.x)
    sizes = np.abs(block.b[:, 0] - predicted) * np.sqrt(weights_of(block))
    return len(resting_columns(block.A, sizes <= np.quantile(sizes, 0.2))[0]) > 0

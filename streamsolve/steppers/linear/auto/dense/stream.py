"""`auto` on a stream: fit the first rows, refine on the rest, and keep a sample to check by.

The objective is that of `stored`. A stream's rows are gone, so all that is known of them is in the
summary, from which a run goes on with or without its log.
"""

from dataclasses import replace

import numpy as np

from streamsolve._block import Block
from streamsolve.steppers.base import Claim, Problem, Report
from streamsolve.steppers.linear.auto.dense import sampling
from streamsolve.steppers.linear.auto.dense.answer import Answer, Unfitted, concluded
from streamsolve.steppers.linear.auto.dense.iterate import Iterate
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Reservoir
from streamsolve.steppers.linear.auto.dense.sampling import Room
from streamsolve.steppers.linear.auto.dense.state import State, Summary
from streamsolve.steppers.linear.auto.fit import Fit
from streamsolve.steppers.replay.run import OutOfRows, Run, Steps
from streamsolve.steppers.robust.usable import weights_of

_HELD_PILOTS = 8
_ROWS_BEFORE_STOPPING = 100_000
"""A stream may open with a stretch of rows that agree on a wrong answer."""
_SOLVED = "Solved in one pass over the stream."
_ONE_PASS = (
    "A stream allows only one pass, so rows that came before x settled count for less. stderr "
    "allows for that; from a file, x may be more accurate."
)


def solve_stream(run: Run, problem: Problem, room: Room) -> Steps[Claim | None]:
    held = min(_HELD_PILOTS * room.pilot, room.total - room.far)
    seen = run.kept("summary", lambda: Summary(sample=Draw(Reservoir(held), Reservoir(room.far))))

    def sample(least_rows: int, block: Block) -> bool:
        seen.rows += len(block)
        seen.sample.uniform.merge(Drawing(seen.sample.uniform, problem.seed).tally(block))
        return seen.rows >= least_rows

    def fit() -> None:
        state = sampling.first_fit(problem, seen.sample.rows(problem.seed))
        seen.state = state if any(it.fit.information for it in state.iterates) else None

    def weigh(_: None, block: Block) -> bool:
        """A mini-batch is as long as all the rows before it."""
        assert seen.state is not None
        batch = seen.state.question(problem, seen.sample).tally(block)
        seen.sample.merge(batch.draw)
        batch.draw = Draw.nothing()
        if seen.batch is None:
            seen.batch = batch
        else:
            seen.batch.merge(batch)
        seen.rows, seen.batch_rows = seen.rows + len(block), seen.batch_rows + len(block)
        just_long_enough = 0 <= seen.rows - _ROWS_BEFORE_STOPPING < len(block)
        return 2 * seen.batch_rows >= seen.rows or just_long_enough

    def review() -> None:
        answer = _StreamAnswer(problem, seen, _reviewed(problem, seen))
        message = f"Solved in one pass, from the stream's first {seen.rows:,} rows."
        seen.batch, seen.batch_rows = None, 0
        seen.state = answer.state.with_iterates(
            concluded(problem, it, message)
            for it in answer.state.open
            if seen.rows >= _ROWS_BEFORE_STOPPING and answer.is_pinned_down(it)
        )

    run.best = Unfitted(problem.first_x())
    try:
        # Tried again at doubling lengths for as long as no row is usable.
        for s in run.loop(rows=room.pilot):
            if seen.state is not None:
                break
            yield from run.sweep("sampling", sample, s.rows)
            run.once("fit", fit)
            s.rows *= 2
        for _ in run.loop():
            assert seen.state is not None
            run.best = answer = _StreamAnswer(problem, seen, seen.state)
            if answer.claim:
                break
            yield from run.sweep("refining", weigh, None)
            run.once("review", review)
    except OutOfRows as end:
        run.best = answer = _StreamAnswer(problem, seen, _last(problem, seen, end.stream_ended))
    return answer.claim


def _last(problem: Problem, seen: Summary, stream_ended: bool) -> State:
    if seen.state is None:
        state = sampling.first_fit(problem, seen.sample.rows(problem.seed))
    else:
        state = _reviewed(problem, seen)
    if stream_ended and _holds_every_row(seen):
        return sampling.concluded_on(
            problem, state, seen.sample.uniform.parts[0].as_block(), _SOLVED
        )
    return state.each(lambda it: concluded(problem, it, _SOLVED)) if stream_ended else state


def _reviewed(problem: Problem, seen: Summary) -> State:
    """The sums so far are kept where a fit of the sample confirms them, and lost otherwise."""
    assert seen.state is not None
    if seen.batch is None:
        return seen.state
    state, drawn = seen.state.plus(seen.batch, problem.memory), seen.sample.rows(problem.seed)
    assert drawn is not None
    fits, changed = sampling.fit_again(problem, drawn, state, state.open), []
    for it in state.open:
        new, block = fits[it.column], drawn.block.column(it.column)
        assert new.root is not None
        it = it.moved(new.root)
        if _holds_every_row(seen) or not _stands(state, it, new, block):
            changed.append(replace(Iterate.begin(it.column, new), sums=it.sums, votes=it.votes))
        else:
            it = replace(it, fit=replace(new, sampled=it.fit.sampled))
            changed.append(it.anchored(it.prior + it.information))
    return sampling.measured_by(problem, state.with_iterates(changed), drawn.block, fits)


def _stands(state: State, it: Iterate, new: Fit, block: Block) -> bool:
    """Sums made while x was still far off, as under a trend, are worse than the sample."""
    if sampling.disagrees(new, it.x, it, block, state.lengths(block)):
        return False
    if not sampling.has_same_noise(it, new, block):
        return False
    residual, levels = new.judge(new.x).measure(block)
    gaps = (block.A @ (new.x - it.x) / (levels + 1e-300))[~new.noise.is_corrupt(residual, levels)]
    # If x were exact, the sample's own error would make this χ² with n degrees of freedom.
    return bool(np.linalg.norm(gaps) ** 2 <= 4 * len(new.x) + 20)


def _holds_every_row(seen: Summary) -> bool:
    return len(seen.sample.uniform) == seen.rows


class _StreamAnswer(Answer):
    def outlier_fraction(self, it: Iterate) -> float:
        # The early rows were judged at an x that may since have been given up.
        blocks = [part.as_block().column(it.column) for part in self.summary.sample.uniform.parts]
        judge = it.fit.judge(it.x)
        counted = sum(np.count_nonzero(weights_of(block)) for block in blocks)
        return float(sum(judge(block)[1].sum() for block in blocks) / max(counted, 1))

    def report(self) -> Report:
        report = super().report()
        report.warnings += [] if _holds_every_row(self.summary) else [_ONE_PASS]
        return report

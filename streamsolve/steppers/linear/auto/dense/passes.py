"""From a first fit to that of all the rows of a stored source, by Newton steps on mini-batches."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.linear.auto.dense.answer import Answer, concluded, stopped
from streamsolve.steppers.linear.auto.dense.iterate import Iterate
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawn, Reservoir
from streamsolve.steppers.linear.auto.dense.sampling import Room
from streamsolve.steppers.linear.auto.dense.state import State
from streamsolve.steppers.replay.run import OutOfRows, Run, Steps

SOLVED = "Solved on all the rows."
_SOLVED_EARLY = "Solved from part of the rows, and confirmed on fresh ones."
_MOST_PASSES = 30
"""A step gains a factor of two or more, even with the smallest sample."""
_MOST_FITS = 8
_SLIGHT_CORRELATION = 0.05
"""It adds at most a twentieth to a standard error."""


@dataclass(frozen=True)
class Review:
    """What was made of a pass."""

    state: State
    settled: set[int]
    """The right-hand sides that need no other."""
    draws_again: bool = False


def new_draw(room: Room, rows: int) -> Draw:
    """For a sample of so many rows. A twentieth is added, so that chance seldom leaves it short."""
    return Draw(Reservoir(room.pilot, 1.05 * room.pilot / rows), Reservoir(room.far))


def refine(
    run: Run,
    start: Answer,
    room: Room,
    review: Callable[[State, Drawn | None], Review],
    first_batch: int | None = None,
) -> Steps[Claim | None]:
    """Take passes until each right-hand side has a claim, and leave the summary of all the rows."""
    problem, summary, rows = start.problem, start.summary, run.source_rows
    assert rows is not None

    def end_pass(state: State, draw: Draw) -> tuple[State, bool]:
        state = state.each(lambda it: it.after_pass(summary.root(it)))
        if (drawn := draw.rows(problem.seed)) is not None:
            summary.sample = draw
        found = review(state, drawn)
        state = found.state.each(lambda it: _judged(problem, it, found))
        summary.rows = 0 if state.open else rows
        return state.before_pass() if state.open else state, found.draws_again

    for s in run.loop(state=start.state, draws=True):
        run.best = answer = replace(start, state=s.state)
        if not s.state.open:
            break
        draw = new_draw(room, rows) if s.draws else Draw.nothing()
        s.state, draw = yield from run.call(_one_pass(run, answer, draw, room, first_batch))
        if s.state.open:
            s.state, s.draws = run.once("review", lambda: end_pass(s.state, draw))  # noqa: B023
    summary.state = answer.state
    return answer.claim


def _one_pass(
    run: Run, start: Answer, draw: Draw, room: Room, first_batch: int | None
) -> Steps[tuple[State, Draw]]:
    """A first pass is cut into mini-batches that grow by half. A later one starts close: one."""
    problem, summary, rows = start.problem, start.summary, run.source_rows
    assert rows is not None

    def moved(it: Iterate) -> Iterate:
        return it.moved(summary.root(it))

    for s in run.loop(state=start.state, draw=draw, done=0):
        run.best = replace(start, state=s.state)
        if s.done >= rows or not s.state.open:
            break
        size = max(s.done // 2, 2 * room.pilot) if any(it.prior for it in s.state.open) else rows
        size = size if s.done + 1.5 * size < rows else rows - s.done
        size = first_batch if first_batch and not s.done and s.state.iterates[0].prior else size
        question, before = s.state.question(problem, s.draw), run.rows_read
        try:
            batch = yield from run.ask("refining", question, size, then=rows - s.done - size)
        except OutOfRows as end:
            state = s.state if end.partial is None else s.state.plus(end.partial, problem.memory)
            # A part of a later pass would undo what the whole of the last one gained.
            run.best = replace(start, state=state.each(lambda it: moved(it) if it.prior else it))
            raise
        s.state, s.draw = s.state.plus(batch, problem.memory), s.draw.joined(batch.draw)
        s.done += run.rows_read - before
        if s.done < rows:
            answer = replace(start, state=s.state.each(moved))
            pinned = filter(answer.is_pinned_down, answer.state.open)
            s.state = answer.state.with_iterates(
                concluded(problem, it, _SOLVED_EARLY) for it in pinned
            )
    return s.state, s.draw


def is_serial_noise_unsummed(problem: Problem, state: State, it: Iterate) -> bool:
    """Whether it showed too late in the pass for most rows' stretches to be summed."""
    is_late = state.stretches is not None and 2 * state.stretch_rows < (problem.shape.rows or 0)
    return is_late and it.correlation > _SLIGHT_CORRELATION


def _judged(problem: Problem, it: Iterate, review: Review) -> Iterate:
    state = review.state
    if it.column in review.settled and not is_serial_noise_unsummed(problem, state, it):
        return concluded(problem, it, SOLVED)
    if review.draws_again and state.fits > _MOST_FITS:
        message = "For some columns, the sample keeps siding with a minority. Raise memory."
    elif it.passes >= _MOST_PASSES:
        message = f"x was still moving after {it.passes} passes. Raise memory."
    else:
        return it
    return stopped(problem, it, Claim(Outcome.STALLED, message))

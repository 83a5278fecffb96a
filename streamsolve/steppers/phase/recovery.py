"""The loop behind every phase method: start, improve, audit, and try again if need be.

All seek an x with `|a·x|² = y` for the clean rows. The problem is not convex, so an attempt may
end in a false minimum, and each method has a list of plans to try in turn.
"""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree, from_tree
from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.phase.attempt import Attempt, Refused, Stage, stage
from streamsolve.steppers.phase.audit.fit import STUCK
from streamsolve.steppers.phase.iterate import Doubt, Iterate, target_of
from streamsolve.steppers.phase.pilot import Pilot, held_problem, on_pilot
from streamsolve.steppers.phase.reporting import Shown
from streamsolve.steppers.phase.units import Units
from streamsolve.steppers.replay.driver import Coroutine, Driver
from streamsolve.steppers.replay.lockstep import each_rhs
from streamsolve.steppers.replay.log import Log
from streamsolve.steppers.replay.run import OutOfRows, Run, Steps

_HURRIED_PASSES = 100
"""Over a pilot, after a limit or an interrupt, which must not wait for a long search."""
_LEAST_TARGET = 1e-17
"""Below the rounding of double precision."""

_logger = logging.getLogger("streamsolve")


@dataclass(frozen=True)
class Plan:
    start: Stage
    """It runs on the pilot, where there is one."""
    improve: Stage | None
    audit: Stage
    pilot_rows: int = 0
    complex_x: bool = False
    """Even though the rows are real."""
    answers: Doubt = Doubt.NONE
    """It is tried even after an attempt that was solved, if that one left so much doubt."""


@dataclass(frozen=True)
class Strategy:
    plans: Callable[[Problem], list[Plan]]
    """They are made when needed, since each of thousands of pixels would hold its own."""
    shown: type[Shown]
    advice: str
    """What to try if all plans fail."""
    squared: bool
    """Whether b holds intensities, and not amplitudes."""
    alone: bool
    """Otherwise b is one of a camera's many pixels."""


@dataclass(frozen=True)
class Progress:
    """Where a recovery begins. Only the checkpoint of an earlier release holds more than `it`."""

    it: Iterate
    number: int = 0
    stages_done: int = 0
    """Of the plan's three."""
    best: Iterate | None = None
    pilot: Pilot | None = None
    audit: Tree = None
    claim: Claim | None = None


class Recovery(Driver):
    """Corrupt rows may overflow or be NaN at any point, so NumPy's warnings are off."""

    def __init__(self, problem: Problem, strategy: Strategy) -> None:
        super().__init__(problem, partial(_recover_each, strategy=strategy))

    step = np.errstate(all="ignore")(Driver.step)
    absorb = np.errstate(all="ignore")(Driver.absorb)
    finish = np.errstate(all="ignore")(Driver.finish)
    load = np.errstate(all="ignore")(Driver.load)


def _recover_each(run: Run, problem: Problem, strategy: Strategy) -> Steps[Claim | None]:
    migrated = run.kept("recovery", lambda: [None] * problem.shape.rhs_count)
    each = [partial(recover, strategy=strategy, begun=from_tree(Progress, it)) for it in migrated]
    return (yield from each_rhs(run, problem, each))


def recover(
    run: Run, problem: Problem, strategy: Strategy, begun: Progress | None = None
) -> Steps[Claim | None]:
    units = Units(np.ones(problem.shape.columns), squared=strategy.squared)
    begun = begun or Progress(Iterate(problem.first_x()[:, 0], units, target_of(problem)))
    if begun.claim:
        run.best = strategy.shown(problem, begun.it)
        return begun.claim

    for s in run.loop(number=begun.number, it=begun.it, best=begun.best):
        attempt = Attempt(run, problem, strategy.shown, s.number, s.best)
        progress = begun if s.number == begun.number else Progress(s.it)
        try:
            it = yield from _attempt(
                attempt, _plan_for(strategy.plans(problem), s.number), progress
            )
        except OutOfRows as end:
            return _make_do(attempt, strategy, end)
        attempt.show(it)
        if it.finding and it.finding.final:
            return Claim(Outcome.UNRELIABLE, it.finding.message)
        if it.is_solved and not (strategy.alone or it.z.any()):
            return Claim(Outcome.UNRELIABLE, STUCK)
        if problem.tol != 0 and _beats(problem, it, s.best):
            s.best = it.having(cholesky=None)
        s.number = _next_number(strategy.plans(problem), s.number, s.best)
        if s.number is None:
            break
        s.it = Iterate(it.z, it.units, it.target, it.residual, it.noise, it.recent)
    return _conclude(attempt, strategy, s.best)


@stage
def _attempt(attempt: Attempt, plan: Plan, progress: Progress) -> Steps[Iterate]:
    """With `tol = 0` there is no audit, and so no finding unless the steps fail."""
    it = progress.it.having(z=_in_field(attempt, plan, progress.it))
    try:
        if not progress.stages_done and plan.pilot_rows:
            it = yield from on_pilot(attempt, it, plan.start, plan.pilot_rows, progress.pilot)
        elif not progress.stages_done:
            it = yield from attempt.run.call(plan.start(attempt, it))
        for s in attempt.run.loop(it=it, is_improved=progress.stages_done > 1):
            it = s.it
            if plan.improve and not s.is_improved:
                it = yield from plan.improve(attempt, it)
            if attempt.problem.tol == 0:
                break
            sums = progress.audit if s.is_improved else None
            it = yield from plan.audit(replace(attempt, migrated_audit=sums), it)
            if not (it.finding and it.finding.needs_digits and it.target > _LEAST_TARGET):
                break
            s.it = it.having(target=it.target / 100, finding=None, rows_averaged=0)
            s.is_improved = False
    except Refused as refusal:
        it = refusal.it
    _logger.debug("phase attempt %d: %s", attempt.number, it.finding and it.finding.message)
    return it


def _in_field(attempt: Attempt, plan: Plan, it: Iterate) -> Array:
    """z, real or complex as the plan needs it."""
    problem, z = attempt.problem, it.z
    if problem.shape.complex_a or (plan.complex_x and it.is_complex):
        return z + 0j
    if not plan.complex_x:
        return z.real.copy()
    # No step leaves the real axis by itself.
    rng = np.random.default_rng([problem.seed, 98, attempt.number])
    return z + 0.3j * np.sqrt(np.mean(z**2)) * rng.standard_normal(len(z))


def _beats(problem: Problem, it: Iterate, best: Iterate | None) -> bool:
    """A refused fit displaces a solved one, or keeps it out, only by a clear lead."""
    if best is None:
        return True
    if it.is_solved:
        return not it.lead <= (0 if best.is_solved else -1)
    if best.is_solved:
        return it.lead > 1

    def distance(of: Iterate) -> float:
        # Twice the unknowns fit anything better.
        widened = of.is_complex and not problem.shape.complex_a
        return float(np.fmin(of.residual * of.units.size, np.inf)) * (3 if widened else 1)

    return distance(it) < distance(best)


def _plan_for(plans: list[Plan], number: int) -> Plan:
    """With `tol = 0` there is no last attempt: the method goes round its list."""
    while number >= len(plans):
        number //= 2
    return plans[number]


def _next_number(plans: list[Plan], number: int, best: Iterate | None) -> int | None:
    if best is None or best.finding is None:
        return number + 1
    for later, plan in enumerate(plans[number + 1 :], number + 1):
        if not best.finding.solved or Doubt.NONE < plan.answers <= best.finding.doubt:
            return later
    return None


def _conclude(attempt: Attempt, strategy: Strategy, best: Iterate) -> Claim:
    assert best.finding is not None
    attempt.show(best)
    if best.finding.solved:
        return Claim(Outcome.SOLVED, best.finding.message)
    return Claim(Outcome.UNRELIABLE, f"{best.finding.message} {strategy.advice}")


def _make_do(attempt: Attempt, strategy: Strategy, end: OutOfRows) -> Claim | None:
    """Rows that stop inside the first pilot are all at hand, and are solved as stored rows."""
    problem, best = attempt.problem, attempt.rival
    if best and best.is_solved and end.stream_ended:
        return _conclude(attempt, strategy, best)
    if best and not _beats(problem, cast(Shown, attempt.run.best).it, best):
        attempt.show(best.having(finding=None))
    if attempt.number or not isinstance(end.partial, Pilot):
        return None
    block, rng = end.partial.as_block(), np.random.default_rng([problem.seed, 99])
    run, held = Run(Log(), len(block)), held_problem(problem, len(block))
    running = Coroutine(recover(run, replace(held, tol=held.tol or None), strategy))
    for _ in itertools.count() if end.stream_ended else range(_HURRIED_PASSES):
        running.step(replace(block, order=rng.permutation(len(block))))
        if running.claim:
            break
    attempt.run.best = run.best
    return running.claim if end.stream_ended and problem.tol != 0 else None

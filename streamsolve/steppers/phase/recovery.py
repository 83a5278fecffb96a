"""The stepper behind every phase method: run an attempt's legs, audit, and try again if need be."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve.steppers.base import Claim, Outcome, Problem, Report, Stepper, Survey
from streamsolve.steppers.phase.audit.verdict import NOT_YET, STUCK
from streamsolve.steppers.phase.legs import (
    Doubt,
    Finding,
    Leg,
    Rival,
    Rounds,
    Tally,
    Work,
    target_of,
)
from streamsolve.steppers.phase.pilot import Pilot
from streamsolve.steppers.phase.units import Units

MakeLeg: TypeAlias = Callable[[Problem, Work], Leg]

_HURRIED_PASSES = 100


@dataclass(frozen=True)
class Attempt:
    opening: list[MakeLeg]
    """Run on the pilot, where there is one."""
    solving: list[MakeLeg]
    """Run on the source. The last is the audit."""
    pilot_rows: int = 0
    complex_x: bool = False
    """Even though the rows are real."""
    answers: Doubt = Doubt.NONE
    """It is made even after an attempt that was solved, if that one left so much doubt."""


class Strategy(Protocol):
    """What a method's settings tell the stepper."""

    def _attempt(self, problem: Problem, number: int) -> Attempt | None:
        """None once it has nothing more to try. Checkpoints hold positions in these lists."""

    def _advice(self, problem: Problem) -> str: ...

    def _x(self, work: Work) -> Array: ...

    def _residual(self, work: Work) -> float: ...

    def _report(self, problem: Problem, work: Work) -> Report: ...


@dataclass
class RecoveryState:
    work: Work
    position: int = 0
    """Among the attempt's legs. In a migrated state, -1 stands for the first that solves."""
    pilot: Pilot | None = None
    leg: Any = None
    """The current leg's state, in a dump."""
    best: Work | None = None
    """The attempt that came closest, or that was solved but is in doubt."""
    claim: Claim | None = None


def _is_solved(work: Work) -> bool:
    return work.finding is not None and work.finding.solved


class Recovery(Stepper):
    state: RecoveryState

    def __init__(
        self, problem: Problem, strategy: Strategy, squared: bool, alone: bool = True
    ) -> None:
        """Unless it is `alone`, it solves one of a camera's many pixels."""
        super().__init__(problem)
        self._alone = alone
        shape, self._strategy = problem.shape, strategy
        z = np.zeros(shape.columns) if problem.x0 is None else problem.x0[:, 0]
        units = Units(np.ones(shape.columns), squared=squared)
        work = Work(z.copy(), units, target_of(problem))
        self.state = RecoveryState(work)
        self._leg: Leg | None = None
        self._begin_attempt()

    def _plan(self) -> Attempt:
        """With `tol = 0` there is no last attempt: the method goes round its list."""
        number = self.state.work.attempt
        while (attempt := self._strategy._attempt(self.problem, number)) is None:
            number //= 2
        return attempt

    def _begin_attempt(self) -> None:
        work, plan = self.state.work, self._plan()
        is_complex = plan.complex_x or self.problem.shape.complex_a
        if is_complex and work.z.dtype.kind != "c" and not self.problem.shape.complex_a:
            # No step leaves the real axis by itself.
            rng = np.random.default_rng([self.problem.seed, 98, work.attempt])
            work.z = work.z + 0.3j * np.sqrt(np.mean(work.z**2)) * rng.standard_normal(len(work.z))
        self.state.position, work.z = 0, work.z + 0j if is_complex else work.z.real.copy()
        self._leg = None if plan.pilot_rows else self._make_leg()

    def _make_leg(self) -> Leg:
        plan = self._plan()
        return (plan.opening + plan.solving)[self.state.position](self.problem, self.state.work)

    def step(self, block: Block) -> None:
        rows = block.order
        with np.errstate(all="ignore"):
            while len(rows) and self.state.claim is None:
                if self._leg is None:
                    rows = rows[self._gather(block, rows) :]
                elif isinstance(self._leg, Rounds) and len(rows) < len(block):
                    # A round begins with a block, so that a pass meets each row exactly once.
                    return
                else:
                    rows = rows[self._leg.feed(block, rows) :]
                    self._move_on()

    def survey(self) -> tuple[Survey, int] | None:
        leg = self._leg
        return (leg.question(), leg.rows_missing()) if isinstance(leg, Rounds) else None

    def absorb(self, tally: Tally, rows: int) -> None:
        assert isinstance(self._leg, Rounds)
        with np.errstate(all="ignore"):
            self._leg.absorb(tally, rows)
            self._move_on()

    def _gather(self, block: Block, rows: Array) -> int:
        state, plan = self.state, self._plan()
        if state.pilot is None and len(rows) >= plan.pilot_rows and self.problem.shape.rows:
            self._open(block, rows[: plan.pilot_rows], plan)
            return plan.pilot_rows
        state.pilot = pilot = state.pilot or Pilot.empty(self.problem.shape, plan.pilot_rows)
        used = pilot.add(block, rows)
        if pilot.full:
            state.pilot, held = None, pilot.as_block()
            self._open(held, held.order, plan)
        return used

    def _open(self, block: Block, rows: Array, plan: Attempt) -> None:
        work, shape = self.state.work, replace(self.problem.shape, rows=len(rows))
        held = replace(self.problem, shape=shape, memory=self.problem.memory // 2)
        # The legs on the pilot must come to an end even if the run never does.
        target, work.target = work.target, work.target or 1e-12
        for make_leg in plan.opening:
            leg, left = make_leg(held, work), rows
            while not leg.done:
                left = left[leg.feed(block, left) :]
                if not len(left):
                    left = rows if isinstance(leg, Rounds) else leg.reshuffled(rows)
            work.noise = leg.noise()
            if work.finding:
                break
        work.target = target
        if work.finding:
            return self._end_attempt()
        self.state.position = len(plan.opening)
        self._leg = self._make_leg()
        return None

    def _move_on(self) -> None:
        state, leg = self.state, self._leg
        if leg is None or not leg.done:
            return
        state.work.noise = leg.noise()
        plan = self._plan()
        audit = len(plan.opening) + len(plan.solving) - 1
        exact = state.position >= len(plan.opening) and state.work.level <= state.work.target
        state.position = audit if exact else state.position + 1
        if state.work.finding or (state.position == audit and self.problem.tol == 0):
            self._end_attempt()
        else:
            self._leg = self._make_leg()

    def _end_attempt(self) -> None:
        state, work, finding = self.state, self.state.work, self.state.work.finding
        self._leg = None
        if finding and finding.solved and not (self._alone or work.z.any()):
            finding = Finding(False, STUCK, [], final=True)
        if finding and finding.final:
            state.claim, state.best = Claim(Outcome.UNRELIABLE, finding.message), None
            return
        if finding and finding.message == NOT_YET and work.target > 1e-17:
            work.target, work.finding = work.target / 100, None
            state.position = len(self._plan().opening)
            self._leg = self._make_leg()
            return
        if self.problem.tol != 0 and self._is_closest(work):
            state.best = replace(work, cholesky=None, rival=None)
        if (number := self._next_attempt()) is None:
            self._conclude()
            return
        state.work = Work(work.z, work.units, work.target, number, work.level, work.noise)
        if best := state.best:
            camera = best.noise.camera if best.noise and _is_solved(best) else None
            state.work.rival = Rival(best.z, best.units, camera)
        self._begin_attempt()

    def _next_attempt(self) -> int | None:
        best, number = self.state.best, self.state.work.attempt + 1
        if best is None or best.finding is None:
            return number
        if best.finding.solved and not best.finding.doubt:
            return None
        while plan := self._strategy._attempt(self.problem, number):
            if Doubt.NONE < plan.answers <= best.finding.doubt or not best.finding.solved:
                return number
            number += 1
        return None

    def _conclude(self) -> None:
        state = self.state
        assert state.best is not None and state.best.finding is not None
        finding, state.work, state.best = state.best.finding, state.best, None
        advice = "" if finding.solved else f" {self._strategy._advice(self.problem)}"
        outcome = Outcome.SOLVED if finding.solved else Outcome.UNRELIABLE
        state.claim = Claim(outcome, finding.message + advice)

    def _is_closest(self, work: Work) -> bool:
        """A refused fit displaces a solved one, or keeps it out, only by a clear lead."""
        best = self.state.best
        if best is None:
            return True
        if _is_solved(work):
            return not work.lead <= (0 if _is_solved(best) else -1)
        if _is_solved(best):
            return work.lead > 1

        def distance(of: Work) -> float:
            # Twice the unknowns fit anything better.
            widened = of.z.dtype.kind == "c" and not self.problem.shape.complex_a
            return float(np.fmin(of.level * of.units.size, np.inf)) * (3 if widened else 1)

        return distance(work) < distance(best)

    def finish(self, stream_ended: bool) -> None:
        """Rows that stop inside the first pilot are all at hand, and are solved as stored rows."""
        state, pilot = self.state, self.state.pilot
        if stream_ended and state.best and _is_solved(state.best):
            self._leg = None
            self._conclude()
            return
        if state.best and not self._is_closest(state.work):
            state.work, self._leg = replace(state.best, finding=None), None
        if pilot is None or state.work.attempt:
            return
        block, shape = pilot.as_block(), replace(self.problem.shape, rows=pilot.filled)
        held = replace(self.problem, shape=shape, memory=self.problem.memory // 2)
        squared = state.work.units.squared
        alone = Recovery(replace(held, tol=held.tol or None), self._strategy, squared, self._alone)
        rng = np.random.default_rng([held.seed, 99])
        # A limit or an interrupt must not wait for a long search.
        for _ in itertools.count() if stream_ended else range(_HURRIED_PASSES):
            alone.step(replace(block, order=rng.permutation(len(block))))
            if alone.claim:
                break
        state.work, state.pilot = alone.state.work, None
        if stream_ended and held.tol != 0:
            state.claim = alone.claim

    @property
    def x(self) -> Array:
        return self._strategy._x(self.state.work)[:, None]

    @property
    def residual(self) -> float:
        return self._strategy._residual(self.state.work)

    @property
    def claim(self) -> Claim | None:
        return self.state.claim

    @property
    def stage(self) -> str:
        return "sampling" if self._leg is None else self._leg.stage

    def report(self) -> Report:
        work = self.state.work
        with np.errstate(all="ignore"):
            noise = work.noise if self._leg is None else self._leg.noise()
        report = self._strategy._report(self.problem, replace(work, z=work.z.copy(), noise=noise))
        report.warnings += work.finding.warnings if work.finding else []
        return report

    def dump(self) -> Tree:
        return to_tree(replace(self.state, leg=self._leg and self._leg.state))

    def load(self, tree: Tree) -> None:
        super().load(tree)
        saved, self.state.leg, self._leg = self.state.leg, None, None
        if self.state.position < 0:
            self.state.position = len(self._plan().opening)
            self._leg = self._make_leg()
        elif saved is not None:
            self._leg = self._make_leg()
            self._leg.state = from_tree(type(self._leg.state), saved)

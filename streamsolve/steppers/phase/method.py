"""What the phase methods' settings share, and the plan of the papers' methods for dense signals."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

import pydantic

from streamsolve._block import Shape
from streamsolve.steppers.base import Method, Needs, Problem, Stepper
from streamsolve.steppers.phase.attempt import Attempt
from streamsolve.steppers.phase.audit.verdict import audit
from streamsolve.steppers.phase.calibration import calibrate
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.pilot import dense_pilot_rows
from streamsolve.steppers.phase.recovery import Plan, Recovery, Strategy
from streamsolve.steppers.phase.reporting import Shown
from streamsolve.steppers.phase.starts.spectral import StartName, spectral_start
from streamsolve.steppers.phase.steps.flow import FlowRule, flow
from streamsolve.steppers.phase.steps.sweep import SweepRule, sweep
from streamsolve.steppers.replay.run import Steps

GUESS = -1
"""The turn of the attempt that starts from `x0`, before the method's own."""

_MAX_BATCH = 1_000_000


def turns(problem: Problem, count: int) -> range:
    return range(GUESS if problem.x0 is not None and problem.x0.any() else 0, count)


def real_unknowns(shape: Shape) -> int:
    return shape.columns * (2 if shape.complex_a else 1)


def is_underdetermined(problem: Problem) -> bool:
    """Many x then fit exactly, so steps would be wasted, unless the run is never to be judged."""
    rows, shape = problem.shape.rows, problem.shape
    return rows is not None and rows <= real_unknowns(shape) - shape.complex_a and problem.tol != 0


class PhaseMethod(Method):
    _shown: ClassVar[type[Shown]] = Shown

    def _needs(self) -> Needs:
        return Needs(real_rhs=True)

    def _build(self, problem: Problem) -> Stepper:
        squared, alone = not getattr(self, "amplitudes", False), problem.shape.rhs_count == 1
        return Recovery(problem, Strategy(self._plans, self._shown, self._advice(), squared, alone))

    @abstractmethod
    def _plans(self, problem: Problem) -> list[Plan]: ...

    @abstractmethod
    def _advice(self) -> str: ...


class TwoForms(PhaseMethod):
    batch: Annotated[int, pydantic.Field(ge=1, le=_MAX_BATCH)] | Literal["full"] | None = None
    """Rows a step, or "full" for a pass a step. By default, whichever suits the source."""

    _full_up_to: ClassVar[float]
    """By default, stored rows get the full form if there are at most this many an unknown."""

    @pydantic.field_validator("batch", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, check: Any) -> Any:
        try:
            return check(value)
        except pydantic.ValidationError:
            raise ValueError(f"give 'full', or a number of rows from 1 to {_MAX_BATCH:,}") from None

    def _is_full(self, shape: Shape) -> bool:
        if self.batch is not None:
            return self.batch == "full"
        return shape.rows is not None and shape.rows <= self._full_up_to * real_unknowns(shape)

    def _needs(self) -> Needs:
        return Needs(several_passes=self.batch == "full", real_rhs=True)

    def _divisible(self, shape: Shape) -> bool:
        return self._is_full(shape)


class DenseMethod(TwoForms):
    """A paper's rule for a signal that need not be sparse."""

    start: StartName | None = None
    """The one spectral start to use. By default each is tried until the fit is good."""
    amplitudes: bool = False
    """b holds `|a·x|`, not its square."""

    _starts: ClassVar[tuple[StartName, ...]]
    _flow: ClassVar[FlowRule]
    _sweep: ClassVar[SweepRule]

    def _plans(self, problem: Problem) -> list[Plan]:
        count = 1 if self.start else len(self._starts)
        return [self._plan(problem, turn) for turn in turns(problem, count)]

    def _plan(self, problem: Problem, turn: int) -> Plan:
        full, is_futile = self._is_full(problem.shape), is_underdetermined(problem)
        pilot_rows = 0 if full else dense_pilot_rows(problem, turn)

        def start(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
            it = yield from calibrate(attempt, it)
            if turn != GUESS:
                it = yield from spectral_start(attempt, it, self.start or self._starts[turn], full)
            if pilot_rows and problem.shape.rows is None:
                # A stream's rows come only once, so get all there is out of those that are held.
                it = yield from improve(attempt, it, settle=False)
            return it

        def improve(attempt: Attempt, it: Iterate, settle: bool = True) -> Steps[Iterate]:
            if full:
                return flow(attempt, it, self._flow)
            return sweep(attempt, it, self._sweep, int(self.batch or 1), settle)

        return Plan(start, None if is_futile else improve, audit, pilot_rows)

    def _advice(self) -> str:
        return "Add rows, or try the method phase, which copes with more."

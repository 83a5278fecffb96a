"""What the phase methods' settings share."""

from abc import abstractmethod
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pydantic

from streamsolve._block import Array, Shape
from streamsolve.steppers.base import Method, Needs, Problem, Report, Stepper
from streamsolve.steppers.each_rhs import for_each_rhs
from streamsolve.steppers.phase import pilot
from streamsolve.steppers.phase.audit.evidence import TYPICAL_SUM, FitJudge
from streamsolve.steppers.phase.audit.verdict import Audit, fit_floor
from streamsolve.steppers.phase.calibration import Calibration
from streamsolve.steppers.phase.legs import Work
from streamsolve.steppers.phase.recovery import Attempt, MakeLeg, Recovery
from streamsolve.steppers.phase.starts.spectral import SpectralStart, StartName
from streamsolve.steppers.phase.steps.flow import Flow, FlowRule
from streamsolve.steppers.phase.steps.sweep import HOPELESS_LEVEL, Sweep, SweepRule

_MAX_BATCH = 1_000_000
_PILOT_ROWS_PER_COLUMN = 16
_LEAST_PILOT_ROWS_PER_COLUMN = 8
_LEAST_PILOT_ROWS = 400


def real_unknowns(shape: Shape) -> int:
    return shape.columns * (2 if shape.complex_a else 1)


def is_underdetermined(shape: Shape) -> bool:
    """Stepping would then be wasted: many x fit exactly."""
    return shape.rows is not None and shape.rows <= real_unknowns(shape) - shape.complex_a


def has_guess(problem: Problem, number: int) -> bool:
    """Only the first attempt starts from `x0`."""
    return number == 0 and problem.x0 is not None and bool(problem.x0.any())


def dense_pilot_rows(problem: Problem, turn: int) -> int:
    """0 where the source is hardly larger than a pilot, or too few rows would fit."""
    shape = problem.shape
    liked = max(_LEAST_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * shape.columns)
    if shape.rows is not None and shape.rows <= 2 * liked:
        return 0
    # Stored rows can be sampled again, so the first attempt saves time on a smaller pilot.
    liked = liked // 2 if shape.rows is not None and turn <= 0 else liked * max(turn, 1)
    rows = min(liked, pilot.rows_that_fit(problem))
    return rows if rows >= max(100, _LEAST_PILOT_ROWS_PER_COLUMN * shape.columns) else 0


def sparse_pilot_rows(problem: Problem, liked: int, turn: int) -> int:
    """Twice as many at each attempt; 0 once that is far more than fit."""
    liked = min(liked * 2 ** max(turn, 0), problem.shape.rows or 2**62)
    rows = min(liked, pilot.rows_that_fit(problem))
    return rows if 4 * rows >= liked else 0


class PhaseMethod(Method):
    def _needs(self) -> Needs:
        return Needs(real_rhs=True)

    def _build(self, problem: Problem) -> Stepper:
        squared = not getattr(self, "amplitudes", False)
        alone = problem.shape.rhs_count == 1
        return for_each_rhs(problem, lambda single: Recovery(single, self, squared, alone))

    @abstractmethod
    def _attempt(self, problem: Problem, number: int) -> Attempt | None: ...

    @abstractmethod
    def _advice(self, problem: Problem) -> str: ...

    def _x(self, work: Work) -> Array:
        return work.units.to_x(work.z)

    def _residual(self, work: Work) -> float:
        typical_sum = TYPICAL_SUM if work.units.squared else 1
        return work.level * typical_sum * work.units.b_unit

    def _report(self, problem: Problem, work: Work) -> Report:
        noise, units = work.noise, work.units
        judge = FitJudge(units, work.z, noise, fit_floor(problem, work.target))
        if noise is None:
            return Report(judge, [np.nan], [np.nan])
        scale = (noise.intensity if units.squared else noise.amplitude) * units.b_unit
        unfit = work.finding is None and work.level >= HOPELESS_LEVEL
        warnings = ["x does not fit the latest rows."] if unfit else []
        report = Report(judge, [scale], [noise.outlier_fraction], warnings=warnings)
        if noise.camera is not None:
            exact = work.level <= fit_floor(problem, work.target)
            report.noise = ["none" if exact else noise.camera.describe(1.0)]
        return report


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

    def _attempt(self, problem: Problem, number: int) -> Attempt | None:
        starts = self._starts if self.start is None else (self.start,)
        turn = number - has_guess(problem, 0)
        if turn >= len(starts):
            return None
        full = self._is_full(problem.shape)
        opening: list[MakeLeg] = [Calibration]
        if turn >= 0:
            opening.append(partial(SpectralStart, weighting=starts[turn], whole_passes=full))
        if is_underdetermined(problem.shape) and problem.tol != 0:
            return Attempt(opening, [Audit])
        if full:
            return Attempt(opening, [partial(Flow, rule=self._flow), Audit])
        sweep = partial(Sweep, rule=self._sweep, batch=int(self.batch or 1))
        pilot_rows = dense_pilot_rows(problem, turn)
        if pilot_rows and problem.shape.rows is None:
            # A stream's rows come only once, so get all there is out of those that are held.
            opening.append(partial(sweep, settle=False))
        return Attempt(opening, [sweep, Audit], pilot_rows)

    def _advice(self, problem: Problem) -> str:
        return "Add rows, or try the method phase, which copes with more."

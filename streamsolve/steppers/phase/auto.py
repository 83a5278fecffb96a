"""`phase`: the start and the stepper chosen from the data, and others tried if the fit is poor."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from streamsolve._block import Shape
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase import rules
from streamsolve.steppers.phase.audit import Audit
from streamsolve.steppers.phase.calibration import Calibration, Whitening
from streamsolve.steppers.phase.flow import Flow, FlowRule
from streamsolve.steppers.phase.legs import Leg, Work
from streamsolve.steppers.phase.method import (
    PhaseMethod,
    dense_pilot_rows,
    has_guess,
    real_unknowns,
)
from streamsolve.steppers.phase.recovery import Attempt, MakeLeg
from streamsolve.steppers.phase.starts import SpectralStart, StartName
from streamsolve.steppers.phase.sweep import Sweep, SweepRule
from streamsolve.steppers.phase.tanh import RTanhWFL

_FEW_ROWS_PER_UNKNOWN = 3.5
_SMALL_SYSTEM_ENTRIES = 200_000


@dataclass(frozen=True)
class _Tactic:
    start: StartName
    stepper: SweepRule | FlowRule
    whitened: bool = False
    thinned: bool = False


_TIGHT = SweepRule(rules.RWF, step=1.0, threshold=2.0)
_TIGHTEST = SweepRule(rules.RWF, step=1.0, threshold=1.2)
_CAUTIOUS = SweepRule(rules.TANH_WFL, step=1.0, threshold=3.0)
_ANNEALED = RTanhWFL._flow
_ANNEALED_ROBUST = replace(_ANNEALED, threshold=8.0)

_MANY_ROWS = (
    _Tactic("optimal", _TIGHT),
    _Tactic("optimal", _CAUTIOUS, whitened=True),
    _Tactic("tanh", _TIGHTEST, whitened=True),
    _Tactic("median", _TIGHT, whitened=True, thinned=True),
)
_FEW_ROWS = (
    _Tactic("optimal", _ANNEALED),
    _Tactic("optimal", _CAUTIOUS, whitened=True),
    _Tactic("tanh", _ANNEALED_ROBUST),
    _Tactic("optimal", _ANNEALED, whitened=True),
)


def _polish(problem: Problem, work: Work) -> Leg:
    """Bisquare steps over all the rows: they average the noise, and are quick with few rows."""
    shape = problem.shape
    assert shape.rows is not None
    momentum = min(0.9, 1.2 * real_unknowns(shape) / shape.rows + 0.2 * shape.complex_a)
    step = 1 / (1 + momentum)
    return Flow(problem, work, FlowRule(rules.BISQUARE, step, 7.0, momentum, guarded=True))


class Phase(PhaseMethod):
    """Settings of the method `phase`: `amplitudes`."""

    name: ClassVar[str] = "phase"

    amplitudes: bool = False
    """b holds `|a·x|`, not its square."""

    def _divisible(self, shape: Shape) -> bool:
        return shape.rows is not None

    def _attempt(self, problem: Problem, number: int) -> Attempt | None:
        shape, turn = problem.shape, number - has_guess(problem, 0)
        tactic = _tactic(shape, max(turn, 0))
        if tactic is None:
            return None
        opening: list[MakeLeg] = [Calibration]
        if tactic.whitened and Whitening.fits(problem):
            opening.append(Whitening)
        if turn >= 0:
            opening.append(partial(SpectralStart, name=tactic.start, thinned=tactic.thinned))
        pilot_rows = dense_pilot_rows(problem)
        if isinstance(tactic.stepper, FlowRule):
            return Attempt(opening, [partial(Flow, rule=tactic.stepper), _polish, Audit])
        sweep = partial(Sweep, rule=tactic.stepper)
        if shape.rows is not None:
            return Attempt(opening, [partial(sweep, settle=False), _polish, Audit], pilot_rows)
        if pilot_rows:
            opening += [partial(sweep, settle=False)]
        return Attempt(opening, [sweep, Audit], pilot_rows)

    def _advice(self, problem: Problem) -> str:
        return (
            "More rows help: about 2 for each real unknown of clean data, and 12 for each column "
            "with 30% outliers. If x is sparse, try huber-half or single-index."
        )


def _tactic(shape: Shape, turn: int) -> _Tactic | None:
    few = shape.rows is not None and shape.rows < _FEW_ROWS_PER_UNKNOWN * real_unknowns(shape)
    tactics = _FEW_ROWS if few else _MANY_ROWS
    if turn < len(tactics):
        return tactics[turn]
    # Small systems have the most false minima, and cost the least to try again.
    small = shape.rows is not None and shape.rows * shape.columns <= _SMALL_SYSTEM_ENTRIES
    if small and turn < 3 * len(tactics):
        return replace(tactics[turn % len(tactics)], thinned=True)
    return None

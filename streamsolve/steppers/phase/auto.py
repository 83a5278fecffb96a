"""`phase`: the start and the stepper chosen from the data, and others tried if the fit is poor."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from streamsolve._block import Shape
from streamsolve._errors import StreamsolveError
from streamsolve.steppers.base import Needs, Problem, Stepper
from streamsolve.steppers.phase.audit.verdict import Audit
from streamsolve.steppers.phase.calibration import Calibration, Whitening
from streamsolve.steppers.phase.legs import Leg, Work
from streamsolve.steppers.phase.method import (
    PhaseMethod,
    dense_pilot_rows,
    has_guess,
    is_underdetermined,
    real_unknowns,
)
from streamsolve.steppers.phase.papers.tanh import RTanhWFL
from streamsolve.steppers.phase.pictures.recovery import PictureRecovery
from streamsolve.steppers.phase.recovery import Attempt, MakeLeg
from streamsolve.steppers.phase.starts.spectral import SpectralStart, StartName
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.steps.flow import Flow, FlowRule
from streamsolve.steppers.phase.steps.sweep import Sweep, SweepRule

_FEW_ROWS_PER_UNKNOWN = 3.5
_FEWEST_ROWS_PER_UNKNOWN = 2.3
_BISQUARE_MEDIANS = 7.0
_SMALL_SYSTEM_ENTRIES = 100_000


@dataclass(frozen=True)
class _Tactic:
    start: StartName
    stepper: SweepRule | FlowRule
    whitened: bool = False
    thinned: bool = False


_TIGHT = SweepRule(rules.RWF, step=1.0, threshold=2.0)
_TIGHTEST = SweepRule(rules.RWF, step=1.0, threshold=1.2)
_CAUTIOUS = SweepRule(rules.TANH_WFL, step=1.0, threshold=3.0)
# Dropping rows can strand a column that few rows touch; bounded steps on every row cannot.
_CLIPPED = SweepRule(rules.CLIPPED, step=1.0, threshold=math.inf, least_rows_per_unknown=600)
_ANNEALED = RTanhWFL._flow
_ANNEALED_ROBUST = replace(_ANNEALED, threshold=8.0)

_MANY_ROWS = (
    _Tactic("optimal", _TIGHT),
    _Tactic("optimal", _CAUTIOUS, whitened=True),
    _Tactic("tanh", _CLIPPED, whitened=True),
    _Tactic("optimal", _TIGHTEST, whitened=True),
    _Tactic("median", _TIGHT, whitened=True, thinned=True),
)
_FEW_ROWS = (
    _Tactic("optimal", _ANNEALED),
    _Tactic("optimal", _CAUTIOUS),
    _Tactic("tanh", _ANNEALED_ROBUST),
    _Tactic("optimal", _CAUTIOUS, whitened=True),
)
# Any half of so few rows can be fitted exactly, so a median tells nothing.
_FEWEST_ROWS = (
    _Tactic("optimal", _ANNEALED),
    _Tactic("optimal", _ANNEALED, thinned=True),
    _Tactic("tanh", _ANNEALED),
    _Tactic("optimal", _ANNEALED, whitened=True),
)


def _polish(problem: Problem, work: Work) -> Leg:
    """Steps over all the rows, which average the noise. With few rows momentum is needed."""
    ratio = _rows_per_unknown(problem.shape)
    momentum = min(0.9, 1.2 / ratio + 0.2 * problem.shape.complex_a)
    rule = FlowRule(rules.RWF, 1 / (1 + momentum), momentum=momentum, guarded=True)
    if ratio >= _FEWEST_ROWS_PER_UNKNOWN:
        rule = replace(rule, rule=rules.BISQUARE, threshold=_BISQUARE_MEDIANS)
    return Flow(problem, work, rule)


def _rows_per_unknown(shape: Shape) -> float:
    return math.inf if shape.rows is None else shape.rows / real_unknowns(shape)


class Phase(PhaseMethod):
    """Settings of the method `phase`: `amplitudes`."""

    name: ClassVar[str] = "phase"

    amplitudes: bool = False
    """b holds `|a·x|`, not its square."""

    def _needs(self) -> Needs:
        return Needs(real_rhs=True, real_x=False, explicit_rows=False)

    def _divisible(self, shape: Shape) -> bool:
        return shape.rows is not None and not shape.implicit

    def _build(self, problem: Problem) -> Stepper:
        if not problem.shape.implicit:
            return super()._build(problem)
        if problem.shape.picture is None:
            raise StreamsolveError(
                "phase needs rows that are written out, but an operator is only applied. "
                "For rows that are FFTs, use CodedDiffraction or Ptychography."
            )
        if self.amplitudes:
            raise StreamsolveError("Frames hold intensities. Square them, and drop amplitudes.")
        return PictureRecovery(problem)

    def _attempt(self, problem: Problem, number: int) -> Attempt | None:
        shape, turn = problem.shape, number - has_guess(problem, 0)
        tactic = _tactic(shape, max(turn, 0))
        if tactic is None:
            return None
        opening: list[MakeLeg] = [Calibration]
        if tactic.whitened and Whitening.fits(problem):
            opening.append(Whitening)
        if turn >= 0:
            opening.append(partial(SpectralStart, weighting=tactic.start, thinned=tactic.thinned))
        if is_underdetermined(shape) and problem.tol != 0:
            return Attempt(opening, [Audit])
        pilot_rows = dense_pilot_rows(problem, turn)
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
    ratio = _rows_per_unknown(shape)
    tactics: tuple[_Tactic, ...] = _MANY_ROWS
    if ratio < _FEW_ROWS_PER_UNKNOWN:
        tactics = _FEWEST_ROWS if ratio < _FEWEST_ROWS_PER_UNKNOWN else _FEW_ROWS
    if turn < len(tactics):
        return tactics[turn]
    # Small systems have the most false minima, and cost the least to try again.
    small = shape.rows is not None and shape.rows * shape.columns <= _SMALL_SYSTEM_ENTRIES
    if small and turn < 2 * len(tactics):
        return replace(tactics[turn % len(tactics)], thinned=True)
    return None

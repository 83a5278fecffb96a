"""`phase`: the start and the steps chosen from the data, and others tried if the fit is poor."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from streamsolve._block import Shape
from streamsolve._errors import StreamsolveError
from streamsolve.steppers.base import Needs, Problem, Report, Stepper
from streamsolve.steppers.phase.attempt import Attempt
from streamsolve.steppers.phase.audit.verdict import audit
from streamsolve.steppers.phase.calibration import calibrate, can_whiten, whiten
from streamsolve.steppers.phase.iterate import Doubt, Iterate, background_of
from streamsolve.steppers.phase.method import (
    GUESS,
    PhaseMethod,
    is_underdetermined,
    real_unknowns,
    turns,
)
from streamsolve.steppers.phase.papers.tanh import RTanhWFL
from streamsolve.steppers.phase.pictures.recovery import PictureRecovery
from streamsolve.steppers.phase.pilot import dense_pilot_rows
from streamsolve.steppers.phase.recovery import Plan
from streamsolve.steppers.phase.reporting import Shown
from streamsolve.steppers.phase.starts.spectral import StartName, spectral_start
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.steps.flow import FlowRule, flow
from streamsolve.steppers.phase.steps.message_passing import can_pass_messages, pass_messages
from streamsolve.steppers.phase.steps.polish import polish, polish_stream
from streamsolve.steppers.phase.steps.sweep import SweepRule, sweep
from streamsolve.steppers.replay.run import Steps

_FEW_ROWS_PER_UNKNOWN = 3.5
"""With fewer, message passing and the tanh paper's annealed flow come before any sweep."""
_FEWEST_ROWS_PER_UNKNOWN = 2.3
"""With fewer, about half the rows can be fitted exactly by any choice of signs."""
_SMALL_SYSTEM_ENTRIES = 100_000


@dataclass(frozen=True)
class _Tactic:
    start: StartName | None
    """None to give the last attempt's z an imaginary part, and polish that."""
    stepper: SweepRule | FlowRule | None
    """None for message passing."""
    whitened: bool = False
    thinned: bool = False
    complex_x: bool = False
    dark_is_background: bool = False
    answers: Doubt = Doubt.NONE


_TIGHT = SweepRule(rules.RWF, step=1.0, threshold=2.0)
_TIGHTEST = SweepRule(rules.RWF, step=1.0, threshold=1.2)
_CAUTIOUS = SweepRule(rules.TANH_WFL, step=1.0, threshold=3.0)
# Dropping rows can strand a column that few rows touch; bounded steps on every row cannot.
_CLIPPED = SweepRule(rules.CLIPPED, step=1.0, threshold=math.inf, least_rows_per_unknown=600)
# Full steps on loud noise throw away what the start found.
_GENTLE = SweepRule(rules.RWF, step=0.2, threshold=4.0)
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
_MESSAGES = (_Tactic("optimal", None), _Tactic("optimal", None, thinned=True))
_IN_GLARE = _Tactic("optimal", _GENTLE, whitened=True, dark_is_background=True, answers=Doubt.ANY)
_COMPLEX = (
    _Tactic(None, None, whitened=True, complex_x=True, answers=Doubt.IMAGINARY_PART),
    _Tactic("optimal", _CAUTIOUS, whitened=True, complex_x=True, answers=Doubt.ANY),
    replace(_IN_GLARE, complex_x=True),
    _Tactic("tanh", _TIGHT, whitened=True, complex_x=True),
)


def _rows_per_unknown(shape: Shape) -> float:
    return math.inf if shape.rows is None else shape.rows / real_unknowns(shape)


class _WithBackground(Shown):
    def report(self) -> Report:
        return replace(super().report(), background=[background_of(self.problem, self.it)])


class Phase(PhaseMethod):
    """Settings of the method `phase`: `amplitudes`."""

    name: ClassVar[str] = "phase"
    _shown: ClassVar[type[Shown]] = _WithBackground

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

    def _plans(self, problem: Problem) -> list[Plan]:
        tactics = _tactics(problem)
        return [
            _plan(problem, tactics[max(turn, 0)], turn) for turn in turns(problem, len(tactics))
        ]

    def _advice(self) -> str:
        return (
            "More rows help: about 2 for each real unknown of clean data, and 12 for each column "
            "with 30% outliers. If x is sparse, try huber-half or single-index."
        )


def _plan(problem: Problem, tactic: _Tactic, turn: int) -> Plan:
    is_stream, rule = problem.shape.rows is None, tactic.stepper
    pilot_rows = dense_pilot_rows(problem, turn) if isinstance(rule, SweepRule) else 0

    def start(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
        if tactic.start:
            it = yield from calibrate(attempt, it, tactic.dark_is_background)
        if tactic.whitened and can_whiten(problem):
            it = yield from whiten(attempt, it)
        if tactic.start and turn != GUESS:
            it = yield from spectral_start(attempt, it, tactic.start, thinned=tactic.thinned)
        if pilot_rows and is_stream and isinstance(rule, SweepRule):
            # A stream's rows come only once, so get all there is out of those that are held.
            it = yield from sweep(attempt, it, rule, settle=False)
        return it

    def improve(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
        if isinstance(rule, SweepRule) and is_stream and problem.tol == 0:
            return (yield from sweep(attempt, it, rule, settle=True))
        # Full steps would undo an average that has been begun.
        if tactic.start and not it.rows_averaged:
            if isinstance(rule, SweepRule):
                it = yield from sweep(attempt, it, rule, settle=False)
            else:
                it = yield from flow(attempt, it, rule) if rule else pass_messages(attempt, it)
            if it.on_target:
                return it
        if is_stream:
            return (yield from polish_stream(attempt, it))
        robust = _rows_per_unknown(problem.shape) >= _FEWEST_ROWS_PER_UNKNOWN
        return (yield from polish(attempt, it, robust))

    if is_underdetermined(problem):
        return Plan(start, None, audit)
    is_complex_guess = turn == GUESS and bool(np.asarray(problem.x0).imag.any())
    complex_x = tactic.complex_x or is_complex_guess
    return Plan(
        start, improve, partial(audit, compares=True), pilot_rows, complex_x, tactic.answers
    )


def _tactics(problem: Problem) -> list[_Tactic]:
    shape, ratio = problem.shape, _rows_per_unknown(problem.shape)
    if problem.tol == 0 and ratio >= _FEW_ROWS_PER_UNKNOWN:
        # With no audit to tell them apart, a run keeps to the plain model.
        return list(_MANY_ROWS)
    if ratio >= _FEW_ROWS_PER_UNKNOWN:
        tactics = [*_MANY_ROWS[:2], _IN_GLARE, *_MANY_ROWS[2:]]
    else:
        tactics = list(_FEWEST_ROWS if ratio < _FEWEST_ROWS_PER_UNKNOWN else _FEW_ROWS)
        if can_pass_messages(problem):
            tactics[:0] = _MESSAGES[: 2 if ratio < _FEWEST_ROWS_PER_UNKNOWN else 1]
    if not shape.complex_a and ratio >= _FEW_ROWS_PER_UNKNOWN:
        for at, tactic in zip((1, 2, 4, 7), _COMPLEX, strict=True):
            tactics.insert(at, tactic)
    # Small systems have the most false minima, and cost the least to try again.
    if shape.rows is not None and shape.rows * shape.columns <= _SMALL_SYSTEM_ENTRIES:
        tactics += [
            replace(tactic, thinned=True, answers=Doubt.NONE) for tactic in tactics if tactic.start
        ]
    return tactics

"""The wide path with a penalty on ‖x‖², for systems in which solving to the end amplifies noise.

A probe first tells whether the system is ill-posed at all. If so, some rows are held out and the
penalty walks down a ladder, each rung starting from the last one's x, until noise keeps the held
rows from being predicted better. If it never does, the data are exact, and this path gives way.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import GIVE_WAY, Claim, Outcome, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.wide.conjugate_gradients import ConjugateGradients
from streamsolve.steppers.linear.auto.wide.rounds import (
    SAMPLE_ROWS,
    Rounds,
    RoundState,
    Seen,
    Stage,
)
from streamsolve.steppers.robust.estimation import estimate_noise

_PROBE_STEPS = 12
_WELL_POSED = 0.02
"""Of a probe's energy, what those steps may miss. Gaussian rows, 1.5 an unknown, meet it."""
_HELD_OUT = 0.1
_TOP, _RUNG, _BOTTOM = 0.3, 2.5, 1e-8
"""The ladder, in units of ‖A‖²."""
_ROUNDS_PER_RUNG = 2
_KEPT = 0.7
"""Of the held rows, the share that is scored: the best predicted, which are clean."""
_LEAST_GAIN = 0.03
_NEAR_BEST = 1.2
"""The largest penalty that scores this well is chosen: the best predictions come from a noisy x."""
# In scales. Huber's weights are used throughout: the bisquare would lock out rays through edges.
_CORNER, _LADDER_WIDTH, _FINAL_WIDTH = 2.0, 30.0, 10.0
_OPEN_RUNGS = 3
_MOST_FINAL_ROUNDS = 30


@dataclass
class Rung:
    ridge: float
    miss: float
    """The held rows' root-mean-square residual."""
    x: Array
    step: float
    """How far x moved from the rung above."""


@dataclass
class RidgeState(RoundState):
    top: float = 0.0
    """‖A‖², or 0 while it is unknown."""
    rungs: list[Rung] = field(default_factory=list)
    """The latest, back to the one that would be chosen."""
    final_rounds: int = 0
    """Begun on all the rows."""
    is_done: bool = False


class RidgeAuto(Rounds):
    state: RidgeState

    def __init__(self, problem: Problem, fixed: float | None) -> None:
        super().__init__(problem, RidgeState)
        self._fixed = fixed

    def _look(self, seen: Seen, largest_move: float) -> None:
        state = self.state
        state.noise = estimate_noise(seen.residual, seen.predicted, None, seen.known, even=True)
        sizes = np.abs(seen.residual) * np.sqrt(seen.known)
        held = sizes[seen.is_held] if seen.is_held.any() else sizes
        used = sizes[~seen.is_held]
        scale = float(np.median(held) or held.mean()) / 0.6745
        if state.final_rounds:
            self._follow_finish(largest_move)
        elif state.top:
            width = _LADDER_WIDTH * scale if self._rung >= _OPEN_RUNGS else np.inf
            state.rule = replace(state.rule, corner=_CORNER * scale, width=width)
            if state.rounds and not state.rounds % _ROUNDS_PER_RUNG:
                self._end_rung(_trimmed(held), _trimmed(used), float(np.mean(used > width)))

    @property
    def _rung(self) -> int:
        return self.state.rounds // _ROUNDS_PER_RUNG

    def _end_rung(self, held: float, fitted: float, rejected: float) -> None:
        state = self.state
        above = state.rungs[-1] if state.rungs else Rung(np.inf, np.inf, 0 * state.rule.x, np.inf)
        ratio, step = (held / above.miss) ** 2, float(np.linalg.norm(state.rule.x - above.x))
        state.rungs.append(Rung(state.ridge, held, state.rule.x, step))
        while state.rungs[0].miss > np.sqrt(_NEAR_BEST) * held:
            del state.rungs[0]
        # Exact rows that do not determine the held ones stall too. But they are themselves fitted
        # well, and x comes to rest, where noise would move it further at each rung.
        meets_noise = ratio > 1 - _LEAST_GAIN and (fitted > 0.2 * held or step > above.step)
        is_bottom = state.ridge < _BOTTOM * state.top or not held
        if self._fixed is not None:
            state.ridge = max(state.ridge / _RUNG, self._fixed)
            if state.ridge == self._fixed:
                self._begin_finish(self._fixed, state.rule.x)
        elif meets_noise:
            self._begin_finish(state.rungs[0].ridge, state.rungs[0].x)
        elif is_bottom and rejected and (1 - rejected) * self._rows < len(state.rule.x):
            # With no rows to spare, only the penalty keeps x from fitting the corrupt ones too.
            self._begin_finish(state.ridge, state.rule.x)
        elif is_bottom:
            state.claim = GIVE_WAY
        else:
            state.ridge /= _RUNG

    def _begin_finish(self, ridge: float, x: Array) -> None:
        state, width = self.state, self.state.rule.corner / _CORNER * _FINAL_WIDTH
        state.ridge, state.final_rounds, state.rungs = ridge, 1, []
        state.rule = replace(state.rule, x=x, held_out=0.0, width=width)

    def _follow_finish(self, largest_move: float) -> None:
        """A chosen penalty is good to a factor of two, so only a fixed one is solved closely."""
        state, rule = self.state, self.state.rule
        state.final_rounds += 1
        state.is_done = state.final_rounds > 2
        if self._fixed is not None:
            state.is_done = state.reduction < 0.1 and largest_move <= 1e-3 * rule.corner
            corner = _CORNER * state.noise.scale
            if rule.corner > 2 * corner > 0:
                state.rule = replace(rule, corner=corner, width=corner / _CORNER * _LADDER_WIDTH)
                state.is_done = False
        cut = max(
            state.noise.cut, rule.corner / _CORNER * _FINAL_WIDTH / max(state.noise.scale, 1e-300)
        )
        state.noise = replace(state.noise, cut=cut)
        if state.final_rounds > _MOST_FINAL_ROUNDS and self._tol > 0:
            state.claim = Claim(Outcome.STALLED, "x was still moving. Try a larger ridge.")

    def _begin_round(self, gradient: Array) -> None:
        state, votes = self.state, self.state.votes
        assert votes is not None
        if not state.top:
            state.stage = Stage.AIMING
        elif not (state.is_done and self._tol > 0):
            state.solver = ConjugateGradients.begin(np.ones(len(gradient)), gradient)
            state.stage = Stage.SOLVING
        elif votes.accepted < _KEPT * votes.usable:
            state.claim = Claim(Outcome.UNRELIABLE, warnings.NO_MAJORITY)
        else:
            state.notes = [warnings.penalised(state.ridge)] if self._fixed is None else []
            message = (
                f"Solved in {state.passes:,} passes, with a ridge penalty of {state.ridge:.3g}."
            )
            state.claim = Claim(Outcome.SOLVED, message)

    def _round_is_over(self, solver: ConjugateGradients) -> bool:
        # The smaller the penalty, the more steps it takes to feel it.
        most = 4 * 1.25 ** max(self._rung - 8, 0)
        if self._fixed is not None:
            most += 20 * self.state.final_rounds
        return solver.steps >= most or solver.reduction <= 1e-6

    def _follow_probe(self, solver: ConjugateGradients, missed: Array) -> None:
        state = self.state
        if self._fixed is None and np.mean(missed**2) <= _WELL_POSED:
            state.claim = GIVE_WAY
        elif solver.steps >= _PROBE_STEPS or not solver.reduction or self._fixed is not None:
            state.top = float(solver.largest) or 1.0
            state.ridge = max(_TOP * state.top, self._fixed or 0)
            held_out = min(_HELD_OUT, SAMPLE_ROWS / 2 / self._rows) if self._fixed is None else 0.0
            state.rule = replace(state.rule, x=np.zeros_like(state.rule.x), held_out=held_out)
            state.solver, state.stage = None, Stage.LOOKING


def _trimmed(sizes: Array) -> float:
    kept = np.sort(sizes)[: int(_KEPT * len(sizes)) + 1]
    return float(kept[-1] * np.sqrt(np.mean((kept / kept[-1]) ** 2))) if kept.any() else 0.0

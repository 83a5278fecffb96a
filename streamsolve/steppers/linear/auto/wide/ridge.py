"""The wide path with a penalty on ‖x‖², for systems in which solving to the end amplifies noise.

A probe first tells whether the system is ill-posed at all. If so, a tenth of the rows is held out
and the penalty walks down a ladder, each rung starting from the last one's x, until the held rows
are predicted worse again. If they never are, there is no noise, and this path gives way.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import GIVE_WAY, Claim, Outcome, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.wide.conjugate_gradients import ConjugateGradients
from streamsolve.steppers.linear.auto.wide.rounds import Rounds, RoundState, Seen, Stage
from streamsolve.steppers.noise.estimation import estimate_noise

_PROBE_STEPS = 12
_WELL_POSED = 0.02
"""Of a probe's energy, what those steps may miss. Gaussian rows, 1.5 an unknown, meet it."""
_HELD_OUT = 0.1
_TOP, _RUNG, _BOTTOM = 0.3, 2.5, 1e-7
"""The ladder, in units of ‖A‖²."""
_ROUNDS_PER_RUNG = 2
_KEPT = 0.7
"""Of the held rows, the share that is scored: the best predicted, which are clean."""
_LEAST_GAIN = 0.03
_WORSE = 1.01
# In scales. Huber's weights are used throughout: the bisquare would lock out rays through edges.
_CORNER, _LADDER_WIDTH, _FINAL_WIDTH = 2.0, 30.0, 10.0
_OPEN_RUNGS = 3
_MOST_FINAL_ROUNDS = 30


@dataclass
class RidgeState(RoundState):
    top: float = 0.0
    """‖A‖², or 0 while it is unknown."""
    ridges: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    """On the held rows, after each rung."""
    chosen_x: Array | None = None
    chosen: int = 0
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
        sizes = np.sort(np.abs(seen.residual) * np.sqrt(seen.known))
        scale = float(np.median(sizes) or sizes.mean()) / 0.6745
        if state.final_rounds:
            self._finish(largest_move)
        elif state.top:
            if state.rounds and not state.rounds % _ROUNDS_PER_RUNG:
                state.losses.append(
                    float(
                        np.mean((sizes[: int(_KEPT * len(sizes)) + 1] / (sizes[-1] or 1)) ** 2)
                        ** 0.5
                        * sizes[-1]
                    )
                )
                self._next_rung(scale)
            if not state.final_rounds:
                width = _LADDER_WIDTH * scale if len(state.ridges) > _OPEN_RUNGS else np.inf
                state.rule = replace(state.rule, corner=_CORNER * scale, width=width)

    def _next_rung(self, scale: float) -> None:
        state, losses = self.state, np.array(self.state.losses)
        if len(losses) == 1 or (losses[-1] / losses[state.chosen]) ** 2 < 1 - _LEAST_GAIN:
            state.chosen, state.chosen_x = len(losses) - 1, state.rule.x
        if self._fixed is not None and state.ridge <= self._fixed * _RUNG:
            self._begin_finish(self._fixed, state.rule.x, scale)
        elif self._fixed is None and (losses[-1] / losses.min()) ** 2 > _WORSE:
            assert state.chosen_x is not None
            self._begin_finish(state.ridges[state.chosen], state.chosen_x, scale)
        elif self._fixed is None and (state.ridge < _BOTTOM * state.top or not losses[-1]):
            state.claim = GIVE_WAY
        else:
            state.ridge /= _RUNG
            state.ridges.append(state.ridge)

    def _begin_finish(self, ridge: float, x: Array, scale: float) -> None:
        state = self.state
        state.ridge, state.final_rounds = ridge, 1
        state.rule = replace(
            state.rule, x=x, held_out=0.0, corner=_CORNER * scale, width=_FINAL_WIDTH * scale
        )

    def _finish(self, largest_move: float) -> None:
        state, scale = self.state, self.state.rule.corner / _CORNER
        state.noise = replace(
            state.noise, cut=max(state.noise.cut, state.rule.width / max(state.noise.scale, 1e-300))
        )
        state.final_rounds += 1
        if self._fixed is None:
            state.is_done = state.final_rounds > 2
        else:
            state.is_done = state.reduction < 0.1 and largest_move <= 1e-3 * scale
        if state.final_rounds > _MOST_FINAL_ROUNDS and self._tol > 0:
            state.claim = Claim(Outcome.STALLED, "x was still moving. Try a larger ridge.")

    def _begin_round(self, gradient: Array) -> None:
        state = self.state
        if not state.top:
            state.stage = Stage.AIMING
        elif state.is_done and self._tol > 0:
            self._conclude()
        else:
            state.solver, state.stage = (
                ConjugateGradients.begin(np.ones(len(gradient)), gradient),
                Stage.SOLVING,
            )

    def _round_is_over(self, solver: ConjugateGradients) -> bool:
        state = self.state
        most = (
            4 if not state.final_rounds else 6 if self._fixed is None else 20 * state.final_rounds
        )
        return solver.steps >= most or solver.reduction <= 1e-6

    def _follow_probe(self, solver: ConjugateGradients, missed: Array) -> None:
        state = self.state
        if self._fixed is None and np.mean(missed**2) <= _WELL_POSED:
            state.claim = GIVE_WAY
        elif solver.steps >= _PROBE_STEPS or not solver.reduction:
            state.top = float(solver.largest) or 1.0
            state.ridges = [_TOP * state.top]
            state.ridge, state.solver, state.stage = state.ridges[0], None, Stage.LOOKING
            held_out = _HELD_OUT if self._fixed is None else 0.0
            state.rule = replace(state.rule, x=np.zeros_like(state.rule.x), held_out=held_out)

    def _conclude(self) -> None:
        state, votes = self.state, self.state.votes
        assert votes is not None
        state.notes = [warnings.penalised(state.ridge)] if self._fixed is None else []
        if votes.accepted < _KEPT * votes.usable:
            state.claim = Claim(Outcome.UNRELIABLE, warnings.NO_MAJORITY)
        else:
            message = (
                f"Solved in {state.passes:,} passes, with a ridge penalty of {state.ridge:.3g}."
            )
            state.claim = Claim(Outcome.SOLVED, message)

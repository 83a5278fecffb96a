"""The wide path with no penalty.

Rounds use Huber's weights, which cannot trap x, until the residuals have shrunk, and then the
bisquare. The cut follows the residuals down no faster than x has stopped moving, or rows through a
slowly converging unknown would be taken for corrupt. Last, a random probe is solved for, to learn
whether the accepted rows determine x.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.sample.diagnosis import FEW_ROWS, Diagnosis, explained_share
from streamsolve.steppers.linear.auto.sample.search import MEDIAN_WIDTH
from streamsolve.steppers.linear.auto.verdict import (
    NARROW_STEPS,
    TIGHT_SHARE,
    claim_for,
    warnings_for,
)
from streamsolve.steppers.linear.auto.wide.conjugate_gradients import ConjugateGradients
from streamsolve.steppers.linear.auto.wide.rounds import Rounds, RoundState, Seen, Stage
from streamsolve.steppers.linear.auto.wide.surveys import Rule, Sums
from streamsolve.steppers.robust.estimation import estimate_noise
from streamsolve.steppers.robust.model import WIDTH
from streamsolve.steppers.robust.scale import spread
from streamsolve.steppers.robust.ties import ROUNDED_LEVEL, is_on_grid, resolution

_HUBER_GAIN = 100
_MOST_ROUNDS = 150
_MOST_PASSES = 6000
_REOPENINGS = 2
_NOISE_FITS = 2
_PROBE_GONE = 3e-3
_LEAST_SHARE = 0.55
_LABELS = 20
"""A b with no more values than this is a rating or a label, which no exact system has."""
_MORE_MEMORY = "With more memory, auto can use n x n matrices, which cope with more."


@dataclass
class WideState(RoundState):
    signal: float = 0.0
    explained: float = 0.0
    huber_began_at: float = 0.0
    reopenings: int = 0
    narrow_rounds: int = 0
    noise_fits: int = 0
    settled: bool = False


class WideAuto(Rounds):
    state: WideState

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, WideState)

    def _end_pass(self, sums: Sums) -> None:
        super()._end_pass(sums)
        state = self.state
        exhausted = state.passes >= _MOST_PASSES or state.rounds >= _MOST_ROUNDS
        if exhausted and state.claim is None and self._tol > 0:
            message = f"x was still moving after {state.passes:,} passes. {_MORE_MEMORY}"
            state.claim = Claim(Outcome.STALLED, message)

    def _look(self, seen: Seen, largest_move: float) -> None:
        state, rule = self.state, self.state.rule
        fitted = int(min(len(rule.x) / self._rows, 0.99) * len(seen.b))
        known = (rule.noise.scale / rule.noise.levels(seen.predicted, None, seen.known)) ** 2
        sizes = np.abs(seen.residual) * np.sqrt(known)
        spare = np.sort(sizes)[fitted:]
        typical = float(np.median(spare)) or float(spare.mean())
        step = resolution(seen.b) if len(np.unique(seen.b)) <= _LABELS else 0.0
        rounded = ROUNDED_LEVEL * step * is_on_grid(seen.b, step)
        estimate = partial(
            estimate_noise, seen.residual, seen.predicted, fitted=fitted, floor=rounded
        )
        even = estimate(weights=known, even=True)
        scale, fits, state.signal = even.scale, sizes <= WIDTH * even.scale, spread(seen.predicted)
        by_chance = fitted / len(seen.b)
        state.explained = explained_share(seen.b[fits], seen.predicted[fits], scale, by_chance)
        size = float(np.sqrt(np.mean(np.abs(seen.predicted) ** 2 * known)))
        floor = max(self._tol, 1e-13) * max(size, 1e-3 * state.huber_began_at)
        may_hide_a_rival = state.explained < TIGHT_SHARE and state.narrow_rounds < NARROW_STEPS

        if rule.corner == rule.width:
            rule = self._first_rule(typical, float(np.median(np.abs(seen.b) * np.sqrt(known))))
        elif rule.width == np.inf:
            rule = self._after_huber(typical, max(3 * largest_move, WIDTH * rounded))
        elif may_hide_a_rival and rule.width <= 2 * WIDTH * scale and not rounded:
            state.narrow_rounds += scale > 0.98 * state.noise.scale
            rule = replace(rule, width=MEDIAN_WIDTH * typical)
        else:
            rule = self._after_bisquare(scale, floor, largest_move)
            if rule.width == WIDTH * scale > floor and state.noise_fits < _NOISE_FITS:
                found = estimate(weights=seen.known)
                state.settled &= found.is_even
                state.noise_fits += 1
                rule = replace(rule, noise=found, width=WIDTH * found.scale)
        # Until x has settled, the cut is no narrower than what is still being listened to.
        scale, state.rule = max(scale, 1e-300), rule
        cut = max(rule.noise.cut, even.cut, np.nan_to_num(rule.width / scale, posinf=0))
        state.noise = replace(rule.noise, scale=scale, cut=cut, step=step * (rounded > 0))

    def _first_rule(self, typical: float, typical_b: float) -> Rule:
        state = self.state
        state.huber_began_at = 2 * max(typical, typical_b)
        # From a close start, Huber's weights would only let corrupt rows pull x away again.
        if 0 < 2 * typical < state.huber_began_at / _HUBER_GAIN:
            return replace(state.rule, width=30 * typical)
        return replace(state.rule, corner=2 * typical)

    def _after_huber(self, typical: float, least_width: float) -> Rule:
        rule = self.state.rule
        corner = max(2 * typical, rule.corner / 4)
        if corner >= 0.8 * rule.corner or corner < self.state.huber_began_at / _HUBER_GAIN:
            return replace(rule, corner=np.inf, width=max(4 * corner, least_width))
        return replace(rule, corner=corner)

    def _after_bisquare(self, scale: float, floor: float, largest_move: float) -> Rule:
        state, width, least = self.state, self.state.rule.width, max(WIDTH * scale, floor)
        # What the last round left undone, going by how far it reduced the gradient.
        pending = largest_move * min(1.0, 30 * state.reduction)
        slowest = width / 30 if scale > floor else 0.0
        still = largest_move <= 0.1 * scale and 0.8 * least <= width <= 1.1 * least
        state.settled = self._tol > 0 and (still or max(pending, scale) <= floor / 3)
        return replace(state.rule, width=max(least, min(3 * pending, width), slowest))

    def _begin_round(self, gradient: Array) -> None:
        state = self.state
        if not state.settled:
            state.solver = ConjugateGradients.begin(self._diagonal, gradient)
            state.stage = Stage.SOLVING
        elif len(self._outvoted_columns()) and state.reopenings < _REOPENINGS:
            # Begin again from here, with a cut wide enough to hear the rejected rows.
            state.reopenings += 1
            state.huber_began_at = corner = state.signal * 4.0 ** (state.reopenings - 2)
            state.rule, state.settled = replace(state.rule, corner=corner, width=np.inf), False
        else:
            state.stage = Stage.AIMING

    def _round_is_over(self, solver: ConjugateGradients) -> bool:
        # Later rounds are longer: a restart loses what the steps have learnt of the matrix.
        is_huber = self.state.rule.width == np.inf
        goal, most = (0.03, 10) if is_huber else (1e-3, 10 + 3 * self.state.rounds)
        return solver.reduction <= goal or solver.steps >= most

    def _follow_probe(self, solver: ConjugateGradients, missed: Array) -> None:
        state = self.state
        if np.linalg.norm(missed) <= _PROBE_GONE:
            state.claim = self._verdict(np.zeros(len(missed), bool))
        elif solver.reduction <= 1e-12:
            state.claim = self._verdict(missed > 1e-4 * missed.max())
        elif solver.steps >= max(300, state.passes - solver.steps):
            message = f"The columns are too nearly dependent to confirm x. {_MORE_MEMORY}"
            state.claim = Claim(Outcome.STALLED, message)

    def _outvoted_columns(self) -> Array:
        votes = self.state.votes
        assert votes is not None
        _, accepted, touched = votes.per_column.T
        lone = (accepted <= 1) & (touched > accepted)
        return np.flatnonzero(lone | (accepted < 0.5 * touched * votes.accepted / votes.usable))

    def _verdict(self, undetermined: Array) -> Claim:
        state, votes = self.state, self.state.votes
        assert votes is not None
        _, accepted, touched = votes.per_column.T
        if not self.problem.shape.implicit:
            undetermined = undetermined | (touched == 0)
        diagnosis = Diagnosis(
            votes.accepted / votes.usable,
            state.explained,
            votes.accepted / max(int((~undetermined).sum()), 1),
            undetermined=np.flatnonzero(undetermined),
            few_rows=np.flatnonzero((accepted < FEW_ROWS) & (touched > 0) & ~undetermined),
            contested=self._outvoted_columns(),
            lone_rows=votes.accepted * (votes.accepted <= len(touched)),
            searched=False,
        )
        state.notes = warnings_for(self.problem, diagnosis, 1 - diagnosis.share)
        if diagnosis.share < _LEAST_SHARE:
            return Claim(Outcome.UNRELIABLE, f"{warnings.NO_MAJORITY} {_MORE_MEMORY}")
        return claim_for(
            self.problem, diagnosis, f"Solved in {state.passes:,} passes, with no n x n matrix."
        )

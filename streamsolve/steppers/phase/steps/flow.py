"""The full-gradient form of the dense methods: one pass over the rows for each step."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit.evidence import noise_of
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.legs import Misfit, Question, Round, Rounds, Tally, Work
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.units import phase_of

DIVERGED = "The iteration diverged."

_ANNEALING_STEPS = 1200
_MAX_STEPS = 10_000
_FAIR_LEVEL = 0.03
_RUNAWAY = 1e6


@dataclass(frozen=True)
class FlowRule:
    rule: int
    step: float
    threshold: float = np.inf
    momentum: float = 0.0
    patience: int = 25
    """Steps that may go by without a marked fall of the residual."""
    search_steps: int = 0
    """With few rows or a poor fit, this many steps are taken however the residual goes."""


@dataclass(frozen=True)
class _Gradient(Question):
    rule: FlowRule
    z: Array
    median: float
    """Expected from the earlier passes, for where this pass's rows are not all at hand."""
    dial: float

    def of_piece(self, block: Block, rows: Array) -> Tally:
        rule, seen = self.rule.rule, self.units.measure(block, rows, self.z)
        sizes, usable, median = np.abs(seen.u), seen.usable, self.median
        if self.rule.threshold < np.inf and len(rows) == self.extent.round_rows and usable.any():
            median = _median_deviation(rule, sizes[usable], seen.amplitude[usable])
        cut = self.rule.threshold * median if self.rule.threshold < np.inf else np.inf
        length = float(np.linalg.norm(self.z))
        pulls = rules.pulls(rule, sizes, seen.amplitude, length, cut, self.dial)
        factors = pulls * seen.gain * seen.trust * phase_of(seen.u)
        gradient = self.units.combined(block, rows, factors)
        sample = self.sampled(block, rows, usable, sizes, seen.amplitude, seen.gain)
        return Tally(int(usable.sum()), [gradient], sample)


def _median_deviation(rule: int, sizes: Array, amplitudes: Array) -> float:
    gaps = np.abs(sizes - amplitudes)
    return float(np.median(gaps * (sizes + amplitudes) if rule == rules.TWF else gaps))


@dataclass
class FlowState:
    velocity: Array
    steps: int = 0
    median: float = 0.0
    """Zero keeps no row, so a first pass in several blocks only measures."""
    expected_median: float = 0.0
    best_level: float = np.inf
    best_at: int = 0
    sample: Array | None = None
    round: Round = field(default_factory=Round)


class Flow(Rounds):
    def __init__(self, problem: Problem, work: Work, rule: FlowRule) -> None:
        super().__init__(problem, work)
        self._rule = rule
        self.state = FlowState(np.zeros_like(work.z))

    def question(self) -> Question:
        state, work = self.state, self.work
        dial = float(np.exp(-(state.steps + 1) / _ANNEALING_STEPS))
        return _Gradient(self.extent(), work.units, self._rule, work.z, state.expected_median, dial)

    def noise(self) -> Misfit | None:
        sample = self.state.sample
        return self.work.noise if sample is None else noise_of(*sample.T)

    def advance(self, tally: Tally) -> None:
        state, work, (sizes, amplitudes, _) = self.state, self.work, tally.sample.T
        state.sample, work.level = tally.sample, _median_deviation(rules.RWF, sizes, amplitudes)
        median = _median_deviation(self._rule.rule, sizes, amplitudes)
        fall = np.clip(median / state.median, 0.3, 1) if state.median > 0 else 1
        state.median, state.expected_median = median, float(median * fall)
        if work.level <= work.target > 0:
            self.done = True
            return
        move = self._move(whitened_gradient(work.cholesky, tally.sums[0] / tally.count))
        if not np.linalg.norm(move) < _RUNAWAY:
            self.give_up(DIVERGED)
            return
        work.z = work.z + unwhitened(work.cholesky, move)
        state.steps += 1
        if work.level < 0.9 * state.best_level:
            state.best_level, state.best_at = work.level, state.steps
        self.done = work.target > 0 and self._has_settled(float(np.linalg.norm(move)), tally.count)

    def _move(self, gradient: Array) -> Array:
        """Nesterov's step, as the tanh paper writes it."""
        state, momentum = self.state, self._rule.momentum
        before = state.velocity
        state.velocity = momentum * before - self._rule.step * gradient
        return np.asarray((1 + momentum) * state.velocity - momentum * before)

    def _has_settled(self, move: float, rows: int) -> bool:
        state, rule = self.state, self._rule
        searching = rows < 4 * self.unknowns or self.work.level > _FAIR_LEVEL
        if state.steps < (rule.search_steps if searching and rule.search_steps else 2):
            return False
        standard_error = self.work.level * np.sqrt(min(self.unknowns / rows, 1))
        if not rule.search_steps and move < 0.02 * rule.step * standard_error:
            return True
        patience = max(rule.patience, state.best_at // 4)
        return bool(state.steps - state.best_at > patience or state.steps >= _MAX_STEPS)

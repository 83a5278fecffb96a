"""The full-gradient form of the dense methods: one pass over the rows for each step.

It descends `Σ (|a·z| − √y)²`, or whichever loss the rule's terms are the gradient of.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase import questions
from streamsolve.steppers.phase.attempt import DIVERGED, Attempt, Refused, stage
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.questions import Question, Sums
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.units import phase_of
from streamsolve.steppers.replay.run import Steps

_ANNEALING_STEPS = 1200
"""The tanh paper's time constant."""
_MAX_STEPS = 10_000
_FAIR_RESIDUAL = 0.03
"""Below it z is near the signal, and the search is over."""
_RUNAWAY = 1e6
"""A step's length, where z has about 1."""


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
    """The last pass's, for where this pass's rows are not all at hand."""
    temperature: float

    def of_piece(self, block: Block, rows: Array) -> Sums:
        rule, seen = self.rule.rule, self.units.measure(block, rows, self.z)
        sizes, usable, median = np.abs(seen.u), seen.usable, self.median
        if self.rule.threshold < np.inf and len(rows) == self.extent.rows and usable.any():
            median = _median_deviation(rule, sizes[usable], seen.amplitude[usable])
        cut = self.rule.threshold * median if self.rule.threshold < np.inf else np.inf
        length = float(np.linalg.norm(self.z))
        psi = rules.truncated_psi(rule, sizes, seen.amplitude, length, cut, self.temperature)
        factors = psi * seen.gain * seen.weight * phase_of(seen.u)
        gradient = self.units.combined(block, rows, factors)
        sample = self.sampled(block, rows, usable, sizes, seen.amplitude, seen.gain)
        return Sums(int(usable.sum()), [gradient], sample)


def _median_deviation(rule: int, sizes: Array, amplitudes: Array) -> float:
    gaps = np.abs(sizes - amplitudes)
    return questions.median(gaps * (sizes + amplitudes) if rule == rules.TWF else gaps)


@stage
def flow(attempt: Attempt, it: Iterate, rule: FlowRule) -> Steps[Iterate]:
    extent = attempt.extent()
    # A median of 0 keeps no row, so a first pass in several blocks only measures.
    for s in attempt.run.loop(
        it=it, velocity=np.zeros_like(it.z), steps=1, median=0.0, plateau=Plateau()
    ):
        temperature = float(np.exp(-s.steps / _ANNEALING_STEPS))
        question = _Gradient(extent, it.units, rule, s.it.z, s.median, temperature)
        sums = yield from attempt.ask("solving", s.it, question)
        sizes, amplitudes, _ = sums.sample.T
        residual = _median_deviation(rules.RWF, sizes, amplitudes)
        it = s.it.having(residual=residual, recent=sums.sample)
        if it.on_target:
            break
        is_twf = rule.rule == rules.TWF
        s.median = _median_deviation(rule.rule, sizes, amplitudes) if is_twf else residual

        # Nesterov's step, as the tanh paper writes it.
        gradient = whitened_gradient(it.cholesky, sums.totals[0] / sums.count)
        velocity = rule.momentum * s.velocity - rule.step * gradient
        move = (1 + rule.momentum) * velocity - rule.momentum * s.velocity
        if not (length := float(np.linalg.norm(move))) < _RUNAWAY:
            raise Refused(it, DIVERGED)
        s.it = it = it.having(z=it.z + unwhitened(it.cholesky, move))
        s.plateau = s.plateau.after(residual, 0.1)
        if it.target and _has_settled(it, rule, s.steps, s.plateau, length, sums.count):
            break
        s.velocity, s.steps = velocity, s.steps + 1
    return it


def _has_settled(
    it: Iterate, rule: FlowRule, steps: int, plateau: Plateau, move: float, rows: int
) -> bool:
    searching = rows < 4 * it.unknowns or it.residual > _FAIR_RESIDUAL
    if steps < (rule.search_steps if searching and rule.search_steps else 2):
        return False
    standard_error = it.residual * np.sqrt(min(it.unknowns / rows, 1))
    if not rule.search_steps and move < 0.02 * rule.step * standard_error:
        return True
    return plateau.idle > max(rule.patience, (steps - plateau.idle) // 4) or steps >= _MAX_STEPS

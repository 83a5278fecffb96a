"""The robust fit where the normal matrix fits in memory: one pass, and one solve, an iteration.

It minimises Σ ρ(z) over the studentised residuals z of `residuals`, by iteratively reweighted least
squares. See Holland and Welsch, "Robust regression using iteratively reweighted least-squares".
Each step is solved in full, because a cut that closes while a slow direction is still moving
rejects the few rows that pin it, such as a datum's.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.sparse.answer import Answer, Solution
from streamsolve.steppers.linear.auto.sparse.conclusion import Iterate, conclude, variances_of
from streamsolve.steppers.linear.auto.sparse.equations import (
    GRADIENT,
    NOISE,
    RIVALS,
    Equations,
    FormEquations,
)
from streamsolve.steppers.linear.auto.sparse.noise import find_noise
from streamsolve.steppers.linear.auto.sparse.opening import START, Opening
from streamsolve.steppers.linear.auto.sparse.residuals import NEAR_REACH, Fit, Weighing
from streamsolve.steppers.numerics.normal import Accuracy, Normal, choose_solver
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.loss import Cauchy

_log = logging.getLogger("streamsolve")

_VECTORS = 150
"""Of the length of x, as measured: the right-hand sides and the probes are 21 each, in the sum, in
the threads' parts of it, and old and new in the solver."""
_ENTRY_BYTES, _ADDING_BYTES = 50, 16
"""For each entry of N: 12 in the sum, the second while a part is added, and the solver's copies."""
_NEARING = Weighing(Cauchy())
_SETTLING = Weighing(Cauchy(), NEAR_REACH, rejects=True)
_NAMES = {START: "starting", _NEARING: "nearing", _SETTLING: "settling"}
_NEAR, _SETTLED = 0.3, 0.05
"""In standard errors, a typical unknown's step: under the first, corrupt rows are rejected, and
under the second the fit is done."""
_LOCAL = 3
"""Where the whole step is so much larger than a typical unknown's, a few are still on their way."""
_STEP_GAIN, _SCALE_GAIN, _IDLE_STEPS = 0.15, 0.05, 3
"""A few rows may go in and out for ever. A stage also ends once so many steps in a row have
shortened neither the whole step nor the scale by these shares."""
_MOST_IDLE_STEPS = 10
"""The same, for a fit in which the typical unknown still moves."""
_PATTERN_STEPS = 2
"""The first that reject rows. After each, the noise's pattern is fitted."""
_FINEST = 1e-6
"""Of the largest step, the least scale. Weights then differ by 1e12 at most among moving rows."""


def memory_needed(problem: Problem, opening: Opening) -> float:
    """With nothing yet for a factor."""
    if opening.census is None:
        return np.inf
    shape, entries = problem.shape, opening.census.normal_entries
    vectors = _VECTORS * shape.columns * shape.x_dtype.itemsize
    return vectors + _ENTRY_BYTES * entries * (4 if shape.complex_a else 1)


def solver_memory(problem: Problem, opening: Opening) -> float:
    """Once N is summed, the room for adding parts to it is free."""
    assert opening.census is not None
    free = _ADDING_BYTES * opening.census.normal_entries
    return problem.memory - memory_needed(problem, opening) + free


def reweigh(run: Run, problem: Problem, opening: Opening, start: Fit) -> Steps[Solution]:
    """From least squares, or else from a `start` that has its own noise."""
    last = yield from run.call(_converge(run, problem, opening, start))
    run.best = Answer(last.fit, last.outlier_fraction)
    return (yield from conclude(run, problem, opening, last, _SETTLING))


@dataclass(frozen=True)
class _Stage:
    weighing: Weighing
    steps: int = 0
    whole_steps: Plateau = Plateau()  # noqa: RUF009  (frozen)
    scales: Plateau = Plateau()  # noqa: RUF009

    def after(self, it: Iterate) -> "_Stage":
        whole_steps = self.whole_steps.after(it.whole_step, _STEP_GAIN)
        scales = self.scales.after(it.fit.noise.scale, _SCALE_GAIN)
        return _Stage(self.weighing, self.steps + 1, whole_steps, scales)

    def is_done(self, it: Iterate) -> bool:
        goal = _SETTLED if self.weighing.rejects else _NEAR
        usual = goal * it.fit.noise.scale * np.sqrt(len(it.fit.x))
        is_moving = self.weighing.rejects and it.step >= _NEAR
        idle = min(self.whole_steps.idle, self.scales.idle)
        is_idle = idle >= (_MOST_IDLE_STEPS if is_moving else _IDLE_STEPS)
        return is_idle or (it.step < goal and it.whole_step <= _LOCAL * usual)


def _converge(run: Run, problem: Problem, opening: Opening, start: Fit) -> Steps[Iterate]:
    first = _Stage(START if start is opening.fit else _NEARING)
    for s in run.loop(it=Iterate(start), stage=first):
        run.best, weighing = Answer(s.it.fit, s.it.outlier_fraction), s.stage.weighing
        equations = yield from run.ask(_NAMES[weighing], FormEquations(s.it.fit, weighing))
        fits_pattern = weighing.rejects and s.stage.steps < _PATTERN_STEPS
        s.it, normal = _iterate(problem, opening, s.it, equations, fits_pattern)
        s.stage, scale = s.stage.after(s.it), s.it.fit.noise.scale
        _log.debug("%s: scale %.3g, a step of %.2g stderr.", _NAMES[weighing], scale, s.it.step)
        if weighing == START:
            s.stage = _Stage(_NEARING)
        elif weighing == _NEARING and s.stage.is_done(s.it):
            s.stage = _Stage(_SETTLING)
        elif s.stage.is_done(s.it) and problem.tol != 0:
            return replace(s.it, rivals=normal.solve(equations.right[RIVALS], None, Accuracy.FINE))
        del equations, normal
    raise AssertionError


def _iterate(
    problem: Problem, opening: Opening, it: Iterate, equations: Equations, fits_pattern: bool
) -> tuple[Iterate, Normal]:
    equations.sum()
    N, right, solver, sample = equations.N, equations.right, it.solver, opening.sample
    assert right is not None and sample is not None and opening.census is not None
    if solver is None:
        solver = choose_solver(N, solver_memory(problem, opening))
        _log.debug("The normal matrix has %d entries, and is solved by %s.", N.nnz, solver)
    normal = Normal(N, solver)
    move = normal.solve(right[GRADIENT], None, Accuracy.STEP)[:, 0]
    probes = normal.solve(right[NOISE], it.fit.probes, Accuracy.ROUGH)
    fit = replace(it.fit.moved(move), probes=probes)
    with np.errstate(all="ignore"):
        rows = fit.measure(sample)
        findings = find_noise(problem, rows, like=None if fits_pattern else fit.noise, block=sample)
        fit = findings.applied_to(fit, _FINEST * np.max(np.abs(move) * np.sqrt(N.diagonal().real)))
        move, scale = move / fit.noise.scale, fit.noise.scale
        # A smooth change shows in the unknowns, and a rough one in the rows.
        by_unknown = np.nan_to_num(np.abs(move) ** 2 / variances_of(probes))
        by_row = np.abs(sample.A @ move) ** 2 * rows.known / np.maximum(rows.variance, 1)
        squares = (
            np.fmin(by_unknown, 1).mean(),
            np.fmin(by_row, 1).mean() * opening.census.rows / len(move),
        )
    step = max(np.sqrt(max(squares)), abs(np.log(scale / it.fit.noise.scale)))
    whole = scale * np.sqrt(abs(np.vdot(move, right[:, 0] / scale)))
    fraction = equations.corrupt / equations.counted
    return Iterate(fit, solver, fraction, findings, step, whole), normal

"""A penalty on ‖x‖², for noisy systems in which solving to the end only amplifies the noise.

It minimises Σ ρ(z) + λ‖x‖² / (2 scale²), which for the accepted rows is Tikhonov's Σ w r² + λ‖x‖².
λ follows a regularisation path down from ‖A‖², each fit starting from the last, with some rows held
out. See Hansen, "Discrete inverse problems: insight and algorithms".

A penalty is chosen only on evidence: with each fit converged, the held-out rows are predicted no
better at a smaller λ, and yet x moves ever further, or they are predicted worse. If instead x comes
to rest, the system needs none.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from streamsolve._block import Array
from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.sparse.answer import Answer
from streamsolve.steppers.linear.auto.sparse.equations import Equations, FormEquations
from streamsolve.steppers.linear.auto.sparse.gradient import Gradient, Pull
from streamsolve.steppers.linear.auto.sparse.matrix_free import VECTORS, Conditioning, least_squares
from streamsolve.steppers.linear.auto.sparse.opening import START, Opening
from streamsolve.steppers.linear.auto.sparse.residuals import Fit, Residuals, Weighing
from streamsolve.steppers.linear.auto.sparse.reweighting import solver_memory
from streamsolve.steppers.linear.auto.sparse.votes import CountVotes, Votes
from streamsolve.steppers.numerics.cg import Preconditioner, reciprocal
from streamsolve.steppers.numerics.lbfgs import LBFGS
from streamsolve.steppers.numerics.normal import Normal, Solver, cheap_factor
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.estimation import estimate_noise
from streamsolve.steppers.robust.loss import Hampel, Huber
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.scale import median_scale
from streamsolve.steppers.rows import uniform_keys

_log = logging.getLogger("streamsolve")

_PROBE_STEPS = 12
_WELL_POSED = 0.02
"""Of a random x's energy, what those steps may miss. Gaussian rows, 1.5 an unknown, meet it."""
_HELD_OUT = 0.1
_TOP, _RATIO, _BOTTOM = 0.3, 2.5, 1e-8
"""The path, in units of ‖A‖²."""
_FIRST_STOP = 0.025
"""Likewise. Above it the scale is still falling from that of b, and the fits cannot be compared."""
_OPEN_LOSS, _PATH_LOSS, _FINAL_LOSS = Huber(2.0), Hampel(2.0, 20.0, 30.0), Hampel(4.0, 6.0, 10.0)
"""No row is rejected until the typical one is well predicted, or a few bright spots on a dark
ground would be. The cuts are wide, since a penalty leaves large residuals at edges."""
_WELL_PREDICTED = 0.1
"""The scale, over that of b itself."""
_MOST_PAIRS = 20
_LAST_STEPS, _MOST_STEPS = 3, 2000
_OF_THE_WAY = 0.1
"""A fit on the path has converged once its last steps cover so little of the way that it came."""
_CHOSEN_TOL, _FIXED_TOL = 1e-2, 1e-6
"""The same for the last fit, of ‖x‖. A chosen λ is itself good only to a factor of two."""
_ROUNDING = 1e-13
_LEAST_GAIN, _NEAR_BEST = 0.03, 0.2
"""In noise variances, of the held-out rows' mean squared error. The largest λ that scores near the
best is chosen, since the best predictions come from a noisy x."""
_AT_REST = 1e-3
"""Of ‖x‖."""
_MAJORITY = 0.7
"""With more rows than this leaves rejected, the held-out median is no longer a clean row's."""


@dataclass(frozen=True)
class Objective:
    opening: Opening
    known: Conditioning
    ridge: float
    weighing: Weighing
    held_out: float
    N: Any
    solver: Solver | None
    """Where N has a cheap factor, N + λI is the preconditioner."""

    def preconditioner(self) -> Preconditioner:
        if self.solver is None:
            return partial(np.multiply, reciprocal(self.known.diagonal + self.ridge))
        normal = Normal(self.N + self.ridge * sparse.eye_array(self.N.shape[0]), self.solver)
        return lambda vector: normal.solve(vector[:, None])[:, 0]


@dataclass(frozen=True)
class Minimum:
    fit: Fit
    lbfgs: LBFGS
    sample: Residuals
    converged: bool


@dataclass(frozen=True)
class Point:
    """On the path."""

    ridge: float
    fit: Fit
    """With the held-out rows' scale."""
    held: Array
    """Their residuals' sizes, in the rows' order."""
    step: float
    """How far x moved from the point before."""

    def excess(self, other: "Point", cut: float) -> float:
        """Of its mean squared error over the other's, in that one's noise variances."""
        ours, theirs = (np.minimum(it.held / other.fit.noise.scale, cut) for it in (self, other))
        return float(2 * np.mean(_OPEN_LOSS.rho(ours) - _OPEN_LOSS.rho(theirs)))


def penalise(
    run: Run, problem: Problem, opening: Opening, fixed: float | None, forms_matrix: bool
) -> Steps[Claim | None]:
    """None if the system needs no penalty."""
    steps = 1 if fixed else _PROBE_STEPS
    probing = least_squares(run, problem, opening, opening.fit, START, steps, _WELL_POSED)
    _, known = yield from run.call(probing)
    if not fixed and np.mean(known.missed**2) <= _WELL_POSED:
        _log.debug("The system is well-posed, and gets no penalty.")
        return None
    N = solver = None
    if forms_matrix:
        equations: Equations = yield from run.ask("starting", FormEquations(opening.fit, START))
        equations.sum()
        N, solver = equations.N, cheap_factor(equations.N, solver_memory(problem, opening))
    held_out = 0.0 if fixed else min(_HELD_OUT, opening.sampled / 2)
    objective = Objective(opening, known, known.top, START, held_out, N, solver)
    spare = problem.memory // opening.fit.x.nbytes - VECTORS
    pairs = int(np.clip(4 + spare // 2, 4, _MOST_PAIRS))
    lbfgs = LBFGS(pairs, 1.0 if solver else known.stretch)
    if (point := (yield from run.call(_follow_path(run, objective, lbfgs, fixed)))) is None:
        _log.debug("x came to rest along the path, and gets no penalty.")
        return None
    objective = replace(objective, ridge=fixed or point.ridge, held_out=0.0)
    tol = _CHOSEN_TOL if not fixed else _FIXED_TOL if problem.tol is None else problem.tol
    return (yield from _finish(run, objective, point.fit, lbfgs, tol, bool(fixed)))


def _follow_path(
    run: Run, objective: Objective, lbfgs: LBFGS, fixed: float | None
) -> Steps[Point | None]:
    top, first = objective.ridge, objective.opening.fit
    zero = replace(first, x=np.zeros_like(first.x))
    for s in run.loop(ridge=max(_TOP * top, fixed or 0.0), fit=zero, lbfgs=lbfgs, points=()):
        is_open = s.fit.noise.scale > _WELL_PREDICTED * zero.noise.scale
        loss, cut = (_OPEN_LOSS, 1e6) if is_open else (_PATH_LOSS, _FINAL_LOSS.c)
        here = replace(objective, ridge=s.ridge, weighing=Weighing(loss))
        found = yield from run.call(_minimise(run, here, s.fit, s.lbfgs, of_the_way=_OF_THE_WAY))
        point, rejected = _point_at(here, found, s.fit)
        before, points = s.points[-1] if s.points else None, (*s.points, point)
        while points[0].excess(point, cut) > _NEAR_BEST:
            points = points[1:]
        gain = np.inf if before is None else before.excess(point, cut)
        _log.debug("A ridge of %.3g gains %.3g on the held-out rows.", s.ridge, gain)
        has_stalled = not fixed and gain < _LEAST_GAIN and s.ridge < _FIRST_STOP * top
        if (
            has_stalled
            and found.converged
            and (gain < -_LEAST_GAIN or point.step > s.points[-1].step)
        ):
            return points[0]
        is_at_rest = has_stalled and point.step <= _AT_REST * np.linalg.norm(point.fit.x)
        if not fixed and (is_at_rest or s.ridge < _BOTTOM * top or not found.converged):
            # With no rows to spare, only the penalty keeps x from fitting the corrupt ones too.
            has_spare_rows = (1 - rejected) * (run.source_rows or 0) >= len(first.x)
            return None if has_spare_rows or not rejected else point
        if fixed and (s.ridge <= _RATIO * fixed or s.ridge < _BOTTOM * top):
            return point
        s.lbfgs = found.lbfgs.for_new_objective(s.ridge / _RATIO - s.ridge)
        s.ridge, s.fit, s.points = s.ridge / _RATIO, point.fit, points
    raise AssertionError


def _point_at(objective: Objective, found: Minimum, before: Fit) -> tuple[Point, float]:
    """With the share of the rows that it rejects."""
    fit, sample = found.fit, found.sample.take(np.argsort(found.sample.index))
    sizes = np.abs(sample.r) * np.sqrt(sample.known)
    is_held = uniform_keys(sample.index, fit.seed) < objective.held_out
    held = sizes[is_held] if is_held.any() else sizes
    scale = max(median_scale(held, fit.x.dtype.kind == "c") or held.mean(), 1e-150)
    step = float(np.linalg.norm(fit.x - before.x))
    point = Point(objective.ridge, replace(fit, noise=Noise(scale)), held, step)
    return point, float(np.mean(sizes > _FINAL_LOSS.c * scale))


def _finish(
    run: Run, objective: Objective, start: Fit, lbfgs: LBFGS, tol: float, is_fixed: bool
) -> Steps[Claim]:
    """On all the rows. Under a fixed λ the scale follows the residuals down."""
    ridge, weighing = objective.ridge, Weighing(_FINAL_LOSS, np.inf)
    objective = replace(objective, weighing=weighing)
    for s in run.loop(fit=start):
        found = yield from run.call(
            _minimise(run, objective, s.fit, lbfgs, of_x=tol, is_strict=is_fixed)
        )
        rows = found.sample
        with np.errstate(all="ignore"):
            noise = estimate_noise(rows.r, rows.predicted, None, rows.known, even=True)
        if not (is_fixed and 0 < noise.scale < s.fit.noise.scale / 2):
            break
        s.fit = replace(found.fit, noise=Noise(noise.scale))
    scale = max(noise.scale, 1e-150)
    cut = max(noise.cut, _FINAL_LOSS.c * found.fit.noise.scale / scale)
    fit = replace(found.fit, noise=replace(noise, scale=scale, cut=cut))
    run.best = Answer(fit, ridge=ridge)
    votes: Votes = yield from run.ask("confirming", CountVotes(fit, weighing))
    notes = [] if is_fixed else [warnings.penalised(ridge)]
    run.best = Answer(fit, votes.corrupt / votes.counted, None, notes, ridge=ridge)
    if not found.converged:
        return Claim(Outcome.STALLED, "x was still moving. Try a larger ridge, or a larger tol.")
    if votes.accepted < _MAJORITY * votes.usable:
        return Claim(Outcome.UNRELIABLE, warnings.NO_MAJORITY)
    message = f"Solved in {run.passes:,} passes, with a ridge penalty of {ridge:.3g}."
    return Claim(Outcome.SOLVED, message)


def _minimise(
    run: Run,
    objective: Objective,
    start: Fit,
    lbfgs: LBFGS,
    of_the_way: float = 0.0,
    of_x: float = 0.0,
    is_strict: bool = False,
) -> Steps[Minimum]:
    """Until the last steps are a small share `of_the_way` that x has come, or `of_x` itself.

    The longer a fit takes, the more of its steps count as the last.
    """
    ridge, scale, M = objective.ridge, start.noise.scale, objective.preconditioner()
    for s in run.loop(fit=start, lbfgs=lbfgs, sizes=(), steps=0):
        run.best = Answer(s.fit, ridge=ridge)
        question = Gradient(
            s.fit, objective.weighing, objective.opening.sampled, objective.held_out
        )
        pull: Pull = yield from run.ask("penalising", question)
        gradient = ridge * s.fit.x - pull.vector
        s.lbfgs, move = s.lbfgs.after(gradient / scale, M)
        span = max(_LAST_STEPS, s.steps // 8)
        s.sizes, s.steps = (*s.sizes, scale * np.linalg.norm(move))[-span:], s.steps + 1
        x = s.fit.x
        negligible = of_the_way * np.linalg.norm(x - start.x) + of_x * np.linalg.norm(x)
        converged = s.steps >= _LAST_STEPS and sum(s.sizes) <= negligible
        if converged and is_strict and objective.solver is None:
            # Short steps may be slow ones. No curvature is under λ, so this bounds the error.
            is_bounded = np.linalg.norm(gradient) / ridge <= negligible
            converged = is_bounded or sum(s.sizes) <= _ROUNDING * np.linalg.norm(x)
        if (converged or s.steps >= _MOST_STEPS) and (of_the_way or of_x):
            return Minimum(s.fit, s.lbfgs, pull.sample, bool(converged))
        s.fit = s.fit.moved(scale * move)
    raise AssertionError

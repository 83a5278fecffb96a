"""The robust fit where no normal matrix fits, and for operators: one pass a step, in O(n) memory.

Least squares is solved in full by conjugate gradients, beside a random x that shows which unknowns
the rows determine. They then go on with weights that are new in every pass, and so minimise Σ ρ(z)
with no restart. Residuals are not studentised here, and there are no standard errors.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.sparse.answer import Answer, Solution
from streamsolve.steppers.linear.auto.sparse.gradient import Gradient, Pull
from streamsolve.steppers.linear.auto.sparse.noise import find_noise
from streamsolve.steppers.linear.auto.sparse.opening import START, Opening
from streamsolve.steppers.linear.auto.sparse.residuals import NEAR_REACH, Fit, Weighing
from streamsolve.steppers.linear.auto.sparse.votes import CountVotes, outvoted
from streamsolve.steppers.numerics.cg import CG, Preconditioner, dots, majorised_step, reciprocal
from streamsolve.steppers.numerics.lbfgs import LBFGS
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.loss import CAUCHY_C, S_BISQUARE_C, Bisquare, Cauchy, Hampel
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.scale import median_scale

_log = logging.getLogger("streamsolve")

VECTORS = 24
"""Of the length of x: the least that this needs."""
_MOST_STEPS = 3000
"""Of each of the two stages."""
_RECOVERED = 1e-5
"""The probe's squared error. Each direction starts with about 1, so none is left unresolved."""
_NULL = 1e-16
"""The Rayleigh quotient of an error that lies in the null space, to eight digits."""
_SOLVED = 1e-13
"""The squared residual of the normal equations, over the first."""
_SPAN = 8
"""In an eighth of the steps that least squares took, the slowest direction gains a good part."""
_NEAR, _SETTLED = 2e-2, 1e-3
"""In noise variances for each unknown: a gain over that span which is too little to go on for."""
_SHRINKING, _STILL = 6.0, 2.0
"""The scale starts near the largest residual. It shrinks by the first at most, and only once no row
has moved by the second, in scales, over that span. A cut that closed ahead of x would cut off whole
regions that are still on their way."""
_WIDEST = 100
"""Times the first scale. Larger residuals had no say in least squares."""
_PATIENCE = 10
"""Steps in which the largest move does not shrink, before its unknown is given up on."""
_NEARING, _SETTLING = Weighing(Cauchy()), Weighing(Cauchy(), NEAR_REACH, rejects=True)
_QUICK_STEPS = 20
"""Where least squares took no more, no direction is slow, and none can have been cut off."""
_NARROW_STEPS, _NARROW_GAIN = 10, 0.07
"""An S-estimator is given up after so many steps that lowered its scale by less."""


@dataclass(frozen=True)
class Conditioning:
    """What conjugate gradients have shown of N."""

    diagonal: Array
    """For an operator, its mean."""
    stretch: float
    """About 1 / ‖diagonal⁻¹ N‖: a safe length for a first step."""
    top: float
    """About ‖N‖."""
    steps: int
    missed: Array
    """Of a random x, in units that give each entry the size 1."""
    is_done: bool

    @property
    def null_support(self) -> Array:
        return np.asarray(self.missed > 1e-4 * self.missed.max())


def least_squares(
    run: Run,
    problem: Problem,
    opening: Opening,
    fit: Fit,
    weighing: Weighing = START,
    most_steps: int = _MOST_STEPS,
    enough: float = 0.0,
) -> Steps[tuple[Fit, Conditioning]]:
    """With the weights that the rows have at `fit`. It also stops once the probe's mean squared
    error is under `enough`.
    """
    run.best, stage = Answer(fit), "starting" if weighing == START else "confirming"
    n, census, scale = len(fit.x), opening.census, fit.noise.scale
    lengths = np.ones(n) if census is None else census.column_sizes * np.sqrt(census.counts)
    drawn = np.random.default_rng([problem.seed, 5]).standard_normal(n).astype(fit.x.dtype)
    probe = (drawn * reciprocal(lengths))[:, None]
    pull: Pull = yield from run.ask(stage, Gradient(fit, weighing, D=probe))
    image = pull.products[:, :1]
    diagonal = np.full(n, dots(probe, image)[0] / n) if census is None else pull.diagonal
    M = partial(np.multiply, reciprocal(diagonal)[:, None])
    # b's own units could overflow in a square.
    first = CG.begin(np.c_[pull.vector / scale, image], M)
    size = max(float(diagonal @ np.abs(probe[:, 0]) ** 2) / n, 1e-300)
    for s in run.loop(cg=first, curvature=1.0, top=0.0):
        solved, error = fit.moved(scale * s.cg.X[:, 0]), probe - s.cg.X[:, 1:]
        run.best, missed = Answer(solved), np.abs(error[:, 0]) * np.sqrt(diagonal / size)
        left = float(missed @ missed)
        is_null = abs(dots(error, s.cg.R[:, 1:])[0]) <= _NULL * left * size
        done = np.array([s.cg.gamma[0] <= _SOLVED * first.gamma[0], left <= _RECOVERED or is_null])
        if done.all() or s.cg.steps >= most_steps or (s.cg.steps and left < enough * n):
            found = 1 / s.curvature, s.top, s.cg.steps, missed * (left > _RECOVERED)
            return solved, Conditioning(diagonal, *found, bool(done.all()))
        P = s.cg.P
        NP = (yield from run.ask(stage, Gradient(fit, weighing, D=P))).products
        with np.errstate(all="ignore"):
            s.curvature = np.nanmax([s.curvature, *dots(P, NP) / dots(P, diagonal[:, None] * P)])
            s.top = np.nanmax([s.top, *dots(P, NP) / dots(P, P)])
        s.cg = s.cg.without(done).after(NP, M)
    raise AssertionError


def widened(run: Run, fit: Fit) -> Steps[Fit]:
    """A least-squares fit, with a scale at which no good row can be far out."""
    run.best = Answer(fit)
    pull: Pull = yield from run.ask("nearing", Gradient(fit, START))
    scale = min(pull.largest / _SHRINKING, _WIDEST) * fit.noise.scale
    return replace(fit, noise=Noise(max(scale, 1e-150)))


def _jacobi(pull: Pull) -> Preconditioner:
    """By the present weights, so that an unknown whose rows are all far off still moves."""
    return partial(np.multiply, reciprocal(pull.diagonal) if pull.diagonal.any() else 1.0)


def descend(
    run: Run, problem: Problem, opening: Opening, start: Fit, known: Conditioning
) -> Steps[Solution]:
    """From least squares: Cauchy's loss until x is near, and then with corrupt rows rejected."""
    n, span, census = len(start.x), max(round(known.steps / _SPAN), 1), opening.census
    rows = census.rows if census else run.source_rows or 1
    entry_sizes = np.sqrt(known.diagonal / (np.maximum(census.counts, 1) if census else rows))
    progress = {"gains": (), "moves": (), "plateau": Plateau(), "steps": 0, "fraction": np.nan}
    for s in run.loop(fit=start, d=0 * start.x, stage="nearing", **progress):
        run.best, scale = Answer(s.fit, s.fraction), s.fit.noise.scale
        weighing = _SETTLING if s.stage == "settling" else _NEARING
        question = Gradient(s.fit, weighing, opening.sampled, D=s.d[:, None])
        pull: Pull = yield from run.ask(s.stage, question)
        step = majorised_step(pull.vector / scale, s.d, pull.products[:, 0], _jacobi(pull))
        largest = float(np.max(np.abs(step.move) * entry_sizes)) if s.steps else np.inf
        s.gains, s.moves = (*s.gains, step.gain)[-span:], (*s.moves, largest)[-span:]
        s.plateau, s.steps = s.plateau.after(largest, 0.1), s.steps + 1
        s.fraction = pull.corrupt / pull.counted
        _log.debug("%s: scale %.3g, and a gain of %.2g.", s.stage, scale, step.gain / n)

        found = find_noise(problem, pull.sample, fitted_share=n / rows, like=s.fit.noise)
        has_scale = abs(np.log(found.noise.scale / scale)) < 0.1
        is_still = sum(s.moves) < _STILL or s.plateau.idle >= span + _PATIENCE
        is_still &= len(s.moves) == span
        goal = _SETTLED if s.stage == "settling" and not found.is_exact else _NEAR
        has_rested = is_still and has_scale and sum(s.gains) < goal * n
        is_over = (has_rested and s.stage == "settling") or s.steps >= _MOST_STEPS
        if is_over and problem.tol != 0:
            break
        s.fit, s.d = s.fit.moved(scale * step.move), step.direction
        if is_still and not has_scale:
            s.fit = found.applied_to(s.fit, scale / _SHRINKING)
        elif has_rested and s.stage == "nearing":
            found = find_noise(problem, pull.sample, fitted_share=n / rows)
            s.fit, s.stage = found.applied_to(s.fit), "settling"
        else:
            continue
        s.gains, s.moves, s.plateau = (), (), Plateau()
    fit, settled = found.applied_to(s.fit), known.is_done and s.steps < _MOST_STEPS
    undetermined, contested = known.null_support, np.zeros(n, bool)
    if known.steps > _QUICK_STEPS and settled:
        # The accepted rows alone must determine x, and its slowest directions are solved in full.
        accepted = Weighing(Hampel(CAUCHY_C, fit.noise.cut / 2, fit.noise.cut), NEAR_REACH)
        fit, last = yield from run.call(least_squares(run, problem, opening, fit, accepted))
        contested, settled = last.null_support & ~undetermined, last.is_done
    run.best = Answer(fit, s.fraction)
    votes = yield from run.ask("confirming", CountVotes(fit, _SETTLING))
    if census is not None:
        undetermined |= census.counts == 0
        contested |= yield from outvoted(run, fit, votes, census.counts)
    return Solution(fit, found, votes, undetermined, contested, settled)


def seek_tighter(run: Run, opening: Opening, fit: Fit) -> Steps[Fit | None]:
    """A fit with under half the noise, if the steps of an S-estimator lead to one.

    Where about half the rows follow a second solution, an M-estimate lies between the two, and
    takes their distance for noise. That is a saddle of the narrow bisquare, so its steps leave it.
    """
    best, fit = run.best, replace(fit, probes=None)
    weighing = Weighing(Bisquare(S_BISQUARE_C))
    for s in run.loop(fit=fit, lbfgs=LBFGS(4, 0.1), plateau=Plateau()):
        run.best = best
        pull: Pull = yield from run.ask("searching", Gradient(s.fit, weighing, opening.sampled))
        rows = pull.sample
        sizes = np.abs(rows.r) * np.sqrt(rows.known)
        scale = median_scale(sizes, rows.r.dtype.kind == "c")
        s.plateau = s.plateau.after(scale, _NARROW_GAIN)
        if scale < fit.noise.scale / 3:
            return replace(s.fit, noise=replace(fit.noise, scale=scale))
        if s.plateau.idle >= _NARROW_STEPS:
            return None
        s.lbfgs, move = s.lbfgs.after(-pull.vector / fit.noise.scale, _jacobi(pull))
        s.fit = s.fit.moved(fit.noise.scale * move)
    raise AssertionError

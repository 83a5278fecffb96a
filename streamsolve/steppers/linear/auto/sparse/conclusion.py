"""The last step of `reweighting`: standard errors, and the unknowns that the rows leave in doubt.

The rival probes put noise into the rejected rows alone, at their full weight. They show which
accepted rows only the rejected ones checked, and so could be to blame instead. A last pass leaves
all those rows a trace of weight, and finds how far their dispute could move each unknown.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.sample.references import References, first_levels
from streamsolve.steppers.linear.auto.sparse.answer import Solution
from streamsolve.steppers.linear.auto.sparse.census import Census
from streamsolve.steppers.linear.auto.sparse.equations import (
    GRADIENT,
    NOISE,
    PROBES,
    RIVALS,
    Equations,
    FormEquations,
)
from streamsolve.steppers.linear.auto.sparse.noise import Findings
from streamsolve.steppers.linear.auto.sparse.opening import Opening
from streamsolve.steppers.linear.auto.sparse.residuals import Fit, Weighing
from streamsolve.steppers.linear.auto.sparse.votes import outvoted
from streamsolve.steppers.numerics.cg import dots
from streamsolve.steppers.numerics.normal import Accuracy, Normal, Solver
from streamsolve.steppers.replay.run import Run, Steps

_STILL_MOVING = 0.7
"""In standard errors. Where a typical unknown's last step was longer, the fit has not settled."""
_CONTESTED = 6
"""In standard errors. An unknown that a dispute could move further has no answer. A shorter move
is added to its error."""
_ADRIFT = 100
"""Times its variance by the last step's probes. Only a trace of weight gives an unknown more."""
_EXACT_VARIANCES = 16
"""Without a factor, so many of the fullest columns, such as slopes, are solved for exactly."""
_PINNED = 1e8
"""Times its own information, what holds a new reference level still."""


@dataclass(frozen=True)
class Iterate:
    fit: Fit
    solver: Solver | None = None
    outlier_fraction: float = np.nan
    findings: Findings | None = None
    step: float = np.inf
    """That led here, for a typical unknown, in standard errors."""
    whole_step: float = np.inf
    """‖√N Δx‖, in the units of b. One unknown that is still far off shows in it."""
    rivals: Array | None = None


def conclude(
    run: Run, problem: Problem, opening: Opening, last: Iterate, weighing: Weighing
) -> Steps[Solution]:
    census = opening.census
    assert census is not None
    solution = yield from run.call(_last_step(run, problem, census, last, weighing))
    lost = yield from outvoted(run, solution.fit, solution.votes, census.counts)
    return replace(solution, contested=solution.contested | lost)


def _last_step(
    run: Run, problem: Problem, census: Census, last: Iterate, weighing: Weighing
) -> Steps[Solution]:
    question = FormEquations(last.fit, weighing, last.rivals)
    equations: Equations = yield from run.ask("confirming", question)
    equations.sum()
    solution = _solved(equations, census, last, np.empty(0, int))
    if not solution.doubtful.any():
        return solution
    # Where a category's first level is in doubt, so are all that are measured from it.
    moves = first_levels(problem)
    moves = moves[:, [solution.doubtful[move > 0].all() for move in moves.T]]
    if not moves.size:
        return solution
    references = References(moves, (moves.T * solution.votes.accepted_by_column).argmax(axis=1))
    pinned = _solved(equations, census, last, references.columns)
    is_cured = pinned.doubtful[(moves > 0).any(axis=1)].mean() < 0.5
    return replace(pinned, references=references) if is_cured else solution


def _solved(equations: Equations, census: Census, last: Iterate, pinned: Array) -> Solution:
    fit, N, right, votes = last.fit, equations.N, equations.right, equations.votes
    assert right is not None and votes and last.solver and last.findings
    if len(pinned):
        N = N + sparse.csr_array((_PINNED * N.diagonal()[pinned], (pinned, pinned)), N.shape)
    normal = Normal(N, last.solver)
    move = normal.solve(right[GRADIENT], None, Accuracy.FINE)[:, 0]
    sampled = variances_of(normal.solve(right[NOISE], fit.probes, Accuracy.FINE))
    rivals = variances_of(normal.solve(right[RIVALS], None, Accuracy.FINE))
    if (variances := normal.inverse_diagonal()) is None:
        variances = _estimated_variances(normal, census, sampled, right.dtype)
    undetermined, scale = normal.undetermined(), fit.noise.scale
    assert fit.probes is not None
    with np.errstate(all="ignore"):
        usual, disputed = variances_of(fit.probes), rivals + np.abs(move / scale) ** 2
        variances = np.where(sampled > _ADRIFT * usual, usual, variances) + disputed
        swing, stderr = disputed / usual, scale * np.sqrt(variances * votes.variance_factors())
    swing[pinned], stderr[pinned] = 0, 0
    # A free datum hands a little of each dispute to all the unknowns.
    shared = np.median(np.nan_to_num(swing[undetermined])) if undetermined.any() else 0.0
    contested = swing > _CONTESTED**2 * np.where(undetermined, max(shared, 1.0), 1.0)
    settled = normal.has_converged and last.step < _STILL_MOVING
    return Solution(fit.moved(move), last.findings, votes, undetermined, contested, settled, stderr)


def _estimated_variances(normal: Normal, census: Census, sampled: Array, dtype: np.dtype) -> Array:
    # Student's t allows for a variance from so few probes.
    variances = sampled * (stdtrit(PROBES, 0.975) / 1.96) ** 2
    fullest = np.argsort(-census.counts, kind="stable")[:_EXACT_VARIANCES]
    fullest = fullest[census.counts[fullest] > census.rows / 4]
    units = np.zeros((len(sampled), len(fullest)), dtype)
    units[fullest, np.arange(len(fullest))] = 1
    variances[fullest] = normal.solve(units)[fullest].diagonal().real
    return np.asarray(variances)


def variances_of(probes: Array) -> Array:
    return dots(probes.T, probes.T) / probes.shape[1]

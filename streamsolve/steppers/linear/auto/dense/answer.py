"""What a dense fit tells its user: standard errors, the corrupt share, and why it stopped."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from streamsolve._block import Array
from streamsolve.steppers.base import Claim, Problem, Report
from streamsolve.steppers.each_rhs import joined_reports, worst_claim
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.dense.iterate import Iterate, information_of
from streamsolve.steppers.linear.auto.dense.state import State, Summary
from streamsolve.steppers.linear.auto.judge import NoiseJudge
from streamsolve.steppers.linear.warnings import claim_for, warnings_for
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.verdict import CLEAR_MAJORITY

_LEAST_VOTES = 10
"""Fresh rows that must confirm each column before a run may stop early."""
_MEMORIES = 6
"""A batch is this many times as long as the noise's memory, so batches are all but independent."""


@dataclass(frozen=True)
class Unfitted:
    """The answer before the first fit."""

    x: Array
    residual: float = np.nan

    def report(self) -> Report:
        judges = (NoiseJudge(x.copy(), Noise(np.inf), 0.0) for x in self.x.T)
        return joined_reports([Report(judge, [np.nan], [np.nan]) for judge in judges])


@dataclass(frozen=True)
class Answer:
    problem: Problem
    summary: Summary
    state: State

    @property
    def x(self) -> Array:
        return np.column_stack([it.fit.reported(it.x) for it in self.state.iterates])

    @property
    def residual(self) -> float:
        return max(it.fit.noise.scale for it in self.state.iterates)

    @property
    def claim(self) -> Claim | None:
        claims = [it.claim for it in self.state.iterates if it.claim]
        return None if self.state.open else worst_claim(claims)

    def report(self) -> Report:
        return joined_reports([self.report_of(it) for it in self.state.iterates])

    def report_of(self, it: Iterate) -> Report:
        fit, fraction = it.fit, self.outlier_fraction(it)
        noise = "none" if fit.is_exact else fit.noise.describe(self.problem.names)
        return Report(
            fit.judge(fit.reported(it.x)),
            [fit.noise.level * fit.noise.typical_weight**0.5 if fit.information else np.nan],
            [fraction],
            self.errors(it)[:, None],
            warnings_for(self.problem, fit.evidence, fraction) if fit.information else [],
            [noise + ("; neighbouring rows correlate" if it.correlation else "")],
        )

    def outlier_fraction(self, it: Iterate) -> float:
        counted = it.sums[weighing.COUNTED]
        return float(it.sums[weighing.CORRUPT] / counted) if counted else 1 - it.fit.evidence.share

    def errors(self, it: Iterate) -> Array:
        """The larger of those for independent rows and for correlated neighbours."""
        all_rows = self.problem.shape.rows or self.summary.rows
        rows = all_rows if it.passes else min(it.fit.sampled + it.rows, all_rows)
        if self.summary.factor is None:
            variances = it.fit.variances * it.fit.rows / max(rows, 1)
        else:
            variances = self.summary.factor.variances(it.sums, rows)
        errors = np.sqrt(np.maximum(variances, self._serial(it, rows))) * it.fit.noise.scale
        return np.asarray(np.hypot(errors, it.fit.least_errors))

    def _serial(self, it: Iterate, rows: float) -> Array:
        """Variances by the method of batch means, for an x that rests on so many rows."""
        if self.state.stretches is None or not (correlation := it.correlation):
            return np.zeros(1)
        stretches, summed = self.state.stretches[:, :, it.column], self.state.stretch_rows
        if len(stretches := stretches[stretches.any(axis=1)]) < 4:
            return np.zeros(1)
        memory, root = (1 + correlation) / (1 - correlation), self.summary.root(it)
        count = int(np.clip(summed / (_MEMORIES * memory), 4, len(stretches)))
        batches = np.array([part.sum(axis=0) for part in np.array_split(stretches, count)])
        moves = (batches - batches.mean(axis=0)) @ root.conj() @ it.fit.reported(root).T
        moves /= information_of(it.sums) * summed / it.sums[weighing.COUNTED]
        # Few batches give a rough variance, which Student's t allows for.
        widening = count / (count - 1) * (stdtrit(count - 1, 0.975) / 1.96) ** 2
        # The fit itself took up the slowest part of the noise.
        widening /= max(1 - len(it.x) * memory / rows / 2, 0.5)
        return np.asarray(widening * np.sum(np.abs(moves) ** 2, axis=0) * summed / rows)

    def is_pinned_down(self, it: Iterate) -> bool:
        """Whether fresh rows confirmed the fit, and it already gives every column to `tol`."""
        evidence, tol = it.fit.evidence, self.problem.tol
        doubts = (
            evidence.has_thin_columns,
            evidence.rival_share,
            it.share < CLEAR_MAJORITY or abs(it.share - evidence.share) > 0.1,
            len(it.outvoted) or it.votes[0].min(initial=np.inf) < _LEAST_VOTES,
        )
        if any(doubts) or not it.fit.information:
            return False
        tol = max(1e-11, 4 * self.problem.shape.precision) if tol is None else tol
        # Weighed by each column's size too, since a small coefficient may matter most.
        errors, sizes, norm = (
            self.errors(it),
            1 / np.sqrt(it.fit.variances + 1e-300),
            np.linalg.norm,
        )
        return all(norm(w * errors) <= tol / 3 * norm(w * it.x) for w in (1, sizes))


def concluded(problem: Problem, it: Iterate, success: str) -> Iterate:
    return stopped(problem, it, claim_for(problem, it.fit.evidence, success))


def stopped(problem: Problem, it: Iterate, claim: Claim) -> Iterate:
    """A `tol` of 0 asks for a run that only a limit ends."""
    return it if problem.tol == 0 else replace(it, claim=claim)

"""What a run reports: a verdict on each unknown, and the evidence for one on the whole."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem, Report
from streamsolve.steppers.linear.auto.sample.diagnosis import FEW_ROWS
from streamsolve.steppers.linear.auto.sample.references import References
from streamsolve.steppers.linear.auto.sparse.noise import Findings
from streamsolve.steppers.linear.auto.sparse.opening import Opening
from streamsolve.steppers.linear.auto.sparse.residuals import Fit
from streamsolve.steppers.linear.auto.sparse.votes import Votes
from streamsolve.steppers.linear.warnings import warnings_for
from streamsolve.steppers.robust.verdict import Evidence


@dataclass(frozen=True)
class Answer:
    fit: Fit
    outlier_fraction: float = np.nan
    stderr: Array | None = None
    warnings: list[str] = field(default_factory=list)
    noise: str | None = None
    ridge: float = 0.0
    references: References | None = None

    @property
    def x(self) -> Array:
        x = self.fit.x[:, None]
        return x if self.references is None else self.references.applied_to(x)

    @property
    def residual(self) -> float:
        return self.fit.noise.scale

    def report(self) -> Report:
        stderr = None if self.stderr is None else self.stderr[:, None]
        noise = [self.noise or self.fit.noise.describe()]
        return Report(
            self.fit,
            [self.residual],
            [self.outlier_fraction],
            stderr,
            self.warnings,
            noise,
            [self.ridge],
        )


@dataclass(frozen=True)
class Solution:
    fit: Fit
    findings: Findings
    votes: Votes
    undetermined: Array
    contested: Array
    """Both are masks of the unknowns."""
    settled: bool
    stderr: Array | None = None
    references: References | None = None
    tied: bool = False

    @property
    def doubtful(self) -> Array:
        return np.asarray(self.undetermined | self.contested)

    def evidence(self, opening: Opening) -> Evidence:
        votes, doubtful, sample = self.votes, self.doubtful, opening.sample
        touching = 0.0 if sample is None else np.mean(abs(sample.A) @ self.contested > 0)
        few_rows = (votes.accepted_by_column < FEW_ROWS) & ~doubtful & (sample is not None)
        # A network's rows are checked by their neighbours, however few they are for each unknown.
        is_checked = self.stderr is not None and opening.is_network
        return Evidence(
            share=votes.accepted / max(votes.usable, 1),
            explained=self.findings.explained,
            rows_per_unknown=np.inf if is_checked else votes.accepted / max((~doubtful).sum(), 1),
            tied=self.tied or self.findings.is_stuck,
            undetermined=np.flatnonzero(self.undetermined & ~self.contested),
            few_rows=np.flatnonzero(few_rows),
            contested=np.flatnonzero(self.contested),
            lone_rows=votes.lone,
            searched=False,
            contested_share=float(touching),
            settled=self.settled,
            references=self.references.columns if self.references else np.empty(0, int),
        )

    def answer(self, problem: Problem, evidence: Evidence) -> Answer:
        fraction, stderr = self.votes.corrupt / self.votes.counted, self.stderr
        if stderr is not None:
            stderr = np.where(self.doubtful, np.nan, stderr)
        noise = "none" if self.findings.is_exact else self.fit.noise.describe(problem.names)
        return Answer(
            self.fit,
            fraction,
            stderr,
            warnings_for(problem, evidence, fraction),
            noise,
            0.0,
            self.references,
        )

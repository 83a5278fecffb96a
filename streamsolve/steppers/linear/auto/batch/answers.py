"""The answers for all the right-hand sides, held as arrays: a million objects would not fit."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Judge, Outcome, Problem, Report
from streamsolve.steppers.each_rhs import Remarks
from streamsolve.steppers.linear.auto.dense.passes import SOLVED
from streamsolve.steppers.linear.auto.judge import ROUNDINGS
from streamsolve.steppers.robust.usable import weights_of

_OUTCOMES = list(Outcome)


@dataclass
class BatchJudge:
    x: Array
    cuts: Array
    """The largest residual of a clean row of weight 1, rounding aside."""
    precision: Array
    """Of each column of A."""
    own: dict[int, Judge] = field(default_factory=dict)
    """For the right-hand sides that had the whole noise model."""

    def __call__(self, block: Block) -> tuple[Array, Array]:
        weights = weights_of(block)[:, None]
        with np.errstate(all="ignore"):
            residual = block.b - block.A @ self.x
            rounding = abs(block.A) @ (self.precision[:, None] * np.abs(self.x))
            fits = np.abs(residual) <= self.cuts / np.sqrt(weights) + ROUNDINGS * rounding
        corrupt = ~(fits & np.isfinite(residual)) & (weights > 0)
        for k, judge in self.own.items():
            corrupt[:, [k]] = judge(block.column(k))[1]
        return residual, corrupt


@dataclass
class Answers:
    judge: BatchJudge
    stderr: Array
    scale: Array
    outlier_fraction: Array
    outcomes: Array
    """Their places in `Outcome`."""
    noise: Array
    """Places in `kinds_of_noise`."""
    kinds_of_noise: dict[str, int] = field(default_factory=lambda: {"": 0})
    warnings: Remarks = field(default_factory=Remarks)
    failures: Remarks = field(default_factory=Remarks)
    done: int = 0
    """How many are solved. They come first."""

    @classmethod
    def none_yet(cls, problem: Problem) -> "Answers":
        x, k = problem.first_x().copy(), problem.shape.rhs_count
        judge = BatchJudge(x, np.full(k, np.inf), np.zeros(len(x)))
        unknown = np.full(x.shape, np.nan), np.full(k, np.nan), np.full(k, np.nan)
        return cls(judge, *unknown, np.zeros(k, np.int8), np.zeros(k, np.int32))

    def note(self, k: int, claim: Claim, warnings: list[str], noise: str) -> None:
        self.outcomes[k] = _OUTCOMES.index(claim.outcome)
        self.noise[k] = self.kinds_of_noise.setdefault(noise, len(self.kinds_of_noise))
        self.warnings.add(k, warnings)
        self.failures.add(k, [] if claim.outcome is Outcome.SOLVED else [claim.message])

    @property
    def x(self) -> Array:
        return self.judge.x

    @property
    def residual(self) -> float:
        return float(self.scale[self.done - 1])

    @property
    def claim(self) -> Claim:
        outcomes = tuple(map(_OUTCOMES.__getitem__, self.outcomes.tolist()))
        message = " ".join(self.failures.texts(len(outcomes))) or SOLVED
        return Claim(_OUTCOMES[self.outcomes.max()], message, outcomes)

    def report(self) -> Report:
        count, kinds = len(self.scale), list(self.kinds_of_noise)
        return Report(
            self.judge,
            self.scale.tolist(),
            self.outlier_fraction.tolist(),
            self.stderr,
            self.warnings.texts(count),
            list(map(kinds.__getitem__, self.noise.tolist())),
            unknown=None if self.done == count else np.arange(count)[None] >= self.done,
        )

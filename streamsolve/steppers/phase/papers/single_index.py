"""The direction of a sparse x from `b = h(a·x, noise)`, with the link `h` unknown.

Li, "Robust sparse phase retrieval under model misspecification". The paper's constants depend on
the units of b. Here b is standardised, and γ, κ and η act on that.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Needs, Problem, Report
from streamsolve.steppers.phase.calibration import Calibration
from streamsolve.steppers.phase.legs import Leg, Question, Round, Rounds, Tally, Work
from streamsolve.steppers.phase.method import TwoForms, has_guess, sparse_pilot_rows
from streamsolve.steppers.phase.papers import averaging
from streamsolve.steppers.phase.papers.link import (
    IndexAudit,
    IndexSums,
    Standardised,
    Standardising,
    index_residuals,
)
from streamsolve.steppers.phase.recovery import Attempt, MakeLeg
from streamsolve.steppers.phase.starts.screening import Screening
from streamsolve.steppers.phase.starts.spectral import SpectralStart
from streamsolve.steppers.phase.units import Measured, Units

_GAMMAS = (1.5, 1.0, 2.0)
_SMALL_MOVE = 1e-4
_MAX_STEPS = 1000


class IndexScreening(Screening):
    """Also negates b if it falls as the kept columns grow."""

    def __init__(self, problem: Problem, work: Work, gamma: float) -> None:
        assert work.link is not None
        logarithm = np.log((problem.shape.rows or 20_000) * problem.shape.columns + 1)
        cut = gamma * np.sqrt(logarithm / 2)
        super().__init__(problem, work, Standardised(work.link), cut, signed=False)

    def advance(self, tally: Tally) -> None:
        super().advance(tally)
        assert self.work.link is not None
        if np.sum(self.work.z**3) < 0:
            self.work.link = self.work.link * [1, 1, 1, -1]


def _start(problem: Problem, work: Work, whole_passes: bool) -> Leg:
    assert work.link is not None
    return SpectralStart(problem, work, Standardised(work.link), whole_passes, sparse=True)


@dataclass
class IndexFlowState:
    steps: int = 0
    round: Round = field(default_factory=Round)


class _IndexRounds(Rounds):
    def __init__(self, problem: Problem, work: Work) -> None:
        super().__init__(problem, work)
        self.state = IndexFlowState()

    def question(self) -> Question:
        assert self.work.link is not None
        return IndexSums(self.extent(), self.work.units, self.work.link, self.work.z)


class Orienting(_IndexRounds):
    """Gives z the length √(|ρ|/2), and negates b if ρ is negative."""

    stage = "starting"

    def round_rows(self) -> int:
        return self.at_most(20_000)

    def question(self) -> Question:
        work = self.work
        assert work.link is not None
        return IndexSums(self.extent(), work.units, work.link, work.z / np.linalg.norm(work.z))

    def advance(self, tally: Tally) -> None:
        work, rho = self.work, tally.sums[1][2] / tally.count
        assert work.link is not None
        if not abs(rho) > 0:
            self.give_up(averaging.NOTHING_STANDS_OUT)
            return
        work.link = work.link * [1, 1, 1, np.sign(rho)]
        work.z, self.done = work.z / np.linalg.norm(work.z) * np.sqrt(abs(rho) / 2), True


class IndexFlow(_IndexRounds):
    """The paper's thresholded Wirtinger flow."""

    def __init__(self, problem: Problem, work: Work, kappa: float, eta: float) -> None:
        super().__init__(problem, work)
        self._kappa, self._eta = kappa, eta

    def advance(self, tally: Tally) -> None:
        work, rows, z = self.work, tally.count, self.work.z
        pull, (mean, energy, _, _) = (part / rows for part in tally.sums)
        work.level = float(np.median(tally.sample))
        work.variance = energy / rows / (2 * float(z @ z)) ** 2
        cut = self._eta * self._kappa * np.sqrt(np.log(rows * len(z)) * energy / rows)
        stepped = z - 4 * self._eta * (mean * z - pull)
        work.z = np.where(np.abs(stepped) >= cut, stepped, 0)
        self.state.steps += 1
        settled = np.linalg.norm(work.z - z) <= _SMALL_MOVE or self.state.steps >= _MAX_STEPS
        self.done = bool(work.target > 0 and settled)
        if not 0 < np.linalg.norm(work.z) < 100:
            work.z = z
            self.give_up(averaging.NOTHING_STANDS_OUT)


class IndexAveraging(averaging.Averaging):
    def steps(self, b: Array, seen: Measured) -> tuple[Array, Array]:
        work, length2 = self.work, float(self.work.z @ self.work.z)
        assert work.link is not None
        residuals = index_residuals(work.link, b, seen.u, seen.gain, length2)
        return residuals * seen.u / (2 * length2), np.abs(residuals)

    def threshold(self, values: Array, cut: float) -> Array:
        return np.where(np.abs(values) > cut, values, 0)


@dataclass(frozen=True)
class _FiniteJudge:
    """With the link unknown, any finite reading may be right. Residuals are from `α + β (a·x)²`."""

    units: Units
    link: Array
    z: Array

    def __call__(self, block: Block) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            u, b = block.A @ (self.z / self.units.columns), block.b[:, 0]
            residual = b - self.link[2] - self.link[3] * (u**2 - self.z @ self.z)
        return residual[:, None], ~np.isfinite(residual)[:, None]


class SingleIndex(TwoForms):
    """Settings of `single-index`: `batch`, `gamma`, `kappa` and `eta`. Its x has unit length."""

    name: ClassVar[str] = "single-index"
    _full_up_to: ClassVar[float] = 50

    gamma: float | None = Field(None, ge=0)
    """The paper's γ, which screens the columns for the start. By default a few are tried."""
    kappa: float = Field(4.0, ge=0)
    """The paper's κ, which sets the flow's threshold."""
    eta: float = Field(0.02, gt=0)
    """The paper's η: the flow's step."""

    def _needs(self) -> Needs:
        return Needs(several_passes=self.batch == "full", real_rows=True, real_rhs=True)

    def _attempt(self, problem: Problem, number: int) -> Attempt | None:
        shape, turn = problem.shape, number - has_guess(problem, 0)
        gammas = _GAMMAS if self.gamma is None else (self.gamma,)
        if turn >= len(gammas):
            return None
        full = self._is_full(shape)
        opening: list[MakeLeg] = [Calibration, Standardising]
        if turn >= 0:
            screening = partial(IndexScreening, gamma=gammas[turn])
            opening += [screening, partial(_start, whole_passes=full)]
        opening.append(Orienting)
        flow = partial(IndexFlow, kappa=self.kappa, eta=self.eta)
        if full:
            return Attempt(opening, [flow, IndexAudit])
        pilot_rows = sparse_pilot_rows(problem, max(2000, 4 * shape.columns), turn)
        stepping = partial(IndexAveraging, batch=int(self.batch or averaging.DEFAULT_BATCH))
        opening += [flow] if pilot_rows else []
        return Attempt(opening, [stepping, IndexAudit], pilot_rows)

    def _advice(self, problem: Problem) -> str:
        return (
            "The link must rise or fall with |a·x|: an odd one, such as a cube, cannot work. "
            "Otherwise add rows."
        )

    def _x(self, work: Work) -> Array:
        x = work.units.to_x(work.z)
        return np.asarray(x / (np.linalg.norm(x) or 1))

    def _residual(self, work: Work) -> float:
        return np.nan if work.link is None else float(work.level * abs(work.link[3]))

    def _report(self, problem: Problem, work: Work) -> Report:
        link = np.array([0, 0, 0, 1.0]) if work.link is None else work.link
        unusable = np.nan if work.noise is None else work.noise.outlier_fraction
        judge = _FiniteJudge(work.units, link, work.z)
        return Report(judge, [1.48 * self._residual(work)], [unusable])

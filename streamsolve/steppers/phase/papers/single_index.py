"""The direction of a sparse x from `b = h(a·x, noise)`, with the link `h` unknown.

It minimises the variance of `b − (a·x)²` by gradient steps, and zeroes small entries after each.

Li, "Robust sparse phase retrieval under model misspecification". The paper's constants depend on
the units of b. Here b is standardised, and γ, κ and η act on that.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Needs, Problem, Report
from streamsolve.steppers.phase.attempt import Attempt, Refused, stage
from streamsolve.steppers.phase.calibration import calibrate
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.method import GUESS, TwoForms, turns
from streamsolve.steppers.phase.papers import averaging
from streamsolve.steppers.phase.papers.link import (
    Standardised,
    audit_direction,
    index_residuals,
    index_sums,
    standardise,
)
from streamsolve.steppers.phase.pilot import sparse_pilot_rows
from streamsolve.steppers.phase.questions import median
from streamsolve.steppers.phase.recovery import Plan
from streamsolve.steppers.phase.reporting import Shown
from streamsolve.steppers.phase.starts.screening import screen
from streamsolve.steppers.phase.starts.spectral import spectral_start
from streamsolve.steppers.phase.units import Measured, Units
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.robust.scale import MEDIAN_SIZE
from streamsolve.steppers.window import Window

_GAMMAS = (1.5, 1.0, 2.0)
"""The paper's γ, for each attempt in turn."""
_SMALL_MOVE = 1e-4
_MAX_STEPS = 1000


def _with_sign(it: Iterate, sign: float) -> Iterate:
    """With b negated, if `sign` is negative."""
    assert it.link is not None
    return it.having(link=it.link * [1, 1, 1, -1 if sign < 0 else 1])


def _start(attempt: Attempt, it: Iterate, gamma: float, whole_passes: bool) -> Steps[Iterate]:
    assert it.link is not None
    logarithm = np.log((attempt.problem.shape.rows or 20_000) * len(it.z) + 1)
    cut = gamma * np.sqrt(logarithm / 2)
    it = yield from screen(attempt, it, Standardised(it.link), cut, signed=False)
    # b must rise as the kept columns grow.
    it = _with_sign(it, np.sum(it.z**3))
    assert it.link is not None
    return (
        yield from spectral_start(attempt, it, Standardised(it.link), whole_passes, sparse=True)
    )


@stage
def _orient(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
    """Give z the paper's length √(|ρ|/2), and negate b if ρ is negative."""
    unit = it.having(z=it.z / np.linalg.norm(it.z))
    sums = yield from index_sums(attempt, "starting", unit, 20_000)
    if not abs(rho := sums.totals[1][2] / sums.count) > 0:
        raise Refused(it, averaging.NOTHING_STANDS_OUT)
    return _with_sign(it.having(z=unit.z * np.sqrt(abs(rho) / 2)), rho)


@stage
def _flow(attempt: Attempt, it: Iterate, kappa: float, eta: float) -> Steps[Iterate]:
    """The paper's thresholded Wirtinger flow."""
    for s in attempt.run.loop(it=it, steps=1):
        sums = yield from index_sums(attempt, "solving", s.it)
        z, rows, (gradient, (mean, energy, _, _)) = s.it.z, sums.count, sums.means()
        variance = energy / rows / (2 * float(z @ z)) ** 2
        it = s.it.having(residual=median(sums.sample[:, 0]), variance=variance)
        cut = eta * kappa * np.sqrt(np.log(rows * len(z)) * energy / rows)
        stepped = z - 4 * eta * (mean * z - gradient)
        s.it = it.having(z=np.where(np.abs(stepped) >= cut, stepped, 0))
        if not 0 < np.linalg.norm(s.it.z) < 100:
            raise Refused(it, averaging.NOTHING_STANDS_OUT)
        if it.target and (np.linalg.norm(s.it.z - z) <= _SMALL_MOVE or s.steps >= _MAX_STEPS):
            break
        s.steps += 1
    return s.it


def _newton_steps(it: Iterate, b: Array, seen: Measured, window: Window) -> tuple[Array, Array]:
    assert it.link is not None
    length2 = float(it.z @ it.z)
    residuals = index_residuals(it.link, b, seen.u, seen.gain, length2)
    return residuals * seen.u / (2 * length2), np.abs(residuals)


_AVERAGING = averaging.AveragingRule(
    _newton_steps, lambda it, values, cut: np.where(np.abs(values) > cut, values, 0)
)


class _Direction(Shown):
    @property
    def x(self) -> Array:
        x = super().x[:, 0]
        return np.asarray(x / (np.linalg.norm(x) or 1))[:, None]

    @property
    def residual(self) -> float:
        return np.nan if self.it.link is None else float(self.it.residual * abs(self.it.link[3]))

    def report(self) -> Report:
        it = self.it
        link = np.array([0, 0, 0, 1.0]) if it.link is None else it.link
        unusable = np.nan if it.noise is None else it.noise.outlier_fraction
        return Report(
            _FiniteJudge(it.units, link, it.z), [self.residual / MEDIAN_SIZE[False]], [unusable]
        )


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
    _shown: ClassVar[type[Shown]] = _Direction

    gamma: float | None = Field(None, ge=0)
    """The paper's γ, which screens the columns for the start. By default a few are tried."""
    kappa: float = Field(4.0, ge=0)
    """The paper's κ, which sets the flow's threshold."""
    eta: float = Field(0.02, gt=0)
    """The paper's η: the flow's step."""

    def _needs(self) -> Needs:
        return Needs(several_passes=self.batch == "full", real_rows=True, real_rhs=True)

    def _plans(self, problem: Problem) -> list[Plan]:
        gammas = _GAMMAS if self.gamma is None else (self.gamma,)
        return [self._plan(problem, turn, gammas[turn]) for turn in turns(problem, len(gammas))]

    def _plan(self, problem: Problem, turn: int, gamma: float) -> Plan:
        full, liked = self._is_full(problem.shape), max(2000, 4 * problem.shape.columns)
        pilot_rows = 0 if full else sparse_pilot_rows(problem, liked, turn)

        def start(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
            it = yield from calibrate(attempt, it)
            it = yield from standardise(attempt, it)
            if turn != GUESS:
                it = yield from _start(attempt, it, gamma, full)
            it = yield from _orient(attempt, it)
            if pilot_rows:
                it = yield from _flow(attempt, it, self.kappa, self.eta)
            return it

        def improve(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
            if full:
                return _flow(attempt, it, self.kappa, self.eta)
            batch = int(self.batch or averaging.DEFAULT_BATCH)
            return averaging.average(attempt, it, _AVERAGING, batch)

        return Plan(start, improve, audit_direction, pilot_rows)

    def _advice(self) -> str:
        return (
            "The link must rise or fall with |a·x|: an odd one, such as a cube, cannot work. "
            "Otherwise add rows."
        )

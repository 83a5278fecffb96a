"""Sparse signals: a Huber loss on the intensities, with an L½ penalty.

It minimises the mean of `ρ(|a·x|² − y)`, with Huber's k = α, plus `λ Σ √|x|`.

Fan, Yan, Xiu and Liu, "Robust sparse phase retrieval". The paper tunes α and λ by
cross-validation. Unless they are given, α here follows the median residual and λ the gradient's
noise, so both fall to the level that the data have, and to zero where the clean rows are exact.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.attempt import Attempt, Refused, stage
from streamsolve.steppers.phase.audit.evidence import TYPICAL_SUM
from streamsolve.steppers.phase.audit.verdict import audit
from streamsolve.steppers.phase.calibration import calibrate
from streamsolve.steppers.phase.iterate import HOPELESS, Iterate
from streamsolve.steppers.phase.method import GUESS, TwoForms, turns
from streamsolve.steppers.phase.papers import averaging
from streamsolve.steppers.phase.pilot import sparse_pilot_rows
from streamsolve.steppers.phase.questions import Question, Sums, median
from streamsolve.steppers.phase.recovery import Plan
from streamsolve.steppers.phase.starts.screening import screen
from streamsolve.steppers.phase.starts.spectral import NamedWeighting, spectral_start
from streamsolve.steppers.phase.units import Measured, Units
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.robust.loss import HUBER_K, Huber
from streamsolve.steppers.robust.scale import MEDIAN_SIZE
from streamsolve.steppers.window import Window

_CUT_PER_MU = 54 ** (1 / 3) / 4
"""Times μ^⅔, it is the size under which the half threshold gives 0."""
_ALPHA_PER_MEDIAN = HUBER_K / MEDIAN_SIZE[False]
_CURVATURE = {False: 1.4, True: 0.75}
"""Half that of the mean loss across the signal, for real and complex rows."""
_CUTS = (2.0, 1.0, 3.0)
"""For screening the columns, in standard errors."""
_PATIENCE = 40
_MAX_STEPS = 3000


@dataclass(frozen=True)
class Constants:
    """The paper's α and λ, in the user's units. None follows the data."""

    alpha: float | None = None
    lam: float | None = None

    def alpha_in(self, units: Units, otherwise: float) -> float:
        return otherwise if self.alpha is None else self.alpha / units.size**2

    def weights_in(self, units: Units, otherwise: float) -> Array | float:
        """λ for each entry of z."""
        return otherwise if self.lam is None else self.lam / units.size**3.5 / units.columns**0.5


def half_threshold(values: Array, mu: Array | float) -> Array:
    """The x that minimises `|x − value|² + μ √|x|`, for each value."""
    sizes = np.abs(values)
    kept = sizes > _CUT_PER_MU * mu ** (2 / 3)
    angle = np.arccos(np.broadcast_to(mu, kept.shape)[kept] / 8 * (sizes[kept] / 3) ** -1.5)
    found = np.zeros_like(values)
    found[kept] = 2 / 3 * values[kept] * (1 + np.cos(2 * np.pi / 3 - 2 / 3 * angle))
    return found


def _mu_for(cut: float) -> float:
    return float((cut / _CUT_PER_MU) ** 1.5)


def _residuals(seen: Measured) -> Array:
    return np.asarray(np.abs(seen.u) ** 2 - seen.amplitude**2)


@dataclass(frozen=True)
class _Descent(Question):
    """The gradient under `alpha`, and the loss under that and under the last step's."""

    z: Array
    alpha: float
    last_alpha: float

    def of_piece(self, block: Block, rows: Array) -> Sums:
        seen = self.units.measure(block, rows, self.z)
        usable, residuals = seen.usable, _residuals(seen)
        terms = np.where(usable, _psi(residuals, self.alpha) * seen.u, 0) * seen.weight
        gradient = self.units.combined(block, rows, terms * seen.gain)
        fitted, given = np.abs(seen.u[usable]) ** 2, seen.amplitude[usable] ** 2
        alphas = self.alpha, self.last_alpha
        losses = np.array([_loss(fitted, given, seen.weight[usable], alpha) for alpha in alphas])
        sample = self.sampled(block, rows, usable, np.abs(seen.u), seen.amplitude, seen.gain)
        return Sums(int(usable.sum()), [gradient, losses, np.sum(np.abs(terms) ** 2)], sample)


def _psi(residuals: Array, alpha: float) -> Array:
    return np.asarray(np.copysign(Huber(alpha).psi(np.abs(residuals)), residuals))


def _loss(fitted: Array, intensities: Array, weights: Array, alpha: float) -> float:
    # Past this an outlier only adds a constant, which would swamp the other rows' digits.
    return float(weights @ Huber(alpha).rho(np.abs(fitted - np.minimum(intensities, 1e4))))


@dataclass(frozen=True)
class _Anchor:
    """The last accepted point, from which a step is being tried."""

    z: Array
    gradient: Array
    alpha: float
    weight: float
    """The λ that the gradient's noise calls for."""
    objective: float


@stage
def _flow(attempt: Attempt, it: Iterate, constants: Constants, most: int | None) -> Steps[Iterate]:
    """The paper's proximal steps. A pass tests the last step and takes the next gradient.

    The start is cut to its `most` largest entries.
    """
    extent, units, curvature = attempt.extent(), it.units, _CURVATURE[it.is_complex]
    ceiling = averaging.noise_ceiling(len(it.z), it.is_complex)
    weights = partial(constants.weights_in, units)
    if most and most < len(it.z):
        it = it.having(z=np.where(np.abs(it.z) >= np.sort(np.abs(it.z))[-most], it.z, 0))
    for s in attempt.run.loop(it=it, alpha=1.0, tau=0.25, anchor=None, steps=1, plateau=Plateau()):
        it, z, anchor = s.it, s.it.z, s.anchor
        question = _Descent(extent, units, z, s.alpha, anchor.alpha if anchor else s.alpha)
        sums = yield from attempt.ask("solving", it, question)
        (gradient, (loss, last_loss), energy), roots = sums.means(), np.sqrt(np.abs(z))
        if anchor and not last_loss + np.sum(weights(anchor.weight) * roots) <= (
            anchor.objective * (1 + 1e-13) - 1e-4 * np.linalg.norm(z - anchor.z) ** 2 * anchor.alpha
        ):
            s.tau /= 2
        else:
            error, s.tau = float(np.sqrt(energy / sums.count)), min(1.1 * s.tau, 0.5 / curvature)
            weight = _mu_for(2 * s.tau * ceiling * error) / (2 * s.tau)
            objective = loss + np.sum(weights(weight) * roots)
            s.anchor = anchor = _Anchor(z, gradient, s.alpha, weight, objective)
            sizes, amplitudes, _ = sums.sample.T
            typical = median(np.abs(sizes**2 - amplitudes**2))
            s.alpha = constants.alpha_in(units, _ALPHA_PER_MEDIAN * typical)
            residual = median(np.abs(sizes - amplitudes))
            variance = (error / curvature) ** 2
            it = it.having(residual=residual, recent=sums.sample, variance=variance)

        s.plateau = s.plateau.after(it.residual, 0.1)
        patience = max(_PATIENCE, (s.steps - s.plateau.idle) // 2)
        done = it.on_target or (it.target and (s.plateau.idle > patience or s.steps >= _MAX_STEPS))
        stepped, mu = anchor.z - 2 * s.tau * anchor.gradient, 2 * s.tau * weights(anchor.weight)
        s.it = it.having(z=anchor.z if done else half_threshold(stepped, mu))
        s.steps = s.steps + 1
        if not s.it.z.any():
            raise Refused(s.it, averaging.NOTHING_STANDS_OUT)
        if done:
            break
    return s.it


def _averaging_rule(constants: Constants) -> averaging.AveragingRule:
    def steps(it: Iterate, b: Array, seen: Measured, window: Window) -> tuple[Array, Array]:
        alpha = constants.alpha_in(it.units, _ALPHA_PER_MEDIAN * TYPICAL_SUM * window.quantile(0.5))
        residuals = _residuals(seen)
        found = -_psi(residuals, alpha) * seen.u / _CURVATURE[it.is_complex]
        return found, np.abs(residuals) / TYPICAL_SUM

    def threshold(it: Iterate, values: Array, cut: float) -> Array:
        curvature = _CURVATURE[it.is_complex]
        weights = constants.weights_in(it.units, _mu_for(cut) * curvature)
        return half_threshold(values, weights / curvature)

    return averaging.AveragingRule(steps, threshold, HOPELESS)


class HuberHalf(TwoForms):
    """Settings of the method `huber-half`: `batch`, `sparsity`, `alpha`, `lam` and `amplitudes`."""

    name: ClassVar[str] = "huber-half"
    _full_up_to: ClassVar[float] = 50

    sparsity: int | None = Field(None, ge=1)
    """About how many entries of x are not zero, if known. It only shapes the start."""
    alpha: float | None = Field(None, gt=0)
    """The paper's α, as an intensity: where the loss turns from quadratic to linear."""
    lam: float | None = Field(None, ge=0)
    """The paper's λ: the weight of `Σ √|x|` beside the rows' mean loss."""
    amplitudes: bool = False
    """b holds `|a·x|`, not its square."""

    def _plans(self, problem: Problem) -> list[Plan]:
        return [self._plan(problem, turn) for turn in turns(problem, len(_CUTS) + 1)]

    def _plan(self, problem: Problem, turn: int) -> Plan:
        shape, full = problem.shape, self._is_full(problem.shape)
        pilot_rows = 0 if full else sparse_pilot_rows(problem, max(600, 6 * shape.columns), turn)
        # With enough rows, the start on all the columns comes first.
        cuts: list[float | None] = [*_CUTS]
        cuts.insert(0 if (pilot_rows or shape.rows or np.inf) >= 3 * shape.columns else 2, None)
        constants, most = Constants(self.alpha, self.lam), self.sparsity and 2 * self.sparsity

        def start(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
            it = yield from calibrate(attempt, it)
            if turn != GUESS:
                if cut := cuts[turn]:
                    it = yield from screen(attempt, it, NamedWeighting("tanh"), cut)
                it = yield from spectral_start(attempt, it, "optimal", full, sparse=bool(cut))
            if pilot_rows:
                it = yield from _flow(attempt, it, constants, most)
            return it

        def improve(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
            if full:
                return _flow(attempt, it, constants, most)
            batch = int(self.batch or averaging.DEFAULT_BATCH)
            return averaging.average(attempt, it, _averaging_rule(constants), batch)

        judge = partial(audit, sparse_signal=True, penalised=constants != Constants())
        return Plan(start, improve, judge, pilot_rows)

    def _advice(self) -> str:
        given = " Or leave out alpha and lam." if self.alpha or self.lam is not None else ""
        return f"Add rows. If x is not sparse, try the method phase.{given}"

"""Sparse signals: a Huber loss on the intensities, with an L½ penalty.

Fan, Yan, Xiu and Liu, "Robust sparse phase retrieval". The paper tunes α and λ by
cross-validation. Unless they are given, α here follows the median residual and λ the gradient's
noise, so both fall to the level that the data have, and to zero where the clean rows are exact.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit.evidence import TYPICAL_SUM, noise_in_window, noise_of
from streamsolve.steppers.phase.audit.verdict import Audit
from streamsolve.steppers.phase.calibration import Calibration
from streamsolve.steppers.phase.legs import Misfit, Question, Round, Rounds, Tally, Work
from streamsolve.steppers.phase.method import TwoForms, has_guess, sparse_pilot_rows
from streamsolve.steppers.phase.papers import averaging
from streamsolve.steppers.phase.recovery import Attempt, MakeLeg
from streamsolve.steppers.phase.starts.screening import Screening
from streamsolve.steppers.phase.starts.spectral import NamedWeighting, SpectralStart
from streamsolve.steppers.phase.steps.sweep import HOPELESS_LEVEL
from streamsolve.steppers.phase.units import Measured, Units

_CUT_PER_MU = 54 ** (1 / 3) / 4
_ALPHA_PER_MEDIAN = 2.0
"""Huber's 1.345 standard deviations."""
# Of the mean loss across the signal, over 2, for real and complex rows.
_CURVATURE = {False: 1.4, True: 0.75}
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

    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen = self.units.measure(block, rows, self.z)
        usable, residuals = seen.usable, _residuals(seen)
        terms = np.where(usable, residuals.clip(-self.alpha, self.alpha) * seen.u, 0) * seen.trust
        gradient = self.units.combined(block, rows, terms * seen.gain)
        fitted, given = np.abs(seen.u[usable]) ** 2, seen.amplitude[usable] ** 2
        alphas = self.alpha, self.last_alpha
        losses = np.array([_loss(fitted, given, seen.trust[usable], alpha) for alpha in alphas])
        sample = self.sampled(block, rows, usable, np.abs(seen.u), seen.amplitude, seen.gain)
        return Tally(int(usable.sum()), [gradient, losses, np.sum(np.abs(terms) ** 2)], sample)


def _loss(fitted: Array, intensities: Array, weights: Array, alpha: float) -> float:
    # Past this an outlier only adds a constant, which would swamp the other rows' digits.
    sizes = np.abs(fitted - np.minimum(intensities, 1e4))
    within = np.minimum(sizes, alpha)
    return float(weights * within @ (sizes - within / 2))


@dataclass
class _Anchor:
    """The last accepted point, from which a step is being tried."""

    z: Array
    gradient: Array
    alpha: float
    weight: float
    """The λ that the gradient's noise calls for."""
    objective: float


@dataclass
class HuberFlowState:
    alpha: float = 1.0
    tau: float = 0.25
    anchor: _Anchor | None = None
    steps: int = 0
    best_level: float = np.inf
    best_at: int = 0
    sample: Array | None = None
    round: Round = field(default_factory=Round)


class HuberFlow(Rounds):
    """The paper's proximal steps. A pass tests the last step and takes the next gradient."""

    def __init__(
        self, problem: Problem, work: Work, constants: Constants, most: int | None
    ) -> None:
        """The start is cut to its `most` largest entries."""
        super().__init__(problem, work)
        self._constants, self._most = constants, most
        self.state = HuberFlowState()

    def _point(self) -> Array:
        z = self.work.z
        if self.state.steps or self._most is None or self._most >= len(z):
            return z
        return np.where(np.abs(z) >= np.sort(np.abs(z))[-self._most], z, 0)

    def question(self) -> Question:
        state = self.state
        last_alpha = state.anchor.alpha if state.anchor else state.alpha
        return _Descent(self.extent(), self.work.units, self._point(), state.alpha, last_alpha)

    def noise(self) -> Misfit | None:
        sample = self.state.sample
        return self.work.noise if sample is None else noise_of(*sample.T)

    def advance(self, tally: Tally) -> None:
        state, work, z = self.state, self.work, self._point()
        gradient, (loss, last_loss), energy = (part / tally.count for part in tally.sums)
        anchor, roots = state.anchor, np.sqrt(np.abs(z))
        weights = partial(self._constants.weights_in, work.units)
        state.steps += 1
        if anchor and not last_loss + np.sum(weights(anchor.weight) * roots) <= (
            anchor.objective * (1 + 1e-13) - 1e-4 * np.linalg.norm(z - anchor.z) ** 2 * anchor.alpha
        ):
            state.tau /= 2
        else:
            standard_error = float(np.sqrt(energy / tally.count))
            ceiling = averaging.noise_ceiling(self.shape.columns, self.is_complex)
            state.tau = min(1.1 * state.tau, 0.5 / _CURVATURE[self.is_complex])
            weight = _mu_for(2 * state.tau * ceiling * standard_error) / (2 * state.tau)
            state.anchor = anchor = _Anchor(
                z, gradient, state.alpha, weight, loss + np.sum(weights(weight) * roots)
            )
            work.variance = (standard_error / _CURVATURE[self.is_complex]) ** 2
            self._take_stock(tally.sample)
        waited = state.steps - state.best_at
        stuck = waited > max(_PATIENCE, state.best_at // 2) or state.steps >= _MAX_STEPS
        self.done = work.target > 0 and (work.level <= work.target or stuck)
        stepped = anchor.z - 2 * state.tau * anchor.gradient
        mu = 2 * state.tau * weights(anchor.weight)
        work.z = anchor.z if self.done else half_threshold(stepped, mu)
        if not work.z.any():
            self.give_up(averaging.NOTHING_STANDS_OUT)

    def _take_stock(self, sample: Array) -> None:
        state, work, (sizes, amplitudes, _) = self.state, self.work, sample.T
        state.sample, work.level = sample, float(np.median(np.abs(sizes - amplitudes)))
        median = float(np.median(np.abs(sizes**2 - amplitudes**2)))
        state.alpha = self._constants.alpha_in(work.units, _ALPHA_PER_MEDIAN * median)
        if work.level < 0.9 * state.best_level:
            state.best_level, state.best_at = work.level, state.steps


class HuberAveraging(averaging.Averaging):
    hopeless_level = HOPELESS_LEVEL

    def __init__(self, problem: Problem, work: Work, batch: int, constants: Constants) -> None:
        super().__init__(problem, work, batch)
        self._constants = constants

    def steps(self, b: Array, seen: Measured) -> tuple[Array, Array]:
        residuals, window = _residuals(seen), self.state.window
        alpha = _ALPHA_PER_MEDIAN * TYPICAL_SUM * window.quantile(0.5)
        alpha = self._constants.alpha_in(self.work.units, alpha)
        steps = -residuals.clip(-alpha, alpha) * seen.u / _CURVATURE[self.is_complex]
        return steps, np.abs(residuals) / TYPICAL_SUM

    def threshold(self, values: Array, cut: float) -> Array:
        curvature = _CURVATURE[self.is_complex]
        weights = self._constants.weights_in(self.work.units, _mu_for(cut) * curvature)
        return half_threshold(values, weights / curvature)

    def noise(self) -> Misfit | None:
        window = self.state.window
        return noise_in_window(window.values) if window.full else self.work.noise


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

    def _attempt(self, problem: Problem, number: int) -> Attempt | None:
        shape, turn = problem.shape, number - has_guess(problem, 0)
        full = self._is_full(shape)
        pilot_rows = 0 if full else sparse_pilot_rows(problem, max(600, 6 * shape.columns), turn)
        # Each is a screening cut in standard errors, or None for a start on all the columns.
        cuts: list[float | None] = [2.0, 1.0, 3.0]
        cuts.insert(0 if (pilot_rows or shape.rows or np.inf) >= 3 * shape.columns else 2, None)
        if turn >= len(cuts):
            return None
        opening: list[MakeLeg] = [Calibration]
        if turn >= 0:
            cut, weighting = cuts[turn], NamedWeighting("tanh")
            if cut is not None:
                opening.append(partial(Screening, weighting=weighting, cut=cut))
            opening.append(
                partial(SpectralStart, weighting="optimal", whole_passes=full, sparse=bool(cut))
            )
        constants = Constants(self.alpha, self.lam)
        flow = partial(HuberFlow, constants=constants, most=self.sparsity and 2 * self.sparsity)
        audit = partial(Audit, sparse_signal=True, penalised=constants != Constants())
        if full:
            return Attempt(opening, [flow, audit])
        batch = int(self.batch or averaging.DEFAULT_BATCH)
        stepping = partial(HuberAveraging, batch=batch, constants=constants)
        return Attempt([*opening, flow] if pilot_rows else opening, [stepping, audit], pilot_rows)

    def _advice(self, problem: Problem) -> str:
        given = " Or leave out alpha and lam." if self.alpha or self.lam is not None else ""
        return f"Add rows. If x is not sparse, try the method phase.{given}"

"""Vector approximate message passing, for systems with hardly more rows than unknowns.

See Schniter, Rangan and Fletcher, "Vector approximate message passing for the generalized linear
model". Two estimates of `A x` correct each other: one knows each row's modulus, and one that `A x`
lies in the span of the columns. Each hands on only what it did not get from the other, with its
variance. It holds two numbers for each row and the eigenvectors of AᴴA, and takes a pass a step.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import i0e, i1e

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.numerics.plateau import Plateau
from streamsolve.steppers.phase.attempt import NO_USABLE_ROWS, Attempt, Refused, stage
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.units import phase_of
from streamsolve.steppers.replay.run import Steps

_START_OVERLAP = 0.3
"""What a spectral start is taken to have with the signal."""
_DAMPING = 0.1
_MOST_ALPHA = 0.98
"""The message is divided by 1 − α, so this bounds its growth."""
_PATIENCE, _MAX_STEPS = 150, 1500


def expected_field(prior: Array, amplitude: Array, variance: float) -> tuple[Array, Array]:
    """The mean and variance of a Gaussian about `prior`, given that its modulus is `amplitude`."""
    concentration = amplitude * np.abs(prior) / variance
    if prior.dtype.kind == "c":
        share = i1e(2 * concentration) / i0e(2 * concentration)
        # Near the end, rounding would leave nothing of the difference.
        spread = np.where(concentration < 1e6, 1 - share**2, 0.5 / concentration)
    else:
        share = np.tanh(concentration)
        spread = 1 - share**2
    return amplitude * share * phase_of(prior), amplitude**2 * spread


def can_pass_messages(problem: Problem) -> bool:
    return 5 * problem.shape.columns**2 * problem.shape.a_dtype.itemsize <= problem.memory


@dataclass
class _Spectrum:
    vectors: Array
    """AᴴA while it is being summed, and then its eigenvectors."""
    values: Array
    usable: int = 0
    energy: float = 0.0
    """The sum of the intensities."""


@dataclass
class _Estimates:
    """Of `A x`, row by row."""

    priors: Array
    """From the columns."""
    posteriors: Array
    """With the moduli known too."""
    residuals: Array
    products: Array
    """Aᴴ times `posteriors`, and times `priors`."""
    variance: float = 0.0
    """The sum of the posteriors'."""


@stage
def pass_messages(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
    rows, dtype, units = attempt.problem.shape.rows or 0, it.z.dtype, it.units
    spectrum = yield from _decompose(attempt, it)
    V, squares, usable, energy = spectrum.vectors, spectrum.values, spectrum.usable, spectrum.energy
    length = np.sqrt(squares @ np.abs(it.z.conj() @ V) ** 2)

    def estimate(found: _Estimates, block: Block) -> None:
        picked, at = np.arange(len(block)), block.index
        seen = units.measure(block, picked, s.it.z)
        priors = (seen.u - s.onsager * s.messages[at]) / (1 - s.onsager)
        if s.priors is not None:
            priors += _DAMPING * (s.priors[at] - priors)
        priors, amplitudes = (np.where(seen.usable, v, 0) for v in (priors, seen.amplitude))
        means, variances = expected_field(priors, amplitudes, s.variance)
        found.priors[at], found.posteriors[at] = priors, means
        found.residuals[at] = np.abs(np.abs(seen.u) - seen.amplitude)
        found.variance += float(variances.sum())
        found.products += [units.combined(block, picked, v * seen.gain) for v in (means, priors)]

    for s in attempt.run.loop(
        it=it.having(z=it.z * (_START_OVERLAP * np.sqrt(energy) / length)),
        variance=(1 - _START_OVERLAP**2) * energy / usable,  # Of the priors.
        messages=np.zeros(rows, dtype),  # From the moduli to the columns.
        onsager=0.0,  # The share of them that comes back in `A z`.
        priors=None,
        steps=1,
        plateau=Plateau(),
    ):
        attempt.show(s.it)
        (priors, posteriors), products = np.zeros((2, rows), dtype), np.zeros((2, len(V)), dtype)
        found = _Estimates(priors, posteriors, np.zeros(rows), products)
        found = yield from attempt.run.sweep("solving", estimate, found, rows)
        it = s.it.having(residual=float(np.nanmedian(found.residuals)))
        s.plateau = s.plateau.after(it.residual, 0.1)
        # So few rows are ill-conditioned, and the last digits come quickly.
        is_exact = it.residual <= max(it.target / 30, 1e-14)
        if is_exact or s.plateau.idle > _PATIENCE or s.steps >= _MAX_STEPS:
            break

        alpha = float(np.clip(found.variance / usable / s.variance, 1e-9, _MOST_ALPHA))
        s.messages = (found.posteriors - alpha * found.priors) / (1 - alpha)
        product = (found.products[0] - alpha * found.products[1]) / (1 - alpha)
        # A ridge fit: the messages' variance, over that of an entry of z before any row is seen.
        variance = s.variance * alpha / (1 - alpha)
        inverse = 1 / (squares + variance * squares.sum() / energy + 1e-12)
        s.it = it.having(z=V @ (inverse * (product.conj() @ V).conj()))
        s.onsager = min(float(squares @ inverse) / usable, 1 - 1e-6)
        handed_on = variance * s.onsager / (1 - s.onsager)
        s.variance = max(handed_on + _DAMPING * (s.variance - handed_on), 1e-30)
        s.priors, s.steps = found.priors, s.steps + 1
    return it


@stage
def _decompose(attempt: Attempt, it: Iterate) -> Steps[_Spectrum]:
    shape, n = attempt.problem.shape, len(it.z)

    def add(sums: _Spectrum, block: Block) -> None:
        seen = it.units.measure(block, np.arange(len(block)), it.z)
        usable, size = np.flatnonzero(seen.usable), attempt.dense_rows(n)
        sums.usable += len(usable)
        sums.energy += float(np.sum(seen.amplitude[usable] ** 2))
        for rows in (usable[at : at + size] for at in range(0, len(usable), size)):
            A = it.units.dense(block, rows, seen.gain[rows])
            sums.vectors += A.conj().T @ A

    attempt.show(it)
    sums = _Spectrum(np.zeros((n, n), shape.a_dtype), np.zeros(n))
    sums = yield from attempt.run.sweep("solving", add, sums, shape.rows)
    if not (0 < sums.energy < np.inf and it.z.any()):
        raise Refused(it, NO_USABLE_ROWS)
    values, vectors = eigh(sums.vectors, overwrite_a=True, driver="evd")
    return replace(sums, vectors=vectors, values=np.maximum(values, 0))

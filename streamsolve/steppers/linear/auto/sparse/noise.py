"""The noise model, fitted to a sample of studentised residuals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.sample.diagnosis import explained_share
from streamsolve.steppers.linear.auto.sparse.residuals import Fit, Residuals
from streamsolve.steppers.robust.estimation import estimate_noise
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.ties import ROUNDED_LEVEL, repeated_value, resolution

CHECKED = 0.05
"""The redundancy from which a row's residual tells of the noise."""
_ARITHMETIC = 1e-12
"""Of |a|·|x|: the scale at which a system counts as exact, unless `tol` says otherwise."""
_SPLIT_COLUMNS = 16
"""The fullest columns, which the noise may differ with. A rare one has too few rows to tell."""
_FEW = 20


@dataclass(frozen=True)
class Findings:
    noise: Noise
    precision: float
    """The data's rounding unit, or less where the residuals show that it must be."""
    explained: float
    is_exact: bool
    is_stuck: bool
    """Most rows repeat one value of b, and x explains little of the rest."""

    def applied_to(self, fit: Fit, least_scale: float = 0.0) -> Fit:
        noise = replace(self.noise, scale=max(self.noise.scale, least_scale))
        return replace(fit, noise=noise, precision=self.precision)


@np.errstate(all="ignore")
def find_noise(
    problem: Problem,
    rows: Residuals,
    *,
    fitted_share: float = 0.0,
    like: Noise | None = None,
    block: Block | None = None,
) -> Findings:
    """Of usable rows.

    Args:
        fitted_share: Unknowns over rows, where the residuals are not studentised.
        like: A model whose pattern is kept, so that only its scale and cut are fitted.
        block: The rows themselves, so that the level may differ with a column.
    """
    root = np.sqrt(rows.known)
    sizes = (np.abs(rows.b) * root)[rows.b != 0]
    small_b = 1e-3 * np.median(sizes) if len(sizes) else 1e-138
    magnitude = float(max(np.median(rows.magnitude * root), small_b))
    least = max(problem.tol or 0.0, _ARITHMETIC) * magnitude
    # Rows that repeat one value agree with each other perfectly, whatever the noise.
    telling, repeats = rows.variance > CHECKED, rows.b == repeated_value(rows.b)
    if (telling & ~repeats).sum() >= _FEW:
        telling &= ~repeats
    if not telling.any():
        return Findings(Noise(least), 0.0, 1.0, True, False)

    some, A = rows.take(telling), None if block is None else block.A[np.flatnonzero(telling)]
    r = some.r / np.sqrt(some.variance)
    step = _rounding_step(some.b, r)
    options: dict[str, Any] = {
        "fitted": int(min(fitted_share, 0.99) * len(r)),
        "floor": ROUNDED_LEVEL * step,
    }
    if like is None:
        noise = _with_pattern(r, some, A, options)
    else:
        known = (like.scale / replace(like, floor=0.0).levels(some.predicted, A, some.known)) ** 2
        even = estimate_noise(r, some.predicted, None, known, even=True, **options)
        noise = replace(like, scale=even.scale, floor=even.floor)
        noise = replace(noise, width=even.width, cut=even.cut, heavy_tails=even.heavy_tails)
    if not noise.scale > least:
        noise = Noise(least)
    noise = replace(noise, step=step if step > 0.5 * noise.scale else 0.0)

    levels = noise.levels(some.predicted, A, some.known)
    fits = np.abs(r) <= noise.cut * levels
    gains = noise.scale / levels[fits]
    by_chance = fitted_share or float(np.mean(1 - np.minimum(rows.variance, 1)))
    explained = explained_share(
        some.b[fits] * gains, some.predicted[fits] * gains, noise.scale, by_chance
    )
    precision = min(problem.shape.precision, noise.scale / magnitude)
    is_exact = noise.scale == least or precision < problem.shape.precision
    is_stuck = repeats.mean() > 0.5 > explained and not step
    return Findings(noise, precision, 1.0 if is_exact else explained, is_exact, bool(is_stuck))


def _with_pattern(r: Array, rows: Residuals, A: Matrix, options: dict[str, Any]) -> Noise:
    if A is None:
        return estimate_noise(r, rows.predicted, None, rows.known, **options)
    columns = np.argsort(-np.bincount(A.indices), kind="stable")[:_SPLIT_COLUMNS]
    table = A[:, columns].toarray()
    return estimate_noise(r, rows.predicted, table, rows.known, **options).for_columns(columns)


def _rounding_step(b: Array, r: Array) -> float:
    """What b is rounded to; 0 unless that shows in the residuals, as it does not in whole numbers
    that fit exactly.
    """
    if not (step := resolution(b)):
        return 0.0
    steps = np.abs(r) / step
    multiples = b.real[steps <= CUT * ROUNDED_LEVEL] / step
    if not len(multiples) or np.mean(np.abs(multiples - np.round(multiples)) < 1e-3) < 0.99:
        return 0.0
    # Gross errors are as often two steps off as one, and rounding errors are not.
    hits, one, two = np.histogram(steps, [0, 0.25, 1.5, 2.75])[0]
    return step if one > min(hits, 2 * two + 3) else 0.0

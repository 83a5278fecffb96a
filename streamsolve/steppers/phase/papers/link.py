"""For an unknown link: standardising b, and deciding whether a direction really explains it."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.phase.attempt import Attempt, Refused, stage
from streamsolve.steppers.phase.iterate import Finding, Iterate, Misfit
from streamsolve.steppers.phase.questions import Question, Sums, median
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.robust.scale import median_scale

_CLIP_SPREADS = 6.0
"""About the median, in robust standard deviations. It clips under 5% of even a squared link."""
_MAX_ERROR = 0.25
_MAX_SKEW = 0.4
"""Of `E[u a] − z`, relative to z. The method assumes that it is 0, as for independent columns."""


@dataclass(frozen=True)
class Standardised:
    """b clipped, centred and scaled. That is one more link, and one that bounds wild readings."""

    link: Array

    def __call__(self, b: Array, amplitude: Array | None = None) -> Array:
        low, high, mean, spread = self.link
        return np.where(np.isfinite(b), (b.clip(low, high) - mean) / spread, 0)


@dataclass(frozen=True)
class _Values(Question):
    def of_piece(self, block: Block, rows: Array) -> Sums:
        b = block.b[rows, 0]
        return Sums(int(np.isfinite(b).sum()), [], self.sampled(block, rows, np.isfinite(b), b))


@stage
def standardise(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
    sums = yield from attempt.ask("scaling", it, _Values(attempt.extent(1500), it.units))
    b = sums.sample[:, 0]
    middle = np.median(b)
    if not len(away := np.abs(b - middle)[b != middle]):
        raise Refused(it, "b is constant, so it says nothing about x.")
    reach = _CLIP_SPREADS * median_scale(away)
    clipped = b.clip(middle - reach, middle + reach)
    return it.having(link=np.array([middle - reach, middle + reach, clipped.mean(), clipped.std()]))


def index_residuals(link: Array, b: Array, u: Array, gain: Array, length2: float) -> Array:
    """The paper's `y − u² − ȳ + ‖x‖²`; NaN for a row that cannot be used."""
    usable = np.isfinite(b) & (gain > 0)
    return np.where(usable, Standardised(link)(b) - u**2 + length2, np.nan)


@dataclass(frozen=True)
class _IndexSums(Question):
    """`Σ r u a`, the sums of `r`, `r²u²`, `t w` and `t²w²` for `w = u²/‖z‖² − 1`, and `Σ u a`."""

    link: Array
    z: Array
    with_covariance: bool = False

    def of_piece(self, block: Block, rows: Array) -> Sums:
        seen, length2 = self.units.measure(block, rows, self.z), float(self.z @ self.z)
        r = index_residuals(self.link, block.b[rows, 0], seen.u, seen.gain, length2)
        usable = ~np.isnan(r)
        r, u = np.where(usable, r, 0), np.where(usable, seen.u, 0)
        products = usable * Standardised(self.link)(block.b[rows, 0]) * (u**2 / length2 - 1)
        numbers = [r.sum(), (r * u) @ (r * u), products.sum(), products @ products]
        sums = [self.units.combined(block, rows, r * u * seen.gain), np.array(numbers)]
        if self.with_covariance:
            sums.append(self.units.combined(block, rows, u * seen.gain))
        return Sums(int(usable.sum()), sums, self.sampled(block, rows, usable, np.abs(r)))


def index_sums(
    attempt: Attempt,
    name: str,
    it: Iterate,
    most_rows: float = np.inf,
    with_covariance: bool = False,
) -> Steps[Sums]:
    assert it.link is not None
    question = _IndexSums(attempt.extent(most_rows), it.units, it.link, it.z, with_covariance)
    return attempt.ask(name, it, question)


@stage
def audit_direction(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
    n, total = len(it.z), attempt.problem.shape.rows
    asked = total or max(10_000, 20 * n)
    sums = yield from index_sums(attempt, "confirming", it, asked, with_covariance=True)
    rows, (gradient, (_, energy, product, product2), covariance) = sums.count, sums.means()
    used, length2, residual = (
        np.count_nonzero(it.z),
        float(it.z @ it.z),
        median(sums.sample[:, 0]),
    )
    noise = Misfit(np.nan, np.nan, 1 - rows / max(rows, asked))
    it = it.having(residual=residual, noise=noise, recent=None)
    # Picking the best few of n columns makes this much of a score out of pure noise.
    if product <= 0 or rows * product**2 / product2 < 25 + 3 * used * np.log(np.e * n / used):
        raise Refused(it, "b follows no direction's |a·x| more closely than chance allows.")
    if _excess(covariance - it.z, length2 / rows) > _MAX_SKEW**2 * length2:
        raise Refused(it, "The columns are correlated or not centred, which this method forbids.")
    to_relative = 1 / (2 * length2**1.5)
    unexplained = _excess(gradient * to_relative, energy * to_relative**2 / rows)
    behind = total or max(it.rows_averaged, rows)
    error = np.sqrt(used * energy * to_relative**2 / behind + unexplained)
    if error > _MAX_ERROR:
        raise Refused(it, f"The direction is uncertain by about {error:.0%}; x may not be sparse.")
    message = f"Found the direction of x up to its sign, with an error of about {error:.0e}."
    return it.having(finding=Finding(True, message))


def _excess(vector: Array, variance: float) -> float:
    """The part of its squared length that noise of this variance an entry cannot account for."""
    n = len(vector)
    return max(0.0, float(vector @ vector - variance * (n + 2 * np.sqrt(2 * n))))

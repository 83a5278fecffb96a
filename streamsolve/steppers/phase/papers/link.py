"""For an unknown link: standardising b, and deciding whether a direction really explains it."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.legs import Finding, Misfit, OneRound, Question, Rounds, Tally, Work

_CLIP_SPREADS = 6.0
_MAX_ERROR = 0.25
_MAX_SKEW = 0.4


@dataclass(frozen=True)
class Standardised:
    """b clipped, centred and scaled. That is one more link, and one that bounds wild readings."""

    link: Array

    def __call__(self, b: Array, amplitude: Array | None = None) -> Array:
        low, high, mean, spread = self.link
        return np.where(np.isfinite(b), (b.clip(low, high) - mean) / spread, 0)


@dataclass(frozen=True)
class _Values(Question):
    def of_piece(self, block: Block, rows: Array) -> Tally:
        b = block.b[rows, 0]
        return Tally(int(np.isfinite(b).sum()), [], self.sampled(block, rows, np.isfinite(b), b))


class Standardising(Rounds):
    stage = "scaling"

    def __init__(self, problem: Problem, work: Work) -> None:
        super().__init__(problem, work)
        self.state = OneRound()

    def round_rows(self) -> int:
        return self.at_most(1500)

    def question(self) -> Question:
        return _Values(self.extent(), self.work.units)

    def advance(self, tally: Tally) -> None:
        b = tally.sample[:, 0]
        middle = np.median(b)
        away = np.abs(b - middle)[b != middle]
        if not len(away):
            self.give_up("b is constant, so it says nothing about x.")
            return
        reach = _CLIP_SPREADS * 1.48 * np.median(away)
        clipped = b.clip(middle - reach, middle + reach)
        self.work.link = np.array([middle - reach, middle + reach, clipped.mean(), clipped.std()])
        self.done = True


def index_residuals(link: Array, b: Array, u: Array, gain: Array, length2: float) -> Array:
    """The paper's `y − u² − ȳ + ‖x‖²`; NaN for a row that cannot be used."""
    usable = np.isfinite(b) & (gain > 0)
    return np.where(usable, Standardised(link)(b) - u**2 + length2, np.nan)


@dataclass(frozen=True)
class IndexSums(Question):
    """`Σ r u a`, the sums of `r`, `r²u²`, `t w` and `t²w²` for `w = u²/‖z‖² − 1`, and `Σ u a`."""

    link: Array
    z: Array
    with_covariance: bool = False

    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen, length2 = self.units.measure(block, rows, self.z), float(self.z @ self.z)
        r = index_residuals(self.link, block.b[rows, 0], seen.u, seen.gain, length2)
        usable = ~np.isnan(r)
        r, u = np.where(usable, r, 0), np.where(usable, seen.u, 0)
        products = usable * Standardised(self.link)(block.b[rows, 0]) * (u**2 / length2 - 1)
        numbers = [r.sum(), (r * u) @ (r * u), products.sum(), products @ products]
        sums = [self.units.combined(block, rows, r * u * seen.gain), np.array(numbers)]
        if self.with_covariance:
            sums.append(self.units.combined(block, rows, u * seen.gain))
        return Tally(int(usable.sum()), sums, self.sampled(block, rows, usable, np.abs(r)))


class IndexAudit(Rounds):
    stage = "confirming"

    def __init__(self, problem: Problem, work: Work) -> None:
        super().__init__(problem, work)
        self.state = OneRound()

    def round_rows(self) -> int:
        return self.shape.rows or max(10_000, 20 * self.shape.columns)

    def question(self) -> Question:
        assert self.work.link is not None
        return IndexSums(self.extent(), self.work.units, self.work.link, self.work.z, True)

    def advance(self, tally: Tally) -> None:
        work, rows, n = self.work, tally.count, self.shape.columns
        gradient, (_, energy, product, product2), covariance = (s / rows for s in tally.sums)
        used, length2 = np.count_nonzero(work.z), float(work.z @ work.z)
        work.level = float(np.median(tally.sample))
        work.noise = Misfit(np.nan, 1.48 * work.level, 1 - rows / max(rows, self.round_rows()))
        # Picking the best few of n columns makes this much of a score out of pure noise.
        if product <= 0 or rows * product**2 / product2 < 25 + 3 * used * np.log(np.e * n / used):
            self.give_up("b follows no direction's |a·x| more closely than chance allows.")
            return
        if _excess(covariance - work.z, length2 / rows) > _MAX_SKEW**2 * length2:
            self.give_up("The columns are correlated or not centred, which this method forbids.")
            return
        to_relative = 1 / (2 * length2**1.5)
        unexplained = _excess(gradient * to_relative, energy * to_relative**2 / rows)
        behind = self.shape.rows or max(work.rows_averaged, rows)
        error = np.sqrt(used * energy * to_relative**2 / behind + unexplained)
        if error > _MAX_ERROR:
            self.give_up(f"The direction is uncertain by about {error:.0%}; x may not be sparse.")
            return
        message = f"Found the direction of x up to its sign, with an error of about {error:.0e}."
        work.finding, self.done = Finding(True, message, []), True


def _excess(vector: Array, variance: float) -> float:
    """The part of its squared length that noise of this variance an entry cannot account for."""
    n = len(vector)
    return max(0.0, float(vector @ vector - variance * (n + 2 * np.sqrt(2 * n))))

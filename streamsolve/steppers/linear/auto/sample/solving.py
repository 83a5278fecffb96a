"""A sample's x and its noise: a quick fit where that leaves no doubt, and otherwise the search."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.judge import rounding_noise
from streamsolve.steppers.linear.auto.sample import search
from streamsolve.steppers.linear.auto.sample.diagnosis import is_outvoted
from streamsolve.steppers.linear.auto.sample.repair import repair, settle_far_rows
from streamsolve.steppers.linear.auto.sample.rows import Candidate, Sample
from streamsolve.steppers.robust.estimation import estimate_noise
from streamsolve.steppers.robust.model import Noise

_NOISE_ROUNDS = 3
_SAME_GAINS = 0.03
"""The mean change of the levels' logarithms at which x is not fitted again."""


@dataclass(frozen=True)
class Solution:
    sample: Sample
    """With the gains that the noise gives."""
    best: Candidate
    noise: Noise
    rival_share: float = 0.0
    tied: bool = False
    is_clear: bool = False
    """No search or repair could have changed it."""
    stuck: Array | None = None
    rows: Array | None = None
    """The mask of the first sample's rows that `sample` holds, if not all."""

    @property
    def share(self) -> float:
        return float(self.best.inside[self.sample.counted].mean())

    def after(self, earlier: "Solution") -> "Solution":
        """With an earlier solution's rival, unless its rows have since been taken back as clean."""
        if self.share - earlier.share > 0.25 * earlier.rival_share:
            return self
        return replace(self, rival_share=earlier.rival_share, tied=earlier.tied)


def solve(sample: Sample, guesses: list[Array], rng: np.random.Generator, sure: bool) -> Solution:
    """`sure` says that the last guess won a search of other rows, so it need only be polished."""
    if guesses and (sure or sample.whole_gram is not None) and np.isfinite(guesses[-1]).all():
        quick = with_noise(sample, sample.polish(sample.assess(guesses[-1])), sample.gains)
        if _is_unrivalled(quick, sure):
            is_clear = sample.whole_gram is not None and not is_outvoted(quick.sample, quick.best)
            if is_clear or sure:
                return replace(quick, is_clear=True) if is_clear else mend(quick, sample.gains)
    found, weights = search.majority(sample, guesses, rng), sample.gains
    steady = sample.steadied_at(found[0])
    solution = with_noise(steady, steady.polish(steady.assess(found[0])), weights)
    if core := search.minority(solution.sample, solution.best, found, rng):
        solution = with_noise(sample, sample.polish(sample.assess(core.x, core.scale)), weights)
    contest = search.contest(solution.sample, solution.best, rng)
    if (winner := contest.winner) is not solution.best:
        solution = with_noise(sample, sample.polish(sample.moved(winner, winner.x)), weights)
    return mend(solution, weights).after(
        replace(solution, rival_share=contest.rival_share, tied=contest.tied)
    )


def mend(solution: Solution, known: Array, refit: bool = False) -> Solution:
    """Put right what few rows decide, and then fit the noise again."""
    sample, best = settle_far_rows(solution.sample, repair(solution.sample, solution.best))
    if best is solution.best and not refit:
        return replace(solution, sample=sample)
    return with_noise(sample, best, known)


def _is_unrivalled(quick: Solution, sure: bool) -> bool:
    sample, best = quick.sample, quick.best
    tight = sure or (best.scale <= search.TIGHT * sample.signal(best) and quick.noise.is_even)
    return bool(tight and quick.share >= search.UNRIVALLED)


def with_noise(sample: Sample, best: Candidate, known: Array) -> Solution:
    """Fit the noise and x in turn. `known` are the gains that the caller's weights give."""
    if sample.is_exact(best):
        return Solution(sample, best, rounding_noise(best.scale))
    rows = slice(None) if sample.counted.all() else sample.counted
    for _ in range(_NOISE_ROUNDS):
        residual = best.residual / sample.gains
        predicted = sample.b - residual
        noise = estimate_noise(
            residual[rows],
            predicted[rows],
            sample.A[rows],
            known[rows] ** 2,
            fitted=sample.rank,
            floor=sample.least_level,
            start=best.scale if best.is_minority else None,
        )
        if noise.is_even and not best.is_minority:
            noise = replace(noise, scale=max(sample.steadied(noise.scale), noise.floor))
        levels = np.maximum(noise.levels(predicted, sample.A, known**2), best.floor + 1e-300)
        gains = np.maximum(max(noise.scale, best.floor) / levels, 1e-100)
        if np.mean(np.abs(np.log(gains / sample.gains))) < _SAME_GAINS:
            break
        sample = replace(sample.with_gains(gains), least_scale=noise.scale if noise.rest else 0.0)
        best = sample.polish(sample.moved(best, best.x))
    return Solution(sample, best, noise)

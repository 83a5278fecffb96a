"""Solving a sample whose b has equal values: a stuck sensor's, an idle machine's, or rounded ones.

Such rows agree with each other perfectly, so a search that counted them could settle on them alone.
"""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.diagnosis import explained
from streamsolve.steppers.linear.auto.sample.resting import with_resting_rows
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.auto.sample.solving import Solution, mend, solve
from streamsolve.steppers.linear.auto.sample.starts import least_deviations
from streamsolve.steppers.robust.scale import median, spread
from streamsolve.steppers.robust.ties import (
    ROUNDED_LEVEL,
    common_step,
    is_blurred,
    is_on_grid,
    repeated_value,
    resolution,
)

_FIRST_CORE = 25
"""Rows from which a scale may grow to that of their group."""


def solve_tied(
    sample: Sample, guesses: list[Array], rng: np.random.Generator, sure: bool
) -> Solution:
    value = repeated_value(sample.b[sample.counted])
    repeats = sample.b == value
    if value is None or (sample.counted & ~repeats).sum() < 2 * sample.rank + 2:
        return _solve_rounded(sample, guesses, rng, sure)
    kept = ~repeats
    others = Sample.of(
        sample.A[kept], sample.b[kept], sample.gains[kept], sample.counted[kept], sample.precision
    )
    found = _solve_rounded(others, guesses, rng, sure)
    outnumbered = (repeats & sample.counted).sum() >= 0.95 * others.counted.sum()
    # A stuck sensor stands still while what it should read moves, and is mostly far from that.
    misses, level = value - sample.A[repeats] @ found.best.x, 2 * found.best.scale
    if (
        min(spread(misses), median(np.abs(misses))) > level
        and explained(found.sample, found.best) > 0.5
    ):
        # If the repeats are the majority, the constant may be the truth and the rest the fault.
        return replace(found, stuck=value, rows=kept, tied=found.tied or bool(outnumbered))
    if outnumbered and _is_truly_exact(exact := solve(sample, guesses, rng, False), 0.0):
        return exact
    whole = replace(sample, counted=sample.counted & kept, least_level=found.sample.least_level)
    best = whole.polish(whole.moved(found.best, found.best.x))
    # The other rows may be mostly corrupt. The repeats are true readings, and have their votes.
    x = least_deviations(whole, whole.votes)
    sizes = whole.sizes(whole.residual(x))
    rival = whole.polish(whole.assess(x, sizes[min(_FIRST_CORE, len(sizes) - 1)]))
    widths = np.minimum(best.widths, rival.widths)
    if rival.inside.mean() > 0.5 and rival.loss(widths) < 0.8 * best.loss(widths):
        return mend(Solution(whole, rival, found.noise), whole.gains, refit=True)
    return mend(Solution(whole, best, found.noise), whole.gains, refit=True).after(found)


def _solve_rounded(
    sample: Sample, guesses: list[Array], rng: np.random.Generator, sure: bool
) -> Solution:
    step, solution = resolution(sample.b[sample.counted]), solve(sample, guesses, rng, sure)
    is_exact, least = _is_truly_exact(solution, step), ROUNDED_LEVEL * step
    if not is_exact and least > (0.5 if solution.noise.is_even else 0.1) * solution.noise.scale:
        solution = solve(replace(sample, least_level=least), guesses, rng, sure)
    solution = with_resting_rows(solution, sample.gains, rng) or solution
    if is_exact or not step:
        return solution
    best = solution.best
    grid = common_step(sample.b[sample.counted & best.inside])
    # The floor may be far above the noise, if the values that occur lie several steps apart.
    matters = grid > 0.5 * min(solution.noise.scale, spread(best.residual[best.inside]))
    return replace(solution, noise=replace(solution.noise, step=grid if matters else 0.0))


def _is_truly_exact(solution: Solution, step: float) -> bool:
    """Rather than a fit to the commonest values of a b that is rounded to `step`."""
    sample, best = solution.sample, solution.best
    if not sample.is_exact(best) or best.inside.all():
        return sample.is_exact(best)
    b, residual = sample.b[sample.counted], best.residual / sample.gains
    counts, finer = np.unique(sample.b[best.inside], return_counts=True)[1], common_step(b)
    if 0 < finer < step and is_blurred(sample.b, residual, finer):
        return False
    if len(counts) > 2 * sample.rank:
        return not is_blurred(sample.b, residual, step)
    # Any x gives `rank` values exactly. Only categories, or a level, have no more to give.
    return not is_on_grid(b, step) and (counts > 1).sum() >= sample.rank

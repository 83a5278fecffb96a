"""Solving a sample whose b has equal values: a stuck sensor's, an idle machine's, or rounded ones.

Such rows agree with each other perfectly, so a search that counted them could settle on them alone.
"""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.diagnosis import explained
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.auto.sample.solving import Solution, mend, solve
from streamsolve.steppers.linear.auto.sample.starts import least_deviations
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.robust.scale import spread
from streamsolve.steppers.robust.ties import ROUNDED_LEVEL, is_on_grid, repeated_value, resolution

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
        min(spread(misses), np.median(np.abs(misses))) > level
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
    solution = mend(Solution(whole, best, found.noise), whole.gains, refit=True)
    return replace(solution, rival_share=found.rival_share, tied=found.tied)


def _solve_rounded(
    sample: Sample, guesses: list[Array], rng: np.random.Generator, sure: bool
) -> Solution:
    step, solution = resolution(sample.b[sample.counted]), solve(sample, guesses, rng, sure)
    grid = step if is_on_grid(sample.b[sample.counted], step) else 0.0
    least = ROUNDED_LEVEL * step
    if _is_truly_exact(solution, grid):
        return solution
    if least > (0.5 if solution.noise.is_even else 0.1) * solution.noise.scale:
        solution = solve(replace(sample, least_level=least), guesses, rng, sure)
    matters = grid > 0.5 * solution.noise.scale
    return replace(solution, noise=replace(solution.noise, step=grid if matters else 0.0))


def _is_truly_exact(solution: Solution, grid: float) -> bool:
    """Rather than a fit to the commonest values, with the rest a step or two to either side."""
    sample, best = solution.sample, solution.best
    if not sample.is_exact(best) or best.inside.all():
        return sample.is_exact(best)
    misses = best.residual[~best.inside].real
    near = np.abs(misses) <= CUT * ROUNDED_LEVEL * grid
    if (grid and best.is_minority and near.mean() > 0.02) or (
        near.mean() > 0.5 and abs(np.sign(misses[near]).mean()) < 0.6
    ):
        return False
    # Any x gives `rank` values exactly. Only categories, or a level, have no more to give.
    counts = np.unique(sample.b[best.inside], return_counts=True)[1]
    return len(counts) > 2 * sample.rank or (not grid and (counts > 1).sum() >= sample.rank)

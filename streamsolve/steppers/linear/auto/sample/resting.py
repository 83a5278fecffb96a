"""Rows that are far quieter than the others because some columns are at rest, as at night.

They may win the vote on the noise, and then the rows in which those columns move look corrupt. But
only those rows can settle those columns, so that part of x is fitted to them alone.
"""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.repair import empty_directions
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.auto.sample.solving import Solution, solve, with_noise
from streamsolve.steppers.robust.estimation import GROUP_ROWS, resting_columns
from streamsolve.steppers.robust.rounding import DOUBLE


def with_resting_rows(
    solution: Solution, known: Array, rng: np.random.Generator
) -> Solution | None:
    """None unless the rejected rows are noisy ones of this kind. `known` are the weights' gains."""
    sample, best = solution.sample, solution.best
    if solution.is_clear or solution.noise.rest:
        return None
    columns, values = resting_columns(sample.A, best.inside)
    moving = (sample.A[:, columns] != values).any(axis=1)
    if not (moving.any() and (quiet := best.inside & ~moving).any()):
        return None
    free = sample.whitening.forward @ empty_directions(sample, quiet)
    A, b, counted = sample.A[moving], sample.b[moving], sample.counted[moving]
    if not free.size or counted.sum() < GROUP_ROWS + 5 * free.shape[1]:
        return None
    own = solve(Sample.of(A @ free, b - A @ best.x, known[moving], counted, DOUBLE), [], rng, False)
    if own.tied or own.best.is_minority:
        return None
    loud = replace(sample, least_scale=own.best.scale)
    found = with_noise(loud, loud.assess(best.x + free @ own.best.x), known)
    return found if found.noise.rest else None

"""Equal values of b. Their rows can fit one x exactly, which says nothing about the noise."""

import numpy as np

from streamsolve._block import Array

ROUNDED_LEVEL = 1.3 / np.sqrt(12)
"""In steps of b. It is the least level at which a row two steps off is not called corrupt."""
HIT = 0.02
"""In steps of b. Rounding leaves so small a residual in one row of 25."""
_REPEATED_SHARE = 0.05
LEAST_REPEATS = 10
_MOST_STEPS_APART = 12


def resolution(b: Array) -> float:
    """The usual distance between neighbouring values, if most rows share theirs; otherwise 0."""
    values, counts = np.unique(b[np.isfinite(b)].real, return_counts=True)
    shared = counts > 1
    if len(values) < 2 or counts[shared].sum() < 0.5 * counts.sum():
        return 0.0
    if shared.sum() > 1:
        values, counts = values[shared], counts[shared]
    # Each gap counts as often as its rarer side occurs, so a stuck value's counts for little.
    return float(np.median(np.repeat(np.diff(values), np.minimum(counts[1:], counts[:-1]))))


def is_on_grid(b: Array, step: float) -> bool:
    """Whether most values, the commonest aside, are whole multiples of `step`."""
    values, counts = np.unique(b[np.isfinite(b)].real, return_counts=True)
    if not step or len(values) < 2:
        return False
    counts[counts.argmax()] = 0
    multiples = values / step
    return bool(np.average(np.abs(multiples - np.round(multiples)) < 1e-3, weights=counts) > 0.5)


def common_step(b: Array) -> float:
    """The longest step that leads from the commonest value to nearly all that recur; or 0.

    The values that occur may lie several steps apart, as where they are a few categories'.
    """
    if not (gap := resolution(b)):
        return 0.0
    values, counts = np.unique(b[np.isfinite(b)].real, return_counts=True)
    if not (others := (counts > 1) & (np.arange(len(values)) != counts.argmax())).any():
        return 0.0
    for step in gap / np.arange(1, _MOST_STEPS_APART + 1):
        multiples = (values[others] - values[counts.argmax()]) / step
        if (
            np.average(np.abs(multiples - np.round(multiples)) < 0.05, weights=counts[others])
            > 0.99
        ):
            return float(step)
    return 0.0


def is_blurred(b: Array, residual: Array, step: float) -> bool:
    """Whether an x that fits many rows exactly does so only because b is rounded to `step`.

    Then many others are on the grid and within a step, on either side or on both, and far fewer
    are further off.
    """
    with np.errstate(all="ignore"):
        steps, grid = (
            np.abs(residual.real) / step,
            np.unique(b.real[np.abs(residual) <= HIT * step]),
        )
        hits, near, _, far = np.histogram(steps, [0, HIT, 1.2, 2.5, 6.5])[0]
    if not hits or near < 3:
        return False
    # From the nearest value that fits, since a step that was converted from other units is uneven.
    values = b.real[(steps > HIT) & (steps < 1.2)]
    multiples = (values - grid[np.searchsorted(grid, values).clip(max=len(grid) - 1)]) / step
    on_grid = np.mean(np.abs(multiples - np.round(multiples)) < 0.21) > 0.8
    # A quarter of `far` is the count for each step there.
    return bool(on_grid and (near > hits / 4 or near >= far / 2 + 3))


def repeated_value(b: Array) -> Array | None:
    """A value far commoner than any other, as a stuck or idle sensor gives; as an array of one."""
    values, counts = np.unique(b, return_counts=True)
    if len(values) < LEAST_REPEATS:
        return None
    second, first = np.sort(counts)[-2:]
    # Past a third of the rows it could capture a fit by itself, whatever the others do.
    least = max(
        _REPEATED_SHARE * len(b), LEAST_REPEATS, min(10 * second, max(3 * second, len(b) / 3))
    )
    return values[[counts.argmax()]] if first >= least else None

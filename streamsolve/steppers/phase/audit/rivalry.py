"""Choosing between two fits, each of which may pass the audit alone.

A background, an imaginary part seen through real rows, and one large entry of x all put a floor
under the readings. A fit with the wrong one of these leaves only what looks like more noise.
"""

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.phase.camera import BACKGROUND_GAIN, SIGNIFICANT
from streamsolve.steppers.phase.iterate import Iterate

_DARKEST = 0.05
_FLOOR = 0.12
"""Of the mean prediction. The darkest twentieth of a speckle's readings lie under 0.05 of it."""
_WORST_COST = 16.0
"""In χ². A row past four noise levels is an outlier, and must not decide."""


def lacks_dark_rows(predicted: Array) -> bool:
    return bool(np.quantile(predicted, _DARKEST) > _FLOOR * np.median(predicted) / np.log(2))


def predictions(rival: Iterate, it: Iterate, block: Block, rows: Array) -> Array:
    """The rival's, in the units of the iterate's readings."""
    own, units = rival.units.measure(block, rows, rival.z).predicted, it.units
    total = own * rival.units.size**2 + rival.units.background
    return np.asarray((total - units.background) / units.size**2)


def lead(
    it: Iterate, rival: Iterate, readings: Array, ours: Array, theirs: Array, share: float
) -> float:
    """By how much the iterate's χ² is below its rival's, beyond what more unknowns gain by chance.

    The rows are this `share` of those that were fitted. The result is in units of a clear lead.
    """
    units, between = it.units, (ours + theirs) / 2
    # Only a fit that passed its audit has measured the noise, and not its own error.
    judge = rival if rival.is_solved else it
    assert judge.noise is not None and judge.noise.camera is not None
    if judge is it:
        variances = judge.noise.camera.variances(between)
    else:
        ratio = (units.size / rival.units.size) ** 2
        shift = (units.background - rival.units.background) / rival.units.size**2
        variances = judge.noise.camera.variances(between * ratio + shift) / ratio**2
    own, other = (np.fmin((readings - p) ** 2 / variances, _WORST_COST) for p in (ours, theirs))
    by_chance = _freedom(it.z, units.background) - _freedom(rival.z, rival.units.background)
    # A part of the rows shows that gain only roughly, which must not favour the larger model.
    unsure = 4 * np.sign(by_chance) * np.sqrt(share * (1 - share) * abs(by_chance))
    clear = SIGNIFICANT**2 + share * len(it.z)
    return float((np.sum(other - own) - share * by_chance - unsure) / clear)


def _freedom(z: Array, background: float) -> float:
    # An imaginary part takes the best of n directions in the noise: a random matrix's edge.
    imaginary = (np.sqrt(2 * len(z)) + 2) ** 2 if z.dtype.kind == "c" else 0.0
    return float(imaginary + BACKGROUND_GAIN * bool(background))

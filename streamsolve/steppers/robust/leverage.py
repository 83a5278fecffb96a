"""The Mallows weight, which bounds the influence of a row that lies far out in A.

A loss bounds a row's residual, not its length, so garbage in A that fits by chance would steer x.
See Maronna, Martin and Yohai, "Robust statistics: theory and methods", on GM-estimates.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from streamsolve.steppers.jit import OPTIONS

FAR = 20.0
"""In median squared lengths of whitened rows. By a sketch of 7 directions, a Gaussian row's length
is χ² with a median of 6.3, and passes 20 times that with a chance under 1e-23."""


@register_jitable(**OPTIONS)
def mallows_weight(length: Any, reach: Any) -> Any:
    """min(1, reach / length)², for a row's squared length; 0 where that is infinite.

    Past `reach` a row's information, its weight times its length, thus falls as it grows longer.
    """
    return np.fmin(1.0, reach / np.maximum(length, 1e-300)) ** 2

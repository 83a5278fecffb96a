"""Which rows a fit can use, and the unit of their weights.

| a row with                        | is used | is corrupt           | is counted |
|-----------------------------------|---------|----------------------|------------|
| weight 0                          | no      | never                | no         |
| NaN, infinity or a huge entry     | no      | always               | yes        |
| only zeros in A                   | no      | if b is past the cut | yes        |
| anything else                     | yes     | if r is past the cut | yes        |

The corrupt share is taken over the counted rows. The noise, and every vote, over the used ones.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import OPTIONS
from streamsolve.steppers.robust.scale import median

LARGEST = 1e280
"""Of a row's squared norm. Sums of larger ones would overflow."""


@register_jitable(**OPTIONS)
def is_usable(length: Any, b: Any, weight: Any) -> Any:
    """`length` is the row's squared norm, in any coordinates. `b` may be its residual."""
    return (length > 0) & (length < LARGEST) & (np.abs(b) < np.inf) & (weight > 0)


def weights_of(block: Block) -> Array:
    return np.ones(len(block)) if block.weights is None else block.weights


def weight_unit(weights: Array | None) -> float:
    """A typical weight. Only ratios to it may matter, since weights are given up to a constant."""
    if weights is None or not (positive := weights[weights > 0]).size:
        return 1.0
    return median(positive)

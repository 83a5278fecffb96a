"""What a row's weight may be, and what an unusual one means."""

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.contract import Stored


def checked_weights(weights: Stored) -> Stored:
    if weights.columns != 1 or weights.is_complex:
        raise StreamsolveError(
            f"The weights must be one real number a row, but {weights.label} is {weights.dtype} "
            f"with shape {weights.shape}."
        )
    return weights


def apply_weights(weights: Array, b: Array, index: Array) -> Array:
    """The weights of the rows `index`, all finite. Where one was NaN, `b` becomes NaN instead."""
    if (unusable := (weights < 0) | (weights == np.inf)).any():
        at = int(unusable.argmax())
        raise StreamsolveError(
            f"Row {index[at]:,} has the weight {weights[at]:g}. A weight is 1 / variance, so it "
            "is finite and not negative. Use 0 to drop a row, or NaN to call it corrupt."
        )
    unknown = np.isnan(weights)
    b[unknown] = np.nan
    return np.where(unknown, 1.0, weights)

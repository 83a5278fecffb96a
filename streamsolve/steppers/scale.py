"""The clean rows' noise level, from residuals of which many may be corrupt."""

import numpy as np

from streamsolve._block import Array

# For Gaussian noise of unit size, real and complex: the 20% quantile of |r|, and the median of
# the |r| that lie within three.
_LOW_QUANTILE = {False: 0.2533, True: 0.4724}
_CORE_MEDIAN = {False: 0.6724, True: 0.8325}


def core_scale(sizes: Array, is_complex: bool = False, start: float | None = None) -> float:
    """The root-mean-square of the tight core of `sizes`, which are |residuals|.

    It starts from the smallest fifth, or from `start`, so it holds with a corrupt majority.
    """
    ordered = np.sort(sizes[np.isfinite(sizes)])
    if not len(ordered):
        return np.nan
    scale = ordered[len(ordered) // 5] / _LOW_QUANTILE[is_complex] if start is None else start
    core = 0
    for _ in range(100):
        within = int(np.searchsorted(ordered, 3 * scale, side="right"))
        if within in (core, 0):
            break
        core = within
        scale = (ordered[(core - 1) // 2] + ordered[core // 2]) / 2 / _CORE_MEDIAN[is_complex]
    return float(scale)


def spread(values: Array) -> float:
    """A standard deviation that a few wild values do not move."""
    if not len(values):
        return 0.0
    centre = np.median(values.real) + (
        1j * np.median(values.imag) if values.dtype.kind == "c" else 0
    )
    sizes = np.abs(values - centre)
    return float(np.quantile(sizes, 0.9) / 1.645 or sizes.mean())

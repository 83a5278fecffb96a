"""What the online `auto` remembers: arrays, and the numbers that its kernel keeps changing."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.robust.model import Noise

LONG_MEMORY = 1000
"""In rows, of the gauges that describe the stream as it usually is."""

GAUGES = np.dtype(
    [
        (name, np.float64)
        for name in (
            "half_life",
            "weighted_variance",
            "rows",  # all that came
            "seen",  # those that entered `recent`
            "slot",  # of the latest of them
            "review_at",  # the `seen` at which to stop for a review
            "hold_review_after",
            "signal",  # how many scales b varied by when x was adopted
            "weight",  # how many rows x rests on
            "spent",  # that, less the sum of the squares of their weights
            "age",  # rows since the batch was last absorbed
            "batched",
            "batch_leverage",
            "batches",
            "inflation",  # how much further x moves than independent noise would take it, squared
            "agreement",  # the mean weight of the last few rows
            "usual_agreement",  # 0 while the fit is still made afresh from all rows
            "held_since",  # the `seen` at which rows began to disagree, or 0
            "outlier_fraction",
            "zeros",  # how many entries of A were zero
            "doubtful",  # how many rows wait to be judged again
            "hearing_at",  # the `doubtful` at which to stop for that
            # The noise: see levels.py.
            "scale",  # NaN until there is a fit
            "floor",
            "cut",
            "scale_rows",  # how many rows the scale rests on
            "excursion",  # where the residuals have wandered to, in the units of b
            "stride",  # in levels: how far that may move at a row; 0 unless residuals persist
            "last_residual",
            "mean_b",
            "spread_b",  # of the rows that were learned from, like that mean
            "reach",  # in levels: 19 accepted residuals in 20 are smaller
            "near_misses",  # rows just past the cut since the noise model was fitted
            "near_miss_limit",
            "refit_at",  # the `seen` at which to fit it again in any case
            # Runs of one value of b: see repeats.py.
            "last_real",
            "last_imag",
            "repeats",
            "usual_repeats",
            "run_low",
            "run_high",
            "step",  # how far the prediction moved as the run began
            "off_value",  # b, the prediction and that step, when the plant was last switched off
            "off_prediction",
            "off_step",
            "stuck",
            "resting_value",  # that of the last long run
            # Runs in the columns: see inputs.py.
            "fit_sum",  # of the bisquare weights of all rows' plain residuals
            "usual_fit",  # their mean, while no column is in doubt
            "fit_rows",
            "previous_b",
            "motion_sum",  # of the steps of b, in units of the usual one
            "usual_motion",
            "last_row_fitted",
        )
    ]
)


@dataclass
class Fit:
    x: Array
    R: Array
    scale: float
    weight: float
    """How many rows it rests on."""
    signal: float
    """How many scales b varies by, on the rows that fit. Near 1, x explains nothing."""


@dataclass
class AutoState:
    """Rows are held with b as their last entry."""

    x: Array
    R: Array
    faded: Array
    """For each row of R, how much of it was forgotten since a row last added to it."""
    batch: Array
    """Weighted rows that R has yet to absorb."""
    recent: Array
    """A ring of the latest usable rows."""
    doubtful: Array
    """Rows that wait to be judged again."""
    dissent: Array
    """For each column, the share of its latest rows that were rejected."""
    x_at_look: Array
    """x as it was at the last look."""
    inputs: Array | None = None
    """The table of inputs.py. Earlier releases kept none."""
    noise: Noise = field(default_factory=lambda: Noise(1.0))
    """Its shape. The gauges have its scale, which changes with every row."""
    seen_at_look: int = 0
    settled_at: int = 0
    """The `seen` from which the rows belong to the present solution."""
    rival: bool = False
    earlier: Fit | None = None
    """From before the last change, in case the stream comes back to it."""
    changes: list[int] = field(default_factory=list)
    calm_until: int = 0
    """Before this `seen`, a suspicion is not looked into."""
    calm_rows: int = 0

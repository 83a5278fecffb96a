"""The size of the clean residuals among corrupt ones, and where they end. `sizes` are |r|."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from streamsolve._block import Array
from streamsolve.steppers.jit import exact_kernel, kernel
from streamsolve.steppers.robust.loss import S_BISQUARE_C, bisquare_root
from streamsolve.steppers.robust.model import CUT

MEDIAN_SIZE = {False: 0.6745, True: 0.8326}
"""The median size of unit Gaussian noise: Φ⁻¹(¾) if it is real, and √(ln 2) if complex."""
CORE = 3.0
"""In scales. It holds 99.7% of Gaussian noise."""
# For Gaussian noise of unit size, real and complex: the 20% quantile of |r|, and the median and
# the root-mean-square of those in the core.
_LOW_QUANTILE = {False: 0.2533, True: 0.4724}
_CORE_MEDIAN = {False: 0.6724, True: 0.8325}
_CORE_RMS = {False: 0.9866, True: 0.9994}
_SMALL_SAMPLE_ALARMS = 1e-4
"""The share of clean rows that may be flagged because few rows gave too small a scale."""
_TAIL_ALARMS = 0.005
"""The share of rows that a heavy tail may leave just past the cut."""
TAIL_ROWS = 5
"""Fewer rows just past the cut make no tail."""
_RING = 1.5
_CROWDED = 0.04
"""With this share of the rows just past it, a cut is inside a tail, even one that thins slowly."""
_M_STEPS = 20
_FEW_SPARE_ROWS = 30
"""Up to so many, the S-estimate's scale rules alone."""
_MOST_LUCK = 3
"""A core that is tighter still, against the S-estimate's scale, is not tight by chance."""
_GOLDEN = (5**0.5 - 1) / 2
_GAP = 0.15
"""Past a minority's core lie at most this many rows, in as wide a band, for each row in it."""


def quantile(values: Array, q: float) -> float:
    """As NumPy's, of one real vector, in a tenth of the time. NaN counts as the largest value."""
    if not len(values):
        return np.nan
    low, part = divmod(q * (len(values) - 1), 1)
    ordered = np.partition(values, at := int(low))
    below = float(ordered[at])
    above = float(np.fmin.reduce(ordered[at + 1 :])) if part else below
    return below if above == below else (1 - part) * below + part * above


def median(values: Array) -> float:
    return quantile(values, 0.5)


def median_scale(sizes: Array, is_complex: bool = False) -> float:
    """The normalised median absolute residual. Corrupt rows inflate it, unlike `clean_scale`."""
    return median(sizes) / MEDIAN_SIZE[is_complex]


def clean_scale(sizes: Array, is_complex: bool = False, start: float | None = None) -> float:
    """The scale at which the residuals within three scales have a Gaussian's median.

    There may be several. This is the first that is met going from `start`. With no start it is the
    majority's: met going down from the median of all, with at least half the rows in its core.
    """
    ordered = np.sort(sizes).astype(float, copy=False)
    return _clean_scale(
        ordered, _CORE_MEDIAN[is_complex], np.inf if start is None else float(start)
    )


@exact_kernel
def _clean_scale(ordered: Array, core_median: float, scale: float) -> float:
    ordered = ordered[: np.searchsorted(ordered, np.inf)]
    if not len(ordered):
        return np.nan
    core, least = 0, ordered[(len(ordered) - 1) // 2] / CORE if scale == np.inf else 0.0
    while True:
        within = int(np.searchsorted(ordered, CORE * scale, side="right"))
        if within in (core, 0):
            return scale
        core = within
        scale = max((ordered[(core - 1) // 2] + ordered[core // 2]) / 2 / core_median, least)


def core_scale(sizes: Array, is_complex: bool = False, start: float | None = None) -> float:
    """The scale of the tightest fifth's group. It is clean noise only if `has_gap` says so."""
    finite = sizes[np.isfinite(sizes)]
    if start is None and len(finite):
        start = np.partition(finite, len(finite) // 5)[len(finite) // 5] / _LOW_QUANTILE[is_complex]
    return clean_scale(finite, is_complex, start)


def ranked(ordered: Array, place: Any) -> Array:
    """The entry of each sorted row at its own place, or its last."""
    places = np.minimum(place, ordered.shape[-1] - 1)
    return np.take_along_axis(ordered, np.asarray(places)[..., None], axis=-1)[..., 0]


def m_scale(sizes: Array, fitted: Any) -> Any:
    """An S-estimator's scale. Corrupt rows inflate it, but no lucky core can make it collapse.

    It is taken along the last axis, where NaN stands for no row.
    """
    spare = np.sum(~np.isnan(sizes), axis=-1) - fitted
    start = ranked(np.sort(sizes), fitted + spare // 2) / _CORE_MEDIAN[False]
    scales = _m_scales(np.atleast_2d(sizes), np.atleast_1d(spare), np.atleast_1d(start))
    return scales.reshape(spare.shape)[()]


@kernel
def _m_scales(sizes: Array, spare: Array, start: Array) -> Array:
    scales = np.where(spare > 0, start, 0.0)
    for k in range(len(sizes)):
        for _ in range(_M_STEPS if scales[k] > 0 else 0):
            loss, inverse = 0.0, 1 / (S_BISQUARE_C * scales[k])
            for i in range(sizes.shape[1]):
                size = sizes[k, i]
                loss += 1 - bisquare_root(size * inverse, 1.0) ** 3 if size == size else 0.0
            scales[k] *= np.sqrt(2 * loss / spare[k])
    return scales


def steadied(scale: Any, steady: Any, spare: Any) -> Any:
    """A few rows' core is too much a matter of luck, so there the `steady` M-scale rules."""
    trust = np.minimum(_FEW_SPARE_ROWS / np.maximum(spare, 1), 1)
    return scale * np.minimum(steady / np.maximum(scale, 1e-300), _MOST_LUCK) ** trust


def sharpened(sizes: Array, scale: Any, fitted: Any, is_complex: bool = False) -> Any:
    """The core's root-mean-square, twice as efficient as its median, after `fitted` unknowns.

    It is taken along the last axis.
    """
    with np.errstate(all="ignore"):
        ratios = sizes / np.asarray(scale)[..., None]
        ratios = np.where(core := ratios <= CORE, ratios, 0)
        squares = np.sum(ratios**2, axis=-1) / (spare := core.sum(axis=-1) - fitted)
        return np.where(spare > 0, scale * np.sqrt(squares) / _CORE_RMS[is_complex], scale)[()]


def has_gap(sizes: Array, scale: float) -> bool:
    """Whether a core stands clear of the rest, as the quiet part of uneven noise does not."""
    core, beside = np.histogram(sizes[np.isfinite(sizes)] / scale, [0, CORE, 2 * CORE])[0]
    return bool(beside <= _GAP * core)


def few_rows_cut(spare_rows: Any, alarms: float = _SMALL_SAMPLE_ALARMS) -> Any:
    """A scale from few spare rows may be far too small, which Student's t allows for."""
    if np.ndim(spare_rows) == 0:
        return float(stdtrit(max(spare_rows, 1), 1 - alarms / 2))
    counts, places = np.unique(spare_rows, return_inverse=True)
    return stdtrit(np.maximum(counts, 1), 1 - alarms / 2)[places]


def last_alarms(rows: int) -> float:
    """For m rows that are all there will be: one clean set in 5m gets a flag."""
    return 1 / (5 * rows**2)


def last_cut(ratios: Array, fitted: int, cut: float) -> float:
    """The cut, lowered to give `last_alarms`."""
    low = few_rows_cut(int((ratios <= cut).sum()) - fitted, last_alarms(len(ratios)))
    return min(tail_cut(ratios, low), cut)


def tail_cut(ratios: Array, cut: float = CUT) -> float:
    """The cut, moved out for as long as the residuals, in levels, thin out steadily across it.

    That is how heavy-tailed noise looks. Corruption lies flat, or apart in a heap of its own.
    """
    return _tail_cut(np.sort(ratios).astype(float, copy=False), float(cut))


@exact_kernel
def _rings(ordered: Array, cut: float, width: float) -> tuple[int, int, int]:
    """Each is `width` times as wide as the last, so equal counts mean a falling density."""
    a, b, c, d = [np.searchsorted(ordered, cut * width**power) for power in (-1.0, 0.0, 1.0, 2.0)]
    return b - a, c - b, d - c


@exact_kernel
def _tail_cut(ordered: Array, cut: float) -> float:
    while True:
        inside, past, beyond = _rings(ordered, cut, _RING)
        falls_fast = _RING * inside >= past and past - beyond > np.sqrt(past + beyond)
        falls_fast &= past >= max(_TAIL_ALARMS * len(ordered), TAIL_ROWS)
        inside, past, beyond = _rings(ordered, cut, _RING**2)
        falls = _RING**2 * inside >= past and beyond < 1.6 * past
        if not (falls_fast or (falls and past > max(_CROWDED * len(ordered), 10))):
            return cut
        cut *= np.sqrt(_RING)


def spread(values: Array) -> float:
    """A standard deviation that a few wild values do not move."""
    if not len(values):
        return 0.0
    imaginary = 1j * median(values.imag) if values.dtype.kind == "c" else 0
    sizes = np.abs(values - (median(values.real) + imaginary))
    return float(quantile(sizes, 0.9) / 1.645 or sizes.mean())


def thinned(values: Array, least: int) -> Array:
    """A row from each of `least` stretches or more. A fixed stride may meet one channel only."""
    if (stride := len(values) // least) < 2:
        return values
    return np.asarray(values[_one_of_each(len(values) // stride, stride)])


@exact_kernel
def _one_of_each(stretches: int, stride: int) -> Array:
    rows = np.empty(stretches, np.int64)
    for at in range(stretches):
        rows[at] = (at + (at * _GOLDEN - np.floor(at * _GOLDEN))) * stride
    return rows

"""Fitting the noise model to residuals, of which up to half may be corrupt.

A pattern in the level is kept if it lowers Σ min(z, 3)² / 2 + log s, for z = |r| / s, by more than
chance would: a Gaussian likelihood ratio, clipped so that corrupt rows have no say.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.robust.loss import BISQUARE_C
from streamsolve.steppers.robust.model import CUT, PREDICTION, QUIETEST, Noise, Rest, Split
from streamsolve.steppers.robust.scale import (
    CORE,
    clean_scale,
    few_rows_cut,
    median,
    quantile,
    sharpened,
    spread,
    tail_cut,
    thinned,
)
from streamsolve.steppers.robust.usable import weight_unit

SIGNIFICANT = 4.5
"""In standard errors. Even noise shows such a pattern in one trial of 150,000."""
_LEAST_RATIO = 1.25
"""Ignoring levels that differ by less costs under 5% of efficiency."""
GROUP_ROWS = 25
"""They give a scale to within a quarter."""
_MOST_GROUPS = 12
_MOST_SPLITS = 6
_SPLITS_TRIED = 4
_THRESHOLDS = (0.02, 0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98)
_SCREENED_ENTRIES = 250_000
_ONE_SIDED = 0.6
"""The mean sign of a group of which four rows in five lie on one side."""
LOUDEST = 20.0
"""Times the rest's level. A louder group is noise only if it is quieter than the signal."""
_LEAST_RESTING = 0.1
"""Of the rows. Fewer exact ones lower the others' scale by under a seventh."""
_SELDOM = 4
"""Rows that are this many times as loud as others are as much less often among the quietest."""
QUIETEST_AT_REST = 0.01
"""Of the other rows' level: that of a majority of exact rows. It leaves the Hessian 12 digits."""


def estimate_noise(
    residual: Array,
    predicted: Array,
    A: Array | None = None,
    weights: Array | None = None,
    *,
    fitted: int = 0,
    floor: float = 0.0,
    start: float | None = None,
    even: bool = False,
) -> Noise:
    """The model for these rows, which are finite. With dense `A`, its columns may split the level.

    Args:
        fitted: How many unknowns were fitted to these same rows.
        floor: The least level, as rounding sets it.
        start: For a clean minority: about its scale. Its noise is then taken to be even.
        even: Look for no pattern in the level.
    """
    if weights is not None:
        # In this unit a typical row's level is the scale, which can then be compared with b.
        unit = weight_unit(weights)
        residual, start = residual * np.sqrt(weights / unit), start and start / unit**0.5
        noise = estimate_noise(
            residual, predicted, A, fitted=fitted, floor=floor, start=start, even=even
        )
        return noise.for_weights_times(unit)
    is_complex = residual.dtype.kind == "c"
    noise, sizes = Noise(floor, floor=floor), np.abs(residual)
    if (
        start is None
        and not even
        and A is not None
        and (found := _with_rest(residual, predicted, A, fitted, floor))
    ):
        return found
    # Any x can fit so many rows exactly, so they say nothing about the noise.
    scale = clean_scale(np.sort(sizes)[fitted:], is_complex, start)
    if not scale > 0:
        return noise
    if start is None and not even and len(sizes) >= 2 * GROUP_ROWS + 5 * fitted:
        rows = _Rows(residual / scale, predicted, A, floor / scale, scale)
        noise = _with_splits(rows, _with_growth(rows, noise))
    if not noise.is_even:
        typical = median(noise.shape(predicted, A))
        noise = replace(noise, growth=tuple(float(t / typical**2) for t in noise.growth))
        # Rows whose level is the floor's would make the others' look smaller than it is.
        shape = np.maximum(noise.shape(predicted, A), 1e-9)
        sizes = (sizes / shape)[shape >= QUIETEST]
        scale = clean_scale(np.sort(sizes)[fitted:], is_complex)
    noise = replace(noise, scale=max(float(sharpened(sizes, scale, fitted, is_complex)), floor))
    if not noise.is_even:
        # Noise is hardly wider than b itself. A model carried past its rows could say otherwise.
        b = (predicted + residual)[np.abs(residual) <= CUT * noise.scale]
        noise = replace(noise, ceiling=max(2 * spread(b) / noise.scale, 3.0))
    ratios = np.abs(residual) / np.maximum(noise.levels(predicted, A), 1e-300)
    least = few_rows_cut(int((ratios <= CUT).sum()) - fitted)
    cut = tail_cut(ratios, max(least, CUT))
    return replace(noise, width=max(least, BISQUARE_C), cut=cut, heavy_tails=cut > max(least, CUT))


def resting_columns(A: Array, quiet: Array) -> tuple[Array, Array]:
    """Those that have one value in most `quiet` rows, and whose other rows are seldom quiet; and
    those values.
    """
    if quiet.sum() < GROUP_ROWS:
        return np.empty(0, np.int64), A[0, :0]
    some = np.sort(A[thinned(np.flatnonzero(quiet), 4 * GROUP_ROWS)], axis=0)
    values = some[len(some) // 2]
    columns = np.flatnonzero((some == values).mean(axis=0) > 0.5)
    moves = A[:, columns] != values[columns]
    rows, found = moves.sum(axis=0), moves[quiet].sum(axis=0)
    expected = rows * (quiet.sum() - found) / (len(quiet) - rows)
    columns = columns[(_SELDOM * found < expected) & (expected > 2 * _SELDOM)]
    return columns, values[columns]


def _with_rest(
    residual: Array, predicted: Array, A: Array, fitted: int, floor: float
) -> Noise | None:
    """Rows that are far quieter because some columns are at rest get a model of their own."""
    if len(sizes := np.abs(residual)) < 4 * GROUP_ROWS + 5 * fitted:
        return None
    quiet = sizes <= max(
        quantile(sizes, _LEAST_RESTING), np.sort(sizes)[GROUP_ROWS + fitted], floor
    )
    columns, values = resting_columns(A, quiet)
    if not len(columns):
        return None
    rests = (A[:, columns] == values).all(axis=1)
    if min(rests.sum(), (moving := ~rests).sum() - 5 * len(columns)) < GROUP_ROWS:
        return None
    is_complex = residual.dtype.kind == "c"
    low, high = (clean_scale(sizes[rows], is_complex) for rows in (rests, moving))
    # The others must be noise: on both sides, and well under the signal. A fault is not.
    signal = min(spread(predicted), spread(predicted + residual))
    core = residual[moving & (sizes <= CORE * high)]
    if not (LOUDEST * max(low, floor) < high < signal / 2 and _lean(core) < _ONE_SIDED):
        return None
    fitted = min(fitted, len(core) // 5)
    loud = estimate_noise(
        residual[moving], predicted[moving], A[moving], fitted=fitted, floor=floor
    )
    if loud.rest:
        return None
    least = max(loud.scale * (QUIETEST_AT_REST if rests.mean() > 0.5 else QUIETEST), floor)
    own = Noise(least)
    if low > least:
        own = estimate_noise(residual[rests], predicted[rests], A[rests], floor=least)
    return replace(
        loud, rest=Rest(tuple(columns.tolist()), values, own), cut=max(loud.cut, own.cut)
    )


def _lean(residual: Array) -> float:
    """The size of the mean sign."""
    return float(abs(np.sign(residual).sum()) / max(len(residual), 1))


@dataclass(frozen=True)
class _Rows:
    """Residuals and `floor` are in units of `scale`, so that no square overflows."""

    residual: Array
    predicted: Array
    A: Array | None
    floor: float
    scale: float

    def shape(self, noise: Noise) -> Array:
        return np.maximum(noise.shape(self.predicted, self.A), 1e-9)

    def level(self, ratios: Array) -> float:
        return max(clean_scale(np.abs(ratios), ratios.dtype.kind == "c"), 1e-9)

    def is_noise(self, loud: Array, quiet: Array) -> bool:
        """Rather than a fault in the `loud` rows: noise has both signs, and is not boundless."""
        residual = self.residual[loud]
        if not _lean(residual) < _ONE_SIDED:
            return False
        level, usual = self.level(residual), max(self.level(self.residual[quiet]), self.floor)
        if level <= LOUDEST * usual:
            return True
        return level <= spread((self.predicted + self.scale * self.residual)[quiet]) / self.scale

    def improves(self, old: Noise, new: Noise) -> bool:
        """By a likelihood ratio, on the rows that either model accepts."""
        costs, accepted = [], np.zeros(len(self.residual), bool)
        for shape in map(self.shape, (old, new)):
            levels = np.maximum(shape * self.level(self.residual / shape), self.floor)
            ratios = np.abs(self.residual) / levels
            costs.append(np.minimum(ratios, CORE) ** 2 / 2 + np.log(levels))
            accepted |= ratios <= CORE
        return bool(np.sum((costs[0] - costs[1])[accepted]) > SIGNIFICANT**2 / 2)


def _with_growth(rows: _Rows, even: Noise) -> Noise:
    """Fit θ to the levels of groups of rows with like |u|."""
    size = np.abs(rows.predicted)
    if not (unit := median(size) or float(size.mean())):
        return even
    groups = np.array_split(np.argsort(size), min(_MOST_GROUPS, len(size) // GROUP_ROWS))
    levels = np.array([rows.level(rows.residual[group]) for group in groups])
    error = max(SIGNIFICANT / 2 / np.sqrt(len(groups[0])), np.log(_LEAST_RATIO))
    if np.log(levels[1:].max() / levels[0]) < error:
        return even
    sound = [groups[0]]
    for group in groups[1:]:
        sound += [group] if rows.is_noise(group, sound[-1]) else []
    powers = np.array([median(size[group]) / unit for group in sound])[:, None] ** np.arange(3)
    noise = even
    for _ in range(3):
        ratios = rows.residual / rows.shape(noise)
        variances = powers @ noise.growth * np.array([rows.level(ratios[g]) for g in sound]) ** 2
        # Relative to the model's own variances, or groups that are quiet by luck would decide.
        expected = variances if noise is even else np.sqrt(variances * (powers @ noise.growth))
        expected = np.maximum(expected, 1e-6 * median(expected))
        if not np.isfinite(system := np.c_[powers, variances] / expected[:, None]).all():
            return even
        growth = nnls(system[:, :-1], system[:, -1], maxiter=100)[0]
        noise = replace(
            even, growth=tuple(map(float, np.maximum(growth, [1e-12, 0, 0]))), unit=unit
        )
    return noise if noise.grows and rows.improves(even, noise) else even


def _with_splits(rows: _Rows, noise: Noise) -> Noise:
    """Add the split that best tells loud rows from quiet ones, for as long as there is one."""
    tables = [rows.predicted.real[:, None], *([] if rows.A is None else [rows.A.real])]
    screened = max(_SCREENED_ENTRIES // tables[-1].shape[1] // 2, 1500)
    tables = [np.ascontiguousarray(thinned(table, screened)) for table in tables]
    ordered = [np.sort(thinned(table, 256), axis=0) for table in tables]
    thresholds = [some[(np.array(_THRESHOLDS) * len(some)).astype(int)] for some in ordered]
    for _ in range(_MOST_SPLITS):
        ratios = rows.residual / rows.shape(noise)
        scores = np.minimum(np.abs(ratios) / rows.level(ratios), CORE)
        scores = (scores - scores.mean()) / max(scores.std(), 1e-300)
        some = thinned(scores, screened)
        some = some - some.mean()
        found = np.hstack([contrasts(*pair, some) for pair in zip(tables, thresholds, strict=True)])
        best = [at for at in np.argsort(-found)[:_SPLITS_TRIED] if found[at] > SIGNIFICANT]
        splits = (_split(rows, ratios, scores, int(at) + PREDICTION) for at in best)
        models = (replace(noise, splits=(*noise.splits, split)) for split in splits if split)
        if (better := next((it for it in models if rows.improves(noise, it)), None)) is None:
            break
        noise = better
    return noise


def _split(rows: _Rows, ratios: Array, scores: Array, column: int) -> Split | None:
    """At the column's best threshold; None if what differs there is not the noise."""
    values = (rows.predicted if rows.A is None or column == PREDICTION else rows.A[:, column]).real
    order, count = np.argsort(values), len(values)
    below = np.arange(1, count)
    contrast = np.abs(np.cumsum(scores[order])[:-1]) / np.sqrt(below * (count - below))
    contrast *= (np.diff(values[order]) > 0) & (np.minimum(below, count - below) >= GROUP_ROWS)
    at = int(contrast.argmax()) + 1
    low, high = order[:at], order[at:]
    factor = rows.level(ratios[high]) / rows.level(ratios[low])
    loud, quiet = (high, low) if factor > 1 else (low, high)
    if max(factor, 1 / factor) < _LEAST_RATIO or not rows.is_noise(loud, quiet):
        return None
    return Split(column, float(values[low[-1]] / 2 + values[high[0]] / 2), float(factor))


@kernel
def contrasts(table: Array, thresholds: Array, scores: Array) -> Array:
    """For each column, the largest z-score between the rows above a threshold and the rest."""
    rows, columns = table.shape
    sums, counts = np.zeros(thresholds.shape), np.zeros(thresholds.shape)
    for i in range(rows):
        for t in range(len(thresholds)):
            for j in range(columns):
                above = 1.0 if table[i, j] > thresholds[t, j] else 0.0
                sums[t, j] += above * scores[i]
                counts[t, j] += above
    best = np.zeros(columns)
    for t in range(len(thresholds)):
        for j in range(columns):
            if GROUP_ROWS <= counts[t, j] <= rows - GROUP_ROWS:
                error = np.sqrt(counts[t, j] * (1 - counts[t, j] / rows))
                best[j] = max(best[j], abs(sums[t, j]) / error)
    return best

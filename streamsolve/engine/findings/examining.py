"""A look at a sample of the rows, for what no method needs but its user wants to know."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError
from streamsolve.results.findings import Tally
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.growth import only
from streamsolve.sources.objects.iterables import StreamSource
from streamsolve.sources.schedule.sampling import sample_rows
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Judge, Report
from streamsolve.steppers.robust.curvature import Bend, find_bend
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.robust.usable import weights_of

QUANTILES = 1 / (1 + np.exp(np.linspace(7, -7, 57)))
"""From 0.001 to 0.999, closest at the ends."""
MOST_SIDES = 16
"""With more right-hand sides, only sums are taken."""
_MOST_COLUMNS = 64
"""For which an interval allows for the row's own leverage."""
_LEAST_ROWS = 100
_LEAST_FOR_QUANTILES = 500
_MOST_VALUES = 40_000
"""Of b, since each right-hand side's are sorted."""
_MOST_SLABS, _DECODED_BYTES = 128, 32_000_000
# The rows of `Examination.sums`. The last three are over the clean rows.
CORRUPT, MISSING, CLEAN, MEAN, VARIATION, SQUARES = range(6)


@dataclass(frozen=True)
class Side:
    """Of one right-hand side's clean rows."""

    quantiles: Array | None = None
    """Of their residuals, in levels."""
    information: Array | None = None
    """Σ a aᵀ / level²."""
    bend: Bend | None = None


@dataclass(frozen=True)
class Examination:
    """Sums are scaled up to all the rows. A checkpoint keeps it, since an update reads few."""

    rows: int
    is_whole: bool
    """The sample was all the rows."""
    sums: Array
    sides: list[Side]

    @property
    def explained(self) -> Array:
        """R², from 0 to 1. Where b does not vary, there is nothing left to explain."""
        with np.errstate(all="ignore"):
            left = np.where(self.sums[VARIATION] > 0, self.sums[SQUARES] / self.sums[VARIATION], 0)
        return np.where(self.sums[CLEAN].real > 0, np.clip(1 - left.real, 0, 1), np.nan)

    @property
    def tally(self) -> Tally:
        corrupt, missing = (float(self.sums[at].real.sum()) for at in (CORRUPT, MISSING))
        return Tally(missing, corrupt - missing, self.is_whole)

    def for_all(self, rows: int) -> "Examination":
        """As a sample of so many."""
        sums = self.sums * (rows / self.rows)
        sums[MEAN] = self.sums[MEAN]
        return Examination(rows, False, sums, [replace(it, information=None) for it in self.sides])

    def with_added(self, added: "Examination") -> "Examination":
        """The noise's shape and any curve are those of the part with more rows."""
        old, new = self.sums, added.sums
        sums = old + new
        share = new[CLEAN].real / np.maximum(sums[CLEAN].real, 1)
        sums[MEAN] = old[MEAN] + share * (new[MEAN] - old[MEAN])
        sums[VARIATION] += np.abs(new[MEAN] - old[MEAN]) ** 2 * share * old[CLEAN]
        sides = []
        for first, second in zip(self.sides, added.sides, strict=False):
            parts = [side.information for side in (first, second) if side.information is not None]
            is_known = len(parts) == 2 and parts[0].shape == parts[1].shape
            larger = first if self.rows > added.rows else second
            sides.append(replace(larger, information=parts[0] + parts[1] if is_known else None))
        return Examination(self.rows + added.rows, self.is_whole and added.is_whole, sums, sides)


def judge_of(report: Report, side: int) -> Judge:
    """That of one right-hand side, where each has its own."""
    judge = report.judge
    return (
        judge.judges[side]
        if hasattr(judge, "judges")
        else getattr(judge, "own", {}).get(side, judge)
    )


def noise_of(report: Report, side: int) -> Noise:
    """Even, for a method that has no model of it."""
    noise = getattr(judge_of(report, side), "noise", None)
    return noise if isinstance(noise, Noise) else Noise(float(report.scale[side]))


def examine(
    source: Source, report: Report, rows_read: int, spans: list[Span] | None = None
) -> Examination | None:
    """Of the `spans` alone, if they are given. None if too few rows can be had."""
    source = only(source, spans) if spans and isinstance(source, StoredSource) else source
    # The answer stands, though the storage may have failed since.
    with suppress(StreamsolveError), np.errstate(all="ignore"):
        if isinstance(source, StreamSource):
            block, rows = source.sample.before(rows_read) if source.sample else None, rows_read
        else:
            assert isinstance(source, StoredSource)
            rows = source.rows
            fits = sample_rows(source.row_bytes) >= min(rows, _LEAST_ROWS)
            block = source.read(_slabs(source)) if fits else None
        if block is not None and len(block) >= min(rows, _LEAST_ROWS):
            return _examined(block, report, rows)
    return None


def _slabs(source: StoredSource) -> list[Span]:
    """From all over the source, but few enough that their chunks are soon decoded."""
    rows, sides = source.rows, min(source.shape.rhs_count, MOST_SIDES)
    wanted = min(sample_rows(source.row_bytes), _MOST_VALUES // sides)
    if rows <= wanted:
        return [(0, rows)]
    chunk_bytes = sum(it.chunk_rows * it.row_bytes for it in (source.A, source.b) if it.chunk_bytes)
    count = max(1, min(_MOST_SLABS, wanted, _DECODED_BYTES // max(chunk_bytes, 1)))
    size, stride = wanted // count, rows // count
    # A fixed stride may meet one phase of a period only.
    shifts = np.random.default_rng(0).integers(stride - size + 1, size=count)
    return [(start, start + size) for start in (np.arange(count) * stride + shifts).tolist()]


def _examined(block: Block, report: Report, rows: int) -> Examination:
    residual, corrupt = report.judge(block)
    clean = ~corrupt & (weights_of(block) > 0)[:, None]
    count, stands_for = clean.sum(axis=0), rows / len(block)
    mean = np.where(clean, block.b, 0).sum(axis=0) / np.maximum(count, 1)
    squares = (np.where(clean, np.abs(v) ** 2, 0).sum(axis=0) for v in (block.b - mean, residual))
    missing = corrupt & ~np.isfinite(residual)
    sums = stands_for * np.array([corrupt.sum(axis=0), missing.sum(axis=0), count, mean, *squares])
    sums[MEAN] = mean
    has_sides = len(count) <= MOST_SIDES and residual.dtype.kind != "c"
    sides = [
        _side(block, k, residual[:, k], np.flatnonzero(clean[:, k]), report, stands_for)
        for k in range(len(count) * has_sides)
    ]
    return Examination(rows, rows == len(block), sums, sides)


def _side(
    block: Block, k: int, residual: Array, clean: Array, report: Report, stands_for: float
) -> Side:
    b, weights = block.b[:, k], weights_of(block)
    levels = noise_of(report, k).levels(b - residual, block.A, block.weights)[clean]
    if not (len(clean) and np.isfinite(levels).all() and levels.all()):
        return Side()
    quantiles = information = bend = None
    if len(clean) >= _LEAST_FOR_QUANTILES:
        quantiles = np.interp(
            QUANTILES * (len(clean) + 1) - 1, range(len(clean)), np.sort(residual[clean] / levels)
        )
    if block.A.shape[1] <= _MOST_COLUMNS and not hasattr(block.A, "rmatvec"):
        A = block.A[clean]
        A = (A if isinstance(A, np.ndarray) else A.toarray()) / levels[:, None]
        information = stands_for * (A.T @ A)
    # A penalty tilts the residuals on purpose, and a method with no noise model stops short.
    if report.noise and report.noise[k] != "none" and not (report.ridge and report.ridge[k]):
        bend = find_bend(b[clean], residual[clean], np.sqrt(weights[clean]))
    return Side(quantiles, information, bend)


def curve_warnings(found: Examination | None) -> list[str]:
    sides = found.sides if found else []
    return [
        f"Right-hand side {k}: " * (len(sides) > 1) + _curve_warning(side.bend)
        for k, side in enumerate(sides)
        if side.bend
    ]


def _curve_warning(bend: Bend) -> str:
    share = abs(bend.residual) / bend.measured if bend.measured > 0 else 0
    amount = f"{share:.0%}" if 0.01 <= share < 1 else f"{abs(bend.residual):.2g}"
    return (
        "The residuals follow a curve, so b is not linear in these columns: where it predicts "
        f"from {_figure(bend.low)} to {_figure(bend.high)}, the fit is about {amount} too "
        f"{'low' if bend.residual > 0 else 'high'}, and good rows may be called corrupt. Try "
        "logarithms, a square or another column, and an intercept if there is none."
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"

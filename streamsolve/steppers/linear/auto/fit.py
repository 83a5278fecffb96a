"""A robust fit of rows held in memory, with all that a pass over other rows needs to go on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.linear.auto.judge import NoiseJudge
from streamsolve.steppers.linear.auto.sample.diagnosis import explained, thin_columns
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.auto.sample.solving import Solution
from streamsolve.steppers.linear.auto.sample.starts import quick_starts
from streamsolve.steppers.linear.auto.sample.ties import solve_tied
from streamsolve.steppers.linear.gram import inverse_root, weighted_gram
from streamsolve.steppers.robust.loss import bisquare_slope_ratio
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.scale import last_cut
from streamsolve.steppers.robust.usable import is_usable, weight_unit, weights_of
from streamsolve.steppers.robust.verdict import Evidence
from streamsolve.steppers.rows import row_norms

LEAST_SLOPE = 0.5
"""With less, a step would be over twice that of reweighted least squares, and could diverge."""


@dataclass(frozen=True)
class Fit:
    x: Array
    noise: Noise
    evidence: Evidence
    root: Array | None
    """(n, rank): `root @ rootᴴ` is the inverse of the mean of `ā aᵀ`, by weight. None if shared."""
    variances: Array
    """Of x, in `noise.scale` squared, once fitted to all the rows that the sample stands for."""
    rows: float
    """How many those are."""
    sampled: int
    information: float
    """The sample's own Σ ψ′, in the units of a pass's."""
    rounding: float
    """The rounding error of a typical row."""
    precision: float
    is_exact: bool = False
    is_clear: bool = False
    """It needed no search."""
    trusted: Array | None = None
    """The mask of the sample's rows that fit, and are not too far out to be believed."""
    stuck: Array | None = None
    unseen: Array | None = None
    """Directions that the sample does not span."""

    @classmethod
    def of_no_rows(cls, like: Array) -> "Fit":
        x = np.zeros_like(like)
        return cls(x, Noise(0.0), Evidence(0, 1, 0), x[:, None], np.nan * x.real, 1, 0, 0, 0, 0)

    def judge(self, x: Array) -> NoiseJudge:
        # An exact fit's cut is fine enough to tell a stuck row from one that truly has this value.
        stuck = None if self.is_exact else self.stuck
        return NoiseJudge(x.copy(), self.noise, self.precision, stuck)

    def for_only(self, block: Block) -> "Fit":
        """With the cut that suits a source of no other rows than these."""
        if self.is_exact or not self.information:
            return self
        residual, levels = self.judge(self.x).measure(block)
        with np.errstate(all="ignore"):
            cut = last_cut(np.abs(residual) / levels, len(self.x), self.noise.cut)
        cut = max(cut, CUT * min(self.noise.floor / self.noise.scale, 1))
        return replace(self, noise=replace(self.noise, cut=cut))


def fit_sample(A: Array, b: Array, precision: float, seed: int = 0) -> Fit | None:
    """Fit dense `A` (m, n) and `b` (m,); None if no row is usable."""
    rows = np.arange(len(b))
    return next(fit_each(Block(A, b[:, None], rows, rows), precision, seed))


def fit_each(
    block: Block,
    precision: float,
    seed: int,
    guesses: Array | None = None,
    sure: Sequence[bool] = (),
    counted: Array | None = None,
    stands_for: Array | None = None,
) -> Iterator[Fit | None]:
    """A fit for each right-hand side of a dense block. They share a whitening and a quick start.

    Args:
        guesses: (n, k), tried beside the usual starts.
        sure: For each guess, whether it won a search of other rows.
        counted: The mask of the rows that are a fair sample, where others were added as rare.
        stands_for: For each row, how many of the source's it stands for.
    """
    known = weights_of(block)
    counted = np.ones(len(block), bool) if counted is None else counted
    stands_for = np.ones(len(block)) if stands_for is None else stands_for
    with np.errstate(over="ignore"):
        usable = is_usable(row_norms(block.A) ** 2, 0.0, known)
    unit = weight_unit(known[usable])
    shared = quick = None
    for k, b in enumerate(block.b.T):
        if not (own := usable & np.isfinite(b)).any():
            yield None
            continue
        rows = slice(None) if own.all() else own
        # Huge corruptions overflow in places, and then simply get no weight.
        with np.errstate(all="ignore"):
            if shared is None or not np.array_equal(own, shared[0]):
                fair = counted[rows] if counted[rows].any() else own[rows]
                gains = np.sqrt(known[rows] / unit)
                shared = (own, Sample.of(block.A[rows], b[rows], gains, fair, precision))
                quick = None
            sample = replace(shared[1], b=np.ascontiguousarray(b[rows]))
            tried = [] if guesses is None or not guesses[:, k].any() else [guesses[:, k].copy()]
            is_sure = bool(tried and sure and sure[k])
            if sample.whole_gram is not None and not is_sure:
                if quick is None:
                    alike = np.flatnonzero(
                        (own[usable] == np.isfinite(block.b[usable]).T).all(axis=1)
                    )
                    quick = dict(
                        zip(alike, quick_starts(sample, block.b[rows][:, alike]).T, strict=True)
                    )
                tried.append(quick[k].copy())
            solution = solve_tied(sample, tried, np.random.default_rng([seed, 4]), is_sure)
            fit = _summed_up(solution, sample.counted, stands_for[rows], unit)
        yield replace(
            fit,
            trusted=_spread_over(own, fit.trusted),
            rows=float(stands_for.sum()),
            sampled=int(counted.sum()),
        )


def _spread_over(rows: Array, mask: Array | None) -> Array:
    """From a mask of the masked `rows` to one of all."""
    whole = rows.copy()
    whole[rows] = mask
    return whole


def _summed_up(solution: Solution, fair: Array, stands_for: Array, unit: float) -> Fit:
    sample, best, noise = solution.sample, solution.best, solution.noise
    trusted = best.inside & sample.trusted
    if solution.rows is not None:
        trusted = _spread_over(solution.rows, trusted)
        fair, stands_for = fair[solution.rows], stands_for[solution.rows]
    inside = int(best.inside.sum())
    scale = max(noise.scale, best.floor)
    sizes = np.where(best.inside, np.abs(best.residual), 0)
    weights = best.weights * sample.mallows * (stands_for / stands_for.max())
    slopes = bisquare_slope_ratio(sizes / np.maximum(best.widths, 1e-300), sample.is_complex)
    slope = max(float(np.sum(weights * slopes) / max(weights.sum(), 1e-300)), LEAST_SLOPE)
    inverse = inverse_root(
        sample.gram(best) if np.ptp(stands_for) == 0 else weighted_gram(sample.Z, weights)
    )
    to_columns = sample.whitening.forward @ inverse

    # The variances by the noise model, or by the sandwich formula where that gives more.
    squares = weights * best.weights * (sizes / max(scale, 1e-300)) ** 2
    variances = row_norms(to_columns) ** 2 * squares.sum() / max(weights.sum(), 1e-300)
    if not (solution.is_clear and noise.is_even) and inside > 10 * sample.rank:
        bread = to_columns @ inverse.conj().T
        meat = weighted_gram(sample.Z, squares * sample.mallows)
        variances = np.maximum(variances, np.sum(bread @ meat * bread.conj(), axis=1).real)
    spare = 1 - sample.rank / inside if inside > sample.rank else np.nan
    variances /= slope**2 * spare * stands_for.max()
    variances[sample.whitening.undetermined] = np.nan

    evidence = Evidence(
        float(best.inside[fair].mean()),
        explained(sample, best),
        inside / sample.rank,
        solution.rival_share,
        solution.tied,
        sample.whitening.undetermined,
    )
    if not solution.is_clear:
        few_rows, contested, lone_rows = thin_columns(sample, best)
        evidence = replace(evidence, few_rows=few_rows, contested=contested, lone_rows=lone_rows)
    information = float(weights @ sample.gains**2)
    return Fit(
        best.x,
        replace(noise, scale=scale * np.sqrt(unit)),
        evidence,
        to_columns * np.sqrt(information),
        variances / unit,
        0.0,
        0,
        slope * information * unit,
        sample.precision * best.magnitude,
        sample.precision,
        sample.is_exact(best),
        solution.is_clear and noise.is_even,
        trusted,
        solution.stuck,
        sample.whitening.unseen,
    )

"""A robust fit of rows held in memory, with all that a pass over other rows needs to go on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.linear.auto.judge import NoiseJudge
from streamsolve.steppers.linear.auto.sample.diagnosis import (
    explained,
    undetermined_columns,
    with_thin_columns,
)
from streamsolve.steppers.linear.auto.sample.references import References
from streamsolve.steppers.linear.auto.sample.rows import Sample
from streamsolve.steppers.linear.auto.sample.solving import Solution
from streamsolve.steppers.linear.auto.sample.starts import quick_starts
from streamsolve.steppers.linear.auto.sample.ties import solve_tied
from streamsolve.steppers.linear.gram import inverse_root, weighted_gram
from streamsolve.steppers.robust.loss import Bisquare
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.rounding import Precision, column_precisions, rounding_errors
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
    precision: Precision
    is_exact: bool = False
    is_clear: bool = False
    """It needed no search."""
    trusted: Array | None = None
    """The mask of the sample's rows that fit, and are not too far out to be believed."""
    stuck: Array | None = None
    unseen: Array | None = None
    """Directions that the sample does not span."""
    least_errors: Array | float = 0.0
    """Of x, from the rounding of b."""
    references: References | None = None

    def reported(self, x: Array) -> Array:
        """x, or changes of it as columns, with each category measured from a sound level."""
        return self.references.applied_to(x) if self.references else x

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
        cut = max(cut, CUT * min(self.noise.floor / self.noise.level, 1))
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
    first_levels: Array | None = None,
) -> Iterator[Fit | None]:
    """A fit for each right-hand side of a dense block. They share a whitening and a quick start.

    Args:
        guesses: (n, k), tried beside the usual starts.
        sure: For each guess, whether it won a search of other rows.
        counted: The mask of the rows that are a fair sample, where others were added as rare.
        stands_for: For each row, how many of the source's it stands for.
        first_levels: As `references.first_levels` gives them.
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
            units = column_precisions(block.A, b, precision)
            if shared is None or not np.array_equal(own, shared[0]):
                fair = counted[rows] if counted[rows].any() else own[rows]
                gains = np.sqrt(known[rows] / unit)
                shared = (own, Sample.of(block.A[rows], b[rows], gains, fair, units))
                quick = None
            sample = replace(shared[1], b=np.ascontiguousarray(b[rows]), precision=units)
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
            fit = _summed_up(solution, sample.counted, stands_for[rows], unit, first_levels)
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


def _summed_up(
    solution: Solution, fair: Array, stands_for: Array, unit: float, first_levels: Array | None
) -> Fit:
    sample, best, noise = solution.sample, solution.best, solution.noise
    trusted = best.inside & sample.trusted
    if solution.rows is not None:
        trusted = _spread_over(solution.rows, trusted)
        fair, stands_for = fair[solution.rows], stands_for[solution.rows]
    references = None
    if first_levels is not None and first_levels.size:
        references = References.needed(first_levels, sample.A, best.inside)
    evidence = Evidence(
        float(best.inside[fair].mean()),
        explained(sample, best),
        best.inside.sum() / sample.rank,
        solution.rival_share,
        solution.tied,
        undetermined_columns(sample, references),
    )
    if references:
        evidence = replace(evidence, references=references.columns)
    if not solution.is_clear:
        evidence = with_thin_columns(evidence, sample, best, references, stands_for)

    shares = sample.mallows * (stands_for / stands_for.max())
    weights, scale = best.weights * shares, max(noise.scale, best.floor)
    slopes = Bisquare(best.widths).psi_prime(np.abs(best.residual), sample.is_complex) * shares
    slope = max(float(slopes.sum() / max(weights.sum(), 1e-300)), LEAST_SLOPE)
    inverse = inverse_root(
        sample.gram(best) if np.ptp(stands_for) == 0 else weighted_gram(sample.Z, weights)
    )
    root = sample.whitening.forward @ inverse
    reported = references.applied_to(root) if references else root
    variances = _variances(solution, reported, inverse, weights, scale)
    variances /= slope**2 * stands_for.max()
    variances[np.r_[evidence.undetermined, evidence.contested]] = np.nan
    information = float(weights @ sample.gains**2)
    return Fit(
        x=best.x,
        noise=replace(noise, scale=scale).for_weights_times(unit),
        evidence=evidence,
        root=root * np.sqrt(information),
        variances=variances / unit,
        rows=0.0,
        sampled=0,
        information=slope * information * unit,
        rounding=best.rounding,
        precision=sample.precision,
        is_exact=sample.is_exact(best),
        is_clear=solution.is_clear and noise.is_even,
        trusted=trusted,
        stuck=solution.stuck,
        unseen=sample.whitening.unseen,
        least_errors=_least_errors(solution, reported, inverse, weights, stands_for),
        references=references,
    )


def _variances(
    solution: Solution, root: Array, inverse: Array, weights: Array, scale: float
) -> Array:
    """By the noise model, or by the sandwich formula where that gives more; both times (E ψ′)²."""
    sample, best, inside = solution.sample, solution.best, int(solution.best.inside.sum())
    sizes = np.where(best.inside, np.abs(best.residual), 0) / max(scale, 1e-300)
    squares = weights * best.weights * sizes**2
    variances = row_norms(root) ** 2 * squares.sum() / max(weights.sum(), 1e-300)
    if not (solution.is_clear and solution.noise.is_even) and inside > 10 * sample.rank:
        bread, meat = root @ inverse.conj().T, weighted_gram(sample.Z, squares * sample.mallows)
        variances = np.maximum(variances, np.sum(bread @ meat * bread.conj(), axis=1).real)
    return np.asarray(variances / (1 - sample.rank / inside if inside > sample.rank else np.nan))


def _least_errors(
    solution: Solution, root: Array, inverse: Array, weights: Array, stands_for: Array
) -> Array | float:
    sample, best, step = solution.sample, solution.best, solution.noise.step
    if not step or sample.is_complex or not (rows := weights > 0).any():
        return 0.0
    influence = sample.Z[rows] @ (inverse @ root.T) * (weights * sample.gains)[rows, None]
    residual = (best.residual / sample.gains)[rows]
    share = 1 / float(stands_for.mean())
    return rounding_errors(sample.b[rows] - residual, residual, step, best.width, influence, share)

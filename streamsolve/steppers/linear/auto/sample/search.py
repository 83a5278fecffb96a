"""Finding the x that the most rows of a sample agree on, and any second one that rivals it.

From each start, reweighted steps lower the root mean square of the smallest residuals, as in
Rousseeuw and Van Driessen, "Computing LTS regression for large data sets", but with the bisquare's
weights. The rows that the winner rejects are then searched in the same way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import norm
from scipy.special import gammaln

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample.diagnosis import explained
from streamsolve.steppers.linear.auto.sample.rows import Candidate, Sample
from streamsolve.steppers.linear.auto.sample.starts import central_start, starts
from streamsolve.steppers.robust.loss import S_BISQUARE_C, Bisquare
from streamsolve.steppers.robust.scale import (
    MEDIAN_SIZE,
    clean_scale,
    has_gap,
    median,
    quantile,
    spread,
)
from streamsolve.steppers.robust.verdict import CLEAR_MAJORITY

UNRIVALLED = 0.72
"""Of the rows. The rest are too few for a rival that is worth a search, or a warning."""
TIGHT = 0.03
"""Of b's spread. A fit with more noise than this may be hiding a tighter one."""
LOOSE = 0.1
"""Of b's spread. With less noise, the rows that a fit accepts are no garbage around a core."""
_MEDIAN_WIDTH = S_BISQUARE_C / MEDIAN_SIZE[False]
"""The S-estimator's width, in median residuals."""
_TRIAL_STEPS = 12
_SHARES = (0.35, 0.25, 0.17, 0.12, 0.08, 0.04)
"""Of the rows, that a minority is sought among. The last finds 5% of clean ones."""
_GARBAGE = 0.5
"""Of b's spread. Rows that x misses by less may be ordinary ones with more noise."""
_WEAK = 0.1
"""Of the variation in b. Rows of which an x explains less do not vote for it."""


@dataclass(frozen=True)
class Contest:
    winner: Candidate
    rival_share: float = 0.0
    """Of the rows, those that agree on another solution."""
    tied: bool = False


def pilot_rows(columns: int) -> int:
    """Enough rows for the search to succeed with most of them corrupt."""
    return max(8000, 60 * columns)


def majority(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> list[Array]:
    """Of the S-estimates from all the starts, the one that fits half best; then the starts."""
    sample = _at_most(sample, max(2000, 40 * sample.rank), rng)
    tried = [x for x in (*guesses, *starts(sample, rng)) if np.isfinite(x).all()]
    return [min((_concentrate(sample, x, 0.5) for x in tried), key=lambda it: it[0])[1], *tried]


def minority(
    sample: Sample, best: Candidate, found: list[Array], rng: np.random.Generator
) -> Candidate | None:
    """A far tighter core than `best` has, which stands clear of the other rows.

    Those must be garbage. Where x predicts them well enough, they are ordinary rows, and the core
    is a group that meets some identity.
    """
    # A scale that barely holds half the rows may have been stretched to hold them.
    is_tight = best.scale <= LOOSE * sample.signal(best)
    if (is_tight and best.inside.mean() > CLEAR_MAJORITY) or sample.is_exact(best):
        return None
    some = _at_most(sample, pilot_rows(sample.rank), rng)
    for x, share in _narrowing(some, found):
        sizes = some.sizes(some.residual(x))
        scale = (
            clean_scale(sizes, some.is_complex, sizes[int(share * len(sizes))])
            if len(sizes)
            else np.inf
        )
        if not scale < 0.5 * best.scale:
            continue
        core = some.polish(some.assess(x, scale), _TRIAL_STEPS)
        spare = some.sizes(core.residual)
        # The median row, or one a little past a core that is nearly half.
        place = np.clip(np.mean(spare <= core.width) + 0.1, 0.5, CLEAR_MAJORITY)
        others = quantile(spare, place) / MEDIAN_SIZE[False]
        if (
            others > max(10 * core.scale, _GARBAGE * max(some.signal(core), sample.signal(best)))
            and core.scale < 0.5 * best.scale
            and has_gap(spare, core.scale)
            and _is_beyond_luck(some, int((spare <= core.width).sum()), others / core.scale)
            and not _is_trivial(some, core)
        ):
            return sample.polish(sample.assess(core.x, core.scale))
    return None


def contest(sample: Sample, best: Candidate, rng: np.random.Generator) -> Contest:
    """Let the rejected rows put up a solution of their own."""
    rejected = sample.counted & ~best.inside
    rows, ours = int(sample.counted.sum()), int((best.inside & sample.counted).sum())
    if ours >= UNRIVALLED * rows or rows - ours < 2 * sample.rank + 2:
        return Contest(best)
    others = sample.subset(np.flatnonzero(rejected))
    found = majority(others, [], rng)
    rival = others.polish(others.assess(found[0]))
    rival = minority(others, rival, found, rng) or rival
    theirs = int(rival.inside.sum())
    if theirs < 2 * sample.rank + 2:
        return Contest(best)
    gaps = (others.residual(best.x) - rival.residual)[rival.inside]
    tight = rival.scale <= max(
        0.5 * spread((others.b - rival.residual)[rival.inside]), 2 * best.scale
    )
    if not (tight and median(np.abs(gaps)) > 2 * rival.scale):
        # A loose majority with a slope of its own cannot be called corrupt, nor clean.
        chance = 2 * np.sqrt(sample.rank / theirs)
        slopes_differ = spread(gaps) > max(chance, np.sqrt(_WEAK)) * rival.scale
        tied = theirs > ours and slopes_differ and explained(others, rival) > max(_WEAK, chance)
        return Contest(best, theirs / rows if tied else 0.0, tied)
    # Rows that fit both solutions vote for neither. A loose rival must not gain by its width.
    rivals_error = min(0.5, 2 * np.sqrt(sample.rank / theirs)) * rival.scale
    shared = np.abs(sample.residual(rival.x)) <= min(rival.width, max(best.width, rivals_error))
    ours -= int((shared & best.inside & sample.counted).sum())
    margin = max(3 * np.sqrt(ours + theirs), 0.04 * (ours + theirs))
    if theirs > ours + margin:
        return Contest(sample.polish(sample.assess(rival.x, rival.scale)), ours / rows)
    # In a handful of rows the margin is wide, but nearly twice as many is still a verdict.
    return Contest(best, theirs / rows, tied=theirs >= max(ours - margin, 0.6 * ours))


def _is_beyond_luck(sample: Sample, spare: int, tightness: float) -> bool:
    """Whether no choice among the rows would give so many `spare` ones, so much the tighter."""
    rows, kept = len(sample.b), sample.rank + spare
    log_choices = gammaln(rows + 1) - gammaln(kept + 1) - gammaln(rows - kept + 1)
    return spare >= 10 and (
        spare >= sample.rank + 10 or spare * np.log(tightness / 4) > log_choices
    )


def _is_trivial(sample: Sample, core: Candidate) -> bool:
    """Whether its rows only share a few values of b, or lie near one, or repeat a column."""
    A, b = sample.A[core.inside], sample.b[core.inside]
    is_flat = sample.rank > 1 and core.scale > _GARBAGE * sample.signal(core)
    is_copy = sample.rank > 2 and (b[:, None] == A).mean(axis=0).max() > 0.9
    return bool(len(np.unique(b)) < len(b) / 10 or is_flat or is_copy)


def _at_most(sample: Sample, count: int, rng: np.random.Generator) -> Sample:
    """Some of the counted rows."""
    rows = np.flatnonzero(sample.counted)
    if len(rows) > 1.5 * count:
        rows = np.sort(rng.permutation(rows)[:count])
    return replace(sample) if len(rows) == len(sample.b) else sample.subset(rows)


def _narrowing(sample: Sample, found: list[Array]) -> Iterator[tuple[Array, float]]:
    """The starts; then fits to ever smaller shares of the rows, from the two most promising."""
    yield from ((x, _SHARES[1]) for x in (*found, central_start(sample, _SHARES[1])))
    tightest = min(found[1:], key=lambda x: quantile(np.abs(sample.residual(x)), _SHARES[1]))
    for x in found[0], tightest:
        for share in _SHARES:
            if share * len(sample.b) >= max(sample.rank, 30):
                yield (x := _concentrate(sample, x, share)[1]), share


def _concentrate(sample: Sample, x: Array, share: float) -> tuple[float, Array]:
    """Refit to the best `share` of the rows. Returns their root-mean-square residual, and x."""
    kept = min(sample.rank + int(share * (len(sample.b) - sample.rank)), len(sample.b) - 1)
    best = np.inf, x
    for _ in range(_TRIAL_STEPS):
        residual = sample.residual(x)
        sizes = np.partition(np.abs(residual), kept)[: kept + 1]
        size = float(norm(sizes, check_finite=False) / np.sqrt(len(sizes)))
        before, best = best[0], (size, x) if size < best[0] else best
        if not 0 < size < 0.995 * before:
            break
        width = sizes[-1] * (_MEDIAN_WIDTH if share == 0.5 else 1.5)
        x = sample.step(x, residual, Bisquare(width).weight(np.abs(residual)) * sample.mallows)
    return best

"""Finding the x that the most rows of a sample agree on, and any second one that rivals it."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.auto.starts import central_start, concentrated, starts
from streamsolve.steppers.scale import spread

CLEAR_MAJORITY = 0.6
_UNRIVALLED = 0.72
_TRIAL_STEPS = 12
_LOOSE = 0.03
"""Of b's spread. A fit with more noise than this may be hiding a tighter one."""


@dataclass(frozen=True)
class Contest:
    winner: Candidate
    rival_share: float = 0.0
    """Of the rows, those that agree on another solution."""
    tied: bool = False


def pilot_rows(columns: int) -> int:
    """Enough rows for the search to succeed with most of them corrupt."""
    return max(8000, 60 * columns)


def search(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> Contest:
    """Among a pilot's worth of the counted rows; the winner is then polished on all."""
    rows, most = np.flatnonzero(sample.counted), pilot_rows(sample.rank)
    if len(rows) == len(sample.b) <= 2 * most:
        return _contest(sample, guesses, rng)
    contest = _contest(sample.subset(np.sort(rng.permutation(rows)[:most])), guesses, rng)
    found = contest.winner
    return replace(contest, winner=sample.polish(sample.assess(found.x, found.scale)))


def _contest(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> Contest:
    best = _best(sample, guesses, rng)
    rows, ours = len(sample.b), int(best.inside.sum())
    if ours >= _UNRIVALLED * rows or rows - ours < 2 * sample.rank + 2:
        return Contest(best)
    others = sample.subset(np.flatnonzero(~best.inside))
    rival = _best(others, [], rng)
    if not _is_a_solution(others, rival, best):
        return Contest(best)
    theirs = int(rival.inside.sum())
    # Rows that fit both solutions vote for neither. A loose rival must not gain by its width.
    rivals_error = min(0.5, 2 * np.sqrt(sample.rank / theirs)) * rival.scale
    shared_width = min(rival.width, max(best.width, rivals_error))
    ours -= int((np.abs(sample.residual(rival.x)[best.inside]) <= shared_width).sum())
    margin = max(3 * np.sqrt(ours + theirs), 0.04 * (ours + theirs))
    if theirs > ours + margin:
        return Contest(sample.polish(sample.assess(rival.x, rival.scale)), ours / rows)
    # In a handful of rows the margin is wide, but nearly twice as many is still a verdict.
    return Contest(best, theirs / rows, tied=theirs >= max(ours - margin, 0.6 * ours))


def _best(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> Candidate:
    found: list[Candidate] = []
    for x in (*guesses, *starts(sample, rng)):
        start = sample.assess(x)
        if np.isfinite(x).all() and not any(_leads_to(sample, start, known) for known in found):
            found.append(sample.polish(start, _TRIAL_STEPS))
    best = min(found or [sample.assess(sample.zero())], key=sample.trimmed_size)
    best = sample.polish(best)
    if not sample.is_nearly_exact(best):
        central = sample.assess(central_start(sample, best))
        if sample.trimmed_size(central) < 0.95 * sample.trimmed_size(best):
            best = min(best, sample.polish(central), key=sample.trimmed_size)
    if sample.is_nearly_exact(best) or best.scale <= _LOOSE * spread(sample.b[best.inside]):
        return best
    for core in concentrated(sample, best):
        if core.scale < 0.5 * best.scale:
            core = sample.polish(core)
            close = sample.trimmed_size(core) < 1.25 * sample.trimmed_size(best)
            if close and core.scale < 0.3 * best.scale and _has_spare_rows(sample, core):
                return core
    return best


def _leads_to(sample: Sample, start: Candidate, known: Candidate) -> bool:
    """Whether polishing `start` would only find `known` again."""
    gap = np.abs(start.residual - known.residual)[known.inside]
    near = len(gap) and np.quantile(gap, 0.9) <= 0.5 * known.width
    return bool(near and start.scale >= 0.7 * known.scale)


def _has_spare_rows(sample: Sample, candidate: Candidate) -> bool:
    return int(candidate.inside.sum()) >= 2 * sample.rank + 10


def _is_a_solution(others: Sample, rival: Candidate, best: Candidate) -> bool:
    """Rather than a loose fit to scattered corruption, or the winner again."""
    inside = rival.inside
    if inside.sum() < 2 * others.rank + 2:
        return False
    predicted = (others.b - rival.residual)[inside]
    gap = float(np.median(np.abs(others.residual(best.x) - rival.residual)[inside]))
    tight = rival.scale <= max(0.5 * spread(predicted), 2 * best.scale)
    return tight and gap > 2 * rival.scale

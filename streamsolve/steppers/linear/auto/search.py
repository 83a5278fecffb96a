"""Finding the x that the most rows of a sample agree on, and any second one that rivals it."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.auto.starts import concentrated, starts
from streamsolve.steppers.scale import spread

CLEAR_MAJORITY = 0.6
_TRIAL_STEPS = 12
_LOOSE = 0.03
"""Of b's spread. A fit with more noise than this may be hiding a tighter one."""


@dataclass(frozen=True)
class Contest:
    winner: Candidate
    rival_share: float = 0.0
    """Of the rows, those that agree on another solution."""
    tied: bool = False


def search(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> Contest:
    best = _best(sample, guesses, rng)
    rows, ours = len(sample.b), int(best.inside.sum())
    stuck = _is_stuck(sample, best)
    if (
        ours >= (0.9 if stuck else CLEAR_MAJORITY - 0.02) * rows
        or rows - ours < 2 * sample.rank + 2
    ):
        return Contest(best)
    others = sample.subset(np.flatnonzero(~best.inside))
    others = replace(others, counted=np.ones(len(others.b), bool))
    rival = _best(others, [], rng)
    theirs = int(rival.inside.sum())
    if not _is_a_solution(others, rival, best, stuck):
        return Contest(best)
    margin = max(3 * np.sqrt(ours + theirs), 0.04 * (ours + theirs))
    if theirs > ours + margin or (stuck and theirs > ours):
        tied = _is_stuck(others, rival)
        return Contest(sample.polish(sample.assess(rival.x, rival.scale)), ours / rows, tied)
    # In a handful of rows the margin is wide, but twice as many is still a verdict.
    return Contest(best, theirs / rows, tied=stuck or theirs >= max(ours - margin, 0.6 * ours))


def _best(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> Candidate:
    found: list[Candidate] = []
    for x in (*guesses, *starts(sample, rng)):
        start = sample.assess(x)
        if np.isfinite(x).all() and not any(_leads_to(sample, start, known) for known in found):
            found.append(sample.polish(start, _TRIAL_STEPS))
    best = min(found or [sample.assess(sample.zero())], key=sample.trimmed_size)
    best = sample.polish(best)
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


def _is_stuck(sample: Sample, candidate: Candidate) -> bool:
    """Whether the rows that agree all hold one value, as a dead sensor's do."""
    values = sample.b[candidate.inside]
    return (
        sample.rank > 1 and len(values) > 0 and np.mean(values == values[len(values) // 2]) > 0.95
    )


def _is_a_solution(others: Sample, rival: Candidate, best: Candidate, best_is_stuck: bool) -> bool:
    """Rather than a loose fit to scattered corruption, or the winner again."""
    inside = rival.inside
    if inside.sum() < 2 * others.rank + 2:
        return False
    predicted = (others.b - rival.residual)[inside]
    if best_is_stuck:
        return rival.scale < 1.5 * spread(predicted)
    gap = float(np.median(np.abs(others.residual(best.x) - rival.residual)[inside]))
    tight = rival.scale <= max(0.5 * spread(predicted), 2 * best.scale)
    return tight and gap > 2 * rival.scale

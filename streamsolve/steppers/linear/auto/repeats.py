"""Rows that repeat one reading: a stuck sensor's, or an idle machine's.

They agree with each other perfectly, so a search that counted them could settle on them alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.diagnosis import signal_strength
from streamsolve.steppers.linear.auto.repair import plausible_rows
from streamsolve.steppers.linear.auto.sample import Candidate, Sample
from streamsolve.steppers.linear.auto.search import Contest, search
from streamsolve.steppers.linear.auto.whitening import whiten

_LEAST_SHARE = 0.05
_LEAST_ROWS = 10
_LEAD_OVER_OTHER_VALUES = 10


@dataclass(frozen=True)
class Opening:
    sample: Sample
    """Without a stuck sensor's rows, and not counting rows that fit trivially."""
    contest: Contest
    fair: Array
    """The rows of `sample` that stand for the source."""
    stuck_value: Any = None


def open_contest(sample: Sample, guesses: list[Array], rng: np.random.Generator) -> Opening:
    value = _repeated_value(sample)
    if value is not None and (opening := _without_repeats(sample, value, guesses, rng)):
        return opening
    fair, contest = sample.counted, search(sample, guesses, rng)
    if _fits_only_trivial_rows(sample, contest.winner):
        sample = replace(sample, counted=fair & ~contest.winner.inside)
        contest = search(sample, guesses, rng)
    return Opening(sample, contest, fair)


def _repeated_value(sample: Sample) -> Any:
    values, counts = np.unique(sample.b[sample.counted], return_counts=True)
    if len(values) < 2 * sample.rank + 2:
        return None
    second, first = np.sort(counts)[-2:]
    stands_out = first >= max(
        _LEAST_SHARE * counts.sum(), _LEAST_ROWS, _LEAD_OVER_OTHER_VALUES * second
    )
    return values[counts.argmax()] if stands_out else None


def _without_repeats(
    sample: Sample, value: Any, guesses: list[Array], rng: np.random.Generator
) -> Opening | None:
    """None if the other rows hold no solution of their own."""
    repeats, fair = sample.b == value, sample.counted
    others = sample.subset(np.flatnonzero(~repeats))
    contest = search(others, guesses, rng)
    found = contest.winner
    if signal_strength(others, found)[0] < 0.5 or found.inside.sum() < 2 * sample.rank + 2:
        return None
    sample = replace(sample, counted=fair & ~repeats)
    winner = sample.assess(found.x, found.scale)
    predictable = repeats & (
        sample.leverage(sample.votes * winner.inside * ~repeats) * sample.votes < 1
    )
    misses = np.abs(winner.residual[predictable])
    outnumbered = (repeats & fair).sum() >= 0.95 * (~repeats & fair).sum()
    if not len(misses) or np.median(misses) <= 2 * winner.scale:
        if outnumbered and (sample.A[0] == sample.A).all():
            # Only a level is sought: most rows give it exactly, and the rest scatter around it.
            return None
        return Opening(sample, replace(contest, winner=sample.polish(winner)), fair)
    # If the repeats are the majority, the constant may be the truth and the rest the fault.
    contest = replace(contest, tied=contest.tied or bool(outnumbered))
    if others.is_nearly_exact(found):
        # The cut is then fine enough to tell a stuck row from one that truly has this value.
        return Opening(sample, replace(contest, winner=winner), fair)
    return Opening(others, contest, others.counted, value)


def _fits_only_trivial_rows(sample: Sample, candidate: Candidate) -> bool:
    """Whether the rows that fit span so little that they predict none of the others."""
    inside = candidate.inside
    if inside.mean() > 0.95:
        return False
    beyond = (sample.leverage(sample.votes * inside) * sample.votes > 1e3) & sample.counted
    rejected = (~inside & sample.counted).sum()
    if beyond.sum() < max(0.5 * rejected, 0.05 * len(inside), 3 * sample.rank + 10):
        return False
    # Rows with a wild entry are out of reach too, but a sound fit knows them to be wrong.
    return bool(
        plausible_rows(sample, candidate)[beyond].mean() > 0.5
        or signal_strength(sample, candidate)[0] < 0.5
        or whiten(sample.A[inside], sample.precision)[0].is_novel(sample.A[beyond]).mean() > 0.5
    )

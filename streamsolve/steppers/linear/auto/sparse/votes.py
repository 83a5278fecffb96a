"""What a pass counts for the verdict, in all and for each unknown."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.sparse.noise import CHECKED
from streamsolve.steppers.linear.auto.sparse.residuals import (
    LEAST_REDUNDANCY,
    Fit,
    Weighed,
    Weighing,
    is_operator,
)
from streamsolve.steppers.numerics.lookahead import look_ahead
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.loss import LEAST_SQUARES, Cauchy
from streamsolve.steppers.robust.scale import CORE
from streamsolve.steppers.rows import Rows, abs2, entry, entry_range, kernel_rows

_ACCEPTED, _SQUARES, _SLOPES, _WEIGHTS = range(4)
_LEAST_SLOPE = 0.5
"""Of the mean weight. The mean of ψ′ over a few wide residuals could otherwise be negative."""
_HANDFUL = 12
_LEAST_ROWS = 20
_SIGNIFICANT = 3.0


@dataclass
class Votes:
    counted: int
    corrupt: int
    usable: int
    accepted: int
    lone: int
    """Rows that no other checks."""
    sums: Array
    """Over the checked rows: the count, ψ², ψ′ and w."""
    by_column: Array
    """The same, (unknowns, 4): the accepted rows' count, and the others times |a|²."""

    @classmethod
    def of(
        cls,
        block: Block,
        weighed: Weighed,
    ) -> "Votes":
        rows, sums, by_column = weighed.rows, np.zeros(4), np.zeros((block.A.shape[1], 4))
        usable = rows.usable
        accepted = usable & ~weighed.corrupt
        if not is_operator(block.A):
            w = Cauchy().weight(weighed.z)
            # A complex residual is bent in one of its two directions only.
            slopes = w * w if rows.r.dtype.kind == "c" else w * (2 * w - 1)
            terms = (weighed.z * w) ** 2, slopes, w
            checked = rows.variance > CHECKED
            add_votes(
                kernel_rows(block.A), accepted, checked, terms, weighed.weights, sums, by_column
            )
        lone = usable & (rows.variance < LEAST_REDUNDANCY)
        corrupt, used, fitting, alone = map(count, (weighed.corrupt, usable, accepted, lone))
        return cls(weighed.counted, corrupt, used, fitting, alone, sums, by_column)

    def merge(self, other: "Votes") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def accepted_by_column(self) -> Array:
        return self.by_column[:, _ACCEPTED]

    def variance_factors(self) -> Array:
        """An M-estimate's variances are E ψ² · E w / (E ψ′)² times those of least squares with its
        last weights. An unknown whose own rows are clearly noisier than the rest gets their factor.
        """
        overall, own = _variance_factor(self.sums[None]), _variance_factor(self.by_column)
        rows = np.maximum(self.accepted_by_column, 1)
        is_louder = (rows >= _LEAST_ROWS) & (own > overall * (1 + _SIGNIFICANT * np.sqrt(2 / rows)))
        return np.where(is_louder, own, overall)


@dataclass(frozen=True)
class CountVotes:
    fit: Fit
    weighing: Weighing

    def tally(self, block: Block) -> Votes:
        with np.errstate(all="ignore"):
            return Votes.of(block, self.weighing(self.fit, block))


def outvoted(run: Run, fit: Fit, votes: Votes, counts: Array) -> Steps[Array]:
    """The mask of the unknowns, with `counts` rows each, that have no clear majority of them.

    A handful may agree by chance, so where no more are accepted than rejected, the rejected ones
    are heard: as many of them may agree on another value.
    """
    accepted, usual = votes.accepted_by_column, votes.accepted / max(votes.usable, 1)
    lost = (accepted < 0.5 * usual * counts) & (counts > _HANDFUL)
    is_close = (2 * accepted <= counts) & (counts > 0) & (counts <= _HANDFUL)
    if not is_close.any():
        return np.asarray(lost)
    dissent: Dissent = yield from run.ask("confirming", HearDissent(fit, is_close))
    return np.asarray(lost | (is_close & (dissent.largest_groups(len(counts)) >= accepted)))


@dataclass
class Dissent:
    """For each entry of a rejected row: the move of that unknown which would make the row fit."""

    columns: Array
    moves: Array
    tolerances: Array

    def merge(self, other: "Dissent") -> None:
        for name, values in vars(other).items():
            setattr(self, name, np.concatenate([getattr(self, name), values]))

    def largest_groups(self, unknowns: int) -> Array:
        """For each unknown, the most rows that agree with one of them."""
        order = np.argsort(self.columns, kind="stable")
        columns, moves, tolerances = (values[order] for values in vars(self).values())
        agreeing, largest = np.ones(len(columns)), np.zeros(unknowns)
        for gap in range(1, _HANDFUL):
            i, k = np.s_[:-gap], np.s_[gap:]
            is_near = np.abs(moves[i] - moves[k]) <= np.hypot(tolerances[i], tolerances[k])
            agrees = is_near & (columns[i] == columns[k])
            agreeing[i] += agrees
            agreeing[k] += agrees
        np.maximum.at(largest, columns, agreeing)
        return largest


@dataclass(frozen=True)
class HearDissent:
    fit: Fit
    columns: Array
    """A mask."""

    def tally(self, block: Block) -> Dissent:
        with np.errstate(all="ignore"):
            weighed = Weighing(LEAST_SQUARES)(self.fit, block)
            rows, levels = weighed.rows, np.broadcast_to(weighed.levels, len(block))
            rejected = np.flatnonzero(weighed.corrupt & rows.usable)
        entries = sparse.coo_array(block.A[rejected])
        heard = self.columns[entries.col] & (entries.data != 0)
        i, values = rejected[entries.row[heard]], entries.data[heard]
        return Dissent(entries.col[heard], rows.r[i] / values, CORE * levels[i] / np.abs(values))


def count(mask: Array) -> int:
    return int(np.count_nonzero(mask))


def _variance_factor(sums: Array) -> Array:
    with np.errstate(all="ignore"):
        slopes = np.maximum(sums[:, _SLOPES], _LEAST_SLOPE * sums[:, _WEIGHTS])
        return np.asarray(sums[:, _SQUARES] / slopes * sums[:, _WEIGHTS] / slopes)


@kernel
def add_votes(
    A: Rows,
    accepted: Array,
    checked: Array,
    terms: tuple[Array, Array, Array],
    weights: Array,
    sums: Array,
    by_column: Array,
) -> None:
    """`terms` are ψ², ψ′ and w."""
    for i in range(len(accepted)):
        if not accepted[i]:
            continue
        own = 1.0, terms[0][i], terms[1][i], terms[2][i]
        for k in range(len(own) if checked[i] else 0):
            sums[k] += own[k]
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            look_ahead(A, at, by_column)
            j, value = entry(A, i, at)
            by_column[j, _ACCEPTED] += value != 0
            information = weights[i] / own[_WEIGHTS] * abs2(value)
            for k in range(_SQUARES, len(own)):
                by_column[j, k] += own[k] * information

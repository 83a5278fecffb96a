"""Checking that an x which fits most rows is really the solution.

Small residuals prove little: the rows that fit may leave unknowns free, or x may fit a corrupt row
exactly where it should fit the clean ones. So x is held still while further rows are examined. It
passes if the rows that fit determine every unknown that all the rows do, if none of them does so
alone against rows that disagree, and if least squares on them would not move x.
"""

from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve._state import Tree, from_tree
from streamsolve.steppers.base import Outcome, Problem
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.gram import Inverse, gram, scale_rows
from streamsolve.steppers.linear.warnings import claim_for, warnings_for
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.usable import is_usable
from streamsolve.steppers.robust.verdict import RIVAL_RATIO, Evidence
from streamsolve.steppers.rows import Rows, add_conjugate, dot, kernel_rows, row_norms

_ROWS_PER_UNKNOWN = 12
"""Even if only a quarter of them fit, that is three for each unknown."""
_MIN_ROWS = 2000
"""They give the corrupt share to within 0.01."""
_MOST_STREAM_ROWS = 1_000_000
_ROWS_AT_ONCE = 8192
"""The probe is looked at after each such piece."""
_GRAM_COPIES = 10
"""Two sums, two inverse roots, and the room that `eigh` works in."""
_PROBE_GONE = 1e-5
"""Of the share that a free direction would hold of a random probe, were it typical."""
_PROBE_ROWS_PER_UNKNOWN = 100
"""A row takes 1 / n off the probe's square, so it is gone after about 30 n that fit."""
_ALONE = 1 - 1e-6
"""A row of leverage 1 determines some direction by itself."""

_UNPINNED = "they leave some unknowns undetermined"
_CONTESTED = "some unknowns rest on one row that others contradict"


@dataclass
class Finding:
    outcome: Outcome | None
    """None if x is not confirmed, and stepping should go on."""
    message: str
    outlier_fraction: float = np.nan
    warnings: list[str] = field(default_factory=list)


def tolerance(problem: Problem) -> float:
    return max(1e-11, 100 * problem.shape.precision) if problem.tol is None else problem.tol


def fitting_distance(problem: Problem, x: Array) -> float:
    return 10 * max(tolerance(problem), problem.shape.precision) * float(np.linalg.norm(x))


@dataclass
class _Votes:
    touching: Array
    """For each column, how many usable rows touch it."""
    fitting_touching: Array
    rows: int = 0
    corrupt: int = 0
    fitting: int = 0
    others: int = 0

    def count(self, block: Block, x: Array, cut: float) -> tuple[Matrix, Array, Array]:
        """Also give the usable rows at unit length, their residuals, and which of them fit."""
        norms = row_norms(block.A)
        with np.errstate(all="ignore"):
            residuals = (block.b[:, 0] - block.A @ x) / norms
            usable = is_usable(norms**2, residuals, 1.0)
        says_nothing = (norms == 0) & (block.b[:, 0] == 0)
        A, residuals = scale_rows(block.A[usable], 1 / norms[usable]), residuals[usable]
        fits = np.abs(residuals) <= cut
        self.rows += len(block)
        self.corrupt += len(block) - int(fits.sum() + says_nothing.sum())
        self.fitting += int(fits.sum())
        self.others += int((~fits).sum())
        self.touching += (A != 0).sum(axis=0)
        self.fitting_touching += (A[fits] != 0).sum(axis=0)
        return A, residuals, fits


@dataclass
class _Grams:
    """Of the rows that fit and of the others, each with its residual as a last column."""

    votes: _Votes
    fitting: Array
    others: Array
    is_last_round: bool
    lone_rows: int = 0
    contested_rows: int = 0


@dataclass
class _Probe:
    votes: _Votes
    vector: Array


def confirm(run: Run, problem: Problem, x: Array, failures: int, begun: Tree) -> Steps[Finding]:
    """After each failure four times as many rows are examined: a rare column may be missed.

    `begun` has the sums that an earlier release took of a stream's rows, if any.
    """
    fits = _GRAM_COPIES * (len(x) + 1) ** 2 * x.itemsize <= problem.memory
    per_unknown = _ROWS_PER_UNKNOWN if fits else _PROBE_ROWS_PER_UNKNOWN
    rows = max(_MIN_ROWS, per_unknown * len(x)) * 4 ** min(failures, 20)
    entries = len(x) if fits or not problem.shape.sparse else 256
    at_once = int(np.clip(problem.memory // (16 * entries * x.itemsize), 16, _ROWS_AT_ONCE))
    if not fits:
        rows = min(rows, 16 * per_unknown * len(x))
        return (yield from _by_probe(run, problem, x, rows, at_once, failures, deepcopy(begun)))
    if (total := problem.shape.rows) is None:
        rows = min(rows, _MOST_STREAM_ROWS)
    elif 4 * rows > total:
        rows = total
    return (yield from _by_grams(run, problem, x, rows, at_once, deepcopy(begun)))


def _by_grams(
    run: Run, problem: Problem, x: Array, rows: int, at_once: int, begun: Tree
) -> Steps[Finding]:
    """In two rounds. If they are passes, the second has each row's leverage from the first."""
    n, whole, cut = len(x), rows == problem.shape.rows, fitting_distance(problem, x)
    size = n + 1, n + 1

    def add(sums: _Grams, block: Block, picked: Array) -> None:
        A, residuals, fits = sums.votes.count(block.take(picked), x, cut)
        _add_gram(sums.fitting, kept := A[fits], residuals[fits])
        _add_gram(sums.others, A[~fits], residuals[~fits])
        if whole and s.inverses:
            among_fitting, among_all = s.inverses
            alone = kept[among_fitting.leverage(kept) > _ALONE]
            sums.lone_rows += alone.shape[0]
            sums.contested_rows += int((among_all.leverage(alone) < _ALONE).sum())

    for s in run.loop(inverses=None, begun=begun):
        sums = from_tree(_Grams, s.begun) or _Grams(
            _Votes(*np.zeros((2, n))),
            np.zeros(size, x.dtype),
            np.zeros(size, x.dtype),
            bool(s.inverses),
        )
        sums = yield from run.take("confirming", add, sums, rows - sums.votes.rows, at_once)
        fitting = Inverse.of(sums.fitting[:-1, :-1])
        every = Inverse.of(sums.fitting[:-1, :-1] + sums.others[:-1, :-1])
        if fitting.rank < (every.rank if whole else n):
            return Finding(None, _UNPINNED)
        move, tol = fitting.solve(sums.fitting[:-1, -1]), tolerance(problem)
        # Checked on the rows' own scale too, where a small entry of x may matter most.
        weights = np.sqrt(sums.fitting.diagonal().real[:-1])
        if any(np.linalg.norm(w * move) > tol * np.linalg.norm(w * x) for w in (1, weights)):
            return Finding(None, "the system is too ill-conditioned to pin x down")
        if sums.is_last_round:
            break
        s.inverses, s.begun = (fitting, every), None

    votes = sums.votes
    if sums.contested_rows:
        return Finding(None, _CONTESTED)
    tied = votes.others >= RIVAL_RATIO * votes.fitting and _agree(sums.others, votes.others)
    found = Evidence(tied=tied, undetermined=fitting.undetermined, lone_rows=sums.lone_rows)
    return _conclude(problem, votes, found)


def _by_probe(
    run: Run, problem: Problem, x: Array, rows: int, at_once: int, seed: int, begun: Tree
) -> Steps[Finding]:
    """With no n x n matrix: rows that determine x project a random vector to zero."""
    n, total, cut = len(x), problem.shape.rows, fitting_distance(problem, x)

    def add(sums: _Probe, block: Block, picked: Array) -> bool:
        A, _, fits = sums.votes.count(block.take(picked), x, cut)
        _project_out(kernel_rows(A), np.flatnonzero(fits), sums.vector)
        return _is_gone(sums.vector)

    probe = np.random.default_rng([problem.seed, seed]).standard_normal(n).astype(x.dtype)
    sums = from_tree(_Probe, begun) or _Probe(_Votes(*np.zeros((2, n))), probe / np.sqrt(n))
    sums = yield from run.take("confirming", add, sums, rows - sums.votes.rows, at_once)
    votes = sums.votes
    untouched = (votes.touching == 0) & (total is not None and votes.rows >= 2 * total)
    if not _is_gone(np.where(untouched, 0, sums.vector)):
        return Finding(None, _UNPINNED)
    # A column that one row holds alone gets one vote a pass.
    passes = 1 if total is None else -(-votes.rows // total) + 1
    if ((votes.fitting_touching <= passes) & (votes.touching > votes.fitting_touching)).any():
        return Finding(None, _CONTESTED)
    if votes.others >= RIVAL_RATIO * votes.fitting:
        return Finding(None, "too many others do not, and may agree on another solution")
    return _conclude(problem, votes, Evidence(undetermined=np.flatnonzero(untouched)))


def _conclude(problem: Problem, votes: _Votes, found: Evidence) -> Finding:
    found = replace(found, share=votes.fitting / max(1, votes.fitting + votes.others))
    # On a rare column, x may have sided with a few corrupt rows that agree.
    outvoted = np.flatnonzero(votes.fitting_touching < 0.5 * found.share * votes.touching)
    if len(outvoted) and not found.tied:
        columns = problem.name_columns(outvoted)
        return Finding(None, f"most of those that touch column {columns} do not")
    error = tolerance(problem)
    success = f"Solved: the rows that fit determine x to a relative error of {error:.0e}."
    claim, notes = claim_for(problem, found, success), warnings_for(problem, found, 1 - found.share)
    return Finding(claim.outcome, claim.message, votes.corrupt / votes.rows, notes)


def _add_gram(total: Array, A: Matrix, last_column: Array) -> None:
    """`total += gram([A, last_column])`."""
    with np.errstate(over="ignore", invalid="ignore"):
        cross = (A.T @ last_column.conj()).conj()
        total[:-1, :-1] += gram(A)
        total[:-1, -1] += cross
        total[-1, -1] += np.vdot(last_column, last_column)


def _agree(augmented: Array, rows: int) -> bool:
    """Whether one solution fits all these rows, and not merely because they are few."""
    inverse, energy = Inverse.of(augmented[:-1, :-1]), augmented[-1, -1].real
    if rows <= inverse.rank or not np.isfinite(energy):
        return False
    cross = augmented[:-1, -1]
    return bool(energy - np.vdot(cross, inverse.solve(cross)).real < 1e-6 * energy)


def _is_gone(probe: Array) -> bool:
    return bool(np.linalg.norm(probe) < _PROBE_GONE / np.sqrt(len(probe)))


@kernel
def _project_out(unit_rows: Rows, order: Array, probe: Array) -> None:
    for i in order:
        add_conjugate(unit_rows, i, -dot(unit_rows, i, probe), probe)

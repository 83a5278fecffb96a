"""Checking that an x which fits most rows is really the solution.

Small residuals prove little: the rows that fit may leave unknowns free, or x may fit a corrupt row
exactly where it should fit the clean ones. So x is held still while further rows are examined, in
two rounds. It passes if the rows that fit determine every unknown that all the rows do, if none of
them does so alone against rows that disagree, and if least squares on them would not move x.
"""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.base import Outcome, Problem
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.gram import Inverse, gram, scale_rows
from streamsolve.steppers.rows import Rows, add_conjugate, dot, kernel_rows, row_norms

_ROWS_PER_UNKNOWN = 12
_MIN_ROWS = 2000
_GRAM_COPIES = 10
_PROBE_ROWS_PER_UNKNOWN = 100
_PROBE_GONE = 1e-5
_ALONE = 1 - 1e-6
_UNPINNED = "they leave some unknowns undetermined"


@dataclass
class Finding:
    outcome: Outcome | None
    """None if x is not confirmed, and stepping should go on."""
    message: str
    outlier_fraction: float = np.nan
    warnings: list[str] = field(default_factory=list)


@dataclass
class Sums:
    """Over one round's rows, each scaled to unit length, with its residual as a last column."""

    fitting_votes: Array
    """For each column, how many fitting rows touch it."""
    votes: Array
    fitting_gram: Array | None
    other_gram: Array | None
    rows: int = 0
    corrupt: int = 0
    fitting: int = 0
    others: int = 0


@dataclass
class Confirmation:
    rows_per_round: int
    sums: Sums
    probe: Array | None
    """Where no n x n matrix fits: a random vector, which rows that determine x project to zero."""
    fitting_root: Array | None = None
    all_root: Array | None = None
    """With `fitting_root`, the first round's whitening, kept for the second."""
    lone_rows: int = 0
    contested_rows: int = 0


class Confirmer:
    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem, self._tol = problem, tol
        shape = problem.shape
        gram_bytes = (shape.columns + 1) ** 2 * shape.x_dtype.itemsize
        self._uses_grams = _GRAM_COPIES * gram_bytes <= problem.memory
        entries = shape.columns if self._uses_grams or not shape.sparse else 256
        self._rows_at_once = max(16, problem.memory // (16 * entries * shape.x_dtype.itemsize))

    def cut(self, x: Array) -> float:
        """The distance within which a row fits."""
        return 10 * max(self._tol, self._problem.shape.precision) * float(np.linalg.norm(x))

    def begin(self, x: Array, failures: int) -> Confirmation:
        """After each failure more rows are examined: a rare column may have been missed."""
        per_unknown = _ROWS_PER_UNKNOWN if self._uses_grams else _PROBE_ROWS_PER_UNKNOWN
        rows = max(_MIN_ROWS, per_unknown * len(x)) * 4 ** min(failures, 20)
        total = self._problem.shape.rows
        if self._uses_grams:
            rows = min(rows, 1_000_000) if total is None else total if 4 * rows > total else rows
            return Confirmation(rows, self._new_sums(), None)
        rng = np.random.default_rng([self._problem.seed, failures])
        probe = rng.standard_normal(len(x)).astype(x.dtype) / np.sqrt(len(x))
        return Confirmation(min(rows, 16 * per_unknown * len(x)), self._new_sums(), probe)

    def examine(
        self, state: Confirmation, x: Array, block: Block, rows: Array, offset: int
    ) -> Finding | None:
        """Take in `rows`, which lie `offset` rows into the block's order."""
        whole = state.probe is None and state.rows_per_round == self._problem.shape.rows
        if whole and offset and not state.sums.rows:
            # Only a pass that begins with a block meets each row exactly once.
            return None
        while len(rows):
            count = min(self._rows_at_once, state.rows_per_round - state.sums.rows)
            self._add(state, x, block.take(rows[:count]), whole)
            rows = rows[count:]
            if state.probe is not None:
                if state.sums.rows >= state.rows_per_round or _is_gone(state.probe):
                    return self._end_probe(state)
            elif state.sums.rows >= state.rows_per_round and (
                finding := self._end_round(state, x, whole)
            ):
                return finding
        return None

    def _new_sums(self) -> Sums:
        shape = self._problem.shape
        size = (shape.columns + 1,) * 2
        grams = [np.zeros(size, shape.x_dtype) if self._uses_grams else None for _ in range(2)]
        return Sums(np.zeros(shape.columns), np.zeros(shape.columns), grams[0], grams[1])

    def _add(self, state: Confirmation, x: Array, block: Block, whole: bool) -> None:
        sums, norms = state.sums, row_norms(block.A)
        with np.errstate(all="ignore"):
            offsets = (block.b[:, 0] - block.A @ x) / norms
        usable = np.isfinite(offsets) & np.isfinite(norms)
        says_nothing = (norms == 0) & (block.b[:, 0] == 0)
        A, offsets = scale_rows(block.A[usable], 1 / norms[usable]), offsets[usable]
        fits = np.abs(offsets) <= self.cut(x)
        sums.rows += len(block)
        sums.corrupt += len(block) - int(fits.sum() + says_nothing.sum())
        sums.fitting += int(fits.sum())
        sums.others += int((~fits).sum())
        sums.votes += (A != 0).sum(axis=0)
        sums.fitting_votes += (A[fits] != 0).sum(axis=0)
        if state.probe is not None:
            _project_out(kernel_rows(A), np.flatnonzero(fits), state.probe)
            return
        assert sums.fitting_gram is not None and sums.other_gram is not None
        _add_gram(sums.fitting_gram, A[fits], offsets[fits])
        _add_gram(sums.other_gram, A[~fits], offsets[~fits])
        if whole and state.fitting_root is not None:
            alone = A[fits][np.linalg.norm(A[fits] @ state.fitting_root, axis=1) ** 2 > _ALONE]
            state.lone_rows += alone.shape[0]
            leverage = np.linalg.norm(alone @ state.all_root, axis=1) ** 2
            state.contested_rows += int((leverage < _ALONE).sum())

    def _end_round(self, state: Confirmation, x: Array, whole: bool) -> Finding | None:
        sums = state.sums
        assert sums.fitting_gram is not None and sums.other_gram is not None
        fitting = Inverse.of(sums.fitting_gram[:-1, :-1])
        every = Inverse.of(sums.fitting_gram[:-1, :-1] + sums.other_gram[:-1, :-1])
        if fitting.rank < (every.rank if whole else len(x)):
            return Finding(None, _UNPINNED)
        move = fitting.solve(sums.fitting_gram[:-1, -1])
        # Checked on the rows' own scale too, where a small entry of x may matter most.
        weights = np.sqrt(sums.fitting_gram.diagonal().real[:-1])
        if any(np.linalg.norm(w * move) > self._tol * np.linalg.norm(w * x) for w in (1, weights)):
            return Finding(None, "the system is too ill-conditioned to pin x down")
        if state.fitting_root is None:
            state.fitting_root, state.all_root = fitting.root, every.root
            state.sums = self._new_sums()
            return None
        if state.contested_rows:
            return Finding(None, "some unknowns rest on one row that others contradict")
        if sums.others >= 0.8 * sums.fitting and _agree(sums.other_gram, sums.others):
            return Finding(Outcome.UNRELIABLE, warnings.RIVAL, sums.corrupt / sums.rows)
        notes = warnings.undetermined(self._problem, fitting.undetermined)
        if state.lone_rows:
            notes.append(warnings.unchecked_rows(state.lone_rows))
        return self._count_votes(sums, notes)

    def _end_probe(self, state: Confirmation) -> Finding:
        assert state.probe is not None
        sums, total = state.sums, self._problem.shape.rows
        covered = total is not None and sums.rows >= 2 * total
        untouched = np.flatnonzero(sums.votes == 0) if covered else np.empty(0, int)
        state.probe[untouched] = 0
        if not _is_gone(state.probe):
            return Finding(None, _UNPINNED)
        # A column that one row holds alone gets one vote a pass.
        passes = 1 if total is None else -(-sums.rows // total) + 1
        if ((sums.fitting_votes <= passes) & (sums.votes > sums.fitting_votes)).any():
            return Finding(None, "some unknowns rest on one row that others contradict")
        if sums.others >= 0.8 * sums.fitting:
            message = "too many others do not, and may agree on another solution"
            return Finding(None, message)
        return self._count_votes(sums, warnings.undetermined(self._problem, untouched))

    def _count_votes(self, sums: Sums, notes: list[str]) -> Finding:
        """Catch a rare column where x sides with a few corrupt rows that agree."""
        share = sums.fitting / max(1, sums.fitting + sums.others)
        outvoted = np.flatnonzero(sums.fitting_votes < 0.5 * share * sums.votes)
        if len(outvoted):
            columns = self._problem.name_columns(outvoted)
            return Finding(None, f"most of those that touch column {columns} do not")
        notes = notes + warnings.corrupt_majority(1 - share)
        message = f"Solved: the rows that fit determine x to a relative error of {self._tol:.0e}."
        return Finding(Outcome.SOLVED, message, sums.corrupt / sums.rows, notes)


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

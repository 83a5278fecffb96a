"""The pass that forms the weighted normal equations, with the probes' right-hand sides."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.sparse.residuals import (
    LEAST_REDUNDANCY,
    TRACE,
    Fit,
    Residuals,
    Weighing,
    mean_squares,
    signs_of,
)
from streamsolve.steppers.linear.auto.sparse.votes import Votes
from streamsolve.steppers.linear.gram import gram
from streamsolve.steppers.numerics.lookahead import look_ahead
from streamsolve.steppers.robust.leverage import FAR, mallows_weight
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.rows import Rows, entry, entry_range, kernel_rows

PROBES = 16
"""They give ρ to a third, and a standard error to a sixth."""
RIVAL_PROBES = 4
"""Their noise is in the rejected rows alone, as if those were let back in. It is of unit size in
all but the last probe, which has the size of their residuals."""
GRADIENT, NOISE, RIVALS = np.s_[:, :1], np.s_[:, 1 : 1 + PROBES], np.s_[:, 1 + PROBES :]
"""The columns of the right-hand side."""

_WIDTH = 1 + PROBES + RIVAL_PROBES
_REJECTED = 0.01
"""A row with less weight, which is past the cut or shares a z of 24, has no say."""
_INSEPARABLE = 0.02
"""An accepted row is as suspect as the rejected ones if the rest check it so much less than they
do. Blaming it in their place would then leave a residual of a seventh of theirs."""
_DENSE = 0.1
"""From this share of nonzero entries, BLAS forms the matrix sooner."""
_DENSE_ENTRIES_AT_ONCE = 250_000


@dataclass
class WeightedRows:
    """√W A in CSR form, and what each row adds to the right-hand sides."""

    data: Array
    indices: Array
    indptr: Array
    residual: Array
    amplitudes: Array
    """(rows, 3): of its noise in the probes, in the rival probes, and in the last of those."""
    signs: Array

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in vars(self).values())


@dataclass
class Equations:
    """N = Aᴴ W A and its right-hand sides.

    A few rows' sums would be far larger than the rows, so rows wait until there are enough of them.
    """

    columns: int
    counted: int
    corrupt: int
    waiting: list[WeightedRows] = field(default_factory=list)
    matrix: tuple[Array, Array, Array] | None = None
    """In CSR form."""
    right: Array | None = None
    votes: Votes | None = None

    def merge(self, other: "Equations") -> None:
        self.counted, self.corrupt = self.counted + other.counted, self.corrupt + other.corrupt
        self.waiting += other.waiting
        if self.votes and other.votes:
            self.votes.merge(other.votes)
        if other.right is not None:
            self._add(other.N)
            self.right = (
                other.right
                if self.right is None
                else np.add(self.right, other.right, out=self.right)
            )
        self.sum_if_smaller()

    def sum_if_smaller(self) -> None:
        sums = sum(part.nbytes for part in self.matrix or ()) + 8 * _WIDTH * self.columns
        if sum(rows.nbytes for rows in self.waiting) > sums:
            self.sum()

    def sum(self) -> None:
        waiting, self.waiting = self.waiting, []
        if not waiting:
            return
        parts = [_csr(it.data, it.indices, it.indptr, self.columns) for it in waiting]
        if self.right is None:
            self.right = np.zeros((self.columns, _WIDTH), waiting[0].residual.dtype)
        for A, rows in zip(parts, waiting, strict=True):
            add_right_sides(kernel_rows(A), rows.residual, rows.amplitudes, rows.signs, self.right)
        self._add(_gram(parts[0] if len(parts) == 1 else sparse.vstack(parts, "csr")))

    @property
    def N(self) -> Any:
        assert self.matrix is not None
        return _csr(*self.matrix, self.columns)

    def _add(self, N: Any) -> None:
        N = N if self.matrix is None else self.N + N
        self.matrix = N.data, N.indices, N.indptr


@dataclass(frozen=True)
class FormEquations:
    fit: Fit
    weighing: Weighing
    rivals: Array | None = None
    """The solved rival probes, for the last pass. It counts votes, its probes' covariance is
    N⁻¹ itself, and its rival probes give each row in dispute the error that it would have."""

    def tally(self, block: Block) -> Equations:
        signs, votes = signs_of(block.index, self.fit.seed), None
        with np.errstate(all="ignore"):
            weighed = self.weighing(self.fit, block)
            rows, weights = weighed.rows, weighed.weights
            full = (self.fit.noise.scale / weighed.levels) ** 2
            is_rejected = weights < _REJECTED * full * mallows_weight(
                rows.length, self.weighing.reach
            )
            if self.rivals is None:
                rival = full * mallows_weight(rows.length, FAR) / np.maximum(rows.variance, 1)
                rival = is_rejected * np.sqrt(rival / weights)
                amplitudes = np.c_[np.sqrt(weights / rows.known), rival, rival * weighed.z]
            else:
                votes = Votes.of(block, weighed)
                own = np.abs(rows.r / self.fit.noise.scale) / rows.variance.clip(
                    LEAST_REDUNDANCY, 1
                )
                shifted = _shifted_blame(block, rows, self.rivals, signs) * ~is_rejected
                weights[shifted > 0] *= TRACE
                errors = np.sqrt(weights) * np.where(is_rejected, own, shifted)
                amplitudes = np.c_[np.ones(len(block)), errors, errors]
        A, used = sparse.csr_array(block.A), weights > 1e-300
        A, kept = (A, slice(None)) if used.all() else (A[used], used)
        root = np.sqrt(weights[kept])
        matrix = A.data * np.repeat(root, np.diff(A.indptr)), A.indices.copy(), A.indptr.copy()
        weighted = WeightedRows(*matrix, root * rows.r[kept], amplitudes[kept], signs[kept])
        counts = weighed.counted, int(np.count_nonzero(weighed.corrupt))
        equations = Equations(A.shape[1], *counts, [weighted], votes=votes)
        equations.sum_if_smaller()
        return equations


def _shifted_blame(block: Block, rows: Residuals, rivals: Array, signs: Array) -> Array:
    """In scales, the error that a row would have if it were to blame for the rejected ones'
    residuals; or 0 if other rows would give it away.
    """
    coupling, pulled = (
        mean_squares(kernel_rows(block.A), rows.known, np.ascontiguousarray(probes), signs, 0.0)
        for probes in (rivals[:, :-1], rivals[:, -1:])
    )
    is_suspect = rows.variance < _INSEPARABLE * coupling * (coupling > LEAST_REDUNDANCY)
    z = np.maximum(np.sqrt(pulled / coupling), CUT)
    return np.where(is_suspect, z / np.sqrt(coupling * rows.known), 0.0)


def _csr(data: Array, indices: Array, indptr: Array, columns: int) -> Any:
    return sparse.csr_array((data, indices, indptr), (len(indptr) - 1, columns))


def _gram(A: Any) -> Any:
    m, n = A.shape
    if A.nnz <= _DENSE * m * n:
        N = sparse.csr_array((A.conj() if A.dtype.kind == "c" else A).T) @ A
        N.sort_indices()
        return N
    rows = max(_DENSE_ENTRIES_AT_ONCE // n, n // 4)
    return sparse.csr_array(sum(gram(A[at : at + rows].toarray()) for at in range(0, m, rows)))


@kernel
def add_right_sides(A: Rows, residual: Array, amplitudes: Array, signs: Array, out: Array) -> None:
    values = np.empty(out.shape[1], out.dtype)
    for i in range(len(residual)):
        values[0] = residual[i]
        for k in range(PROBES):
            values[1 + k] = amplitudes[i, 0] * (2 * (signs[i] >> k & 1) - 1)
        for k in range(PROBES, PROBES + RIVAL_PROBES):
            values[1 + k] = amplitudes[i, 1 + (k + 2 == _WIDTH)] * (2 * (signs[i] >> k & 1) - 1)
        start, stop = entry_range(A, i)
        for at in range(start, stop):
            look_ahead(A, at, out)
            j, value = entry(A, i, at)
            for k in range(len(values)):
                out[j, k] += value.conjugate() * values[k]

"""Learning the working units, and the rows' covariance, from a few rounds of rows."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.attempt import Attempt, stage
from streamsolve.steppers.phase.camera import count_of
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.questions import Question, Sums
from streamsolve.steppers.phase.units import LONG_ROW, Units, squared_sizes
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.robust.scale import MEDIAN_SIZE

_ROUND_ROWS = (200, 400, 1000)
"""The rows' lengths and the columns' scales depend on each other, so they are balanced in turn."""
_RIDGE = 1e-12
"""For each column. It keeps the covariance of dependent columns positive definite."""
_DARKEST = 0.06
"""The quantile of the readings that stands for a background, clear of a few low outliers."""


@dataclass(frozen=True)
class _Magnitudes(Question):
    """The log of each column's median size, over the entries that are not zero."""

    def of_piece(self, block: Block, rows: Array) -> Sums:
        A, n = block.A[rows], len(self.units.columns)
        logs = np.log(np.abs(A if isinstance(A, np.ndarray) else A.data))
        counted = np.isfinite(logs)
        if isinstance(A, np.ndarray):
            counts, starts = counted.sum(axis=0), np.arange(n) * len(rows)
            ordered = np.sort(np.where(counted, logs, np.inf).T).ravel()
        else:
            logs, columns = logs[counted], A.indices[counted]
            counts, ordered = np.bincount(columns, minlength=n), logs[np.lexsort((logs, columns))]
            starts = np.cumsum(counts) - counts
        medians, met = np.zeros(n), counts > 0
        medians[met] = ordered[(starts + counts // 2)[met]]
        return Sums(len(rows), [medians * counts, counts])


@dataclass(frozen=True)
class _Squares(Question):
    """Each column's sum of squares once the rows have equal lengths."""

    def of_piece(self, block: Block, rows: Array) -> Sums:
        scales = self.units.columns
        seen = self.units.measure(block, rows, np.zeros(len(scales), block.A.dtype))
        finite = seen.gain > 0
        usual = np.median(seen.gain[finite]) if finite.any() else 1
        ordinary = LONG_ROW * seen.gain > usual
        A, weights = block.A[rows[ordinary]], seen.gain[ordinary] ** 2
        squares = squared_sizes(A).T @ weights / scales**2
        sample = self.sampled(block, rows, finite, seen.gain, seen.amplitude)
        return Sums(int(ordinary.sum()), [squares], sample)


@stage
def calibrate(attempt: Attempt, it: Iterate, dark_is_background: bool = False) -> Steps[Iterate]:
    """A start and the first steps fail under a strong background, unless most is taken off."""
    shape = attempt.problem.shape
    for turn, rows in enumerate(_ROUND_ROWS):
        extent = attempt.extent(max(2000, 20 * shape.columns) if shape.sparse else rows, dense=True)
        question = _Squares if turn else _Magnitudes
        plain = replace(it.units, size=1.0, background=0.0)
        sums = yield from attempt.ask("scaling", it, question(extent, plain))
        if turn:
            units = _balanced(it.units, sums, it.is_complex, dark_is_background)
        else:
            logs, counts = sums.totals
            # A column that was not met is taken to be like the others.
            usual = np.median(logs[counts > 0] / counts[counts > 0]) if counts.any() else 0
            columns = np.exp(np.where(counts > 0, logs / counts, usual))
            units = replace(it.units, columns=columns, background=0.0)
        it = it.having(units=units, z=units.to_z(it.units.to_x(it.z)))
    return it


def _balanced(units: Units, sums: Sums, is_complex: bool, dark_is_background: bool) -> Units:
    (squares,), (gains, amplitudes) = sums.means(), sums.sample.T
    gain, raw, background, size = np.median(gains), (amplitudes / gains) ** 2, 0.0, units.size
    if dark_is_background and (raw > 0).any():
        # A reading of 0 may be a dropout, or it may be a dim light's lowest count.
        background = max(float(np.quantile(raw[raw > 0], _DARKEST)) - count_of(raw[raw > 0]), 0.0)
        amplitudes = np.sqrt(raw - background) * gains
    if len(lit := amplitudes[amplitudes > 0] / gain):
        size = float(np.median(lit) / MEDIAN_SIZE[is_complex])
    columns = units.columns * np.sqrt(np.where(squares > 0, squares, 1)) / gain
    return replace(units, columns=columns, size=size, background=background)


@dataclass(frozen=True)
class _Covariance(Question):
    def of_piece(self, block: Block, rows: Array) -> Sums:
        seen = self.units.measure(block, rows, np.zeros(block.A.shape[1], block.A.dtype))
        gain = seen.gain * np.sqrt(seen.weight)
        A = self.units.dense(block, rows[gain > 0], gain[gain > 0])
        return Sums(len(A), [A.conj().T @ A])


def can_whiten(problem: Problem) -> bool:
    return 16 * problem.shape.columns**2 * problem.shape.a_dtype.itemsize <= problem.memory


@stage
def whiten(attempt: Attempt, it: Iterate) -> Steps[Iterate]:
    """Lets later stages treat correlated columns, such as masks of 0 and 1, as independent."""
    extent = attempt.extent(max(4000, 50 * len(it.z)), dense=True)
    [covariance] = (yield from attempt.ask("scaling", it, _Covariance(extent, it.units))).means()
    diagonal = covariance.diagonal().real
    np.fill_diagonal(covariance, np.where(diagonal > 0, diagonal, 1) + _RIDGE * len(diagonal))
    return it.having(cholesky=np.ascontiguousarray(np.linalg.cholesky(covariance)))


def whitened_gradient(cholesky: Array | None, gradient: Array) -> Array:
    """`L⁻¹ g`: the gradient with respect to `Lᴴ z`, in which the rows are white."""
    return gradient if cholesky is None else _solve(cholesky, gradient, "N")


def unwhitened(cholesky: Array | None, vector: Array) -> Array:
    """The z for which `Lᴴ z` is `vector`."""
    return vector if cholesky is None else _solve(cholesky, vector, "C")


def _solve(cholesky: Array, values: Array, transpose: str) -> Array:
    from scipy.linalg import solve_triangular

    solved = solve_triangular(cholesky, values, transpose, lower=True, check_finite=False)
    return np.asarray(solved)

"""Learning the working units, and the rows' covariance, from a few rounds of rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import count_of
from streamsolve.steppers.phase.legs import Question, Round, Rounds, Tally, Work
from streamsolve.steppers.phase.units import LONG_ROW, squared_sizes

# The median of |a·x|² / ‖x‖² for Gaussian rows, real and complex.
MEDIAN_INTENSITY = {False: 0.4549, True: float(np.log(2))}
_BALANCING_ROUNDS = 2
_RIDGE = 1e-12
_DARKEST = 0.06


@dataclass(frozen=True)
class _Magnitudes(Question):
    """The log of each column's median size, over the entries that are not zero."""

    def of_piece(self, block: Block, rows: Array) -> Tally:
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
        return Tally(len(rows), [medians * counts, counts], np.zeros((1, 0)))


@dataclass(frozen=True)
class _Squares(Question):
    """Each column's sum of squares once the rows have equal lengths."""

    def of_piece(self, block: Block, rows: Array) -> Tally:
        scales = self.units.columns
        seen = self.units.measure(block, rows, np.zeros(len(scales), block.A.dtype))
        finite = seen.gain > 0
        usual = np.median(seen.gain[finite]) if finite.any() else 1
        ordinary = LONG_ROW * seen.gain > usual
        A, weights = block.A[rows[ordinary]], seen.gain[ordinary] ** 2
        squares = squared_sizes(A).T @ weights / scales**2
        sample = self.sampled(block, rows, finite, seen.gain, seen.amplitude)
        return Tally(int(ordinary.sum()), [squares], sample)


@dataclass
class CalibrationState:
    rounds: int = 0
    round: Round = field(default_factory=Round)


class Calibration(Rounds):
    stage = "scaling"

    def __init__(self, problem: Problem, work: Work, dark_is_background: bool = False) -> None:
        """A start and the first steps fail under a strong background, unless most is taken off."""
        super().__init__(problem, work)
        self._dark_is_background = dark_is_background
        self.state = CalibrationState()

    def round_rows(self) -> int:
        if self.shape.sparse:
            return self.at_most(max(2000, 20 * self.shape.columns))
        return self.at_most((200, 400, 1000)[self.state.rounds])

    def question(self) -> Question:
        kind = _Squares if self.state.rounds else _Magnitudes
        extent = self.extent(self.dense_rows_at_once(self.shape.columns))
        return kind(extent, replace(self.work.units, size=1.0, background=0.0))

    def advance(self, tally: Tally) -> None:
        work, units = self.work, self.work.units
        x, size, background = units.to_x(work.z), units.size, 0.0
        if self.state.rounds == 0:
            logs, counts = tally.sums
            # A column that was not met is taken to be like the others.
            usual = np.median(logs[counts > 0] / counts[counts > 0]) if counts.any() else 0
            columns = np.exp(np.where(counts > 0, logs / counts, usual))
        else:
            (squares,), (gains, amplitudes) = tally.sums, tally.sample.T
            gain, raw = np.median(gains), (amplitudes / gains) ** 2
            if self._dark_is_background and (raw > 0).any():
                # A reading of 0 may be a dropout, or it may be a dim light's lowest count.
                background = max(
                    float(np.quantile(raw[raw > 0], _DARKEST)) - count_of(raw[raw > 0]), 0.0
                )
                amplitudes = np.sqrt(raw - background) * gains
            columns = units.columns * np.sqrt(np.where(squares > 0, squares / tally.count, 1))
            columns, lit = columns / gain, amplitudes[amplitudes > 0] / gain
            if len(lit):
                size = float(np.median(lit) / np.sqrt(MEDIAN_INTENSITY[self.is_complex]))
        work.units = replace(units, columns=columns, size=size, background=background)
        work.z = work.units.to_z(x)
        self.state.rounds += 1
        self.done = self.state.rounds > _BALANCING_ROUNDS


@dataclass(frozen=True)
class _Covariance(Question):
    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen = self.units.measure(block, rows, np.zeros(block.A.shape[1], block.A.dtype))
        gain = seen.gain * np.sqrt(seen.trust)
        A = self.units.dense(block, rows[gain > 0], gain[gain > 0])
        return Tally(len(A), [A.conj().T @ A], np.zeros((1, 0)))


class Whitening(Rounds):
    """Lets the later legs treat correlated columns, such as masks of 0 and 1, as independent."""

    stage = "scaling"

    def __init__(self, problem: Problem, work: Work) -> None:
        super().__init__(problem, work)
        self.state = CalibrationState()

    @staticmethod
    def fits(problem: Problem) -> bool:
        return 16 * problem.shape.columns**2 * problem.shape.a_dtype.itemsize <= problem.memory

    def round_rows(self) -> int:
        return self.at_most(max(4000, 50 * self.shape.columns))

    def question(self) -> Question:
        extent = self.extent(self.dense_rows_at_once(self.shape.columns))
        return _Covariance(extent, self.work.units)

    def advance(self, tally: Tally) -> None:
        covariance = tally.sums[0] / tally.count
        diagonal = covariance.diagonal().real
        np.fill_diagonal(covariance, np.where(diagonal > 0, diagonal, 1) + _RIDGE * len(diagonal))
        self.work.cholesky = np.ascontiguousarray(np.linalg.cholesky(covariance))
        self.done = True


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

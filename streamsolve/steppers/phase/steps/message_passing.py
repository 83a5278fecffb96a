"""Vector approximate message passing, for systems with hardly more rows than unknowns.

Two guesses at `A x` correct each other: one knows each row's modulus, and one that `A x` lies in
the span of the columns. Each hands on only what it did not get from the other, with its variance.
It holds two numbers for each row and the eigenvectors of AᴴA, and takes a pass a step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import i0e, i1e

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.legs import NO_USABLE_ROWS, Leg, Work
from streamsolve.steppers.phase.units import phase_of

_START_OVERLAP = 0.3
_DAMPING = 0.1
_MOST_DOUBT = 0.98
_PATIENCE = 150
_MAX_STEPS = 1500


def expected_field(guess: Array, amplitude: Array, variance: float) -> tuple[Array, Array]:
    """The mean and variance of a Gaussian about `guess`, given that its modulus is `amplitude`."""
    sureness = amplitude * np.abs(guess) / variance
    if guess.dtype.kind == "c":
        share = i1e(2 * sureness) / i0e(2 * sureness)
        # Near the end, rounding would leave nothing of the difference.
        doubt = np.where(sureness < 1e6, 1 - share**2, 0.5 / sureness)
    else:
        share = np.tanh(sureness)
        doubt = 1 - share**2
    return amplitude * share * phase_of(guess), amplitude**2 * doubt


@dataclass
class MessageState:
    basis: Array
    """AᴴA during the first pass, and then its eigenvectors."""
    guesses: Array
    """From the columns, for each row."""
    fields: Array
    """From the moduli."""
    gaps: Array
    sums: Array
    """Aᴴ times `fields`, and times `guesses`."""
    squares: Array | None = None
    """The squared singular values."""
    rows: int = 0
    usable: int = 0
    energy: float = 0.0
    doubt: float = 0.0
    variance: float = 1.0
    echo: float = 0.0
    """The share of `fields` that came back in `A z`."""
    steps: int = 0
    best_level: float = np.inf
    best_at: int = 0


class MessagePassing(Leg):
    def __init__(self, problem: Problem, work: Work) -> None:
        super().__init__(problem, work)
        rows, n, dtype = self.shape.rows or 0, self.shape.columns, work.z.dtype
        guesses, fields, sums = (
            np.zeros(rows, dtype),
            np.zeros(rows, dtype),
            np.zeros((2, n), dtype),
        )
        self.state = MessageState(np.zeros((0, 0)), guesses, fields, np.zeros(rows), sums)

    @staticmethod
    def fits(problem: Problem) -> bool:
        return 5 * problem.shape.columns**2 * problem.shape.a_dtype.itemsize <= problem.memory

    def feed(self, block: Block, rows: Array) -> int:
        state = self.state
        if len(rows) < len(block):
            # Only a pass that begins with a block meets each row exactly once.
            return len(rows)
        self._add_to_gram(block) if state.squares is None else self._exchange(block)
        state.rows += len(rows)
        if state.rows >= len(state.guesses):
            self._decompose() if state.squares is None else self._project()
            state.rows, state.doubt, state.sums[:] = 0, 0.0, 0
        return len(rows)

    def _add_to_gram(self, block: Block) -> None:
        state, units, n = self.state, self.work.units, self.shape.columns
        if not state.basis.size:
            state.basis = np.zeros((n, n), self.shape.a_dtype)
        seen = units.measure(block, np.arange(len(block)), self.work.z)
        usable = np.flatnonzero(seen.usable)
        state.usable += len(usable)
        state.energy += float(np.sum(seen.amplitude[usable] ** 2))
        size = self.dense_rows_at_once(n)
        for rows in (usable[at : at + size] for at in range(0, len(usable), size)):
            A = units.dense(block, rows, seen.gain[rows])
            state.basis += A.conj().T @ A

    def _decompose(self) -> None:
        state, work = self.state, self.work
        if not (state.energy > 0 and state.energy < np.inf and work.z.any()):
            self.give_up(NO_USABLE_ROWS)
            return
        squares, state.basis = eigh(state.basis, overwrite_a=True, driver="evd")
        state.squares = np.maximum(squares, 0)
        length = np.sqrt(state.squares @ np.abs(work.z.conj() @ state.basis) ** 2)
        work.z = work.z * (_START_OVERLAP * np.sqrt(state.energy) / length)
        state.variance = (1 - _START_OVERLAP**2) * state.energy / state.usable

    def _exchange(self, block: Block) -> None:
        state, units, rows = self.state, self.work.units, np.arange(len(block))
        seen, at = units.measure(block, rows, self.work.z), block.index
        guesses = (seen.u - state.echo * state.fields[at]) / (1 - state.echo)
        if state.steps:
            guesses += _DAMPING * (state.guesses[at] - guesses)
        amplitudes = np.where(seen.usable, seen.amplitude, 0)
        guesses = np.where(seen.usable, guesses, 0)
        fields, doubts = expected_field(guesses, amplitudes, state.variance)
        state.guesses[at], state.fields[at] = guesses, fields
        state.gaps[at] = np.abs(np.abs(seen.u) - seen.amplitude)
        state.doubt += float(doubts.sum())
        state.sums += [units.combined(block, rows, part * seen.gain) for part in (fields, guesses)]

    def _project(self) -> None:
        state, work = self.state, self.work
        assert state.squares is not None
        work.level, state.steps = float(np.nanmedian(state.gaps)), state.steps + 1
        if work.level < 0.9 * state.best_level:
            state.best_level, state.best_at = work.level, state.steps
        stuck = state.steps - state.best_at > _PATIENCE or state.steps >= _MAX_STEPS
        # So few rows are ill-conditioned, and the last digits come quickly.
        self.done = stuck or work.level <= max(work.target / 30, 1e-14)
        if self.done:
            return
        alpha = float(np.clip(state.doubt / state.usable / state.variance, 1e-9, _MOST_DOUBT))
        state.fields = (state.fields - alpha * state.guesses) / (1 - alpha)
        pulled = (state.sums[0] - alpha * state.sums[1]) / (1 - alpha)
        # The moduli's variance, against that of an entry of z before any row is seen.
        variance = state.variance * alpha / (1 - alpha)
        inverse = 1 / (state.squares + variance * state.squares.sum() / state.energy + 1e-12)
        work.z = state.basis @ (inverse * (pulled.conj() @ state.basis).conj())
        state.echo = min(float(state.squares @ inverse) / state.usable, 1 - 1e-6)
        handed_on = variance * state.echo / (1 - state.echo)
        state.variance = max(handed_on + _DAMPING * (state.variance - handed_on), 1e-30)

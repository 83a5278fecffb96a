"""Spectral starts: the leading eigenvector of `Σ T(y) ā aᵀ`, found with no n x n matrix."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.legs import Question, Round, Rounds, Tally, Work

StartName: TypeAlias = Literal["median", "tanh", "optimal"]

_TRUNCATION = 9.0
_MAX_BASIS = 32
_MAX_ROUNDS = 150
_ROWS_PER_UNKNOWN = 20


def spectral_weights(name: str, t: Array, oversampling: float) -> Array:
    """`T` for intensities `t` whose clean mean is 1. `oversampling` is the papers' δ."""
    if name == "tanh":
        return np.where(t > 1, np.tanh(t / 4), 0)
    if name == "median":
        return np.where(t <= _TRUNCATION, t, 0)
    shift = max(np.sqrt(oversampling) - 1, 0.1)
    # A dark row gets the weight of greatest size, and dropouts are exactly dark.
    return np.where((t > 0) & (t <= _TRUNCATION), (t - 1) / (t + shift), 0)


@dataclass(frozen=True)
class _Product(Question):
    """The weighted matrix times `vector`, and the sum of the weights."""

    name: str
    oversampling: float
    vector: Array
    thinning: int
    """Unless 0, it picks a third of the rows to leave out, so each attempt starts elsewhere."""

    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen = self.units.measure(block, rows, self.vector)
        weights = spectral_weights(self.name, seen.amplitude**2, self.oversampling)
        if self.thinning:
            weights[block.index[rows] * np.sqrt(self.thinning + 0.5) % 1 < 1 / 3] = 0
        product = self.units.combined(block, rows, weights * seen.u * seen.gain)
        return Tally(int(seen.usable.sum()), [product, weights.sum(keepdims=True)], np.ones((1, 0)))


@dataclass
class StartState:
    basis: Array
    """Orthonormal rows. The last is the one being multiplied."""
    images: Array
    """The matrix times each of the others."""
    rounds: int = 0
    round: Round = field(default_factory=Round)


class SpectralStart(Rounds):
    """Lanczos where each round is a pass; power steps where each brings other rows."""

    stage = "starting"

    def __init__(
        self,
        problem: Problem,
        work: Work,
        name: str,
        whole_passes: bool = False,
        thinned: bool = False,
        support: Array | None = None,
    ) -> None:
        super().__init__(problem, work)
        self._name, self._thinned = name, thinned
        self._mask = np.ones(self.shape.columns) if support is None else support.astype(float)
        self._fresh_rows = max(2000, _ROWS_PER_UNKNOWN * self.unknowns)
        rows = self.shape.rows
        self._same_rows = rows is not None and (whole_passes or rows <= 4 * self._fresh_rows)
        first = self.random_direction(0) * self._mask
        self._most = int(np.clip(problem.memory // (8 * first.nbytes), 3, _MAX_BASIS))
        self.state = StartState(first[None] / np.linalg.norm(first), first[None][:0])

    def round_rows(self) -> int:
        return super().round_rows() if self._same_rows else self._fresh_rows

    def question(self) -> Question:
        vector = unwhitened(self.work.cholesky, self.state.basis[-1])
        thinning = self.work.attempt + 1 if self._thinned else 0
        return _Product(
            self.extent(), self.work.units, self._name, self._oversampling(), vector, thinning
        )

    def _oversampling(self) -> float:
        # A large δ would weight bright rows almost in proportion, and outliers are bright.
        return float(min(2 * self.round_rows() / (self._mask.sum() * (1 + self.is_complex)), 16))

    def advance(self, tally: Tally) -> None:
        state, (product, weight) = self.state, tally.sums
        image = whitened_gradient(self.work.cholesky, product) * self._mask / tally.count
        state.rounds += 1
        if self._same_rows:
            leading = self._lanczos_step(image)
        else:
            leading = self._power_step(image - weight / tally.count * state.basis[-1])
        self.work.z = unwhitened(self.work.cholesky, leading)

    def _power_step(self, image: Array) -> Array:
        state = self.state
        if image.any():
            state.basis = image[None] / np.linalg.norm(image)
        # Each round about doubles an overlap that begins at 1 / √n.
        self.done = state.rounds >= 4 + np.log2(self.unknowns) / 2
        return np.asarray(state.basis[0])

    def _lanczos_step(self, image: Array) -> Array:
        state = self.state
        basis, images = state.basis, np.vstack([state.images, image])
        values, vectors = np.linalg.eigh(basis.conj() @ images.T)
        leading, leading_image = vectors[:, -1] @ basis, vectors[:, -1] @ images
        residual = leading_image - values[-1] * leading
        for _ in range(2):
            residual -= (basis.conj() @ residual) @ basis
        size = np.linalg.norm(residual)
        # The angle to the eigenvector is about the residual over the gap to the next eigenvalue.
        gap = values[-1] - values[-2] if len(values) > 1 else 0
        close = state.rounds > 2 + np.log(self.unknowns) and size <= 0.1 * gap
        exact = size <= 1e-10 * np.abs(values).max()
        self.done = bool(close or exact or state.rounds >= _MAX_ROUNDS)
        if not self.done:
            if len(basis) >= self._most:
                kept = vectors[:, -(self._most // 2) :].T
                basis, images = kept @ basis, kept @ images
            state.basis, state.images = np.vstack([basis, residual / size]), images
        return np.asarray(leading)

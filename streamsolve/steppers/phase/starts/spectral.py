"""Spectral starts: the leading eigenvector of `Σ T(y) ā aᵀ`, found with no n x n matrix."""

from collections.abc import Callable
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


Weighting: TypeAlias = Callable[[Array, Array], Array]
"""`T` from some rows' b and their amplitudes in working units; 0 for a row that is unusable."""


@dataclass(frozen=True)
class NamedWeighting:
    name: str
    oversampling: float = 1.0
    """The optimal start's δ."""

    def __call__(self, b: Array, amplitude: Array) -> Array:
        t = amplitude**2
        if self.name == "tanh":
            return np.where(t > 1, np.tanh(t / 4), 0)
        if self.name == "median":
            return np.where(t <= _TRUNCATION, t, 0)
        shift = max(np.sqrt(self.oversampling) - 1, 0.1)
        # A dark row gets the weight of greatest size, and dropouts are exactly dark.
        return np.where((t > 0) & (t <= _TRUNCATION), (t - 1) / (t + shift), 0)


@dataclass(frozen=True)
class _Product(Question):
    """The weighted matrix times `vector`, and the sum of the weights."""

    weighting: Weighting
    vector: Array
    thinning: int
    """Unless 0, it picks a fifth of the rows to leave out, so each attempt starts elsewhere."""

    def of_piece(self, block: Block, rows: Array) -> Tally:
        seen = self.units.measure(block, rows, self.vector)
        weights = self.weighting(block.b[rows, 0], seen.amplitude)
        if self.thinning:
            weights[block.index[rows] * np.sqrt(self.thinning + 0.5) % 1 < 0.2] = 0
        product = self.units.combined(block, rows, weights * seen.u * seen.gain * seen.trust)
        return Tally(
            int((seen.gain > 0).sum()), [product, weights.sum(keepdims=True)], np.ones((1, 0))
        )


@dataclass
class StartState:
    mask: Array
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
        weighting: StartName | Weighting,
        whole_passes: bool = False,
        thinned: bool = False,
        sparse: bool = False,
    ) -> None:
        """If `sparse`, it keeps to the columns where z is not zero."""
        super().__init__(problem, work)
        self._weighting, self._thinned = weighting, thinned
        mask = (work.z != 0) if sparse else np.ones(self.shape.columns, bool)
        self._fresh_rows = max(2000, _ROWS_PER_UNKNOWN * self.unknowns)
        rows = self.shape.rows
        self._same_rows = rows is not None and (whole_passes or rows <= 4 * self._fresh_rows)
        # With few rows the start decides the outcome; with many a rough one will do.
        self._angle = 0.1 if whole_passes or (rows or 0) < 6 * self.unknowns else 0.25
        first = self.random_direction(0) * mask
        # Real rows show a complex signal's two real parts as the two leading eigenvectors.
        self._paired = self.is_complex and not self.shape.complex_a
        first = first.real if self._paired and self._same_rows else first
        self._most = int(np.clip(problem.memory // (8 * first.nbytes), 3, _MAX_BASIS))
        self.state = StartState(mask, first[None] / np.linalg.norm(first), first[None][:0])

    def round_rows(self) -> int:
        return super().round_rows() if self._same_rows else self._fresh_rows

    def question(self) -> Question:
        vector = unwhitened(self.work.cholesky, self.state.basis[-1])
        thinning = self.work.attempt + 1 if self._thinned else 0
        weighting = self._weighting
        if isinstance(weighting, str):
            weighting = NamedWeighting(weighting, self._oversampling())
        return _Product(self.extent(), self.work.units, weighting, vector, thinning)

    def _oversampling(self) -> float:
        # A large δ would weight bright rows almost in proportion, and outliers are bright.
        return float(
            min(2 * self.round_rows() / (self.state.mask.sum() * (1 + self.is_complex)), 16)
        )

    def advance(self, tally: Tally) -> None:
        state, (product, weight) = self.state, tally.sums
        image = whitened_gradient(self.work.cholesky, product) * self.state.mask / tally.count
        state.rounds += 1
        if self._same_rows:
            leading = self._lanczos_step(image)
        else:
            leading = self._power_step(image - weight / tally.count * state.basis[-1])
        self.work.z = unwhitened(self.work.cholesky, leading).astype(self.work.z.dtype)

    def _power_step(self, image: Array) -> Array:
        state = self.state
        if self._paired and image.real.any():
            first = image.real / np.linalg.norm(image.real)
            second = image.imag - first * (first @ image.imag)
            image = first + 1j * second / (np.linalg.norm(second) or 1)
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
        residual, wanted = leading_image - values[-1] * leading, 1
        if self._paired and len(values) > 1:
            second, wanted = vectors[:, -2] @ basis, 2
            others = residual, vectors[:, -2] @ images - values[-2] * second
            leading, residual = (
                (leading + 1j * second) / np.sqrt(2),
                max(others, key=np.linalg.norm),
            )
        for _ in range(2):
            residual -= (basis.conj() @ residual) @ basis
        size = np.linalg.norm(residual)
        # The angle to the eigenvector is about the residual over the gap to the next eigenvalue.
        gap = values[-wanted] - values[-wanted - 1] if len(values) > wanted else 0
        close = state.rounds > 2 + np.log(self.unknowns) and size <= self._angle * gap
        exact = size <= 1e-10 * np.abs(values).max()
        self.done = bool(close or exact or state.rounds >= _MAX_ROUNDS)
        if not self.done:
            if len(basis) >= self._most:
                kept = vectors[:, -max(self._most // 2, wanted) :].T
                basis, images = kept @ basis, kept @ images
            state.basis, state.images = np.vstack([basis, residual / size]), images
        return np.asarray(leading)

"""Spectral starts: the leading eigenvector of `Σ T(y) ā aᵀ`, found with no n x n matrix.

The weightings T are the median paper's truncated one, the tanh paper's, and the optimal one of
Mondelli and Montanari, "Fundamental limits of weak recovery with applications to phase retrieval".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.phase.attempt import Attempt, stage
from streamsolve.steppers.phase.calibration import unwhitened, whitened_gradient
from streamsolve.steppers.phase.iterate import Iterate
from streamsolve.steppers.phase.questions import Question, Sums
from streamsolve.steppers.replay.run import Steps

StartName: TypeAlias = Literal["median", "tanh", "optimal"]

_TRUNCATION = 9.0
"""Times the mean intensity: the median paper's α_y², past which a reading is taken for corrupt."""
_MAX_OVERSAMPLING = 16
"""A larger δ would weight bright rows almost in proportion, and outliers are bright."""
_ROWS_PER_UNKNOWN = 20
"""For a power step on fresh rows, whose matrix must be near its mean."""
_MAX_BASIS = 32
_MAX_LANCZOS_STEPS = 150
"""Rows with no signal have no gap between their eigenvalues, and would never end."""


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

    def of_piece(self, block: Block, rows: Array) -> Sums:
        seen = self.units.measure(block, rows, self.vector)
        weights = self.weighting(block.b[rows, 0], seen.amplitude)
        if self.thinning:
            weights[block.index[rows] * np.sqrt(self.thinning + 0.5) % 1 < 0.2] = 0
        product = self.units.combined(block, rows, weights * seen.u * seen.gain * seen.weight)
        return Sums(int((seen.gain > 0).sum()), [product, weights.sum(keepdims=True)])


@stage
def spectral_start(
    attempt: Attempt,
    it: Iterate,
    weighting: StartName | Weighting,
    whole_passes: bool = False,
    thinned: bool = False,
    sparse: bool = False,
) -> Steps[Iterate]:
    """Lanczos where each round is a pass; power steps where each brings other rows.

    If `sparse`, it keeps to the columns where z is not zero.
    """
    shape, mask = attempt.problem.shape, (it.z != 0) if sparse else np.ones(len(it.z), bool)
    fresh_rows = max(2000, _ROWS_PER_UNKNOWN * it.unknowns)
    same_rows = shape.rows is not None and (whole_passes or shape.rows <= 4 * fresh_rows)
    extent = attempt.extent(np.inf if same_rows else fresh_rows)
    if isinstance(weighting, str):
        oversampling = 2 * extent.rows / (mask.sum() * (1 + it.is_complex))
        weighting = NamedWeighting(weighting, float(min(oversampling, _MAX_OVERSAMPLING)))
    # Real rows show a complex signal's two real parts as the two leading eigenvectors.
    paired, first = it.is_complex and not shape.complex_a, attempt.random_direction(it, 0) * mask
    first = first.real if paired and same_rows else first
    # With few rows the start decides the outcome; with many a rough one will do.
    angle = 0.1 if whole_passes or (shape.rows or 0) < 6 * it.unknowns else 0.25
    most = int(np.clip(attempt.problem.memory // (8 * first.nbytes), 3, _MAX_BASIS))

    basis = first[None] / np.linalg.norm(first)
    for s in attempt.run.loop(it=it, basis=basis, images=basis[:0], steps=1):
        vector, thinning = unwhitened(it.cholesky, s.basis[-1]), thinned * (attempt.number + 1)
        question = _Product(extent, it.units, weighting, vector, thinning)
        sums = yield from attempt.ask("starting", s.it, question)
        image = whitened_gradient(it.cholesky, sums.totals[0]) * mask / sums.count
        if same_rows:
            images = np.vstack([s.images, image])
            leading, error, s.basis, s.images = _lanczos_step(s.basis, images, paired, most)
            is_close = error <= angle and s.steps > 2 + np.log(it.unknowns)
            done = is_close or error == 0 or s.steps >= _MAX_LANCZOS_STEPS
        else:
            image = image - sums.totals[1] / sums.count * s.basis[0]
            s.basis = _power_step(image, paired)[None] if image.any() else s.basis
            # Each step about doubles an overlap that begins at 1 / √n.
            leading, done = s.basis[0], s.steps >= 4 + np.log2(it.unknowns) / 2
        s.it = it.having(z=unwhitened(it.cholesky, leading).astype(it.z.dtype))
        s.steps += 1
        if done:
            break
    return s.it


def _power_step(image: Array, paired: bool) -> Array:
    if paired and image.real.any():
        first = image.real / np.linalg.norm(image.real)
        second = image.imag - first * (first @ image.imag)
        image = first + 1j * second / (np.linalg.norm(second) or 1)
    return np.asarray(image / np.linalg.norm(image))


def _lanczos_step(
    basis: Array, images: Array, paired: bool, most: int
) -> tuple[Array, float, Array, Array]:
    """The leading Ritz vector, its angle to the eigenvector, and the next basis with its images.

    `basis` has orthonormal rows, and `images` the matrix times each. At `most` rows it restarts.
    """
    values, vectors = np.linalg.eigh(basis.conj() @ images.T)
    leading = vectors[:, -1] @ basis
    residual, wanted = vectors[:, -1] @ images - values[-1] * leading, 1
    if paired and len(values) > 1:
        second, wanted = vectors[:, -2] @ basis, 2
        residual = max(residual, vectors[:, -2] @ images - values[-2] * second, key=np.linalg.norm)
        leading = (leading + 1j * second) / np.sqrt(2)
    for _ in range(2):
        residual -= (basis.conj() @ residual) @ basis
    size = np.linalg.norm(residual)
    # The angle is about the residual over the gap to the next eigenvalue (Davis and Kahan).
    gap = values[-wanted] - values[-wanted - 1] if len(values) > wanted else 0
    angle = 0.0 if size <= 1e-10 * np.abs(values).max() else float(size / gap)
    if len(basis) >= most:
        kept = vectors[:, -max(most // 2, wanted) :].T
        basis, images = kept @ basis, kept @ images
    return leading, angle, np.vstack([basis, residual / size]), images

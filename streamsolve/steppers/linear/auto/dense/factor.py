"""The Gram matrix of many columns, summed as rows go by, and then inverted where it lies."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import get_lapack_funcs

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.sample.whitening import column_scales
from streamsolve.steppers.robust.leverage import FAR, mallows_weight
from streamsolve.steppers.robust.scale import thinned

_PANEL = 512
_MOST_INFLATION = {False: 1e3, True: 1e10}
"""Of a coefficient's variance, by the other columns, for a factor in single or double precision."""


@dataclass
class Factor:
    matrix: Array
    """The upper triangle of the sum; after `invert`, the root of the inverse of the mean."""
    scales: Array
    entries: Array
    """How many of each column's were not zero."""
    usual_weight: float
    is_precise: bool
    weight: float = 0.0
    """Of all the rows, in usual weights."""
    rows: int = 0
    diagonal: Array = field(default_factory=lambda: np.empty(0))
    """Of the sum's inverse, after `invert`."""

    @classmethod
    def for_rows_like(cls, block: Block, is_precise: bool) -> "Factor":
        n = block.A.shape[1]
        scales = column_scales(np.nan_to_num(thinned(block.A, 100)))
        usual = 1.0 if block.weights is None else float(np.median(block.weights)) or 1.0
        return cls(np.zeros((n, n), block.A.dtype, "F"), scales, np.zeros(n), usual, is_precise)

    def add(self, block: Block, problem: Problem) -> None:
        A, known = block.A, np.ones(len(block)) if block.weights is None else block.weights
        self.rows += len(block)
        self.entries += len(A) if A.all() else np.count_nonzero(A, axis=0)
        lengths = np.einsum("ij,ij,j->i", _conjugate(A), A, self.scales**-2.0).real * known
        lengths = np.nan_to_num(lengths, nan=np.inf)
        # Far rows fade here as they do in a pass.
        fading = mallows_weight(lengths, FAR * np.median(lengths)) * (lengths < np.inf)
        weights = fading * known / self.usual_weight
        self.weight += float(weights.sum())

        single = np.complex64 if np.iscomplexobj(A) else np.float32
        scaled = np.empty(A.shape, A.dtype if self.is_precise else single)
        np.multiply(A, 1 / self.scales, out=scaled, casting="same_kind")
        if not (weights == 1).all():
            scaled[weights == 0] = 0
            scaled *= np.sqrt(weights)[:, None]

        def add_tile(tile: tuple[slice, slice]) -> None:
            self.matrix[tile] += _conjugate(scaled[:, tile[0]]).T @ scaled[:, tile[1]]

        panels = [slice(at, at + _PANEL) for at in range(0, A.shape[1], _PANEL)]
        problem.run_all(add_tile, [(p, q) for at, p in enumerate(panels) for q in panels[at:]])

    def invert(self) -> bool:
        """False if the columns are too nearly dependent."""
        diagonal = self.matrix.diagonal().real.copy()
        cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (self.matrix,))
        self.matrix, failed = cholesky(self.matrix, overwrite_a=True)
        if not failed:
            self.matrix, failed = invert(self.matrix, overwrite_c=True)
        variances = np.einsum("ij,ij->i", _conjugate(self.matrix), self.matrix).real
        if failed or not (variances * diagonal).max() < _MOST_INFLATION[self.is_precise]:
            return False
        self.matrix *= np.sqrt(self.weight) / self.scales[:, None]
        self.diagonal = variances / self.scales**2
        return True

    def variances(self, sums: Array, rows: float) -> Array:
        """Of an x from so many rows, in scales squared: E ψ² / (E ψ′)² by a pass's `sums`."""
        n = len(self.diagonal)
        per_row = sums[weighing.SQUARES] / max(sums[weighing.SLOPE] ** 2, 1e-300)
        per_row *= sums[weighing.COUNTED] / rows
        # The inverse of a sample's Gram matrix is too large, and a fit's residuals are too small.
        bias = (1 - n / self.rows) / (1 - min(n / rows, 0.5)) ** 2
        return np.asarray(self.diagonal * self.weight * per_row * bias)


def _conjugate(A: Array) -> Array:
    """With no copy of real numbers."""
    return A.conj() if np.iscomplexobj(A) else A

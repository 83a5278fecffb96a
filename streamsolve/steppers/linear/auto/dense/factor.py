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
from streamsolve.steppers.robust.usable import is_usable, weight_unit, weights_of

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
    """How many usable ones it holds."""
    offered: int = 0
    counted: int = 0
    """Of the rows offered, those whose weight is not 0."""
    diagonal: Array = field(default_factory=lambda: np.empty(0))
    """Of the sum's inverse, after `invert`."""

    @classmethod
    def for_rows_like(cls, block: Block, is_precise: bool) -> "Factor":
        n = block.A.shape[1]
        scales = column_scales(np.nan_to_num(thinned(block.A, 100)))
        usual = weight_unit(block.weights)
        return cls(np.zeros((n, n), block.A.dtype, "F"), scales, np.zeros(n), usual, is_precise)

    @property
    def has_zeros(self) -> bool:
        return bool(self.entries.min() < self.rows)

    def add(self, block: Block, problem: Problem) -> None:
        A, known = block.A, weights_of(block)
        self.offered, self.counted = self.offered + len(A), self.counted + int(np.sum(known > 0))
        lengths = np.einsum("ij,ij,j->i", _conjugate(A), A, self.scales**-2.0).real * known
        if not (usable := is_usable(lengths, 0.0, known)).all():
            A, known, lengths = A[usable], known[usable], lengths[usable]
        if not len(A):
            return
        self.rows += len(A)
        self.entries += len(A) if A.all() else np.count_nonzero(A, axis=0)
        weights = mallows_weight(lengths, FAR * np.median(lengths)) * known / self.usual_weight
        self.weight += float(weights.sum())

        scaled = np.empty(A.shape, A.dtype if self.is_precise else _single(A))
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
        root = self.matrix if self.is_precise else self.matrix.astype(_single(self.matrix), "F")
        cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (root,))
        root, failed = cholesky(root, overwrite_a=True)
        if not failed:
            root, failed = invert(root, overwrite_c=True)
        self.matrix[...] = root
        variances = np.einsum("ij,ij->i", _conjugate(self.matrix), self.matrix).real
        if failed or not (variances * diagonal).max() < _MOST_INFLATION[self.is_precise]:
            return False
        self.matrix *= np.sqrt(self.weight) / self.scales[:, None]
        self.diagonal = variances / self.scales**2
        return True

    def variances(self, sums: Array, rows: float) -> Array:
        """Of an x from so many rows, in scales squared: E ψ² / (E ψ′)² by a pass's `sums`."""
        n, rows = len(self.diagonal), rows * self.counted / self.offered
        per_row = sums[weighing.SQUARES] / max(sums[weighing.SLOPE] ** 2, 1e-300)
        per_row *= sums[weighing.COUNTED] / rows
        # The inverse of a sample's Gram matrix is too large, and a fit's residuals are too small.
        bias = (1 - n / self.rows) / (1 - min(n / rows, 0.5)) ** 2
        return np.asarray(self.diagonal * self.weight * per_row * bias)


def _single(A: Array) -> type:
    return np.complex64 if np.iscomplexobj(A) else np.float32


def _conjugate(A: Array) -> Array:
    """With no copy of real numbers."""
    return A.conj() if np.iscomplexobj(A) else A

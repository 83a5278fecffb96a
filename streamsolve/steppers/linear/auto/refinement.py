"""One pass that takes a sample's fit to the fit of all the rows.

The pass is cut into legs that double in length. Each leg is weighed at the best x so far, and
contributes its quadratic model of the objective there; x is the minimum of their sum. Later legs
are weighed so close to the answer that one pass usually suffices.
"""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.fit import SampleFit
from streamsolve.steppers.linear.auto.reservoir import Reservoir
from streamsolve.steppers.linear.auto.weighing import (
    INSIDE,
    SLOPE,
    SQUARES,
    USABLE,
    WEIGHT,
    Weighed,
)
from streamsolve.steppers.linear.gram import inverse_root, solve_gram

_FAINT = 1e-6
"""The sample's weight where its rows are in the pass as well."""
_MOST_SIZES = 50_000


@dataclass
class Refinement:
    anchor: Array
    """x when the pass began. Offsets from it are in whitened coordinates."""
    scale: float
    offset: Array
    """Where the present leg is weighed."""
    curvature: Array
    pull: Array
    """`curvature @ offset` at the minimum."""
    gradient_covariance: Array
    votes: Array
    sums: Array
    sizes: Array
    far_rows: Reservoir
    novel_rows: int = 0
    rows: int = 0
    """In finished legs."""
    leg_offsets: list[Array] = field(default_factory=list)
    leg_rows: list[int] = field(default_factory=list)
    leg: Weighed | None = None
    rows_in_leg: int = 0

    @classmethod
    def begin(cls, fit: SampleFit, x: Array, scale: float, far_rows: Reservoir) -> "Refinement":
        vector, matrix = np.zeros(fit.whitening.rank, x.dtype), np.zeros_like(fit.curvature)
        empty = np.zeros(6), np.empty(0), far_rows
        return cls(
            x,
            scale,
            vector,
            matrix,
            vector.copy(),
            matrix.copy(),
            np.array([matrix, matrix]),
            *empty,
        )

    def x(self, fit: SampleFit) -> Array:
        return np.asarray(self.anchor + fit.whitening.forward @ self.offset)

    def add(self, weighed: Weighed, rows: int) -> None:
        if self.leg is None:
            self.leg = weighed
        else:
            self.leg.merge(weighed)
        self.rows_in_leg += rows

    def end_leg(self, fit: SampleFit, with_sample: bool) -> None:
        """Move to the new minimum. `with_sample` counts the sample's rows in, at the anchor."""
        if (leg := self.leg) is None:
            return
        if leg.sums[WEIGHT] > 0:
            curvature = max(leg.sums[SLOPE] / leg.sums[WEIGHT], 0.3) * leg.gram
            self.curvature += curvature
            self.pull += fit.whitening.forward.conj().T @ leg.gradient + curvature @ self.offset
            guarded = leg.gram if leg.guarded_gram is None else leg.guarded_gram
            self.gradient_covariance += leg.sums[SQUARES] / leg.sums[WEIGHT] * guarded
        self.sums += leg.sums
        self.votes += leg.votes
        self.sizes = np.concatenate([self.sizes, leg.sizes])[-_MOST_SIZES:]
        self.far_rows.merge(leg.far_rows)
        self.novel_rows += leg.novel_rows
        self.leg_offsets.append(self.offset)
        self.leg_rows.append(self.rows_in_leg)
        self.rows += self.rows_in_leg
        self.leg, self.rows_in_leg = None, 0
        self.offset = solve_gram(self.sandwich(fit, with_sample)[0], self.pull)

    def sandwich(self, fit: SampleFit, with_sample: bool) -> tuple[Array, Array]:
        """The curvature, and the covariance of the gradient."""
        weight = 1.0 if with_sample else _FAINT
        spare = max(1 - fit.whitening.rank / max(self.sums[INSIDE], 1), 0.5)
        return (
            self.curvature + weight * fit.curvature,
            self.gradient_covariance / spare + weight * np.nan_to_num(fit.gradient_covariance),
        )

    def outvoted(self) -> Array:
        """Orthonormal columns spanning the directions where most rows are rejected.

        Under a corrupt majority that is everywhere, so only directions that stand out count.
        """
        root = inverse_root(self.votes[0])
        odds, vectors = np.linalg.eigh(root.conj().T @ self.votes[1] @ root)
        usual = (self.sums[USABLE] - self.sums[INSIDE]) / max(self.sums[INSIDE], 1)
        return np.asarray(np.linalg.qr(root @ vectors[:, odds > max(1.0, 1.5 * usual)])[0])

    def least_gain_over(self, fit: SampleFit) -> float:
        """The legs' curvature over the sample's, in the direction where that is smallest."""
        root = inverse_root(fit.curvature)
        return float(np.linalg.eigvalsh(root.conj().T @ self.curvature @ root)[0])

    def unfinished_business(self, hessian_rows: float) -> float:
        """The variance that weighing away from the answer added, relative to the noise's own."""
        rank, total = len(self.offset), 0.0
        for offset, rows in zip(self.leg_offsets, self.leg_rows, strict=True):
            miss = (offset - self.offset) / max(self.scale, 1e-300)
            # The mean square, in noise scales, by which the leg's predictions were off.
            shift = float(np.vdot(miss, self.curvature @ miss).real) / self.rows
            total += rows * shift * (rank / hessian_rows + min(shift, 1.0) ** 2)
        return total / max(rank, 1)

    def shifts(self, fit: SampleFit, A: Array) -> Array:
        """For each of these rows, the most that any leg's x mispredicted it."""
        misses = np.array(self.leg_offsets).T - self.offset[:, None]
        return np.asarray(np.abs(A @ (fit.whitening.forward @ misses)).max(axis=1))

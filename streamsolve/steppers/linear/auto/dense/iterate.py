"""One right-hand side on its way from a sample's fit to the fit of all the rows.

A mini-batch weighed at xᵢ gives a gradient gᵢ and an amount of information mᵢ, and so the quadratic
model ½ mᵢ ‖x − xᵢ‖²_H − gᵢ·(x − xᵢ), where H is the mean Hessian of a sample. x minimises the sum
of these models and the anchor's. Later mini-batches are weighed so close to the answer that one
pass usually suffices. Any further pass is one Newton step, which Anderson's mixing speeds up.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Claim
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.dense.weighing import Weighed
from streamsolve.steppers.linear.auto.fit import LEAST_SLOPE, Fit
from streamsolve.steppers.linear.auto.judge import ROUNDINGS
from streamsolve.steppers.numerics.anderson import Anderson
from streamsolve.steppers.robust.leverage import FAR

_EXCESS_VARIANCE = 0.05
"""What a run may leave undone: as much as the bisquare itself costs."""
SERIAL = 3.5
"""In standard errors, the correlation of neighbours that independent noise shows once in 4,000."""


@dataclass(frozen=True)
class Iterate:
    column: int
    """Of b."""
    fit: Fit
    x: Array
    anchor: Array
    """x when the pass began."""
    prior: float
    """The information of the rows that the anchor rests on."""
    gradient: Array
    """Σ gᵢ."""
    offsets: Array
    """Σ mᵢ (xᵢ − anchor)."""
    sums: Array
    """Over the pass so far, as in `Weighed`."""
    votes: Array
    information: float = 0.0
    """Σ mᵢ."""
    reach: float = FAR
    """Of the Mallows weight."""
    contraction: float = 1.0
    """The share of a step's squared length by which it misses."""
    passes: int = 0
    rows: float = 0.0
    """Weighed since the fit."""
    mixing: Anderson = field(default_factory=Anderson)
    claim: Claim | None = None

    @classmethod
    def begin(cls, column: int, fit: Fit) -> "Iterate":
        zeros = np.zeros_like(fit.x), np.zeros_like(fit.x), np.zeros(8), np.zeros((2, 0))
        return cls(column, fit, fit.x, fit.x, fit.information, *zeros)

    def anchored(self, prior: float) -> "Iterate":
        zero = np.zeros_like(self.x)
        return replace(
            self, anchor=self.x, prior=prior, information=0.0, gradient=zero, offsets=zero
        )

    def before_pass(self) -> "Iterate":
        return replace(self.anchored(0.0), sums=np.zeros(8), votes=np.zeros((2, 0)))

    def plus(self, batch: Weighed) -> "Iterate":
        sums = batch.sums[:, self.column]
        information = information_of(sums)
        return replace(
            self,
            information=self.information + information,
            rows=self.rows + float(sums[weighing.COUNTED]),
            offsets=self.offsets + information * (self.x - self.anchor),
            gradient=self.gradient + batch.gradient[:, self.column],
            sums=self.sums + sums,
            votes=batch.votes[:, :, self.column] + (self.votes if self.votes.size else 0),
        )

    @property
    def rules(self) -> list[float]:
        """For `Weighing.rules`."""
        noise, slack = self.fit.noise, ROUNDINGS * self.fit.rounding
        return [noise.scale, noise.width, noise.cut, slack, self.reach, not self.fit.is_exact]

    @property
    def damping(self) -> float:
        """A Hessian from a sample errs by √q, for q = n / rows, so a full step would overshoot.

        This is the best step for the Marchenko–Pastur law's range of eigenvalues, (1 ± √q)².
        """
        q = min(1 / max(self.fit.evidence.rows_per_unknown, 1e-9), 0.25)
        return (1 - q) ** 2 / (1 + q)

    def moved(self, root: Array, length: float = 1.0) -> "Iterate":
        """To the minimum of the models. `root @ rootᴴ` is H⁻¹."""
        step = length * self.damping * self.fit.noise.scale * (root @ self._whitened(root))
        return replace(
            self, x=self.anchor + (self.offsets + step) / max(self.information + self.prior, 1e-300)
        )

    def after_pass(self, root: Array) -> "Iterate":
        # The sample's rows are in the pass as well, and must not count twice.
        it = replace(self, prior=0.0, passes=self.passes + 1).moved(root)
        step = self._whitened(root) / np.sqrt(max(self.information, 1e-300))
        if self.mixing.residuals:
            last, before = (float(np.linalg.norm(v)) for v in (step, self.mixing.residuals[-1]))
            it = replace(it, contraction=min(last / max(before, 1e-300), 1) ** 2)
        mixing = self.mixing.after(step, it.x)
        return replace(it, x=mixing.x, mixing=mixing)

    def _whitened(self, root: Array) -> Array:
        return np.asarray((self.gradient.conj() @ root).conj())

    @property
    def last_move(self) -> Array:
        return np.asarray(self.x - self.anchor - self.offsets / max(self.information, 1e-300))

    @property
    def has_settled(self) -> bool:
        """Whether another pass would gain little beside the noise, or nothing beside rounding."""
        step, fit = self.mixing.residuals[-1], self.fit
        shift = np.linalg.norm(step) / np.sqrt(max(self.information, 1e-300)) * fit.noise.scale
        excess = self.contraction * np.mean(np.abs(step) ** 2)
        return bool((fit.is_exact and shift <= 4 * fit.rounding) or excess <= _EXCESS_VARIANCE)

    @property
    def share(self) -> float:
        """Of the pass's usable rows, those that x fits."""
        return float(self.sums[weighing.INSIDE] / max(self.sums[weighing.USABLE], 1))

    @property
    def outvoted(self) -> Array:
        """Columns most of whose rows are rejected, and clearly more than other rows are."""
        accepted, rejected = self.votes
        return np.flatnonzero(rejected > accepted * max(1, 1.5 * (1 / max(self.share, 1e-3) - 1)))

    @property
    def correlation(self) -> float:
        """Of neighbouring rows' noise; 0 unless it is significant."""
        found = self.sums[weighing.NEIGHBOURS] / max(self.sums[weighing.SQUARES], 1e-300)
        is_real = found > SERIAL / np.sqrt(max(self.sums[weighing.INSIDE], 1))
        return float(min(found, 0.999)) if is_real and not self.fit.is_exact else 0.0


def information_of(sums: Array) -> float:
    """Σ ψ′, in rows of the median level."""
    return float(max(sums[weighing.SLOPE], LEAST_SLOPE * sums[weighing.WEIGHT]))

"""Preconditioned conjugate gradients for N X = B, with a recurrence for each column of B.

See Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems". The caller
forms each product N P, so that it can be one in memory or a pass over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from streamsolve._block import Array

Preconditioner: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class CG:
    X: Array
    R: Array
    """B − N X."""
    P: Array
    gamma: Array
    """rᴴ M r, for the preconditioner M."""
    steps: int = 0

    @classmethod
    def begin(cls, B: Array, M: Preconditioner) -> "CG":
        P = M(B)
        return cls(np.zeros_like(B), B, P, dots(B, P))

    def after(self, NP: Array, M: Preconditioner) -> "CG":
        alpha = _ratio(self.gamma, dots(self.P, NP))
        R = self.R - alpha * NP
        MR = M(R)
        gamma = np.where(alpha > 0, dots(R, MR), 0)
        P = MR + _ratio(gamma, self.gamma) * self.P
        return CG(self.X + alpha * self.P, R, P, gamma, self.steps + 1)

    def without(self, done: Array) -> "CG":
        """The masked columns stop. Past the rounding errors, a singular N would make them drift."""
        return replace(self, gamma=np.where(done, 0, self.gamma))


def dots(U: Array, V: Array) -> Array:
    """Re uᴴv, column by column."""
    return np.asarray(np.einsum("ij,ij->j", U.conj(), V).real)


def reciprocal(diagonal: Array) -> Array:
    """Jacobi's preconditioner. An unknown that no row touches gets 0, and so never moves."""
    return _ratio(np.ones(len(diagonal)), diagonal)


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(np.divide(above, below, out=np.zeros(len(above)), where=below > 1e-300))


@dataclass(frozen=True)
class Step:
    move: Array
    direction: Array
    """For the next step."""
    gain: float
    """Twice the objective's fall, at the least."""


def majorised_step(pull: Array, d: Array, Nd: Array, M: Preconditioner) -> Step:
    """A step of conjugate gradients on an objective whose quadratic bound N is new at every x.

    `pull` is minus the gradient. The step goes to the bound's minimum along d, so the objective
    falls with no line search, and the next direction is conjugate to d, so there is no restart.
    With a constant N this is `CG`. See Daniel, "The conjugate gradient method for linear and
    nonlinear operator equations".
    """
    if not (curvature := np.vdot(d, Nd).real) > 0:
        return Step(0 * d, M(pull), 0.0 if d.any() or not pull.any() else np.inf)
    alpha = np.vdot(d, pull).real / curvature
    ahead = M(pull - alpha * Nd)
    beta = -float(np.vdot(ahead, Nd).real) / curvature
    return Step(alpha * d, ahead + beta * d, float(alpha**2 * curvature))

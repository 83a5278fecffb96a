"""Anderson's mixing, which speeds up a fixed-point iteration x ← g(x).

The next x is Σ αᵢ g(xᵢ) over the last few iterates, with Σ αᵢ = 1 and ‖Σ αᵢ fᵢ‖ least, where fᵢ is
g(xᵢ) − xᵢ in any fixed coordinates. See Walker and Ni, "Anderson acceleration for fixed-point
iterations".
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array

_MEMORY = 6
_RESTART = 2.0
"""A residual that grows by this factor shows that the earlier ones describe another map."""


@dataclass(frozen=True)
class Anderson:
    residuals: tuple[Array, ...] = ()
    """The f, with the latest last."""
    images: tuple[Array, ...] = ()
    """The g(x)."""

    def after(self, residual: Array, image: Array) -> "Anderson":
        norm = np.linalg.norm
        if self.residuals and norm(residual) > _RESTART * norm(self.residuals[-1]):
            return Anderson((residual,), (image,))
        return Anderson((*self.residuals, residual)[-_MEMORY:], (*self.images, image)[-_MEMORY:])

    @property
    def x(self) -> Array:
        if len(self.images) == 1:
            return self.images[0]
        changes = np.diff(self.residuals, axis=0).T
        gamma = np.linalg.lstsq(changes, self.residuals[-1], rcond=1e-6)[0]
        return np.asarray(self.images[-1] - gamma @ np.diff(self.images, axis=0))

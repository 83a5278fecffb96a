"""Conjugate gradients as a saved state, because each product with the matrix is a whole pass."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array


@dataclass
class ConjugateGradients:
    """Solves `N @ solution = target` from zero, with N's diagonal as the preconditioner."""

    inverse_diagonal: Array
    solution: Array
    remainder: Array
    direction: Array
    energy: float
    first_energy: float
    steps: int = 0
    largest: float = 0.0
    """The most curvature in any direction so far, which approaches ‖N‖ from below."""

    @classmethod
    def begin(cls, diagonal: Array, target: Array) -> "ConjugateGradients":
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 1e-300)
        direction = inverse * target
        energy = float(np.vdot(target, direction).real)
        return cls(inverse, np.zeros_like(target), target.copy(), direction, energy, energy)

    @property
    def reduction(self) -> float:
        """The remainder's size, relative to the target's."""
        return float(np.sqrt(self.energy / self.first_energy)) if self.energy > 0 else 0.0

    def advance(self, product: Array) -> None:
        """Given `N @ direction`."""
        self.steps += 1
        curvature = float(np.vdot(self.direction, product).real)
        if not (curvature > 0 and self.energy > 0):
            self.energy = 0.0
            return
        self.largest = max(self.largest, curvature / np.vdot(self.direction, self.direction).real)
        self.solution += self.energy / curvature * self.direction
        self.remainder -= self.energy / curvature * product
        preconditioned = self.inverse_diagonal * self.remainder
        before, self.energy = self.energy, float(np.vdot(self.remainder, preconditioned).real)
        self.direction = preconditioned + self.energy / before * self.direction

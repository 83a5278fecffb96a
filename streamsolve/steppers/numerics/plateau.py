"""Telling when a quantity that should fall has stopped falling."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Plateau:
    best: float = np.inf
    """The value at the last real gain."""
    idle: int = 0
    """How many values have come since."""

    def after(self, value: float, gain: float) -> "Plateau":
        """A real gain is a fall by the share `gain`. Small ones add up, since `best` stays."""
        if value < (1 - gain) * self.best:
            return Plateau(float(value))
        return Plateau(self.best, self.idle + 1)

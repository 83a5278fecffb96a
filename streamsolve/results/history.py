"""A trace of the residual that stays short however long the run."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array

_MOST_POINTS = 512


@dataclass
class History:
    points: list[list[float]] = field(default_factory=list)
    """Rows read and the residual then. The last point is always the latest."""
    stride: int = 1
    offered: int = 0

    def record(self, rows: int, residual: float) -> None:
        if np.isnan(residual):
            return
        if self.offered and (self.offered - 1) % self.stride:
            self.points.pop()
        if len(self.points) == _MOST_POINTS:
            self.points, self.stride = self.points[::2], 2 * self.stride
        self.points.append([float(rows), float(residual)])
        self.offered += 1

    def as_array(self) -> Array:
        return np.array(self.points, float).reshape(-1, 2)

"""The noise model: a level for each row, and the weight and the verdict that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare

WIDTH = BISQUARE_C
CUT = 5.612
"""In levels. Gaussian noise passes it in one row of 50 million."""
PREDICTION = -1
"""In place of a column's number, for a split by the predicted value."""
QUIETEST = 0.25
"""Of the median level. No row outweighs 16 ordinary ones, so a quiet few cannot take over."""
_MOST_RELATIVE = 0.25


@dataclass(frozen=True)
class Split:
    """The level of a row whose `column` exceeds `threshold` is `factor` times that of the rest."""

    column: int
    threshold: float
    factor: float

    def factors(self, predicted: Array, A: Matrix) -> Array:
        values = predicted if self.column == PREDICTION else A[:, [self.column]]
        values = values if isinstance(values, np.ndarray) else values.toarray()
        return np.where(values.real.ravel() > self.threshold, self.factor, 1.0)


@dataclass(frozen=True)
class Noise:
    """A row with prediction u has the level `scale · √(θ₀ + θ₁t + θ₂t²) · splits / √weight`,
    where t = |u| / `unit`. Levels are in the units of b; for complex rows they are RMS moduli.
    """

    scale: float
    """The median level of a row of weight 1."""
    growth: tuple[float, ...] = (1.0, 0.0, 0.0)
    """θ."""
    unit: float = 1.0
    splits: tuple[Split, ...] = ()
    width: float = BISQUARE_C
    """In levels: a residual past this has no weight."""
    cut: float = CUT
    """In levels: a residual past this is corrupt. Heavy tails and few rows widen it."""
    floor: float = 0.0
    """The least level, where b is rounded."""
    ceiling: float = np.inf
    """Over `scale`: the most that splits and growth give a row, unless its prediction is larger."""
    step: float = 0.0
    """What b is rounded to, if that matters."""
    heavy_tails: bool = False

    @property
    def grows(self) -> bool:
        return any(self.growth[1:])

    @property
    def is_even(self) -> bool:
        return not self.grows and not self.splits

    def shape(self, predicted: Array, A: Matrix = None) -> Array:
        """Each row's level over `scale`, before any floor. Only splits by a column need `A`."""
        size = np.fmin(np.abs(predicted) / self.unit, 1e100) if self.grows else 0 * predicted.real
        constant, linear, square = self.growth
        shape = np.sqrt(constant + np.nan_to_num(size * (linear + square * size)))
        for split in self.splits:
            shape *= split.factors(predicted, A)
        if self.ceiling < np.inf:
            shape = np.fmin(
                shape, np.maximum(self.ceiling, _MOST_RELATIVE * np.abs(predicted) / self.scale)
            )
        return np.asarray(shape)

    def levels(self, predicted: Array, A: Matrix = None, weights: Array | None = None) -> Array:
        """Infinite for a row of weight 0."""
        with np.errstate(all="ignore"):
            levels = self.scale * np.maximum(self.shape(predicted, A), QUIETEST)
            if weights is not None:
                levels = np.where(weights > 0, levels / np.sqrt(weights), np.inf)
        return np.asarray(np.maximum(levels, self.floor))

    def weights(self, residual: Array, levels: Array) -> Array:
        """For weighted least squares: the bisquare over the variance, and 1 for a typical row."""
        gains = self.scale / np.maximum(levels, 1e-300)
        return np.asarray(Bisquare(self.width * levels).weight(np.abs(residual)) * gains**2)

    def is_corrupt(self, residual: Array, levels: Array) -> Array:
        return np.asarray(~((np.abs(residual) <= self.cut * levels) & np.isfinite(residual)))

    def describe(self, names: Sequence[str] | None = None) -> str:
        def name(column: int) -> str:
            if column == PREDICTION:
                return "the signal"
            return names[column] if names else f"column {column}"

        columns = dict.fromkeys(name(split.column) for split in self.splits)
        findings = [
            self.grows and "grows with the signal",
            columns and f"differs with {', '.join(columns)}",
            self.heavy_tails and "heavy tails",
            self.step and f"b is rounded to {self.step:.4g}",
        ]
        return "; ".join(text for text in findings if isinstance(text, str)) or "even"

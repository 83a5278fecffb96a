"""The noise model: a level for each row, and the weight and the verdict that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba.extending import register_jitable

from streamsolve._block import Array, Matrix
from streamsolve.steppers.jit import OPTIONS
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare

CUT = 5.612
"""In levels. Gaussian noise passes it in one row of 50 million."""
PREDICTION = -1
"""In place of a column's number, for a split by the predicted value."""
QUIETEST = 0.25
"""Of the median level. No row outweighs 16 ordinary ones, so a quiet few cannot take over."""
_MOST_RELATIVE = 0.25
"""Of its prediction: the level that a row may have though that passes the ceiling."""


@dataclass(frozen=True)
class Split:
    """The level of a row whose `column` exceeds `threshold` is `factor` times that of the rest."""

    column: int
    threshold: float
    factor: float

    def factors(self, predicted: Array, A: Matrix) -> Array:
        values = (
            predicted if self.column == PREDICTION else _dense(A[:, self.column : self.column + 1])
        )
        return np.where(values.real.ravel() > self.threshold, self.factor, 1.0)


@dataclass(frozen=True)
class Rest:
    """Rows in which all these `columns` have these `values` have a quieter noise of their own."""

    columns: tuple[int, ...]
    values: Array
    noise: "Noise"

    def holds(self, A: Matrix) -> Array:
        return np.asarray((_dense(A[:, list(self.columns)]) == self.values).all(axis=1))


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
    rest: Rest | None = None
    typical_weight: float = 1.0

    @property
    def level(self) -> float:
        """A typical row's, in the units of b."""
        return max(self.scale / self.typical_weight**0.5, self.floor)

    def for_weights_times(self, factor: float) -> "Noise":
        """The same levels, for weights in another unit."""
        rest = self.rest and replace(self.rest, noise=self.rest.noise.for_weights_times(factor))
        scale, typical = self.scale * factor**0.5, self.typical_weight * factor
        return replace(self, scale=scale, typical_weight=typical, rest=rest)

    def for_columns(self, columns: Array) -> "Noise":
        """Of a model that was fitted to these columns of A alone: the same, for all of A."""
        splits = tuple(
            it if it.column == PREDICTION else replace(it, column=int(columns[it.column]))
            for it in self.splits
        )
        if (rest := self.rest) is not None:
            own = tuple(int(columns[j]) for j in rest.columns)
            rest = Rest(own, rest.values, rest.noise.for_columns(columns))
        return replace(self, splits=splits, rest=rest)

    @property
    def grows(self) -> bool:
        return any(self.growth[1:])

    @property
    def is_even(self) -> bool:
        return not (self.grows or self.splits or self.rest)

    def shape(self, predicted: Array, A: Matrix = None) -> Array:
        """Each row's level over `scale`, before any floor. Only splits by a column need `A`."""
        constant, linear, square = self.growth
        if self.grows:
            size = np.fmin(np.abs(predicted) / self.unit, 1e100)
            shape = np.sqrt(constant + size * (linear + square * size))
        else:
            shape = np.full(np.shape(predicted), constant**0.5)
        for split in self.splits:
            shape *= split.factors(predicted, A)
        if self.ceiling < np.inf:
            shape = capped(shape, self.ceiling, np.abs(predicted) / self.level)
        return np.asarray(shape)

    def levels(self, predicted: Array, A: Matrix = None, weights: Array | None = None) -> Array:
        """Infinite for a row of weight 0."""
        with np.errstate(all="ignore"):
            levels = self.scale * np.maximum(self.shape(predicted, A), QUIETEST)
            if weights is not None:
                levels = np.where(weights > 0, levels / np.sqrt(weights), np.inf)
        levels = np.maximum(levels, self.floor)
        if self.rest is not None:
            quiet = self.rest.noise.levels(predicted, A, weights)
            levels = np.where(self.rest.holds(A), quiet, levels)
        return np.asarray(levels)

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

        resting = self.rest.columns if self.rest else ()
        columns = dict.fromkeys(map(name, [*resting, *(split.column for split in self.splits)]))
        findings = [
            self.grows and "grows with the signal",
            columns and f"differs with {', '.join(columns)}",
            self.heavy_tails and "heavy tails",
            self.step and f"b is rounded to {self.step:.4g}",
        ]
        return "; ".join(text for text in findings if isinstance(text, str)) or "even"


@register_jitable(**OPTIONS)
def capped(shape: Any, ceiling: float, size: Any) -> Any:
    """`size` is that of the prediction, in typical levels."""
    return np.fmin(shape, np.maximum(ceiling, _MOST_RELATIVE * size))


def _dense(A: Matrix) -> Array:
    return A if isinstance(A, np.ndarray) else np.asarray(A.toarray())

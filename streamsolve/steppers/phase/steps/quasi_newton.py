"""Limited-memory BFGS that asks for one gradient a step, and never for the loss.

A robust loss moves with its noise level, so its values cannot be compared from pass to pass.
The slopes at a step's two ends say enough: whether it overshot, and about what it gained.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array

_MOST_RETREATS = 2
_GAINS_KEPT = 10


@dataclass
class QuasiNewton:
    """All vectors are real."""

    most_pairs: int
    steps: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    """Of the gradient, over each of `steps`."""
    gradient: Array | None = None
    """Where the step on trial began."""
    trial: Array | None = None
    stretch: float = 1.0
    retreats: int = 0
    gains: list[float] = field(default_factory=list)
    """The fall of the loss in each of the latest steps."""

    def move(
        self,
        gradient: Array,
        precondition: Callable[[Array], Array],
        shortened: Callable[[Array], Array],
    ) -> Array:
        """What to add to the point where `gradient` was taken. The gradient is kept."""
        if self.trial is not None and self.gradient is not None:
            before, after = float(self.gradient @ self.trial), float(gradient @ self.trial)
            overshot = after > -before > 0
            if overshot and self.retreats < _MOST_RETREATS:
                share, self.retreats = max(0.1, before / (before - after)), self.retreats + 1
                back = (share - 1) * self.trial
                self.trial = self.trial + back
                return np.asarray(back)
            self.gains = [*self.gains, max(-(before + after) / 2, 0)][-_GAINS_KEPT:]
            if after > before and not overshot:
                self._learn(self.trial, gradient - self.gradient, precondition)
        self.gradient, self.trial, self.retreats = gradient, None, 0
        self.trial = shortened(self._direction(gradient, precondition))
        return self.trial

    def promise(self) -> float:
        """The fall of the loss that the step on trial should bring."""
        assert self.gradient is not None and self.trial is not None
        return -float(self.gradient @ self.trial) / 2

    def has_gained_under(self, amount: float) -> bool:
        """Over the latest steps together."""
        return len(self.gains) == _GAINS_KEPT and sum(self.gains) < amount

    def _learn(self, step: Array, change: Array, precondition: Callable[[Array], Array]) -> None:
        if not step @ change > 0:
            return
        self.steps = [*self.steps, step][-self.most_pairs :]
        self.changes = [*self.changes, change][-self.most_pairs :]
        self.stretch = float(np.clip(step @ change / (change @ precondition(change)), 0.1, 4))

    def _direction(self, gradient: Array, precondition: Callable[[Array], Array]) -> Array:
        pairs = [(s, y, float(s @ y)) for s, y in zip(self.steps, self.changes, strict=True)]
        direction, shares = -gradient, []
        for step, change, curvature in reversed(pairs):
            shares.append(float(step @ direction) / curvature)
            direction -= shares[-1] * change
        direction = precondition(direction)
        direction *= self.stretch
        for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - float(change @ direction) / curvature) * step
        return direction

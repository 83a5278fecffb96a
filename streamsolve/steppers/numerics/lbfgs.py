"""Limited-memory BFGS that takes one gradient a step, and never the objective's value.

See Nocedal, "Updating quasi-Newton matrices with limited storage". A robust objective moves with
its noise level, so its values cannot be compared. The slopes at a step's two ends say enough:
whether it overshot, and about what it gained.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array

_MOST_RETREATS = 2
_MOST_STRETCH = 4.0
"""A step across a flat stretch of a robust loss shows next to no curvature."""


@dataclass(frozen=True)
class LBFGS:
    most_pairs: int
    stretch: float = 1.0
    """What the preconditioner is multiplied by. Each step measures it anew."""
    pairs: tuple[tuple[Array, Array], ...] = ()
    """Each is a step s, and the gradient's change y over it."""
    gradient: Array | None = None
    """Where the step on trial began."""
    trial: Array | None = None
    retreats: int = 0
    gain: float = np.inf
    """The objective's fall over the last step that stood."""

    def after(self, gradient: Array, M: Callable[[Array], Array]) -> tuple["LBFGS", Array]:
        """The next state, and what to add to the point where `gradient` was taken."""
        pairs, stretch, gain = self.pairs, self.stretch, np.inf
        if self.trial is not None and self.gradient is not None:
            before, after = _dot(self.gradient, self.trial), _dot(gradient, self.trial)
            overshot = after > -before > 0
            if overshot and self.retreats < _MOST_RETREATS:
                trial = max(0.1, before / (before - after)) * self.trial
                return replace(self, trial=trial, retreats=self.retreats + 1), trial - self.trial
            gain, y = -before / 2, gradient - self.gradient
            if (curvature := _dot(self.trial, y)) > 0:
                pairs = (*pairs, (self.trial, y))[-self.most_pairs :]
                stretch = min(curvature / max(_dot(y, M(y)), 1e-300), _MOST_STRETCH)
        step = -_inverse_hessian_times(gradient, pairs, lambda v: stretch * M(v))
        return LBFGS(self.most_pairs, stretch, pairs, gradient, step, 0, gain), step

    @property
    def promise(self) -> float:
        """The fall that the step on trial should bring."""
        assert self.gradient is not None and self.trial is not None
        return -_dot(self.gradient, self.trial) / 2

    def for_new_objective(self, added_curvature: float = 0.0) -> "LBFGS":
        """No gradient of the old one may be compared with the next, but its curvature stands."""
        pairs = ((s, y + added_curvature * s) for s, y in self.pairs)
        return LBFGS(self.most_pairs, self.stretch, tuple(it for it in pairs if _dot(*it) > 0))


def _inverse_hessian_times(
    q: Array, pairs: tuple[tuple[Array, Array], ...], M: Callable[[Array], Array]
) -> Array:
    """The two-loop recursion."""
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(_dot(s, q) / _dot(s, y))
        q = q - alphas[-1] * y
    r = M(q)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - _dot(y, r) / _dot(s, y)) * s
    return r


def _dot(u: Array, v: Array) -> float:
    return float(np.vdot(u, v).real)

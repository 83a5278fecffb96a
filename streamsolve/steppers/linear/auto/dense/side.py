"""One right-hand side on its way from a sample's fit to the fit of all the rows.

The first pass is cut into legs that grow in length. Each is weighed at the best x so far, and x
is the mean of the legs' Newton steps. Later legs are weighed so close to the answer that one pass
usually suffices. Any further pass is one step, which Anderson's mixing speeds up.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from streamsolve._block import Array
from streamsolve.steppers.base import Claim
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.dense.weighing import FAR, Weighed
from streamsolve.steppers.linear.auto.fit import LEAST_SLOPE, Fit

_MIXED_PASSES = 6
_SERIAL = 3.5
"""In standard errors, the correlation of neighbours that independent noise shows once in 4,000."""
_RUN_MEMORIES = 6
"""A run is this many times as long as the noise's memory, so that runs are all but independent."""


@dataclass
class Side:
    fit: Fit
    x: Array
    anchor: Array
    """x when the pass began."""
    prior: float
    """The mass of the rows that the anchor rests on."""
    gradient: Array
    offsets: Array
    """From the anchor to where each leg was weighed, summed by mass."""
    sums: Array
    votes: Array
    mass: float = 0.0
    reach: float = FAR
    """Longer rows fade."""
    contraction: float = 1.0
    """The share of a step's squared length by which it misses."""
    passes: int = 0
    rows: float = 0.0
    """Weighed since the fit."""
    steps: list[Array] = field(default_factory=list)
    """Of the last passes, whitened."""
    targets: list[Array] = field(default_factory=list)
    claim: Claim | None = None

    @classmethod
    def begin(cls, fit: Fit) -> "Side":
        zeros = np.zeros_like(fit.x), np.zeros_like(fit.x), np.zeros(8), np.zeros((2, 0))
        return cls(fit, fit.x, fit.x, fit.mass, *zeros)

    def anchor_here(self, prior: float) -> None:
        self.anchor, self.prior, self.mass = self.x, prior, 0.0
        self.gradient, self.offsets = np.zeros_like(self.x), np.zeros_like(self.x)

    def begin_pass(self) -> None:
        self.anchor_here(0.0)
        self.sums, self.votes = np.zeros(8), np.zeros((2, 0))

    def add_leg(self, leg: Weighed, k: int) -> None:
        sums = leg.sums[:, k]
        mass = _mass(sums)
        self.mass, self.rows = self.mass + mass, self.rows + float(sums[weighing.JUDGED])
        self.offsets = self.offsets + mass * (self.x - self.anchor)
        self.gradient, self.sums = self.gradient + leg.gradient[:, k], self.sums + sums
        self.votes = leg.votes[:, :, k] + (self.votes if self.votes.size else 0)

    def move(self, root: Array, damping: float) -> Array:
        """To the minimum of the legs' and the anchor's quadratic models. Returns the step."""
        whitened = (self.gradient.conj() @ root).conj()
        pull = self.offsets + damping * self.fit.noise.scale * (root @ whitened)
        self.x = self.anchor + pull / max(self.mass + self.prior, 1e-300)
        return np.asarray(whitened / np.sqrt(max(self.mass, 1e-300)))

    def end_pass(self, root: Array, damping: float) -> None:
        # The sample's rows are in the pass as well, and must not count twice.
        self.prior, self.passes = 0.0, self.passes + 1
        self.steps = [*self.steps, self.move(root, damping)][-_MIXED_PASSES:]
        self.targets = [*self.targets, self.x][-_MIXED_PASSES:]
        if len(self.steps) > 1:
            last, before = (float(np.linalg.norm(step)) for step in self.steps[:-3:-1])
            self.contraction = float(min(last / max(before, 1e-300), 1) ** 2)
            if last > 2 * before:
                self.steps, self.targets = self.steps[-1:], self.targets[-1:]
            mix = np.linalg.lstsq(np.diff(self.steps, axis=0).T, self.steps[-1], rcond=1e-6)[0]
            self.x = self.x - mix @ np.diff(self.targets, axis=0)

    @property
    def last_move(self) -> Array:
        return np.asarray(self.x - self.anchor - self.offsets / max(self.mass, 1e-300))

    @property
    def excess_variance(self) -> float:
        """What stopping now would add to the variance of x, relative to the noise's own."""
        return float(self.contraction * np.mean(np.abs(self.steps[-1]) ** 2))

    @property
    def is_at_rounding(self) -> bool:
        """Whether the last step was too small for arithmetic to resolve."""
        shift = np.linalg.norm(self.steps[-1]) / np.sqrt(max(self.mass, 1e-300))
        return bool(self.fit.is_exact and shift * self.fit.noise.scale <= 4 * self.fit.rounding)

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
        is_real = found > _SERIAL / np.sqrt(max(self.sums[weighing.INSIDE], 1))
        return float(min(found, 0.999)) if is_real and not self.fit.is_exact else 0.0

    def serial_variances(self, root: Array, runs: Array, run_rows: float, rows: float) -> Array:
        """Of an x from so many `rows`, by the gradients of `runs` that hold `run_rows` in all."""
        if not (correlation := self.correlation) or len(runs) < 4:
            return np.zeros(1)
        memory = (1 + correlation) / (1 - correlation)
        count = int(np.clip(run_rows / (_RUN_MEMORIES * memory), 4, len(runs)))
        joined = np.array([part.sum(axis=0) for part in np.array_split(runs, count)])
        pulls = (joined - joined.mean(axis=0)) @ root.conj() @ root.T
        pulls /= _mass(self.sums) * run_rows / self.sums[weighing.JUDGED]
        # Few runs give a rough variance, which Student's t allows for.
        widening = count / (count - 1) * (stdtrit(count - 1, 0.975) / 1.96) ** 2
        # The fit itself took up the slowest part of the noise.
        widening /= max(1 - len(self.x) * memory / rows / 2, 0.5)
        return np.asarray(widening * np.sum(np.abs(pulls) ** 2, axis=0) * run_rows / rows)


def _mass(sums: Array) -> float:
    return float(max(sums[weighing.SLOPE], LEAST_SLOPE * sums[weighing.WEIGHT]))

"""`auto` with so many columns that a sample fit to search would cost more than the passes.

The factor comes from one Gram matrix, summed as rows go by, and the start from Huber's steps on
fresh rows. That start is convex, so it cannot win a close vote. In any doubt this path gives way.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import GIVE_WAY, Problem, Survey
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.dense.factor import Factor
from streamsolve.steppers.linear.auto.dense.passes import DenseState, Room
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Drawn, Reservoir
from streamsolve.steppers.linear.auto.dense.side import Side
from streamsolve.steppers.linear.auto.dense.stored import StoredAuto
from streamsolve.steppers.linear.auto.dense.weighing import FAR, Weighed
from streamsolve.steppers.linear.auto.fit import Fit
from streamsolve.steppers.linear.auto.judge import (
    SCALE_FLOOR,
    is_rounding,
    residuals,
    rounding_noise,
)
from streamsolve.steppers.linear.auto.sample.diagnosis import Diagnosis, explained_share
from streamsolve.steppers.linear.auto.verdict import (
    CLEAR_MAJORITY,
    ILL_POSED_ERROR,
    NARROW_STEPS,
    TIGHT_SHARE,
)
from streamsolve.steppers.robust.estimation import estimate_noise
from streamsolve.steppers.robust.loss import HUBER_K, S_BISQUARE_C
from streamsolve.steppers.robust.ties import repeated_value, resolution

MEMORY_SHARE = 0.6
"""Of the stepper's memory, what the n x n factor may take."""
_LEAST_ENTRIES = 30
_IDLE_STEPS = 2
_START_WORTH = 0.3
"""Of its last batch, the rows that would give an x as good as the start."""
_MOST_FAR_SHARE = 0.05


@dataclass
class BroadState(DenseState):
    factor: Factor | None = None
    is_precise: bool = False
    sample: Reservoir | None = None
    least_scale: list[float] | None = None
    idle_steps: int = 0
    narrows: bool = False
    """Huber's steps are over."""


class BroadAuto(StoredAuto):
    state: BroadState

    def __init__(self, problem: Problem, may_be_ill_posed: bool) -> None:
        shape = problem.shape
        row_bytes = (shape.columns + shape.rhs_count) * shape.x_dtype.itemsize
        held = int(np.clip(problem.memory // 10 // row_bytes, 100, 2000))
        super().__init__(problem, Room(held, held, held // 4))
        self.state = BroadState(self.state.draw)
        self._may_be_ill_posed = may_be_ill_posed

    @property
    def _first_rows(self) -> int:
        return min(self._rows, max(self.problem.mixed_rows, 8000, 6 * self.problem.shape.columns))

    @property
    def _is_starting(self) -> bool:
        loose = any(side.fit.diagnosis.explained < TIGHT_SHARE for side in self.state.sides)
        return self.state.idle_steps < _IDLE_STEPS + loose * NARROW_STEPS

    def survey(self) -> tuple[Survey, int] | None:
        if not self.state.sides:
            return None
        return self._weighing(not self.state.narrows), self._leg_rows() - self.state.leg_rows

    def _leg_rows(self) -> int:
        batch = min(max(3 * self.problem.shape.columns, 2000), self._rows)
        opens_first_pass = not self.state.pass_rows and self.state.sides[0].prior
        if self._is_starting or (opens_first_pass and 4 * batch < self._rows):
            return batch
        return super()._leg_rows()

    def step(self, block: Block) -> None:
        state = self.state
        if state.sides:
            super().step(block)
            return
        state.draw.uniform.merge(Drawing(state.draw.uniform, self.problem.seed).tally(block))
        with np.errstate(all="ignore"):
            state.factor = state.factor or Factor.for_rows_like(block, state.is_precise)
            state.factor.add(block, self.problem)
        state.rows += len(block)
        if state.rows >= self._first_rows:
            self._start()

    @property
    def _factor(self) -> Factor:
        assert self.state.factor is not None
        return self.state.factor

    def _start(self) -> None:
        state, factor = self.state, self._factor
        state.sample, state.draw = state.draw.uniform, Draw.nothing()
        state.sample.trim()
        block = state.sample.parts[0].as_block()
        has_ties = any(resolution(b) or repeated_value(b) is not None for b in block.b.T)
        is_plain = factor.entries.min() >= _LEAST_ENTRIES and not has_ties
        variances = factor.invert() if is_plain else None
        if is_plain and variances is None and not state.is_precise:
            self.state = BroadState(self._new_draw(self._first_rows), is_precise=True)
            return
        blank = replace(self._no_fit(), root=None, sampled=state.rows, mass=1.0)
        state.sides = [Side.begin(replace(blank, x=x.copy())) for x in self.problem.first_x().T]
        if variances is None:
            self._give_way()
            return
        state.has_zeros = bool(factor.entries.min() < state.rows)
        self._draw_sketch(block, factor.matrix)
        for k, side in self._open_sides():
            side.fit = replace(self._refitted(side, block.column(k)), variances=variances)
        state.least_scale = [side.fit.noise.scale for side in state.sides]

    def _refitted(self, side: Side, block: Block) -> Fit:
        """With the noise that the held rows show at the present x."""
        n, starting = len(side.x), self._is_starting
        residual, magnitudes = residuals(block.A, block.b[:, 0], side.x)
        known = np.ones(len(block)) if block.weights is None else block.weights
        rows = np.isfinite(residual) & (known > 0)
        b, residual, known = block.b[rows, 0], residual[rows], known[rows]
        predicted, fitted = b - residual, 0 if starting else n * len(b) // self._rows
        noise = estimate_noise(residual, predicted, weights=known, fitted=fitted, even=starting)
        magnitude = float(np.median(magnitudes[rows] * np.sqrt(known))) if len(b) else 0.0
        if exact := is_rounding(noise.scale, magnitude, predicted, self._precision):
            noise = rounding_noise(max(noise.scale, SCALE_FLOOR * magnitude))
        fits = ~noise.is_corrupt(residual, noise.levels(predicted, None, known))
        explained = 1.0
        if not exact:
            explained = explained_share(b[fits], predicted[fits], noise.scale, n / self._rows)
        if starting:
            noise = replace(noise, width=S_BISQUARE_C if self.state.narrows else HUBER_K)
        share = float(fits.sum() / max(len(b), 1))
        return replace(
            side.fit,
            noise=noise,
            diagnosis=Diagnosis(share, explained, self.state.rows / n, searched=False),
            rounding=self._precision * magnitude,
            is_exact=exact,
        )

    def absorb(self, tally: Reservoir | Weighed, rows: int) -> None:
        state = self.state
        if not self._is_starting:
            super().absorb(tally, rows)
            return
        assert isinstance(tally, Weighed) and state.sample and state.least_scale
        leg_rows = self._leg_rows()
        self._gather(tally, rows)
        if state.leg_rows < leg_rows:
            return
        self._close_leg()
        block, state.idle_steps = state.sample.parts[0].as_block(), state.idle_steps + 1
        narrowed, state.narrows = state.narrows, state.narrows or state.idle_steps >= _IDLE_STEPS
        for k, side in self._open_sides():
            side.prior = 0.0
            side.move(self._root(side), (0.5 if narrowed else 1.5) * self._damping(side))
            side.begin_pass()
            side.fit = self._refitted(side, block.column(k))
            if side.fit.noise.scale < 0.95 * state.least_scale[k]:
                state.least_scale[k], state.idle_steps = side.fit.noise.scale, 0
        state.pass_rows, state.runs, state.run_rows = 0, None, 0
        if not self._is_starting:
            state.draw = self._new_draw(self._rows)
            for k, side in self._open_sides():
                side.fit = self._refitted(side, block.column(k))
                side.prior = _START_WORTH * leg_rows * self._factor.usual_weight
                side.contraction = 2.5 / side.fit.diagnosis.rows_per_unknown + 0.02

    def _review(self, drawn: Drawn | None) -> tuple[bool, set[int]]:
        state, settled = self.state, set()
        if drawn:
            state.sample = state.draw.uniform
        assert state.sample
        block = state.sample.parts[0].as_block()
        for k, side in self._open_sides():
            new = self._refitted(side, block.column(k))
            misses_far_rows = drawn and self._far_share(side, k, drawn) > _MOST_FAR_SHARE
            if side.share < CLEAR_MAJORITY or len(side.outvoted) or misses_far_rows:
                self._give_way()
                break
            same_noise = side.passes > 3 or self._has_same_noise(side, new, block.column(k))
            if same_noise and self._has_settled(side):
                settled.add(k)
            elif not same_noise:
                side.steps, side.targets = [], []
            side.fit = replace(new, noise=side.fit.noise) if same_noise else new
        return False, settled

    def _far_share(self, side: Side, k: int, drawn: Drawn) -> float:
        """Of all the leverage, that of good rows which the factor left out for being far."""
        lengths = self._lengths(drawn.block)
        good = ~side.fit.judge(side.x, self._precision)(drawn.block.column(k))[1][:, 0]
        return float((lengths * drawn.stands_for)[good & (lengths > FAR)].sum() / self._rows)

    def _conclude(self, side: Side, success: str) -> None:
        super()._conclude(side, success)
        errors = self._errors(side, [it is side for it in self.state.sides].index(True))
        is_vague = np.linalg.norm(errors) > ILL_POSED_ERROR * np.linalg.norm(side.x)
        if self._may_be_ill_posed and is_vague:
            side.claim = GIVE_WAY

    def _give_way(self) -> None:
        for side in self.state.sides:
            side.claim = GIVE_WAY

    def _root(self, side: Side) -> Array:
        return self._factor.matrix

    def _variances(self, side: Side) -> Array:
        """By the noise model and the latest rows, with the factor's own bias taken out."""
        sums, state, n = side.sums, self.state, len(side.x)
        per_mass = sums[weighing.SQUARES] / max(sums[weighing.SLOPE] ** 2, 1e-300)
        per_mass *= sums[weighing.JUDGED] / self._rows_behind(side)
        bias = (1 - n / state.rows) / (1 - min(n / self._rows_behind(side), 0.5)) ** 2
        return np.asarray(side.fit.variances * self._factor.weight * per_mass * bias)

    def finish(self, stream_ended: bool) -> None:
        if self.state.sides and not self._is_starting:
            super().finish(stream_ended)

    @property
    def stage(self) -> str:
        if not self.state.sides:
            return "factoring"
        return "starting" if self._is_starting else "refining"

"""`auto` with so many columns that a sample fit to search would cost more than the passes.

The factor comes from one Gram matrix, summed as rows go by, and the start from Huber's steps on
fresh rows. That start is convex, so it cannot win a close vote. In any doubt this path gives way.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_lapack_funcs

from streamsolve._block import Array, Block
from streamsolve.steppers.base import GIVE_WAY, Problem, Survey
from streamsolve.steppers.linear.auto.dense import weighing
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
from streamsolve.steppers.linear.auto.sample.whitening import column_scales
from streamsolve.steppers.linear.auto.verdict import (
    CLEAR_MAJORITY,
    ILL_POSED_ERROR,
    NARROW_STEPS,
    TIGHT_SHARE,
)
from streamsolve.steppers.noise.estimation import estimate_noise
from streamsolve.steppers.noise.scale import S_WIDTH, thinned
from streamsolve.steppers.noise.ties import repeated_value, resolution

MEMORY_SHARE = 0.55
"""Of the stepper's memory, what the n x n factor may take."""
_PANEL = 512
_MOST_INFLATION = {False: 1e3, True: 1e10}
"""Of a coefficient's variance, by the other columns, for a factor in single or double precision."""
_LEAST_ENTRIES = 30
_CORNER = 1.345
"""In levels. Huber's loss then has 95% of least squares' efficiency."""
_IDLE_STEPS = 2


@dataclass
class BroadState(DenseState):
    gram: Array | None = None
    """Its upper triangle; and once there are sides, the root of its inverse."""
    column_scales: Array | None = None
    entries: Array | None = None
    is_precise: bool = False
    usual_weight: float = 1.0
    weight: float = 0.0
    sample: Reservoir | None = None
    least_scale: list[float] | None = None
    idle_steps: int = 0
    narrows: bool = False
    """Huber's steps are over."""


class BroadAuto(StoredAuto):
    state: BroadState

    def __init__(self, problem: Problem, may_be_ill_posed: bool) -> None:
        row_bytes = (
            problem.shape.columns + problem.shape.rhs_count
        ) * problem.shape.x_dtype.itemsize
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
        batch, done = (
            min(max(3 * self.problem.shape.columns, 2000), self._rows),
            self.state.pass_rows,
        )
        if self._is_starting or (not done and self.state.sides[0].prior and 4 * batch < self._rows):
            return batch
        return super()._leg_rows()

    def step(self, block: Block) -> None:
        state = self.state
        if state.sides:
            super().step(block)
            return
        state.draw.uniform.merge(Drawing(state.draw.uniform, self.problem.seed).tally(block))
        with np.errstate(all="ignore"):
            self._add_to_gram(block)
        state.rows += len(block)
        if state.rows >= self._first_rows:
            self._start()

    def _add_to_gram(self, block: Block) -> None:
        state, A, n = self.state, block.A, self.problem.shape.columns
        if state.gram is None:
            state.gram, state.entries = np.zeros((n, n), A.dtype, "F"), np.zeros(n)
            state.usual_weight = (
                1.0 if block.weights is None else float(np.median(block.weights)) or 1.0
            )
            state.column_scales = column_scales(np.nan_to_num(thinned(A, 100)))
        assert state.column_scales is not None and state.entries is not None
        gram, known = state.gram, np.ones(len(A)) if block.weights is None else block.weights
        lengths = np.nan_to_num(
            np.einsum(
                "ij,ij,j->i", A.conj() if A.dtype.kind == "c" else A, A, state.column_scales**-2.0
            ).real
            * known,
            nan=np.inf,
        )
        # Far rows fade here as they do in a pass.
        weights = known * np.fmin(FAR * np.median(lengths) / lengths, 1) ** 2 * (lengths < np.inf)
        state.weight += float(weights.sum()) / state.usual_weight
        state.entries += len(A) if A.all() else np.count_nonzero(A, axis=0)
        # Single precision is twice as fast, and is enough unless columns are nearly dependent.
        kind = (
            A.dtype
            if state.is_precise
            else np.dtype(A.dtype.char.replace("d", "f").replace("D", "F"))
        )
        A = np.multiply(
            A, 1 / state.column_scales, out=np.empty(A.shape, kind), casting="same_kind"
        )
        if not (weights == 1).all():
            A[weights == 0] = 0
            A *= np.sqrt(weights / state.usual_weight)[:, None]
        panels = [slice(at, at + _PANEL) for at in range(0, n, _PANEL)]

        def add(tile: tuple[slice, slice]) -> None:
            left = A[:, tile[0]]
            gram[tile] += (left.conj() if A.dtype.kind == "c" else left).T @ A[:, tile[1]]

        self.problem.run_all(add, [(p, q) for at, p in enumerate(panels) for q in panels[at:]])

    def _start(self) -> None:
        state = self.state
        assert (
            state.gram is not None and state.entries is not None and state.column_scales is not None
        )
        state.sample, state.draw = state.draw.uniform, Draw.nothing()
        state.sample.trim()
        diagonal = state.gram.diagonal().real.copy()
        factor, invert = get_lapack_funcs(("potrf", "trtri"), (state.gram,))
        state.gram, failed = factor(state.gram, overwrite_a=True)
        if not failed:
            state.gram, failed = invert(state.gram, overwrite_c=True)
        inflation = (
            np.einsum(
                "ij,ij->i",
                state.gram.conj() if np.iscomplexobj(state.gram) else state.gram,
                state.gram,
            ).real
            * diagonal
        )
        is_sound = not failed and inflation.max() < _MOST_INFLATION[state.is_precise]
        block = state.sample.parts[0].as_block()
        is_plain = state.entries.min() >= _LEAST_ENTRIES and not any(
            resolution(b) or repeated_value(b) is not None for b in block.b.T
        )
        if is_plain and not (is_sound or state.is_precise):
            self.state = BroadState(self._new_draw(self._first_rows), is_precise=True)
            return
        blank = replace(self._no_fit(), root=None, sampled=state.rows, mass=1.0)
        state.sides = [Side.begin(replace(blank, x=x.copy())) for x in self.problem.first_x().T]
        if not (is_plain and is_sound):
            self._give_way()
            return
        variances = inflation / diagonal / state.column_scales**2
        state.gram *= np.sqrt(state.weight) / state.column_scales[:, None]
        state.has_zeros = bool(state.entries.min() < state.rows)
        self._draw_sketch(block, state.gram)
        for k, side in self._open_sides():
            side.fit = replace(self._refitted(side, block.column(k)), variances=variances)
        state.least_scale = [side.fit.noise.scale for side in state.sides]

    def _refitted(self, side: Side, block: Block) -> Fit:
        """With the noise that the held rows show at the present x."""
        residual, magnitudes = residuals(block.A, block.b[:, 0], side.x)
        known = np.ones(len(block)) if block.weights is None else block.weights
        rows = np.isfinite(residual) & (known > 0)
        residual, predicted, known = residual[rows], (block.b[:, 0] - residual)[rows], known[rows]
        fitted = 0 if self._is_starting else len(side.x) * len(residual) // self._rows
        noise = estimate_noise(
            residual, predicted, weights=known, fitted=fitted, even=self._is_starting
        )
        magnitude = float(np.median(magnitudes[rows] * np.sqrt(known))) if len(known) else 0.0
        exact = is_rounding(noise.scale, magnitude, predicted, self._precision)
        noise = rounding_noise(max(noise.scale, SCALE_FLOOR * magnitude)) if exact else noise
        accepted = ~noise.is_corrupt(residual, noise.levels(predicted, None, known))
        explained = (
            1.0
            if exact
            else explained_share(
                (predicted + residual)[accepted],
                predicted[accepted],
                noise.scale,
                len(side.x) / self._rows,
            )
        )
        diagnosis = Diagnosis(
            float(accepted.sum() / max(len(accepted), 1)),
            explained,
            self.state.rows / len(side.x),
            searched=False,
        )
        noise = (
            replace(noise, width=S_WIDTH if self.state.narrows else _CORNER)
            if self._is_starting
            else noise
        )
        return replace(
            side.fit,
            noise=noise,
            diagnosis=diagnosis,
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
                side.prior, side.contraction = (
                    0.3 * leg_rows * state.usual_weight,
                    2.5 / side.fit.diagnosis.rows_per_unknown + 0.02,
                )

    def _review(self, drawn: Drawn | None) -> tuple[bool, set[int]]:
        state, settled = self.state, set()
        if drawn:
            state.sample = state.draw.uniform
        assert state.sample
        block = state.sample.parts[0].as_block()
        for k, side in self._open_sides():
            new = self._refitted(side, block.column(k))
            if (
                side.share < CLEAR_MAJORITY
                or len(side.outvoted)
                or (drawn and self._far_share(side, k, drawn) > 0.05)
            ):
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
        if self._may_be_ill_posed and np.linalg.norm(errors) > ILL_POSED_ERROR * np.linalg.norm(
            side.x
        ):
            side.claim = GIVE_WAY

    def _give_way(self) -> None:
        for side in self.state.sides:
            side.claim = GIVE_WAY

    def _root(self, side: Side) -> Array:
        assert self.state.gram is not None
        return self.state.gram

    def _variances(self, side: Side) -> Array:
        """By the noise model and the latest rows, with the factor's own bias taken out."""
        sums, state, n = side.sums, self.state, len(side.x)
        per_mass = sums[weighing.SQUARES] / max(sums[weighing.SLOPE] ** 2, 1e-300)
        per_mass *= sums[weighing.JUDGED] / self._rows_behind(side)
        bias = (1 - n / state.rows) / (1 - min(n / self._rows_behind(side), 0.5)) ** 2
        return np.asarray(side.fit.variances * state.weight * per_mass * bias)

    def finish(self, stream_ended: bool) -> None:
        if self.state.sides and not self._is_starting:
            super().finish(stream_ended)

    @property
    def stage(self) -> str:
        return (
            "factoring" if not self.state.sides else "starting" if self._is_starting else "refining"
        )

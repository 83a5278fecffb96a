"""`auto` on a source that can be read again.

A sample is fitted, and a pass takes that fit to all the rows. The pass also draws a fairer sample,
with the rare rows in it, whose fit must confirm x or else takes its place.
"""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Outcome, Problem, Survey
from streamsolve.steppers.linear.auto.dense.passes import DenseAuto, DenseState, Room
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Drawn, Reservoir
from streamsolve.steppers.linear.auto.dense.side import Side
from streamsolve.steppers.linear.auto.dense.weighing import Weighed
from streamsolve.steppers.linear.auto.fit import LEAST_SLOPE, Fit
from streamsolve.steppers.robust.leverage import mallows_weight
from streamsolve.steppers.robust.loss import bisquare_slope_ratio
from streamsolve.steppers.robust.scale import clean_scale

_MOST_FITS = 8
MOST_PASSES = 30
_EXCESS_VARIANCE = 0.05
"""What a run may leave undone: as much as the bisquare itself costs."""
_SLIGHT_CORRELATION = 0.05
"""It adds at most a twentieth to a standard error."""
SOLVED = "Solved on all the rows."


class StoredAuto(DenseAuto):
    def __init__(self, problem: Problem, room: Room) -> None:
        super().__init__(problem, room)
        assert problem.shape.rows is not None
        self._rows = problem.shape.rows
        self.state = DenseState(self._new_draw(self._first_rows))

    @property
    def _first_rows(self) -> int:
        return min(self._rows, max(self.problem.mixed_rows, self._room.pilot))

    def _new_draw(self, rows: int) -> Draw:
        pilot = self._room.pilot
        return Draw(Reservoir(pilot, 1.05 * pilot / rows), Reservoir(self._room.far))

    def step(self, block: Block) -> None:
        asked = self.survey()
        assert asked is not None
        self.absorb(asked[0].tally(block), len(block))

    def survey(self) -> tuple[Survey, int] | None:
        state = self.state
        if not state.sides:
            wanted = self._rows if state.fits else self._first_rows
            return Drawing(state.draw.uniform.blank(), self.problem.seed), wanted - state.rows
        return self._weighing(), self._leg_rows() - state.leg_rows

    def _leg_rows(self) -> int:
        """Legs grow by half, and the last takes the rest. A later pass starts close: one leg."""
        done, is_first = self.state.pass_rows, any(side.prior for _, side in self._open_sides())
        rows = max(done // 2, 2 * self._room.pilot) if is_first else self._rows
        return rows if done + 1.5 * rows < self._rows else self._rows - done

    def absorb(self, tally: Reservoir | Weighed, rows: int) -> None:
        state = self.state
        if isinstance(tally, Reservoir):
            state.draw.uniform.merge(tally)
            state.rows += rows
            if state.rows >= (self._rows if state.fits else self._first_rows):
                self._start()
            return
        leg_rows = self._leg_rows()
        self._gather(tally, rows)
        if state.leg_rows < leg_rows:
            return
        self._close_leg()
        if state.pass_rows >= self._rows:
            self._end_pass()
            return
        for k, side in self._open_sides():
            side.move(self._root(side), self._damping(side))
            if self._is_pinned_down(side, k) and not self._has_far_news(side):
                self._conclude(side, "Solved from part of the rows, and confirmed on fresh ones.")

    def _start(self) -> None:
        state = self.state
        drawn = state.draw.rows(self.problem.seed)
        state.sides, state.fits = self._sides_for(drawn), 1
        state.draw = self._new_draw(self._rows)
        if drawn and len(drawn.block) == self._rows:
            self._conclude_on(drawn.block, SOLVED)
        elif not any(side.fit.mass for side in state.sides):
            # Some stretches of a file may hold no usable row, though others do.
            if state.rows < self._rows:
                state.sides, state.rows = [], 0
            for side in state.sides:
                self._conclude(side, SOLVED)

    def _has_far_news(self, side: Side) -> bool:
        """Whether the pass has met rows unlike any that the fit knows."""
        parts = self.state.draw.far.parts
        return any((self._lengths(part.as_block()) > side.reach).any() for part in parts)

    def _end_pass(self) -> None:
        state, sides = self.state, self._open_sides()
        for _, side in sides:
            side.end_pass(self._root(side), self._damping(side))
        doubted, settled = self._review(state.draw.rows(self.problem.seed))
        state.draw = self._new_draw(self._rows) if doubted else Draw.nothing()
        # Serial noise may have shown too late in the pass for its runs to be summed.
        lacks_runs = state.runs is not None and 2 * state.run_rows < self._rows
        for k, side in self._open_sides():
            if k in settled and not (lacks_runs and side.correlation > _SLIGHT_CORRELATION):
                self._conclude(side, SOLVED)
            elif doubted and state.fits > _MOST_FITS and self._tol > 0:
                message = "For some columns, the sample keeps siding with a minority. Raise memory."
                side.claim = Claim(Outcome.STALLED, message)
            elif side.passes >= MOST_PASSES and self._tol > 0:
                message = f"x was still moving after {side.passes} passes. Raise memory."
                side.claim = Claim(Outcome.STALLED, message)
            if side.claim is None and side.passes:
                side.begin_pass()
        state.pass_rows = 0
        if state.runs is not None and self._open_sides():
            state.runs, state.run_rows = np.zeros_like(state.runs), 0

    def _has_settled(self, side: Side) -> bool:
        return side.is_at_rounding or side.excess_variance <= _EXCESS_VARIANCE

    def _review(self, drawn: Drawn | None) -> tuple[bool, set[int]]:
        """Returns whether another review must follow, and the right-hand sides that are done."""
        if drawn is None:
            return False, {k for k, side in self._open_sides() if self._has_settled(side)}
        state, settled = self.state, set[int]()
        outvoted = sorted({int(j) for _, side in self._open_sides() for j in side.outvoted})
        # The rows of an outvoted column are drawn first in the next pass, and then have their say.
        is_news = bool(outvoted) and outvoted != state.watched
        doubted, state.watched = is_news, outvoted
        lengths = self._lengths(drawn.block)
        if not outvoted:
            settled = {
                k
                for k, side in self._open_sides()
                if self._is_plainly_done(side, k, drawn, lengths)
            }
        if not (sides := [(k, side) for k, side in self._open_sides() if k not in settled]):
            return doubted, settled
        fits = self._fit_again(self._as_voted(drawn), sides)
        for k, side in sides:
            new, block = fits[k], drawn.block.column(k)
            # A pass that began at this same fit of these rows, and came away from it, knows better.
            held = [side.x] if state.fits <= 2 else [side.x, side.fit.x]
            if all(self._parts_from(new, x, side, block) for x in held):
                # Legs need every block to be like the whole, which this source's are not.
                state.sides[k], doubted = replace(Side.begin(new), prior=0.0), True
                continue
            if side.passes == 1 and new.mass:
                side.contraction = self._contraction(side, new, block, drawn.stands_for, lengths)
            faded = new.mass and (lengths[new.trusted] > side.reach).any()
            if not faded and self._has_same_noise(side, new, block) and self._has_settled(side):
                settled |= set() if is_news and len(side.outvoted) else {k}
                # The pass counted its outliers by the old noise, which the new one only confirms.
                ratio = new.noise.scale / side.fit.noise.scale if side.fit.noise.scale else 1
                new = replace(new, noise=side.fit.noise, variances=new.variances * ratio**2)
            side.fit, side.steps, side.targets = new, [], []
        self._measure_by(drawn.block, fits, state.sides)
        return doubted, settled

    def _is_plainly_done(self, side: Side, k: int, drawn: Drawn, lengths: Array) -> bool:
        """Whether a fit that left no doubt has met nothing new, so that it needs no second one."""
        fit, block = side.fit, drawn.block.column(k)
        if (
            not fit.is_clear
            or abs(side.share - fit.diagnosis.share) > 0.02
            or lengths.max() > side.reach
        ):
            return False
        sizes = np.abs(fit.judge(side.x, self._precision).measure(block)[0])
        sizes *= 1 if block.weights is None else np.sqrt(block.weights)
        scale = clean_scale(sizes[drawn.counted], np.iscomplexobj(side.x))
        side.contraction = self._contraction(side, fit, block, drawn.stands_for, lengths)
        same_noise = fit.is_exact or 0.9 < scale / fit.noise.scale < 1.1
        return same_noise and side.contraction < 0.1 and self._has_settled(side)

    def _as_voted(self, drawn: Drawn) -> Drawn:
        """Without rejected rows that by luck rival a column where x has won the whole vote."""
        if not all(side.votes.size for _, side in self._open_sides()):
            return drawn
        touches, b = drawn.block.A != 0, drawn.block.b.copy()
        for k, side in self._open_sides():
            rejected = side.fit.judge(side.x, self._precision)(drawn.block.column(k))[1][:, 0]
            against, rows = touches[rejected].sum(axis=0), touches.sum(axis=0)
            is_close = (2 * against > rows - 2 * np.sqrt(rows)) & (rows < len(b) / 4)
            won = is_close & (side.votes[0] > side.votes[1] + 3 * np.sqrt(side.votes.sum(axis=0)))
            b[
                rejected & touches[:, won].any(axis=1) & ~touches[:, side.outvoted].any(axis=1), k
            ] = np.nan
        return replace(drawn, block=replace(drawn.block, b=b))

    def _contraction(
        self, side: Side, new: Fit, block: Block, stands_for: Array, lengths: Array
    ) -> float:
        """How well the old sample's curvature would have served for the new one's, on this move."""
        residual, levels = new.judge(side.x, self._precision).measure(block)
        fading = mallows_weight(lengths, side.reach)
        weights = np.nan_to_num(new.noise.weights(residual, levels) * stands_for * fading)
        rows, root, move = np.flatnonzero(weights), self._root(side), side.last_move
        A, weights = block.A[rows], weights[rows] / weights.sum()
        slopes = weights * bisquare_slope_ratio(
            np.abs(residual[rows]) / np.maximum(new.noise.width * levels[rows], 1e-300),
            np.iscomplexobj(move),
        )
        moved = A @ move / np.abs(move).max(initial=1e-300)
        pull = ((slopes / max(slopes.sum(), LEAST_SLOPE) * moved).conj() @ A) @ root
        guess = self._damping(side) * root @ pull.conj()
        before, after = (weights @ np.abs(v) ** 2 for v in (moved, moved - A @ guess))
        # Each sample errs by this much, and only the old one's error counts.
        by_chance = 1 / max(new.diagnosis.rows_per_unknown, 1)
        return float(min(max(after / max(before, 1e-300) - by_chance, by_chance), 1))

    def finish(self, stream_ended: bool) -> None:
        if not self.state.sides:
            self.state.sides = self._sides_for(self.state.draw.rows(self.problem.seed))
            return
        self._close_leg()
        for _, side in self._open_sides():
            # Only a first pass is in legs, of which a part is worth having.
            if side.prior:
                side.move(self._root(side), self._damping(side))

    def _rows_behind(self, side: Side) -> float:
        return self._rows if side.passes else min(side.fit.sampled + side.rows, self._rows)

    @property
    def rows_left(self) -> int | None:
        return self._rows - self.state.pass_rows - self.state.leg_rows

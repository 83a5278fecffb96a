"""`auto` on a stream: fit the first rows, refine on the rest, and keep a sample to check by."""

from dataclasses import replace

import numpy as np

from streamsolve._block import Block
from streamsolve.steppers.base import Problem, Report
from streamsolve.steppers.linear.auto.dense.passes import DenseAuto, DenseState, Room
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawing, Reservoir
from streamsolve.steppers.linear.auto.dense.side import Side
from streamsolve.steppers.linear.auto.fit import Fit

_HELD_PILOTS = 8
_ROWS_BEFORE_STOPPING = 100_000
"""A stream may open with a stretch of rows that agree on a wrong answer."""
_SOLVED = "Solved in one pass over the stream."


class StreamAuto(DenseAuto):
    def __init__(self, problem: Problem, room: Room) -> None:
        super().__init__(problem, room)
        held = min(_HELD_PILOTS * room.pilot, room.total - room.far)
        self.state = DenseState(Draw(Reservoir(held), Reservoir(room.far)))

    def step(self, block: Block) -> None:
        state, seed = self.state, self.problem.seed
        state.rows += len(block)
        if not state.sides:
            state.draw.uniform.merge(Drawing(state.draw.uniform, seed).tally(block))
            # Tried again at doubling lengths for as long as no row is usable.
            if state.rows >= self._room.pilot << state.fits:
                sides = self._sides_for(state.draw.rows(seed))
                state.sides = sides if any(side.fit.mass for side in sides) else []
            return
        self._gather(self._weighing().tally(block), len(block))
        just_long_enough = 0 <= state.rows - _ROWS_BEFORE_STOPPING < len(block)
        if 2 * state.leg_rows >= state.rows or just_long_enough:
            self._end_leg()
            for k, side in self._open_sides():
                if state.rows >= _ROWS_BEFORE_STOPPING and self._is_pinned_down(side, k):
                    self._conclude(
                        side, f"Solved in one pass, from the stream's first {state.rows:,} rows."
                    )

    def _end_leg(self) -> None:
        """The sums so far are kept where a fit of the sample confirms them, and lost otherwise."""
        state = self.state
        self._close_leg()
        drawn = state.draw.rows(self.problem.seed)
        assert drawn is not None
        fits = self._fit_again(drawn, self._open_sides())
        for k, side in self._open_sides():
            new, block = fits[k], drawn.block.column(k)
            assert new.root is not None
            side.move(new.root, self._damping(side))
            if self._holds_every_row() or not self._stands(side, new, block):
                state.sides[k] = replace(Side.begin(new), sums=side.sums, votes=side.votes)
            else:
                side.fit = replace(new, sampled=side.fit.sampled)
                side.anchor_here(side.prior + side.mass)
        self._measure_by(drawn.block, fits, state.sides)

    def _stands(self, side: Side, new: Fit, block: Block) -> bool:
        """Sums made while x was still far off, as under a trend, are worse than the sample."""
        if self._parts_from(new, side.x, side, block) or not self._has_same_noise(side, new, block):
            return False
        residual, levels = new.judge(new.x, self._precision).measure(block)
        gaps = (block.A @ (new.x - side.x) / levels)[~new.noise.is_corrupt(residual, levels)]
        return bool(np.linalg.norm(gaps) ** 2 <= 4 * len(new.x) + 20)

    def finish(self, stream_ended: bool) -> None:
        state = self.state
        if not state.sides:
            state.sides = self._sides_for(state.draw.rows(self.problem.seed))
        elif state.leg_rows:
            self._end_leg()
        if stream_ended and self._holds_every_row():
            self._conclude_on(state.draw.uniform.parts[0].as_block(), _SOLVED)
        for _, side in self._open_sides() if stream_ended else ():
            self._conclude(side, _SOLVED)

    def _holds_every_row(self) -> bool:
        return len(self.state.draw.uniform) == self.state.rows

    def _rows_behind(self, side: Side) -> float:
        return min(side.fit.sampled + side.rows, self.state.rows)

    def _outlier_fraction(self, side: Side, k: int) -> float:
        # The early rows were judged at an x that may since have been given up.
        blocks = [part.as_block().column(k) for part in self.state.draw.uniform.parts]
        judge = side.fit.judge(side.x, self._precision)
        return sum(int(judge(block)[1].sum()) for block in blocks) / max(sum(map(len, blocks)), 1)

    def report(self) -> Report:
        report = super().report()
        if not self._holds_every_row():
            report.warnings.append(
                "A stream allows only one pass, so rows that came before x settled count for "
                "less. stderr allows for that; from a file, x may be more accurate."
            )
        return report

"""`auto` on a stream: fit the first rows, refine on the rest, and keep a sample to check by."""

import numpy as np

from streamsolve._block import Block
from streamsolve.steppers.base import Problem, Report
from streamsolve.steppers.linear.auto.bisquare import CUT, residuals
from streamsolve.steppers.linear.auto.dense import DenseAuto, Room
from streamsolve.steppers.linear.auto.fit import SampleFit
from streamsolve.steppers.linear.auto.reservoir import PilotSurvey
from streamsolve.steppers.linear.auto.verdict import NO_USABLE_ROWS, claim_for, is_close_vote

_HELD_PILOTS = 8
_ROWS_BEFORE_STOPPING = 100_000
"""A stream may open with a stretch of rows that agree on a wrong answer."""
_SOLVED = "Solved in one pass over the stream."


class OnePassAuto(DenseAuto):
    def __init__(self, problem: Problem, room: Room) -> None:
        super().__init__(problem, room, min(_HELD_PILOTS * room.pilot, room.total - room.far))

    def step(self, block: Block) -> None:
        state, pilot = self.state, self.state.pilot
        leg_rows = self._leg_rows()
        pilot.merge(
            PilotSurvey(pilot.capacity, self.problem.seed, pilot.threshold).tally(block).rows
        )
        state.sampled_rows += len(block)
        if state.refinement is None:
            # Tried again at doubling lengths for as long as no row is usable.
            if state.sampled_rows >= self._room.pilot << state.fits:
                self._refit()
            return
        state.refinement.add(self._weighing(leg_rows, 2 * leg_rows).tally(block), len(block))
        just_long_enough = 0 <= state.sampled_rows - _ROWS_BEFORE_STOPPING < len(block)
        if state.refinement.rows_in_leg >= leg_rows or just_long_enough:
            self._end_leg()
            if self._is_pinned_down():
                rows = state.sampled_rows
                message = f"Solved in one pass, from the stream's first {rows:,} rows."
                state.claim = claim_for(self.problem, self._refining()[0], message)

    def _leg_rows(self) -> int:
        """As many as came before the leg."""
        refinement = self.state.refinement
        return self.state.sampled_rows - (refinement.rows_in_leg if refinement else 0)

    def _end_leg(self, is_last: bool = False) -> None:
        """Fit again if the rows so far, taken as a whole, no longer look like those fitted.

        A loose fit to a bad opening goes on accepting every row, so a verdict needs a new fit too.
        """
        fit, refinement = self._refining()
        refinement.end_leg(fit, with_sample=True)
        scale = self._measured_scale()
        changed = (
            abs(self._share() - fit.share) > 0.05 or not 0.7 * fit.scale <= scale <= 1.4 * fit.scale
        )
        in_doubt = is_close_vote(fit) or self._far_rows_raise_doubt() or refinement.outvoted().size
        if changed or in_doubt or is_last or self._is_pinned_down():
            self._take_in_far_rows()
            self._refit()

    def _refit(self) -> None:
        """The sums so far are kept where the new fit only confirms them, and lost otherwise."""
        new = self._fit_sample()
        if new is None:
            return
        has_more_than_sample = self.state.refinement is not None and not self._holds_every_row()
        if not (has_more_than_sample and self._is_within_error_of(new) and self._confirmed_by(new)):
            self._adopt(new)

    def _is_within_error_of(self, new: SampleFit) -> bool:
        """Sums made while x was still far off, as under a trend, are worse than the sample."""
        pilot = self.state.pilot
        gaps = residuals(pilot.A, np.zeros(len(pilot)), new.x - self.x[:, 0])[0]
        gap = np.linalg.norm(gaps[~self._rejected(pilot, new)])
        return bool(gap <= np.sqrt(4 * new.whitening.rank + 20) * new.outlier_width / CUT)

    def _is_pinned_down(self) -> bool:
        long_enough = self.state.sampled_rows >= _ROWS_BEFORE_STOPPING
        return long_enough and self._tol > 0 and self._more_rows_are_needless()

    def finish(self, stream_ended: bool) -> None:
        state = self.state
        if state.refinement is None or (stream_ended and self._holds_every_row()):
            self._refit()
        elif state.refinement.rows or state.refinement.leg is not None:
            self._end_leg(is_last=True)
        if state.fit is None:
            state.claim = NO_USABLE_ROWS if stream_ended else None
        elif stream_ended and self._tol > 0:
            state.claim = claim_for(self.problem, state.fit, _SOLVED)

    def _holds_every_row(self) -> bool:
        return len(self.state.pilot) == self.state.sampled_rows

    def report(self) -> Report:
        report = super().report()
        if not self._holds_every_row():
            report.warnings.append(
                "A stream allows only one pass, so rows that came before x settled count for "
                "less. stderr allows for that; from a file, x may be more accurate."
            )
        return report

    def _outlier_fraction(self) -> float:
        # The early rows were judged at an x that may since have been given up.
        return self._pilot_outlier_fraction()

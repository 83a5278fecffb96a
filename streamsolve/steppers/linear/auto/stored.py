"""`auto` on a source that can be read again: it goes on until a pass leaves nothing to mend."""

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Outcome, Problem, Survey
from streamsolve.steppers.linear.auto.bisquare import ROUNDINGS, residuals
from streamsolve.steppers.linear.auto.dense import DenseAuto, Room
from streamsolve.steppers.linear.auto.fit import SampleFit
from streamsolve.steppers.linear.auto.reservoir import PilotSurvey, PilotTally, Reservoir
from streamsolve.steppers.linear.auto.search import CLEAR_MAJORITY
from streamsolve.steppers.linear.auto.verdict import NO_USABLE_ROWS, claim_for, is_close_vote
from streamsolve.steppers.linear.auto.weighing import Weighed, lies_in

_PILOT_STRETCHES = 24
_MOST_FITS = 8
_MOST_PASSES = 30
_UNFINISHED_BUSINESS = 0.1
"""Extra variance that a pass may leave: 5% more error than the fit that it approximates."""
_FAR_ROW_SHIFT = 0.5
_LEAST_COVERAGE = 0.2
_SOLVED = "Solved on all the rows."


class StoredAuto(DenseAuto):
    def __init__(self, problem: Problem, room: Room) -> None:
        super().__init__(problem, room, room.pilot)
        assert problem.shape.rows is not None
        self._rows = problem.shape.rows

    def step(self, block: Block) -> None:
        self.absorb(self.survey()[0].tally(block), len(block))

    def survey(self) -> tuple[Survey, int]:
        state = self.state
        if state.refinement is not None:
            leg_rows = self._leg_rows()
            return self._weighing(leg_rows, self._rows), leg_rows - state.refinement.rows_in_leg
        pilot = state.pilot
        if state.samples_whole_source:
            threshold = 1.2 * pilot.capacity / self._rows
            rows = self._rows - state.sampled_rows
        else:
            threshold, rows = pilot.threshold, 1
        return PilotSurvey(pilot.capacity, self.problem.seed, threshold), rows

    def absorb(self, tally: PilotTally | Weighed, rows: int) -> None:
        if isinstance(tally, PilotTally):
            self._absorb_pilot(tally, rows)
            return
        fit, refinement = self._refining()
        leg_rows = self._leg_rows()
        refinement.add(tally, rows)
        if refinement.rows_in_leg < leg_rows:
            return
        self.state.with_sample = refinement.rows + refinement.rows_in_leg < self._rows
        refinement.end_leg(fit, self.state.with_sample)
        if refinement.rows >= self._rows:
            self._end_pass()
        elif self._may_stop_early():
            self._conclude("Solved from part of the rows, and confirmed on fresh ones.")

    def _may_stop_early(self) -> bool:
        fit, refinement = self._refining()
        if self._share() < CLEAR_MAJORITY or not self._more_rows_are_needless():
            return False
        if self._far_rows_raise_doubt() or refinement.outvoted().size:
            return False
        # In a sorted file, the fresh rows may not have touched every column yet.
        expected = refinement.rows / len(self.state.pilot)
        return refinement.least_gain_over(fit) >= _LEAST_COVERAGE * expected

    def _leg_rows(self) -> int:
        """Legs double, and the last takes the rest. A later pass starts close, so it has one."""
        done = self._refining()[1].rows
        rows = self._rows if self.state.passes else max(done, 2 * self._room.pilot)
        return rows if done + 1.5 * rows < self._rows else self._rows - done

    def _absorb_pilot(self, tally: PilotTally, rows: int) -> None:
        state = self.state
        state.pilot.merge(tally.rows)
        state.stretches += tally.stretches
        state.sampled_rows += rows
        is_fair = len(state.pilot) == state.pilot.capacity and state.stretches >= _PILOT_STRETCHES
        if state.sampled_rows >= self._rows or (is_fair and not state.samples_whole_source):
            self._start_from(self._fit_sample())

    def _start_from(self, fit: SampleFit | None) -> None:
        state = self.state
        if fit is not None:
            self._adopt(fit)
        # Some stretches of a sorted file are too coarse a poll for a close vote.
        if (fit is None or is_close_vote(fit)) and self._sample_whole_source():
            return
        if fit is None:
            state.claim = NO_USABLE_ROWS
        elif len(state.pilot) == self._rows:
            self._conclude(_SOLVED)

    def _sample_whole_source(self) -> bool:
        """Draw the pilot again, from every row. False if it already was."""
        state = self.state
        if state.sampled_rows >= self._rows:
            return False
        state.pilot = Reservoir.empty(state.pilot.capacity, self.problem.shape)
        if state.refinement is not None:
            self._take_in_far_rows()
        state.samples_whole_source, state.sampled_rows, state.refinement = True, 0, None
        return True

    def _end_pass(self) -> None:
        state, (fit, refinement) = self.state, self._refining()
        state.passes += 1
        lost_ground = self._share() < min(CLEAR_MAJORITY, fit.share - 0.02)
        outvoted = refinement.outvoted()
        if (lost_ground or outvoted.size) and self._sample_whole_source():
            return
        disputes_rows = outvoted.size and any(
            lies_in(rows.A @ fit.whitening.forward, outvoted).any()
            for rows in (refinement.far_rows, state.pilot)
        )
        if disputes_rows and state.disputed is None and not refinement.novel_rows:
            state.disputed = outvoted
            self._begin_pass(fit, refinement.x(fit), self._measured_scale())
            return
        settled = self._has_settled()
        # Once the far rows have been heard, a new fit only checks a pass that has settled.
        due = (
            settled
            or refinement.novel_rows
            or not len(state.far_rows)
            or state.disputed is not None
        )
        may_fit = due and state.fits < _MOST_FITS
        if may_fit and self._far_rows_raise_doubt() and self._take_in_far_rows():
            new = self._fit_sample()
            if new is not None and not (settled and self._confirmed_by(new)):
                self._start_from(new)
                return
        if self._tol == 0 or not (settled or refinement.novel_rows or state.passes >= _MOST_PASSES):
            self._begin_pass(fit, refinement.x(fit), self._measured_scale())
        elif refinement.novel_rows:
            message = "Too many columns are rare to be sampled within the budget. Raise memory."
            state.claim = Claim(Outcome.STALLED, message)
        elif disputes_rows and due and not may_fit:
            message = "For some columns, the sample keeps siding with a minority. Raise memory."
            state.claim = Claim(Outcome.STALLED, message)
        elif settled:
            self._conclude(_SOLVED)
        else:
            message = f"x was still moving after {state.passes} passes. Try a larger memory budget."
            state.claim = Claim(Outcome.STALLED, message)

    def _has_settled(self) -> bool:
        fit, refinement = self._refining()
        if not 0.8 * refinement.scale <= self._measured_scale() <= 1.25 * refinement.scale:
            return False
        far, pilot = (
            self._shifts_beyond_rounding(rows) for rows in (refinement.far_rows, self.state.pilot)
        )
        if fit.trusts_far_rows and (far > _FAR_ROW_SHIFT * refinement.scale).any():
            return False
        # Where every row is in the Hessian, only the bisquare's varying slope is left to err.
        hessian_rows = self._hessian_rows if self._hessian_rows < self._rows else 4 * self._rows
        business = refinement.unfinished_business(hessian_rows)
        return business <= _UNFINISHED_BUSINESS or not (pilot > 0).any()

    def _shifts_beyond_rounding(self, rows: Reservoir) -> Array:
        """Of the accepted rows' predictions during the pass."""
        (fit, refinement), accepted = self._refining(), ~self._rejected(rows)
        rounding = ROUNDINGS * np.finfo(float).eps * residuals(rows.A, rows.b, self.x[:, 0])[1]
        with np.errstate(all="ignore"):
            return np.asarray((refinement.shifts(fit, rows.A) - rounding)[accepted])

    def _conclude(self, success: str) -> None:
        if self._tol > 0:
            self.state.claim = claim_for(self.problem, self._refining()[0], success)

    def finish(self, stream_ended: bool) -> None:
        state = self.state
        if state.refinement is not None:
            state.refinement.end_leg(self._refining()[0], state.with_sample)
        elif fit := state.fit or self._fit_sample():
            self._adopt(fit)

    @property
    def rows_left(self) -> int | None:
        state, refinement = self.state, self.state.refinement
        if refinement is not None:
            return self._rows - refinement.rows - refinement.rows_in_leg
        return 2 * self._rows - state.sampled_rows if state.samples_whole_source else self._rows

"""Deciding whether z is the signal. Small residuals alone prove little.

z is held still for two rounds. The first takes the noise, and asks whether chance or a wrong model
could fit as well. The second asks where the rejected rows lie, whether the residuals still hold a
signal, whether the rows that fit pin z down, and whether a refit on them would move it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit import evidence, rivalry
from streamsolve.steppers.phase.audit.curvature import Curvature, Refit
from streamsolve.steppers.phase.audit.fit import NO_FIT, Fit, Sample, fault_of, weigh
from streamsolve.steppers.phase.audit.leftover import Leftover
from streamsolve.steppers.phase.audit.structure import Structure
from streamsolve.steppers.phase.camera import LOOSE_ERROR, MAX_ERROR
from streamsolve.steppers.phase.legs import NO_USABLE_ROWS, Doubt, Finding, Leg, Work, target_of
from streamsolve.steppers.phase.units import Measured
from streamsolve.steppers.robust.model import CUT

_ROWS_PER_UNKNOWN = 4
_MIN_ROWS = 2000
_MAX_STREAM_ROWS = 100_000
_SKETCHED_ROWS = 400
_SKETCH_SIZE = 12
_MAX_EXPLAINED = 0.3
_RIVAL_SHARE = 0.8
_ROWS_THAT_SHOW_A_LEFTOVER = 14
"""For each unknown."""
_CONTESTED_ERROR = 0.05
"""Under so much noise, a wrong model's residuals could hide."""

_RIVAL = (
    "x rejects about as many rows as it fits, and those may agree on another signal. "
    "Split the data by outliers(), or by whatever changed between them."
)
_CONJUGATE = "The rows are real and x is complex, so it is known only up to conjugation."
_MAY_BE_COMPLEX = (
    "A real x fits. Through real rows, a weak imaginary part would pass for so much noise."
)
NOT_YET = "The rows fit, but they are too ill-conditioned to pin x down to the tolerance."
STUCK = "Every reading is the same, as from a dead or stuck pixel, so b says nothing about x."


def fit_floor(problem: Problem, target: float) -> float:
    """The residual within which a row fits, however exact the others are."""
    return max(40 * target, 1e-10, 20 * problem.shape.precision)


@dataclass
class AuditState:
    round_rows: int
    sample: list[Array] = field(default_factory=list)
    """Of the first round: the columns of a `Sample`."""
    sketches: list[Array] = field(default_factory=list)
    rows: int = 0
    usable: int = 0
    fitting: int = 0
    corrupt: int = 0
    fit: Fit | None = None
    structure: Structure | None = None
    curvature: Curvature | None = None
    leftover: Leftover | None = None
    has_imaginary_part: bool = False
    """Of the rows."""
    squares: Array = field(default_factory=lambda: np.zeros(2, complex))
    """The sums of |u|² and of u² over the rows that fit."""


class Audit(Leg):
    stage = "confirming"

    def __init__(
        self,
        problem: Problem,
        work: Work,
        sparse_signal: bool = False,
        penalised: bool = False,
        compares: bool = False,
    ) -> None:
        """If `penalised`, the user chose to hold z back from the best fit.

        It `compares` z with the rival only where both are best fits, whose χ² say which is better.
        """
        super().__init__(problem, work)
        self._compares = compares
        self._columns = np.flatnonzero(work.z) if sparse_signal else np.arange(len(work.z))
        self._free = max(1, len(self._columns) * (1 + self.is_complex) - self.is_complex)
        self._floor, self._penalised = fit_floor(problem, work.target), penalised
        self._key = self.random_direction(1)
        rows, total = max(_MIN_ROWS, _ROWS_PER_UNKNOWN * self._free), self.shape.rows
        self.state = AuditState(rows if total is None or total > 2 * rows else total)

    @property
    def _is_exact(self) -> bool:
        # The window that stopped the steps may have read a few times too low.
        return self.work.level <= 8 * self.work.target

    def feed(self, block: Block, rows: Array) -> int:
        state, units = self.state, self.work.units
        if state.round_rows == self.shape.rows and not state.rows and len(rows) < len(block):
            # Only a pass that begins with a block meets each row exactly once.
            return len(rows)
        left = state.round_rows - state.rows % state.round_rows
        rows = rows[: min(left, self.dense_rows_at_once(self.unknowns))]
        seen, readings = units.measure(block, rows, self.work.z), units.readings(block, rows)
        if state.structure is None:
            key = np.abs(units.measure(block, rows, self._key).u)
            rivals = np.full(len(rows), np.nan)
            if self._compares and self.work.rival and not self._is_exact:
                rivals = rivalry.predictions(self.work.rival, self.work, block, rows)
            own = np.abs(seen.u), seen.amplitude, seen.gain
            columns = np.column_stack([*own, readings, key, rivals])
            state.sample.append(columns[np.isfinite(readings) & (seen.gain > 0)])
            self._sketch(block, rows[seen.usable])
        else:
            self._examine(block, rows, seen, readings)
        state.rows += len(rows)
        if len(rows) == left:
            self._weigh_fit() if state.structure is None else self._conclude()
        return len(rows)

    def _sketch(self, block: Block, rows: Array) -> None:
        most = int(np.clip(self.problem.memory // 4000, 64, _SKETCHED_ROWS))
        rows = rows[: most - sum(map(len, self.state.sketches))]
        if len(rows):
            probes = (self.random_direction(10 + k) for k in range(_SKETCH_SIZE))
            products = [self.work.units.measure(block, rows, probe).u for probe in probes]
            self.state.sketches.append(np.column_stack(products))

    def _weigh_fit(self) -> None:
        state, work, used = self.state, self.work, len(self._columns)
        sample, state.sample = Sample(*np.concatenate(state.sample).T), []
        if np.isnan(sample.amplitudes).all():
            self.give_up(NO_USABLE_ROWS)
            return
        is_constant = np.ptp(sample.readings) == 0
        if is_dark := not (work.units.background or np.nansum(sample.amplitudes)):
            work.z, sample = np.zeros_like(work.z), replace(sample, sizes=0 * sample.sizes)
        state.fit, sample = weigh(self.problem, work, sample, state.rows, self._free)
        if is_constant and not is_dark and state.fit.rows_behind > self._free:
            self.give_up(STUCK, final=state.rows == self.shape.rows)
            return
        sketches = np.concatenate(state.sketches)
        if not is_dark and (
            fault := fault_of(self.problem, work, state.fit, sample, sketches, used, self._free)
        ):
            too_few = state.fit.rows_behind <= self._free and used == len(work.z)
            too_few &= self.is_complex == self.shape.complex_a
            self.give_up(fault, final=too_few and self.shape.rows is not None)
            return
        self._begin_second_round()

    def _begin_second_round(self) -> None:
        state = self.state
        state.sketches, state.squares[:] = [], 0
        state.rows = state.usable = state.fitting = state.corrupt = 0
        state.structure = Structure.empty(self.shape.columns, self.shape.a_dtype)
        probe = self.random_direction(2)
        state.curvature = Curvature.empty(self.problem, self._columns, probe)
        if not (self._is_exact or self._penalised):
            state.leftover = Leftover.empty(self.problem, len(self._columns))

    def _lit(self) -> Array:
        assert self.work.noise is not None and self.state.fit is not None
        blur = 3 * self.work.noise.amplitude / np.sqrt(self.state.fit.rows_behind)
        return np.asarray(np.abs(self.work.z) > max(self._floor, blur))

    def _examine(self, block: Block, rows: Array, seen: Measured, readings: Array) -> None:
        state, work = self.state, self.work
        assert work.noise and work.noise.camera and state.structure and state.curvature
        fitting, usable = evidence.fits(seen, readings, work.noise, self._floor), seen.usable
        says_nothing = seen.blank & (block.b[rows, 0] == 0)
        state.corrupt += int((~fitting & ~says_nothing).sum())
        ratios = work.noise.camera.ratios(readings, seen.predicted)
        # A wrong fit's residuals pass for a heavy tail, so the cut is not widened for one here.
        fitting &= usable & ((np.abs(ratios) <= CUT) | self._is_exact)
        state.usable += int(usable.sum())
        state.fitting += int(fitting.sum())
        A = block.A[rows[usable]]
        if self.shape.complex_a and not state.has_imaginary_part:
            state.has_imaginary_part = bool(abs(A.imag).sum() > 0)
        state.structure.add(A, fitting[usable], self._lit())
        rows, kept = rows[fitting], seen.take(fitting)
        state.curvature.add(work.units, block, rows, kept, self._columns)
        state.squares += np.vdot(kept.u, kept.u), kept.u @ kept.u
        if state.leftover is not None and state.rows < state.round_rows:
            dense = work.units.dense(block, rows, kept.gain * kept.trust, self._columns)
            state.leftover.add(dense, ratios[fitting])

    def _conclude(self) -> None:
        state, work, total = self.state, self.work, self.shape.rows
        assert work.noise and state.structure and state.curvature
        unmet = np.flatnonzero(state.structure.votes == 0)
        share = state.fitting / max(1, state.usable)
        fault = state.structure.clustering(self.problem, share, self._is_exact)
        fault = fault or state.structure.fault(
            self.problem, self._columns, self._lit(), self.is_complex
        )
        if state.rows > state.round_rows:
            # Further rounds serve the probe alone, and count some rows twice.
            fault = None
        elif self._is_exact and self._is_widened() and not self._is_plainly_complex():
            self.give_up("No complex x was found that fits better than a real one.")
            return
        most = total or max(_MAX_STREAM_ROWS, 8 * _ROWS_PER_UNKNOWN * self._free)
        refit = None if fault else state.curvature.refit(work, self._columns, unmet)
        stuck = refit is None and state.curvature.probe is None
        if (fault or stuck or len(unmet)) and state.round_rows < most:
            # A rare column needs more rows than these.
            state.round_rows = min(most, 8 * state.round_rows)
            self._begin_second_round()
            return
        if refit is None and not fault and state.curvature.may_yet_settle():
            return
        work.noise = replace(work.noise, outlier_fraction=state.corrupt / state.rows)
        if symmetry := state.structure.symmetry(self.shape.precision):
            self.give_up(symmetry, final=True)
            return
        if state.usable - state.fitting >= _RIVAL_SHARE * state.fitting:
            fault = _RIVAL
        if fault or refit is None:
            self.give_up(fault or "The rows that fit leave some unknowns undetermined.")
            return
        self._judge(refit, unmet)

    def _is_widened(self) -> bool:
        return self.is_complex and not self.shape.complex_a

    def _is_plainly_complex(self) -> bool:
        """Whether u is further from one line through 0 than fitting the noise would put it."""
        state, noise = self.state, self.work.noise
        assert noise is not None and state.fit is not None
        off_line = (state.squares[0].real - abs(state.squares[1])) / 2 / max(state.fitting, 1)
        by_chance = (2 * np.sqrt(len(self._columns)) + 3) / np.sqrt(state.fit.rows_behind)
        return bool(off_line > max(by_chance * noise.intensity, 100 * self._floor))

    def _doubt(self, error: float, hinted: bool) -> Doubt:
        """It is `hinted` if the residuals may hold a second signal."""
        fit = self.state.fit
        assert fit is not None
        if self._is_exact:
            return Doubt.NONE
        if fit.lacks_dark_rows or error > _CONTESTED_ERROR or (hinted and not self.is_complex):
            return Doubt.ANY
        if self.is_complex:
            is_open = self._is_widened() and not self._is_plainly_complex()
            return Doubt.ANY if is_open else Doubt.NONE
        is_unseen = self.state.leftover is None and self.work.units.background > 0
        is_few = fit.rows_behind < _ROWS_THAT_SHOW_A_LEFTOVER * self._free
        return Doubt.IMAGINARY_PART if is_unseen or is_few else Doubt.NONE

    def _judge(self, refit: Refit, unmet: Array) -> None:
        state, work, fit = self.state, self.work, self.state.fit
        assert work.noise is not None and work.noise.camera is not None and fit is not None
        behind = fit.rows_behind * state.fitting / state.usable
        if work.rows_averaged:
            behind = min(behind, work.rows_averaged)
        length, exact = float(np.linalg.norm(work.z)) or 1.0, self._is_exact
        if exact and refit.move > 10 * target_of(self.problem) * length:
            self.give_up(NOT_YET)
            return
        # Rows that z was not fitted to explain some of their own noise.
        by_chance = self._free * max(0, 1 / min(state.fitting, behind) - 1 / behind)
        if not (exact or self._penalised) and refit.explained - by_chance > _MAX_EXPLAINED:
            self.give_up("x stopped short of the best fit: the residuals still hold signal.")
            return
        hinted, stands_out = state.leftover.signs() if state.leftover else (False, False)
        if stands_out:
            self.give_up(
                "The residuals hold a second signal: x is a false minimum, or the light is not "
                "coherent."
            )
            return
        if fit.is_loose and state.leftover is None and not work.noise.camera.photon:
            self.give_up(NO_FIT)
            return
        overfit = behind / max(behind - self._free, 1)
        random = work.noise.amplitude * np.sqrt(refit.inflation * overfit * self._free / behind)
        error = float(np.hypot(random / length, fit.trend))
        if exact or self._penalised:
            error = max(error, refit.move / length, self.shape.precision)
        if error > (MAX_ERROR if work.noise.camera.photon else MAX_ERROR / 2):
            self.give_up(f"The noise leaves x uncertain by about {error:.0%}.")
            return
        up_to = "phase" if self.is_complex else "sign"
        message = f"Solved up to a global {up_to}, with a relative error of about {error:.0e}."
        notes = self._notes(unmet, error)
        work.finding, self.done = (
            Finding(True, message, notes, doubt=self._doubt(error, hinted)),
            True,
        )

    def _notes(self, unmet: Array, error: float) -> list[str]:
        work, notes = self.work, []
        is_complex = self._is_widened() or (self.is_complex and self._is_plainly_complex())
        if is_complex and not self.state.has_imaginary_part:
            notes.append(_CONJUGATE)
        if error > LOOSE_ERROR and not self.is_complex:
            notes.append(_MAY_BE_COMPLEX)
        if error > LOOSE_ERROR:
            notes.append(f"The noise leaves x uncertain by about {error:.0%}.")
        if not work.z.any():
            notes.append("Every reading is 0, as it would also be from a dead detector.")
        if len(unmet):
            work.z = np.where(np.isin(np.arange(len(work.z)), unmet), 0, work.z)
            names = self.problem.name_columns(unmet)
            notes.append(f"Undetermined columns: {names}. No row touches them, so x is 0 there.")
        return notes

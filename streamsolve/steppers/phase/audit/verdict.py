"""Deciding whether z is the signal. Small residuals alone prove little.

z is held still for two rounds. The first takes the noise, and asks whether chance or a wrong model
could fit as well. The second asks where the rejected rows lie, whether the residuals still hold a
signal, whether the rows that fit pin z down, and whether a refit on them would move it.
"""

from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._state import from_tree
from streamsolve.steppers.phase.attempt import Attempt, Refused, stage
from streamsolve.steppers.phase.audit import evidence
from streamsolve.steppers.phase.audit.curvature import Curvature, Refit
from streamsolve.steppers.phase.audit.fit import NO_FIT, Drawn, Fit, is_exact, weigh_fit
from streamsolve.steppers.phase.audit.leftover import Leftover
from streamsolve.steppers.phase.audit.structure import Structure
from streamsolve.steppers.phase.camera import LOOSE_ERROR, MAX_ERROR
from streamsolve.steppers.phase.iterate import (
    Doubt,
    Finding,
    Iterate,
    background_of,
    fit_floor,
    target_of,
)
from streamsolve.steppers.replay.run import Steps
from streamsolve.steppers.robust.model import CUT
from streamsolve.steppers.robust.verdict import RIVAL_RATIO

_ROWS_PER_UNKNOWN = 4
"""Twice what determines a real signal."""
_MIN_ROWS = 2000
"""They give the corrupt share to within 0.01."""
_MAX_STREAM_ROWS = 100_000
_MAX_EXPLAINED = 0.3
"""Of the squared residuals. A refit that would remove more shows that the steps stopped short."""
_ROWS_THAT_SHOW_A_LEFTOVER = 14
"""For each unknown."""
_CONTESTED_ERROR = 0.05
"""Under so much noise, a wrong model's residuals could hide."""

_RIVAL = (
    "x rejects about as many rows as it fits, and those may agree on another signal. "
    "Split the data by outliers(), or by whatever changed between them."
)
_ILL_CONDITIONED = "The rows fit, but they are too ill-conditioned to pin x down to the tolerance."
_STOPPED_SHORT = "x stopped short of the best fit: the residuals still hold signal."
_SECOND_SIGNAL = (
    "The residuals hold a second signal: x is a false minimum, or the light is not coherent."
)
_CONJUGATE = "The rows are real and x is complex, so it is known only up to conjugation."
_MAY_BE_COMPLEX = (
    "A real x fits. Through real rows, a weak imaginary part would pass for so much noise."
)
_UNTOUCHED = "Undetermined columns: {}. No row touches them, so x is 0 there."
_DARK = "Every reading is 0, as it would also be from a dead detector."


@dataclass
class _Examined:
    """The sums of the second round."""

    structure: Structure
    curvature: Curvature
    leftover: Leftover | None
    rows: int = 0
    usable: int = 0
    fitting: int = 0
    corrupt: int = 0
    has_complex_rows: bool = False
    squares: Array = field(default_factory=lambda: np.zeros(2, complex))
    """The sums of |u|² and of u² over the rows that fit."""

    @property
    def unmet(self) -> Array:
        """The columns that no row touched."""
        return np.flatnonzero(self.structure.votes == 0)


@dataclass(frozen=True)
class _Begun:
    """Only the checkpoint of an earlier release holds more than `rows`."""

    rows: int
    drawn: Drawn | None = None
    fit: Fit | None = None
    seen: _Examined | None = None


@stage
def audit(
    attempt: Attempt,
    it: Iterate,
    sparse_signal: bool = False,
    penalised: bool = False,
    compares: bool = False,
) -> Steps[Iterate]:
    """If `penalised`, the user chose to hold z back from the best fit.

    It `compares` z with the rival only where both are best fits, whose χ² say which is better.
    """
    columns = np.flatnonzero(it.z) if sparse_signal else np.arange(len(it.z))
    free = max(1, len(columns) * (1 + it.is_complex) - it.is_complex)
    rows, total = max(_MIN_ROWS, _ROWS_PER_UNKNOWN * free), attempt.problem.shape.rows
    begun = _Begun(rows if total is None or total > 2 * rows else total)
    begun = from_tree(_Begun, deepcopy(attempt.migrated_audit)) or begun
    if not compares or is_exact(it):
        attempt = replace(attempt, rival=None)
    if (fit := begun.fit) is None:
        it, fit = yield from weigh_fit(attempt, it, begun.drawn, begun.rows, len(columns), free)
    attempt.show(it)
    case = _Case(attempt, it, fit, columns, free, penalised)

    most = total or max(_MAX_STREAM_ROWS, 8 * _ROWS_PER_UNKNOWN * free)
    for s in attempt.run.loop(rows=begun.rows, earlier=begun.seen):
        # As part of `s`, the sums are freed before the next round needs their memory.
        s.seen, fault, refit = yield from case.examine(s.rows, deepcopy(s.earlier))
        is_stuck = fault or (refit is None and s.seen.curvature.probe is None)
        if (is_stuck or len(s.seen.unmet)) and s.rows < most:
            # A rare column needs more rows than these.
            s.rows, s.earlier = min(most, 8 * s.rows), None
        elif refit is None and not fault and s.seen.curvature.may_yet_settle():
            s.earlier = s.seen
        else:
            break
    return case.judge(s.seen, fault, refit)


@dataclass(frozen=True)
class _Case:
    """An iterate that has passed the first round."""

    attempt: Attempt
    it: Iterate
    fit: Fit
    columns: Array
    """Those that z may use, which make `free` real unknowns."""
    free: int
    penalised: bool

    def examine(
        self, rows: int, earlier: _Examined | None
    ) -> Steps[tuple[_Examined, str | None, Refit | None]]:
        """A round after the first serves the probe alone, and may meet a row twice."""
        attempt, problem, it, noise = self.attempt, self.attempt.problem, self.it, self.it.noise
        assert noise is not None and noise.camera is not None
        camera, floor, exact = noise.camera, fit_floor(problem, it.target), is_exact(it)
        lit = np.abs(it.z) > max(floor, 3 * noise.amplitude / np.sqrt(self.fit.rows_behind))

        def add(sums: _Examined, block: Block, picked: Array) -> None:
            seen, readings = it.units.measure(block, picked, it.z), it.units.readings(block, picked)
            fitting, usable = evidence.fits(seen, readings, noise, floor), seen.usable
            says_nothing = seen.blank & (block.b[picked, 0] == 0)
            sums.rows += len(picked)
            sums.corrupt += int((~fitting & ~says_nothing).sum())
            ratios = camera.ratios(readings, seen.predicted)
            # A wrong fit's residuals pass for a heavy tail, so the cut is not widened for one here.
            fitting &= usable & ((np.abs(ratios) <= CUT) | exact)
            sums.usable += int(usable.sum())
            sums.fitting += int(fitting.sum())
            A = block.A[picked[usable]]
            if problem.shape.complex_a and not sums.has_complex_rows:
                sums.has_complex_rows = bool(abs(A.imag).sum() > 0)
            sums.structure.add(A, fitting[usable], lit)
            picked, kept = picked[fitting], seen.take(fitting)
            sums.curvature.add(it.units, block, picked, kept, self.columns)
            sums.squares += np.vdot(kept.u, kept.u), kept.u @ kept.u
            if sums.leftover and sums.rows <= rows:
                dense = it.units.dense(block, picked, kept.gain * kept.weight, self.columns)
                sums.leftover.add(dense, ratios[fitting])

        probe = attempt.random_direction(it, 2)
        sums = earlier or _Examined(
            Structure.empty(len(it.z), problem.shape.a_dtype),
            Curvature.empty(problem, self.columns, probe, bool(background_of(problem, it))),
            None if exact or self.penalised else Leftover.empty(problem, len(self.columns)),
        )
        at_once, fault = attempt.dense_rows(it.unknowns), None
        sums = yield from attempt.run.take(
            "confirming", add, sums, rows - sums.rows % rows, at_once
        )
        if sums.rows == rows:
            if exact and self._is_widened and not self._is_plainly_complex(sums):
                raise Refused(it, "No complex x was found that fits better than a real one.")
            fault = sums.structure.clustering(problem, sums.fitting / max(1, sums.usable), exact)
            fault = fault or sums.structure.fault(problem, self.columns, lit, it.is_complex)
        return sums, fault, None if fault else sums.curvature.refit(it.z, self.columns, sums.unmet)

    def judge(self, seen: _Examined, fault: str | None, refit: Refit | None) -> Iterate:
        problem, fit, noise = self.attempt.problem, self.fit, self.it.noise
        assert noise is not None and noise.camera is not None
        it = self.it.having(noise=replace(noise, outlier_fraction=seen.corrupt / seen.rows))
        if symmetry := seen.structure.symmetry(problem.shape.precision):
            raise Refused(it, symmetry, final=True)
        if seen.usable - seen.fitting >= RIVAL_RATIO * seen.fitting:
            raise Refused(it, _RIVAL)
        if fault or refit is None:
            raise Refused(it, fault or "The rows that fit leave some unknowns undetermined.")
        length, exact = float(np.linalg.norm(it.z)) or 1.0, is_exact(it)
        if exact and refit.move > 10 * target_of(problem) * length:
            return it.having(finding=Finding(False, _ILL_CONDITIONED, needs_digits=True))

        behind = min(fit.rows_behind * seen.fitting / seen.usable, it.rows_averaged or np.inf)
        overfit = behind / max(behind - self.free, 1)
        random = noise.amplitude * np.sqrt(refit.inflation * overfit * self.free / behind)
        error = float(np.hypot(random / length, fit.trend))
        if is_held := exact or self.penalised:
            error = max(error, refit.move / length, problem.shape.precision)
        # Rows that z was not fitted to explain some of their own noise.
        by_chance = self.free * max(0, 1 / min(seen.fitting, behind) - 1 / behind)
        hinted, stands_out = seen.leftover.signs() if seen.leftover else (False, False)
        uncertain = f"The noise leaves x uncertain by about {error:.0%}."
        photon = noise.camera.photon
        refusals = {
            _STOPPED_SHORT: not is_held and refit.explained - by_chance > _MAX_EXPLAINED,
            _SECOND_SIGNAL: stands_out,
            NO_FIT: fit.is_loose and not (seen.leftover or photon),
            uncertain: error > (MAX_ERROR if photon else MAX_ERROR / 2),
        }
        if refusal := next(filter(refusals.get, refusals), None):
            raise Refused(it, refusal)

        is_complex = self._is_widened or (it.is_complex and self._is_plainly_complex(seen))
        notes = {
            _CONJUGATE: is_complex and not seen.has_complex_rows,
            _MAY_BE_COMPLEX: error > LOOSE_ERROR and not it.is_complex,
            uncertain: error > LOOSE_ERROR,
            _DARK: not it.z.any(),
            _UNTOUCHED.format(problem.name_columns(seen.unmet)): len(seen.unmet),
        }
        up_to = "phase" if it.is_complex else "sign"
        message = f"Solved up to a global {up_to}, with a relative error of about {error:.0e}."
        doubt = Doubt.NONE if exact else self._doubt(seen, error, hinted)
        finding = Finding(True, message, list(filter(notes.get, notes)), doubt=doubt)
        return it.having(z=np.where(seen.structure.votes == 0, 0, it.z), finding=finding)

    @property
    def _is_widened(self) -> bool:
        return self.it.is_complex and not self.attempt.problem.shape.complex_a

    def _is_plainly_complex(self, seen: _Examined) -> bool:
        """Whether u is further from one line through 0 than fitting the noise would put it."""
        noise, floor = self.it.noise, fit_floor(self.attempt.problem, self.it.target)
        assert noise is not None
        off_line = (seen.squares[0].real - abs(seen.squares[1])) / 2 / max(seen.fitting, 1)
        by_chance = (2 * np.sqrt(len(self.columns)) + 3) / np.sqrt(self.fit.rows_behind)
        return bool(off_line > max(by_chance * noise.intensity, 100 * floor))

    def _doubt(self, seen: _Examined, error: float, hinted: bool) -> Doubt:
        """It is `hinted` if the residuals may hold a second signal."""
        it, fit = self.it, self.fit
        if fit.lacks_dark_rows or error > _CONTESTED_ERROR or (hinted and not it.is_complex):
            return Doubt.ANY
        if it.is_complex:
            is_open = self._is_widened and not self._is_plainly_complex(seen)
            return Doubt.ANY if is_open else Doubt.NONE
        is_unseen = seen.leftover is None and it.units.background > 0
        is_few = fit.rows_behind < _ROWS_THAT_SHOW_A_LEFTOVER * self.free
        return Doubt.IMAGINARY_PART if is_unseen or is_few else Doubt.NONE

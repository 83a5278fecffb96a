"""Deciding whether z is the signal. Small residuals alone prove little.

z is held still for two rounds. The first takes the noise level, and asks whether chance or a wrong
model could fit as well. The second asks whether the rows that fit pin z down, and whether a
refit on them would move it.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.audit import evidence
from streamsolve.steppers.phase.audit.curvature import Curvature, Refit
from streamsolve.steppers.phase.audit.structure import Structure
from streamsolve.steppers.phase.legs import NO_USABLE_ROWS, Finding, Leg, Work
from streamsolve.steppers.phase.units import Measured

_ROWS_PER_UNKNOWN = 4
_MIN_ROWS = 2000
_MAX_STREAM_ROWS = 100_000
_SKETCHED_ROWS = 400
_SKETCH_SIZE = 12
_LOG_CHANCE = -12.0
_MAX_NOISE = 0.3
_MAX_TREND = 0.12
_MAX_EXPLAINED = 0.3
_MAX_ERROR = 0.15
MAX_ERROR = 0.3
LOOSE_ERROR = 0.1
_RIVAL_SHARE = 0.8

_RIVAL = (
    "x rejects about as many rows as it fits, and those may agree on another signal. "
    "Split the data by outliers(), or by whatever changed between them."
)
NOT_YET = "The rows fit, but they are too ill-conditioned to pin x down to the tolerance."


def fit_floor(problem: Problem, target: float) -> float:
    """The residual within which a row fits, however exact the others are."""
    return max(40 * target, 1e-10, 20 * problem.shape.precision)


@dataclass
class AuditState:
    round_rows: int
    sample: list[Array]
    """Of the first round: |u|, amplitude, gain, and a number that equal rows share."""
    sketches: list[Array]
    rows: int = 0
    usable: int = 0
    fitting: int = 0
    corrupt: int = 0
    rows_behind: float = 0.0
    """How many different rows z rests on."""
    spread: float = 0.0
    trend: float = 0.0
    structure: Structure | None = None
    curvature: Curvature | None = None
    has_imaginary_part: bool = False


class Audit(Leg):
    stage = "confirming"

    def __init__(self, problem: Problem, work: Work, sparse_signal: bool = False) -> None:
        super().__init__(problem, work)
        self._columns = np.flatnonzero(work.z) if sparse_signal else np.arange(len(work.z))
        self._free = max(1, len(self._columns) * (1 + self.is_complex) - self.is_complex)
        self._floor = fit_floor(problem, work.target)
        self._key = self.random_direction(1)
        rows, total = max(_MIN_ROWS, _ROWS_PER_UNKNOWN * self._free), self.shape.rows
        self.state = AuditState(rows if total is None or total > 2 * rows else total, [], [])

    def feed(self, block: Block, rows: Array) -> int:
        state = self.state
        if state.round_rows == self.shape.rows and not state.rows and len(rows) < len(block):
            # Only a pass that begins with a block meets each row exactly once.
            return len(rows)
        left = state.round_rows - state.rows % state.round_rows
        rows = rows[: min(left, self.dense_rows_at_once(self.shape.columns))]
        seen = self.work.units.measure(block, rows, self.work.z)
        if state.structure is None:
            key = np.abs(self.work.units.measure(block, rows, self._key).u)
            columns = np.abs(seen.u), seen.amplitude, seen.gain, key
            state.sample.append(np.column_stack(columns)[seen.usable])
            self._sketch(block, rows[seen.usable])
        else:
            self._examine(block, rows, seen)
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
        state, work = self.state, self.work
        sample, state.sample = np.concatenate(state.sample), []
        if not len(sample):
            self.give_up(NO_USABLE_ROWS)
            return
        sizes, amplitudes, gains, keys = sample.T
        work.noise = noise = evidence.noise_of(sizes, amplitudes, gains)
        clean = evidence.fits(Measured(sizes, amplitudes, gains), noise, self._floor)
        work.noise = replace(noise, outlier_fraction=1 - clean.sum() / state.rows)
        work.level = float(np.median(np.abs(sizes - amplitudes)))
        state.spread, state.trend = _rms(sizes), evidence.trend(sizes[clean], amplitudes[clean])
        distinct = np.unique((keys + 1j * sizes).round(4), return_index=True)[1]
        total = self.shape.rows or max(state.rows, work.rows_averaged)
        repeats = len(distinct) < 0.8 * len(sample) and self.unknowns > 1
        state.rows_behind = len(distinct) if repeats else total * len(sample) / state.rows
        if not amplitudes.any():
            work.z, state.spread = np.zeros_like(work.z), 1.0
            work.noise = replace(work.noise, amplitude=0.0, intensity=0.0)
        elif fault := self._fault_of_fit(sample[distinct] if repeats else sample):
            too_few = state.rows_behind <= self._free and len(self._columns) == len(work.z)
            self.give_up(fault, final=too_few and self.shape.rows is not None)
            return
        self._begin_second_round()

    def _fault_of_fit(self, sample: Array) -> str | None:
        state, noise, used = self.state, self.work.noise, len(self._columns)
        assert noise is not None
        if state.rows_behind <= self._free:
            return (
                f"{state.rows_behind:,.0f} different usable rows cannot determine {self._free:,} "
                "real unknowns from intensities. Add rows, or use huber-half if x is sparse."
            )
        if not noise.amplitude < _MAX_NOISE * state.spread:
            return "No x was found that fits: the residuals are nearly as large as the signal."
        # A sparse x also had the choice of its columns.
        freedom = used * np.log(np.e * self.shape.columns / used) * (used < self.shape.columns)
        # Rows of one column differ in their gains alone.
        sizes, amplitudes = sample.T[:2] / (sample[:, 2] if self.shape.columns == 1 else 1)
        chance = evidence.log_chance_fits(sizes, amplitudes, state.rows_behind, self._free)
        if chance + freedom > _LOG_CHANCE:
            return "No x was found that fits better than chance allows with this many unknowns."
        # Rows closer together than the noise would all agree with a wrong sign as well.
        radius = float(
            np.clip(3 * noise.amplitude / state.spread, 1e-6, min(0.25, 0.06 * self._free))
        )
        apart = evidence.clusters(np.concatenate(state.sketches), radius)
        crowded = apart < state.rows_behind and self.shape.columns > 1
        if crowded and evidence.log_chance_fits(sizes, amplitudes, apart, self._free) > 0:
            return f"The rows are near copies of about {apart:,.0f}, which is too few to fix x."
        if state.trend > _MAX_TREND * state.spread:
            given = "intensities" if self.work.units.squared else "amplitudes"
            return (
                f"The residuals follow |a·x|, so b does not hold plain {given}. Check the setting "
                "amplitudes, and take off any background."
            )
        return None

    def _begin_second_round(self) -> None:
        state = self.state
        state.sketches = []
        state.rows = state.usable = state.fitting = state.corrupt = 0
        state.structure = Structure.empty(self.shape.columns, self.shape.a_dtype)
        probe = self.random_direction(2)
        state.curvature = Curvature.empty(self.problem, self._columns, probe)

    def _lit(self) -> Array:
        assert self.work.noise is not None
        blur = 3 * self.work.noise.amplitude / np.sqrt(self.state.rows_behind)
        return np.asarray(np.abs(self.work.z) > max(self._floor, blur))

    def _examine(self, block: Block, rows: Array, seen: Measured) -> None:
        state, work = self.state, self.work
        assert work.noise and state.structure and state.curvature
        fitting, usable = evidence.fits(seen, work.noise, self._floor), seen.usable
        says_nothing = (seen.gain == 0) & (block.b[rows, 0] == 0)
        state.usable += int(usable.sum())
        state.fitting += int(fitting.sum())
        state.corrupt += int((~fitting & ~says_nothing).sum())
        A = block.A[rows[usable]]
        if self.is_complex and not state.has_imaginary_part:
            state.has_imaginary_part = bool(abs(A.imag).sum() > 0)
        state.structure.add(A, fitting[usable], self._lit())
        kept = Measured(seen.u[fitting], seen.amplitude[fitting], seen.gain[fitting])
        state.curvature.add(work.units, block, rows[fitting], kept, self._columns)

    def _conclude(self) -> None:
        state, work, total = self.state, self.work, self.shape.rows
        assert work.noise and state.structure and state.curvature
        unmet = np.flatnonzero(state.structure.votes == 0)
        share = state.fitting / max(1, state.usable)
        fault = state.structure.fault(self.problem, self._columns, self._lit(), share)
        if state.rows > state.round_rows:
            # Further rounds serve the probe alone, and count some rows twice.
            fault = None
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
        if symmetry := self._symmetry():
            self.give_up(symmetry, final=True)
            return
        if state.usable - state.fitting >= _RIVAL_SHARE * state.fitting:
            fault = _RIVAL
        if fault or refit is None:
            self.give_up(fault or "The rows that fit leave some unknowns undetermined.")
            return
        self._judge(refit, unmet)

    def _symmetry(self) -> str | None:
        state = self.state
        assert state.structure is not None
        if self.is_complex and not state.has_imaginary_part and self._lit().sum() > 1:
            return (
                "The rows are real though stored as complex, so x and its conjugate fit alike. "
                "Add rows with an imaginary part."
            )
        return state.structure.symmetry(self.shape.precision)

    def _judge(self, refit: Refit, unmet: Array) -> None:
        state, work = self.state, self.work
        assert work.noise is not None
        behind = state.rows_behind * state.fitting / state.usable
        if work.rows_averaged:
            behind = min(behind, work.rows_averaged)
        length = float(np.linalg.norm(work.z)) or 1.0
        # The window that stopped the steps may have read a few times too low.
        exact = work.level <= 8 * work.target
        if exact and refit.move > 10 * work.target * length:
            self.give_up(NOT_YET)
            return
        # Rows that z was not fitted to explain some of their own noise.
        by_chance = self._free * max(0, 1 / min(state.fitting, behind) - 1 / behind)
        if not exact and refit.explained - by_chance > _MAX_EXPLAINED:
            self.give_up("x stopped short of the best fit: the residuals still hold signal.")
            return
        overfit = behind / max(behind - self._free, 1)
        random = work.noise.amplitude * np.sqrt(refit.inflation * overfit * self._free / behind)
        error = float(np.hypot(random, state.trend / 2)) / length
        if error > _MAX_ERROR:
            self.give_up(f"The noise leaves x uncertain by about {error:.0%}.")
            return
        if exact:
            error = max(error, refit.move / length, self.shape.precision)
        up_to = "phase" if self.is_complex else "sign"
        message = f"Solved up to a global {up_to}, with a relative error of about {error:.0e}."
        work.finding, self.done = Finding(True, message, self._notes(unmet)), True

    def _notes(self, unmet: Array) -> list[str]:
        if not len(unmet):
            return []
        self.work.z = np.where(np.isin(np.arange(len(self.work.z)), unmet), 0, self.work.z)
        names = self.problem.name_columns(unmet)
        return [f"Undetermined columns: {names}. No row touches them, so x is 0 there."]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))

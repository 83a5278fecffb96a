"""What `auto` does wherever n x n matrices fit: sample, fit the sample, refine on all rows."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.base import Claim, Problem, Report, Stepper
from streamsolve.steppers.linear.auto.bisquare import WidthJudge, residuals
from streamsolve.steppers.linear.auto.fit import SampleFit, fit_sample, standard_errors
from streamsolve.steppers.linear.auto.refinement import Refinement
from streamsolve.steppers.linear.auto.reservoir import Reservoir
from streamsolve.steppers.linear.auto.search import pilot_rows
from streamsolve.steppers.linear.auto.verdict import warnings_for
from streamsolve.steppers.linear.auto.weighing import (
    CORRUPT,
    INSIDE,
    SKETCH_SIZE,
    USABLE,
    WeighingSurvey,
    far_row_keys,
    lies_in,
)
from streamsolve.steppers.linear.gram import inverse_root
from streamsolve.steppers.rows import row_norms
from streamsolve.steppers.scale import core_scale

_MATRIX_COPIES = 9
_ROW_COPIES = 3
_LEAST_ROWS_PER_UNKNOWN = 4
_SIZE_SAMPLE = 16_000


@dataclass(frozen=True)
class Room:
    """How many rows fit in the stepper's memory."""

    total: int
    pilot: int
    far: int

    @classmethod
    def within(cls, memory: int, shape: Shape) -> "Room | None":
        """None if too few would. The right-hand sides are fitted in turn, and share the scratch."""
        entry, sides = shape.x_dtype.itemsize, shape.rhs_count
        matrices = (_MATRIX_COPIES + 6 * (sides - 1)) * shape.columns**2 * entry
        total = (memory - matrices) // ((_ROW_COPIES + sides - 1) * (shape.columns + 4) * entry)
        liked = pilot_rows(shape.columns)
        if shape.rows is not None and shape.rows <= min(total, 2 * liked):
            return cls(total, shape.rows, 0)
        pilot = min(liked, int(0.8 * total))
        if pilot < _LEAST_ROWS_PER_UNKNOWN * shape.columns + 20:
            return None
        return cls(total, pilot, min(liked // 2, total - pilot))


def _hessian_rows(shape: Shape) -> int:
    """150 rows an unknown make one pass enough. Where they would cost more than a second pass,
    which a row does at n / 10 times the price of reading it, fewer are taken.
    """
    columns = shape.columns
    affordable = 150 * columns if shape.rows is None else 20 * shape.rows // columns
    return max(20_000, 20 * columns, min(150 * columns, affordable))


@dataclass
class DenseState:
    pilot: Reservoir
    far_rows: Reservoir
    """Rare rows that a pass came upon, and that the latest fit took in."""
    sampled_rows: int = 0
    """How many rows the pilot was drawn from."""
    stretches: int = 0
    samples_whole_source: bool = False
    fit: SampleFit | None = None
    fits: int = 0
    refinement: Refinement | None = None
    passes: int = 0
    """Since the latest fit."""
    disputed: Array | None = None
    """Directions of the present fit in which the last pass was outvoted."""
    with_sample: bool = True
    """Whether the sample's rows count beside the refinement's."""
    claim: Claim | None = None


class DenseAuto(Stepper):
    """The parts that stored sources and streams share."""

    state: DenseState

    def __init__(self, problem: Problem, room: Room, capacity: int) -> None:
        super().__init__(problem)
        shape = problem.shape
        self._room = room
        self._tol = max(1e-11, 4 * shape.precision) if problem.tol is None else problem.tol
        self._sketch: Array | None = None
        self._hessian_rows = _hessian_rows(shape)
        self.state = DenseState(Reservoir.empty(capacity, shape), Reservoir.empty(room.far, shape))

    @abstractmethod
    def step(self, block: Block) -> None: ...

    def _fit_sample(self) -> SampleFit | None:
        """Of the pilot and the far rows, trying the answer so far too."""
        state, pilot = self.state, self.state.pilot
        guesses = [self.x[:, 0]] if self.x.any() else []
        A, b, counted = pilot.A, pilot.b, None
        if len(far := state.far_rows.without(pilot.index)):
            A, b = np.concatenate([A, far.A]), np.concatenate([b, far.b])
            counted = np.arange(len(b)) < len(pilot)
        del far
        state.fits += 1
        return fit_sample(A, b, self.problem.shape.precision, self.problem.seed, guesses, counted)

    def _adopt(self, fit: SampleFit) -> None:
        self.state.fit, self.state.disputed, self._sketch = fit, None, None
        self.state.passes = 0
        self._begin_pass(fit, fit.x, fit.scale)

    def _begin_pass(self, fit: SampleFit, x: Array, scale: float) -> None:
        far_rows = Reservoir.empty(self._room.far, self.problem.shape)
        self.state.refinement = Refinement.begin(fit, x, scale, far_rows)
        self.state.with_sample = True

    def _take_in_far_rows(self) -> bool:
        """Add the pass's far rows to those that the next fit will see. False if none is new."""
        (fit, refinement), held = self._refining(), self.state.far_rows
        new = refinement.far_rows.without(np.concatenate([self.state.pilot.index, held.index]))
        # By leverage among all rows: that within the sample falls as a direction's rows are kept.
        root = inverse_root(refinement.sandwich(fit, with_sample=False)[0] + refinement.votes[1])
        to_unit_leverage = (
            fit.whitening.forward @ root * np.sqrt(refinement.rows / fit.whitening.rank)
        )
        for rows in (held, new):
            importance = row_norms(rows.A @ to_unit_leverage) ** 2
            importance[fit.whitening.is_novel(rows.A)] = np.inf
            importance = np.minimum(importance, refinement.rows / fit.whitening.rank)
            keys = far_row_keys(rows.index, importance, self.problem.seed ^ 1)
            # Rows fetched to settle a dispute get negative keys, and stay for good.
            stay = (rows.keys < 0) | lies_in(rows.A @ fit.whitening.forward, self._disputed())
            rows.keys = np.where(stay, -1 / keys, keys)
        held.merge(new)
        return bool(np.isin(new.index, held.index).any())

    def _far_rows_raise_doubt(self) -> bool:
        """The sample held few rows like these, and may have sided with corrupt ones."""
        fit, refinement = self._refining()
        thin = refinement.novel_rows > 0 or fit.diagnosis.has_thin_columns
        return thin or bool(self._rejected(refinement.far_rows).any())

    def _confirmed_by(self, new: SampleFit) -> bool:
        """Whether a later fit leaves the pass standing. If so, its diagnosis is taken over."""
        fit, refinement = self._refining()
        move, largest_gap = new.x - self.x[:, 0], 0.0
        for rows in (self.state.pilot, self.state.far_rows):
            accepted = ~(self._rejected(rows) & self._rejected(rows, new))
            gaps = residuals(rows.A, np.zeros(len(rows)), move)[0][accepted]
            if not new.trusts_far_rows:
                # Garbage that fits by chance would magnify the least move.
                lengths = row_norms(rows.A[accepted] @ new.whitening.forward)
                gaps /= np.maximum(1, lengths / np.sqrt(new.whitening.far))
            largest_gap = max(largest_gap, np.abs(gaps).max(initial=0))
        stands = (
            largest_gap <= 0.7 * new.outlier_width
            and not refinement.novel_rows
            and 0.5 * refinement.scale <= new.scale <= 2 * refinement.scale
            and (new.trusts_far_rows == fit.trusts_far_rows)
        )
        if stands:
            self.state.fit = replace(
                fit,
                share=new.share,
                rival_share=new.rival_share,
                tied=new.tied,
                diagnosis=new.diagnosis,
            )
        return bool(stands)

    def _weighing(self, leg_rows: int, pass_rows: int) -> WeighingSurvey:
        fit, refinement = self._refining()
        if self._sketch is None:
            self._sketch = fit.whitening.sketch(SKETCH_SIZE, self.problem.seed)
        widening = refinement.scale / fit.scale if fit.scale > 0 else 1.0
        # Short legs are sampled more densely, or the first steps would be noise.
        rate = max(self._hessian_rows / pass_rows, self._hessian_rows / 10 / leg_rows)
        return WeighingSurvey(
            refinement.x(fit),
            fit.width * widening,
            fit.outlier_width * widening,
            self.problem.shape.precision,
            fit.stuck_value,
            fit.whitening,
            self._sketch,
            fit.trusts_far_rows,
            min(rate, 1.0),
            _SIZE_SAMPLE / pass_rows,
            self._room.far,
            self._disputed(),
            self.problem.seed ^ 1,
        )

    def _disputed(self) -> Array:
        disputed, rank = self.state.disputed, self._refining()[0].whitening.rank
        return np.empty((rank, 0)) if disputed is None else disputed

    def _refining(self) -> tuple[SampleFit, Refinement]:
        assert self.state.fit is not None and self.state.refinement is not None
        return self.state.fit, self.state.refinement

    def _share(self) -> float:
        """Of the usable rows in finished legs, those that x fits."""
        sums = self._refining()[1].sums
        return float(sums[INSIDE] / max(sums[USABLE], 1))

    def _measured_scale(self) -> float:
        fit, refinement = self._refining()
        if fit.scale_is_fixed or len(refinement.sizes) < len(self.state.pilot) // 2:
            return refinement.scale
        is_complex = self.problem.shape.x_dtype.kind == "c"
        return float(np.fmax(core_scale(refinement.sizes, is_complex, refinement.scale), fit.floor))

    def _standard_errors(self) -> Array:
        fit, refinement = self._refining()
        if not refinement.rows:
            return standard_errors(fit.whitening, fit.curvature, fit.gradient_covariance)
        return standard_errors(fit.whitening, *refinement.sandwich(fit, self.state.with_sample))

    def _more_rows_are_needless(self) -> bool:
        """Whether fresh rows confirmed the fit, and it already pins every column down to `tol`."""
        fit, refinement = self._refining()
        doubts = (
            fit.whitening.undetermined.size,
            fit.diagnosis.has_thin_columns,
            fit.rival_share,
            refinement.novel_rows,
            refinement.rows < 2 * self._room.pilot,
            abs(self._share() - fit.share) > 0.1,
        )
        if any(doubts):
            return False
        # Weighed by each column's size too, since a small coefficient may matter most.
        errors, x = self._standard_errors(), self.x[:, 0]
        sizes = np.median(np.abs(self.state.pilot.A[:200]), axis=0)
        limit = self._tol / 3
        return all(np.linalg.norm(w * errors) <= limit * np.linalg.norm(w * x) for w in (1, sizes))

    def _outlier_fraction(self) -> float:
        refinement = self._refining()[1]
        if refinement.rows:
            return float(refinement.sums[CORRUPT] / refinement.rows)
        return self._pilot_outlier_fraction()

    def _pilot_outlier_fraction(self) -> float:
        return float(self._rejected(self.state.pilot).mean()) if len(self.state.pilot) else np.nan

    def _rejected(self, rows: Reservoir, by: SampleFit | None = None) -> Array:
        if by is None:
            judge = self._judge(self._refining()[0], self._measured_scale())
        else:
            judge = replace(self._judge(by, by.scale), x=by.x)
        return judge(Block(rows.A, rows.b[:, None], rows.index, rows.index))[1][:, 0]

    def _judge(self, fit: SampleFit, scale: float) -> WidthJudge:
        width = fit.outlier_width * (scale / fit.scale if fit.scale > 0 else 1.0)
        return WidthJudge(self.x[:, 0].copy(), width, self.problem.shape.precision, fit.stuck_value)

    @property
    def x(self) -> Array:
        state, shape = self.state, self.problem.shape
        if state.fit is not None:
            return (state.fit.x if state.refinement is None else state.refinement.x(state.fit))[
                :, None
            ]
        return (
            np.zeros((shape.columns, 1), shape.x_dtype)
            if self.problem.x0 is None
            else self.problem.x0
        )

    @property
    def residual(self) -> float:
        fit, refinement = self.state.fit, self.state.refinement
        return np.nan if fit is None else fit.scale if refinement is None else refinement.scale

    @property
    def claim(self) -> Claim | None:
        return self.state.claim

    @property
    def stage(self) -> str:
        return "sampling" if self.state.refinement is None else "refining"

    def report(self) -> Report:
        if self.state.fit is None or self.state.refinement is None:
            judge = WidthJudge(self.x[:, 0].copy(), np.inf if self.claim is None else 0.0, 0.0)
            return Report(judge, [np.nan], [np.nan])
        fit, scale, fraction = self.state.fit, self._measured_scale(), self._outlier_fraction()
        notes = warnings_for(self.problem, fit, fraction)
        errors = self._standard_errors()[:, None]
        return Report(self._judge(fit, scale), [scale], [fraction], errors, notes)

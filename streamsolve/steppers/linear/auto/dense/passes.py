"""What files and streams share: a sample's fits, weighing further rows by them, and the report."""

from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.base import Claim, Problem, Report, Stepper
from streamsolve.steppers.each_rhs import joined_reports, worst_claim
from streamsolve.steppers.linear.auto.dense import weighing
from streamsolve.steppers.linear.auto.dense.products import SKETCH_SIZE
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawn
from streamsolve.steppers.linear.auto.dense.side import Side
from streamsolve.steppers.linear.auto.dense.weighing import (
    FAR,
    RUNS,
    Weighed,
    Weighing,
)
from streamsolve.steppers.linear.auto.fit import Fit, fit_each
from streamsolve.steppers.linear.auto.judge import ROUNDINGS
from streamsolve.steppers.linear.auto.sample.diagnosis import Diagnosis
from streamsolve.steppers.linear.auto.sample.search import UNRIVALLED, pilot_rows
from streamsolve.steppers.linear.auto.verdict import (
    CLEAR_MAJORITY,
    NO_USABLE_ROWS,
    claim_for,
    warnings_for,
)
from streamsolve.steppers.robust.model import Noise
from streamsolve.steppers.rows import row_norms

_MATRIX_COPIES = 8
_ROW_COPIES = 4
_LEAST_ROWS_PER_UNKNOWN = 4
_STREAM_RUN_ROWS = 1024
_LEAST_VOTES = 10


@dataclass(frozen=True)
class Room:
    """How many rows fit in the stepper's memory."""

    total: int
    pilot: int
    far: int

    @classmethod
    def within(cls, memory: int, shape: Shape) -> "Room | None":
        """None if too few would. The right-hand sides are fitted in turn, and share the scratch."""
        entry, sides, n = shape.x_dtype.itemsize, shape.rhs_count, shape.columns
        matrices = (_MATRIX_COPIES + 2 * sides) * n**2 * entry
        total = (memory - matrices) // (_ROW_COPIES * (n + sides + 2) * entry)
        liked = pilot_rows(n)
        if shape.rows is not None and shape.rows <= min(total, 2 * liked):
            return cls(total, shape.rows, 0)
        pilot = min(liked, int(0.8 * total))
        if pilot < _LEAST_ROWS_PER_UNKNOWN * n + 20:
            return None
        return cls(total, pilot, min(liked // 2, total - pilot))


@dataclass
class DenseState:
    draw: Draw
    rows: int = 0
    """Offered to the draw."""
    sides: list[Side] = field(default_factory=list)
    sketch: Array | None = None
    has_zeros: bool = False
    watched: list[int] = field(default_factory=list)
    leg: Weighed | None = None
    leg_rows: int = 0
    pass_rows: int = 0
    """In finished legs."""
    runs: Array | None = None
    """(runs, n, k), from the leg on which neighbouring rows' noise was seen to correlate."""
    run_rows: int = 0
    fits: int = 0


class DenseAuto(Stepper):
    state: DenseState

    def __init__(self, problem: Problem, room: Room) -> None:
        super().__init__(problem)
        self._room, self._precision = room, problem.shape.precision
        self._tol = max(1e-11, 4 * self._precision) if problem.tol is None else problem.tol

    def _fits(self, drawn: Drawn, sure: dict[int, bool]) -> dict[int, Fit]:
        """For the right-hand sides that are the keys. They try the x so far too."""
        state, which = self.state, list(sure)
        state.fits, state.has_zeros = state.fits + 1, state.has_zeros or not drawn.block.A.all()
        block, seed = replace(drawn.block, b=drawn.block.b[:, which]), self.problem.seed
        found = fit_each(
            block,
            self._precision,
            seed,
            self.x[:, which],
            list(sure.values()),
            drawn.counted,
            drawn.stands_for,
        )
        return {k: fit or self._no_fit() for k, fit in zip(which, found, strict=True)}

    def _sides_for(self, drawn: Drawn | None) -> list[Side]:
        count = self.problem.shape.rhs_count
        if drawn is None:
            return [Side.begin(self._no_fit()) for _ in range(count)]
        fits = self._fits(drawn, dict.fromkeys(range(count), False))
        sides = [Side.begin(fit) for fit in fits.values()]
        self._measure_by(drawn.block, fits, sides)
        return sides

    def _measure_by(self, block: Block, fits: dict[int, Fit], sides: list[Side]) -> None:
        """Trust rows up to somewhat longer than any that the fits of `block` know to be good."""
        best = max(fits.values(), key=lambda fit: fit.mass)
        assert best.root is not None
        with np.errstate(all="ignore"):
            self._draw_sketch(block, best.root, best.unseen, best.trusted)
        lengths = self._lengths(block)
        for k, fit in fits.items():
            sides[k].reach = FAR * float(lengths[fit.trusted].max(initial=1) if fit.mass else 1)

    def _fit_again(self, drawn: Drawn, sides: list[tuple[int, Side]]) -> dict[int, Fit]:
        """With no new search where the rows since have only confirmed a clear winner."""
        least = {k: max(side.fit.diagnosis.share - 0.03, UNRIVALLED) for k, side in sides}
        return self._fits(drawn, {k: side.share > least[k] for k, side in sides})

    def _no_fit(self) -> Fit:
        zero = np.zeros(self.problem.shape.columns, self.problem.shape.x_dtype)
        return Fit(
            zero, Noise(0.0), Diagnosis(0, 1, 0), zero[:, None], np.nan * zero.real, 1, 0, 0, 0
        )

    def _draw_sketch(
        self, block: Block, root: Array, unseen: Array | None = None, typical: Array | None = None
    ) -> None:
        """Rows that the sample does not span come out far too."""
        rng, rank = np.random.default_rng([self.problem.seed, 3]), root.shape[1]
        turn = np.linalg.qr(rng.standard_normal((max(rank, SKETCH_SIZE), SKETCH_SIZE)))[0]
        self.state.sketch = sketch = root @ turn[:rank]
        lengths = self._lengths(block)
        usable = lengths[
            (lengths > 0) & (lengths < np.inf) & (True if typical is None else typical)
        ]
        sketch /= np.sqrt(np.median(usable) if len(usable) else 1.0)
        if unseen is not None:
            sketch += 30 * unseen @ rng.standard_normal((unseen.shape[1], SKETCH_SIZE))

    def _lengths(self, block: Block) -> Array:
        with np.errstate(all="ignore"):
            lengths = row_norms(block.A @ self.state.sketch) ** 2
        return np.asarray(lengths if block.weights is None else lengths * block.weights)

    def _parts_from(self, new: Fit, x: Array, side: Side, block: Block) -> bool:
        """Whether a new fit and `x` disagree about any row that either of them accepts."""
        if not (new.mass and side.fit.mass):
            return bool(new.mass)
        judges = new.judge(new.x, self._precision), side.fit.judge(x, self._precision)
        (theirs, ours), levels = zip(*(judge.measure(block) for judge in judges), strict=True)
        cuts = [judge.noise.cut * own for judge, own in zip(judges, levels, strict=True)]
        # Garbage that fits by chance would magnify the least move, so far rows need trust.
        accepted = new.trusted | (np.abs(ours) <= cuts[1]) & (self._lengths(block) <= side.reach)
        with np.errstate(all="ignore"):
            apart = np.abs(theirs - ours) > 0.4 * np.minimum(*cuts)
        return bool(apart[accepted].any())

    def _has_same_noise(self, side: Side, new: Fit, block: Block) -> bool:
        """Near enough that weighing the rows again would gain under 5%."""
        old, levels = (
            fit.judge(side.x, self._precision).measure(block)[1] for fit in (side.fit, new)
        )
        with np.errstate(all="ignore"):
            changes = np.abs(np.log(levels / old))
        same_stuck = (side.fit.stuck is None) == (new.stuck is None)
        same_cut = abs(np.log(new.noise.cut / side.fit.noise.cut)) < 0.5
        return bool(same_stuck and same_cut and np.mean(np.nan_to_num(changes) ** 2) < 0.2**2)

    def _weighing(self, clips: bool = False, rows: int | None = None) -> Weighing:
        state, rows = self.state, rows or self.problem.shape.rows
        assert state.sketch is not None
        fits = [side.fit for side in state.sides]
        rules = [
            [
                fit.noise.scale,
                fit.noise.width,
                fit.noise.cut,
                ROUNDINGS * fit.rounding,
                side.reach,
                not fit.is_exact,
            ]
            for fit, side in zip(fits, state.sides, strict=True)
        ]
        return Weighing(
            np.ascontiguousarray(np.hstack([self.x, state.sketch])),
            [fit.noise for fit in fits],
            np.array(rules).T.copy(),
            np.array(
                [np.nan if fit.stuck is None else fit.stuck[0] for fit in fits],
                self.problem.shape.b_dtype,
            ),
            clips,
            state.has_zeros,
            0 if state.runs is None else -(-rows // RUNS) if rows else _STREAM_RUN_ROWS,
            Draw(state.draw.uniform.blank(), state.draw.far.blank()),
            np.array(state.watched, np.int64),
            self.problem.seed,
        )

    def _gather(self, tally: Weighed, rows: int) -> None:
        """Into the leg, whose own part stays small and easy to store."""
        state = self.state
        state.draw.merge(tally.draw)
        if state.runs is not None:
            state.run_rows += int(tally.sums[weighing.JUDGED, 0])
            for run, gradient in tally.runs.items():
                state.runs[run] += gradient
        tally = replace(tally, runs={}, draw=Draw.nothing())
        if state.leg is None:
            state.leg = tally
        else:
            state.leg.merge(tally)
        state.leg_rows += rows

    def _close_leg(self) -> None:
        state = self.state
        if state.leg is not None:
            for k, side in self._open_sides():
                side.add_leg(state.leg, k)
        state.leg, state.leg_rows, state.pass_rows = None, 0, state.pass_rows + state.leg_rows
        size = RUNS * self.x.nbytes
        if (
            state.runs is None
            and any(s.correlation for s in state.sides)
            and size < max(self.problem.memory / 4, 1e6)
        ):
            state.runs = np.zeros((RUNS, *self.x.shape), self.x.dtype)

    def _open_sides(self) -> list[tuple[int, Side]]:
        return [(k, side) for k, side in enumerate(self.state.sides) if side.claim is None]

    def _root(self, side: Side) -> Array:
        assert side.fit.root is not None
        return side.fit.root

    def _damping(self, side: Side) -> float:
        """A factor from a sample errs by √(n / rows), so a full step would overshoot."""
        q = min(1 / max(side.fit.diagnosis.rows_per_unknown, 1e-9), 0.25)
        return (1 - q) ** 2 / (1 + q)

    def _is_pinned_down(self, side: Side, k: int) -> bool:
        """Whether fresh rows confirmed the fit, and it already gives every column to `tol`."""
        diagnosis = side.fit.diagnosis
        doubts = (
            diagnosis.has_thin_columns,
            diagnosis.rival_share,
            side.share < CLEAR_MAJORITY or abs(side.share - diagnosis.share) > 0.1,
            len(side.outvoted) or side.votes[0].min(initial=np.inf) < _LEAST_VOTES,
        )
        if any(doubts) or not side.fit.mass:
            return False
        # Weighed by each column's size too, since a small coefficient may matter most.
        errors = self._errors(side, k)
        sizes = 1 / np.sqrt(side.fit.variances + 1e-300)
        norm = np.linalg.norm
        return all(norm(w * errors) <= self._tol / 3 * norm(w * side.x) for w in (1, sizes))

    def _variances(self, side: Side) -> Array:
        return side.fit.variances * side.fit.rows / max(self._rows_behind(side), 1)

    def _errors(self, side: Side, k: int) -> Array:
        state = self.state
        runs = (
            np.empty(0) if state.runs is None else state.runs[state.runs[:, :, k].any(axis=1), :, k]
        )
        serial = side.serial_variances(
            self._root(side), runs, state.run_rows, self._rows_behind(side)
        )
        return np.asarray(np.sqrt(np.maximum(self._variances(side), serial)) * side.fit.noise.scale)

    def _conclude_on(self, block: Block, success: str) -> None:
        """The fits are of all the rows. Weighing those counts outliers, and finds correlation."""
        state = self.state
        draw, state.draw, state.runs = state.draw, Draw.nothing(), None
        for k, side in self._open_sides():
            side.fit = side.fit.for_only(block.column(k), self._precision)
        for _ in range(2):
            state.run_rows, knows_runs = 0, state.runs is not None
            for _, side in self._open_sides():
                side.begin_pass()
            self._gather(self._weighing(rows=len(block)).tally(block), len(block))
            self._close_leg()
            if knows_runs or state.runs is None:
                break
        state.draw, state.pass_rows = draw, 0
        for _, side in self._open_sides():
            self._conclude(side, success)
            side.anchor_here(0.0)

    def _conclude(self, side: Side, success: str) -> None:
        if self._tol > 0:
            diagnosis = side.fit.diagnosis
            side.claim = (
                claim_for(self.problem, diagnosis, success) if side.fit.mass else NO_USABLE_ROWS
            )

    def _rows_behind(self, side: Side) -> float:
        """How many rows x rests on."""
        raise NotImplementedError

    def _outlier_fraction(self, side: Side, k: int) -> float:
        judged = side.sums[weighing.JUDGED]
        return (
            float(side.sums[weighing.CORRUPT] / judged) if judged else 1 - side.fit.diagnosis.share
        )

    @property
    def x(self) -> Array:
        if self.state.sides:
            return np.column_stack([side.x for side in self.state.sides])
        return self.problem.first_x()

    @property
    def residual(self) -> float:
        return max((side.fit.noise.scale for side in self.state.sides), default=np.nan)

    @property
    def claim(self) -> Claim | None:
        claims = [side.claim for side in self.state.sides if side.claim]
        return worst_claim(claims) if claims and not self._open_sides() else None

    @property
    def stage(self) -> str:
        return "refining" if self.state.sides else "sampling"

    def report(self) -> Report:
        if not self.state.sides:
            unfitted = replace(self._no_fit(), noise=Noise(np.inf))
            judges = (unfitted.judge(x, 0.0) for x in self.x.T)
            return joined_reports([Report(judge, [np.nan], [np.nan]) for judge in judges])
        return joined_reports([self._report(side, k) for k, side in enumerate(self.state.sides)])

    def _report(self, side: Side, k: int) -> Report:
        fit, fraction = side.fit, self._outlier_fraction(side, k)
        noise = "none" if fit.is_exact else fit.noise.describe(self.problem.names)
        return Report(
            fit.judge(side.x, self._precision),
            [max(fit.noise.scale, fit.noise.floor) if fit.mass else np.nan],
            [fraction],
            self._errors(side, k)[:, None],
            warnings_for(self.problem, fit.diagnosis, fraction) if fit.mass else [],
            [noise + ("; neighbouring rows correlate" if side.correlation else "")],
        )

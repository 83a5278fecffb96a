"""`auto` with no n x n matrix: rounds of reweighting, each solved by conjugate gradients.

Rounds use Huber's weights, which cannot trap x, until the residuals have shrunk, and then the
bisquare. The cut follows the residuals down no faster than x has stopped moving, or rows through a
slowly converging unknown would be taken for corrupt. Last, a random probe is solved for, to learn
whether the accepted rows determine x.
"""

from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Outcome, Problem, Report, Stepper, Survey
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto import wide_surveys as surveys
from streamsolve.steppers.linear.auto.bisquare import CUT, WidthJudge
from streamsolve.steppers.linear.auto.conjugate_gradients import ConjugateGradients
from streamsolve.steppers.linear.auto.verdict import NO_USABLE_ROWS
from streamsolve.steppers.linear.auto.wide_surveys import Sums, Weights
from streamsolve.steppers.scale import core_scale, spread

VECTORS = 24
"""How many vectors of length n the stepper holds at most."""
_SAMPLE_ROWS = 16_000
_LONG = 9
_HUBER_GAIN = 100
_MOST_ROUNDS = 150
_MOST_PASSES = 6000
_REOPENINGS = 2
_PROBE_GONE = 3e-3
_FEW_ROWS = 4
_LEAST_EXPLAINED = 0.9
_CLEARLY_EXPLAINED = 0.999
_LEAST_SHARE = 0.55
_MORE_MEMORY = "With more memory, auto can use n x n matrices, which cope with more."


class Stage(StrEnum):
    SCALING = "scaling columns"
    LOOKING = "measuring residuals"
    WEIGHING = "weighing rows"
    SOLVING = "solving"
    AIMING = "drawing a probe"
    PROBING = "confirming"


@dataclass
class WideState:
    weights: Weights
    move: Array
    """What the last round added to x."""
    reduction: float = 1.0
    stage: Stage = Stage.SCALING
    sums: Sums | None = None
    rows: int = 0
    """In the present pass."""
    passes: int = 0
    rounds: int = 0
    reopenings: int = 0
    solver: ConjugateGradients | None = None
    scale: float = np.nan
    signal: float = 0.0
    """The spread of the predictions."""
    huber_began_at: float = 0.0
    settled: bool = False
    votes: Sums | None = None
    """The latest gradient pass."""
    notes: list[str] = field(default_factory=list)
    claim: Claim | None = None


class WideAuto(Stepper):
    state: WideState

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        shape = problem.shape
        assert shape.rows is not None
        self._rows = shape.rows
        self._tol = max(1e-10, shape.precision) if problem.tol is None else problem.tol
        x = (
            np.zeros(shape.columns, shape.x_dtype)
            if problem.x0 is None
            else problem.x0[:, 0].copy()
        )
        self.state = WideState(Weights(x, np.ones(len(x)), np.inf, np.inf, False), np.zeros_like(x))

    def step(self, block: Block) -> None:
        self.absorb(self.survey()[0].tally(block), len(block))

    def survey(self) -> tuple[Survey, int]:
        state, weights = self.state, self.state.weights
        survey: Survey
        if state.stage is Stage.SCALING:
            survey = surveys.ScaleSurvey()
        elif state.stage is Stage.LOOKING:
            rate = _SAMPLE_ROWS / self._rows
            survey = surveys.LookSurvey(weights, state.move, rate, self.problem.seed)
        elif state.stage is Stage.WEIGHING:
            survey = surveys.GradientSurvey(weights)
        else:
            p = self._probe() if state.solver is None else state.solver.direction
            survey = surveys.ProductSurvey(weights, p)
        return survey, self._rows - state.rows

    def absorb(self, tally: Sums, rows: int) -> None:
        state = self.state
        if state.sums is None:
            state.sums = tally
        else:
            state.sums.merge(tally)
        state.rows += rows
        if state.rows < self._rows:
            return
        sums, state.sums, state.rows = state.sums, None, 0
        state.passes += 1
        {
            Stage.SCALING: self._scale_columns,
            Stage.LOOKING: self._choose_cut,
            Stage.WEIGHING: self._begin_round,
            Stage.SOLVING: self._solve,
            Stage.AIMING: self._begin_probe,
            Stage.PROBING: self._follow_probe,
        }[state.stage](sums)
        exhausted = state.passes >= _MOST_PASSES or state.rounds >= _MOST_ROUNDS
        if exhausted and state.claim is None and self._tol > 0:
            message = f"x was still moving after {state.passes:,} passes. {_MORE_MEMORY}"
            state.claim = Claim(Outcome.STALLED, message)

    def _scale_columns(self, sums: Sums) -> None:
        logs, counts = sums.per_column.T
        inverse_scales2 = np.exp(np.clip(-2 * logs / np.maximum(counts, 1), -600, 600))
        self.state.weights = replace(self.state.weights, inverse_scales2=inverse_scales2)
        self.state.stage = Stage.LOOKING

    def _choose_cut(self, sums: Sums) -> None:
        state, weights = self.state, self.state.weights
        if not len(sums.sample):
            state.claim = NO_USABLE_ROWS
            return
        sizes, norms2, predicted = sums.sample.T
        # Any x can fit n rows exactly, so that share says nothing about the noise.
        free = min(len(weights.x) / self._rows, 0.99)
        sizes = np.sort(sizes)[int(free * len(sizes)) :]
        typical = float(np.median(sizes)) or float(sizes.mean())
        is_complex = weights.x.dtype.kind == "c"
        state.scale = core_scale(sizes, is_complex, start=typical / 0.67)
        state.signal = spread(predicted)
        size = max(float(np.sqrt(np.mean(predicted**2))), 1e-3 * state.huber_began_at)
        floor = max(self._tol, 1e-13) * size
        if weights.width == np.inf:
            state.huber_began_at = width = 2 * typical
            weights = replace(weights, long=_LONG * float(np.median(norms2)))
        elif not weights.redescending:
            width = max(2 * typical, weights.width / 4)
            if width >= 0.8 * weights.width or width < state.huber_began_at / _HUBER_GAIN:
                weights = replace(weights, redescending=True)
                width = max(4 * width, 3 * sums.largest)
        else:
            least = max(CUT * state.scale, floor)
            # What the last round left undone, going by how far it reduced the gradient.
            pending = sums.largest * min(1.0, 30 * state.reduction)
            slowest = weights.width / 30 if state.scale > floor else 0.0
            width = max(least, min(3 * pending, weights.width), slowest)
            still = sums.largest <= 0.1 * state.scale and weights.width <= 1.1 * least
            state.settled = self._tol > 0 and (still or max(pending, state.scale) <= floor / 3)
        state.weights, state.stage = replace(weights, width=width), Stage.WEIGHING

    def _begin_round(self, sums: Sums) -> None:
        state = self.state
        state.votes = sums
        if not state.settled:
            diagonal = sums.per_column[:, surveys.DIAGONAL]
            state.solver, state.stage = (
                ConjugateGradients.begin(diagonal, sums.vector),
                Stage.SOLVING,
            )
        elif len(self._outvoted_columns()) and state.reopenings < _REOPENINGS:
            # Begin again from here, with a cut wide enough to hear the rejected rows.
            state.reopenings += 1
            state.huber_began_at = width = state.signal * 4.0 ** (state.reopenings - 2)
            state.weights = replace(state.weights, width=width, redescending=False)
            state.settled = False
        else:
            state.stage = Stage.AIMING

    def _solve(self, sums: Sums) -> None:
        state, solver = self.state, self.state.solver
        assert solver is not None
        solver.advance(sums.vector)
        # Later rounds are longer: a restart loses what the steps have learnt of the matrix.
        goal, most = (1e-3, 10 + 3 * state.rounds) if state.weights.redescending else (0.03, 10)
        if solver.reduction <= goal or solver.steps >= most:
            state.weights = replace(state.weights, x=state.weights.x + solver.solution)
            state.move, state.solver, state.stage = solver.solution, None, Stage.LOOKING
            state.rounds, state.reduction = state.rounds + 1, solver.reduction

    def _probe(self) -> Array:
        """Random, in units that give every column the same weight."""
        x, diagonal = self.state.weights.x, self._votes().per_column[:, surveys.DIAGONAL]
        drawn = np.random.default_rng([self.problem.seed, 5]).standard_normal(len(x))
        return np.asarray(drawn / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)), x.dtype)

    def _begin_probe(self, sums: Sums) -> None:
        diagonal = self._votes().per_column[:, surveys.DIAGONAL]
        self.state.solver = ConjugateGradients.begin(diagonal, sums.vector)
        self.state.stage = Stage.PROBING

    def _follow_probe(self, sums: Sums) -> None:
        state, solver = self.state, self.state.solver
        assert solver is not None
        solver.advance(sums.vector)
        diagonal = self._votes().per_column[:, surveys.DIAGONAL]
        missed = np.abs(self._probe() - solver.solution) * np.sqrt(diagonal)
        if np.linalg.norm(missed) <= _PROBE_GONE:
            state.claim = self._verdict(np.zeros(len(missed), bool))
        elif solver.reduction <= 1e-12:
            state.claim = self._verdict(missed > 1e-4 * missed.max())
        elif solver.steps >= max(300, state.passes - solver.steps):
            message = f"The columns are too nearly dependent to confirm x. {_MORE_MEMORY}"
            state.claim = Claim(Outcome.STALLED, message)

    def _votes(self) -> Sums:
        assert self.state.votes is not None
        return self.state.votes

    def _outvoted_columns(self) -> Array:
        votes = self._votes()
        _, accepted, touched = votes.per_column.T
        lone = (accepted <= 1) & (touched > accepted)
        return np.flatnonzero(lone | (accepted < 0.5 * touched * votes.accepted / votes.usable))

    def _verdict(self, undetermined: Array) -> Claim:
        state, votes = self.state, self._votes()
        _, accepted, touched = votes.per_column.T
        undetermined = undetermined | (touched == 0)
        state.notes = warnings.undetermined(self.problem, np.flatnonzero(undetermined))
        few = np.flatnonzero((accepted <= _FEW_ROWS) & ~undetermined)
        state.notes += warnings.few_rows(self.problem, few)
        exact = state.scale <= 1e-6 * max(state.signal, 1e-3 * state.huber_began_at)
        explained = 1.0 if exact else state.signal**2 / (state.signal**2 + state.scale**2)
        if explained < _LEAST_EXPLAINED:
            return Claim(Outcome.UNRELIABLE, f"{warnings.no_signal(explained)} {_MORE_MEMORY}")
        if explained < _CLEARLY_EXPLAINED:
            state.notes.append(
                "A system this wide is not searched for a second solution: if about half the rows "
                f"follow one, that shows only as noise. Check that a scale of {state.scale:.2g} "
                "is what you expect."
            )
        if votes.accepted < _LEAST_SHARE * votes.usable:
            message = f"No clear majority of the rows agrees on x. {_MORE_MEMORY}"
            return Claim(Outcome.UNRELIABLE, message)
        if len(outvoted := self._outvoted_columns()):
            return Claim(Outcome.UNRELIABLE, warnings.contested(self.problem, outvoted))
        return Claim(Outcome.SOLVED, f"Solved in {state.passes:,} passes, with no n x n matrix.")

    @property
    def x(self) -> Array:
        state = self.state
        solving = state.stage is Stage.SOLVING and state.solver is not None
        return (state.weights.x + (state.solver.solution if solving and state.solver else 0))[
            :, None
        ]

    @property
    def residual(self) -> float:
        return self.state.scale

    @property
    def claim(self) -> Claim | None:
        return self.state.claim

    @property
    def stage(self) -> str:
        return self.state.stage.value

    def report(self) -> Report:
        state = self.state
        width = state.weights.width * (1 if state.weights.redescending else CUT / 1.35)
        judge = WidthJudge(self.x[:, 0], width, self.problem.shape.precision)
        fraction = np.nan if state.votes is None else state.votes.corrupt / self._rows
        return Report(judge, [state.scale], [fraction], warnings=list(state.notes))

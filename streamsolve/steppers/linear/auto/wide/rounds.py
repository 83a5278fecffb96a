"""What both wide steppers do, a pass at a time: look at the residuals, weigh rows, and solve."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Claim, Problem, Report, Stepper, Survey
from streamsolve.steppers.linear.auto.judge import NoiseJudge
from streamsolve.steppers.linear.auto.verdict import NO_USABLE_ROWS
from streamsolve.steppers.linear.auto.wide import surveys
from streamsolve.steppers.linear.auto.wide.conjugate_gradients import ConjugateGradients
from streamsolve.steppers.linear.auto.wide.surveys import Rule, Sums
from streamsolve.steppers.robust.model import CUT, Noise

VECTORS = 24
"""How many vectors of length n a stepper holds at most."""
SAMPLE_ROWS = 16_000
_LONG = 9


class Stage(StrEnum):
    SCALING = "scaling columns"
    LOOKING = "measuring residuals"
    WEIGHING = "weighing rows"
    SOLVING = "solving"
    AIMING = "drawing a probe"
    PROBING = "confirming"


@dataclass(frozen=True)
class Seen:
    """A sample of the rows at the present x."""

    b: Array
    predicted: Array
    known: Array
    is_held: Array

    @property
    def residual(self) -> Array:
        return np.asarray(self.b - self.predicted)


@dataclass
class RoundState:
    rule: Rule
    move: Array
    """What the last round added to x."""
    noise: Noise = Noise(np.nan)  # noqa: RUF009  (frozen)
    ridge: float = 0.0
    reduction: float = 1.0
    """Of the gradient, by the last round."""
    stage: Stage = Stage.SCALING
    sums: Sums | None = None
    rows: int = 0
    """In the present pass."""
    passes: int = 0
    rounds: int = 0
    solver: ConjugateGradients | None = None
    votes: Sums | None = None
    """The latest gradient pass."""
    notes: list[str] = field(default_factory=list)
    claim: Claim | None = None


class Rounds(Stepper):
    state: RoundState

    def __init__(self, problem: Problem, state: type[RoundState]) -> None:
        super().__init__(problem)
        assert problem.shape.rows is not None
        self._rows, x = problem.shape.rows, problem.first_x()[:, 0].copy()
        self._tol = max(1e-10, problem.shape.precision) if problem.tol is None else problem.tol
        self.state = state(Rule(x, np.ones(len(x)), seed=problem.seed), np.zeros_like(x))

    def step(self, block: Block) -> None:
        self.absorb(self.survey()[0].tally(block), len(block))

    def survey(self) -> tuple[Survey, int]:
        state, rule = self.state, self.state.rule
        survey: Survey
        if state.stage is Stage.SCALING:
            survey = surveys.ScaleSurvey()
        elif state.stage is Stage.LOOKING:
            survey = surveys.LookSurvey(rule, state.move, SAMPLE_ROWS / self._rows)
        elif state.stage is Stage.WEIGHING:
            cut = state.noise.cut * state.noise.scale
            width = min(cut, max(rule.width, 2 * CUT * state.noise.scale))
            survey = surveys.GradientSurvey(rule, width, cut)
        else:
            survey = surveys.ProductSurvey(
                rule, self._probe() if state.solver is None else state.solver.direction
            )
        return survey, self._rows - state.rows

    def absorb(self, tally: Sums, rows: int) -> None:
        state = self.state
        if state.sums is None:
            state.sums = tally
        else:
            state.sums.merge(tally)
        state.rows += rows
        if state.rows >= self._rows:
            sums, state.sums, state.rows, state.passes = state.sums, None, 0, state.passes + 1
            self._end_pass(sums)

    def _end_pass(self, sums: Sums) -> None:
        state, solver = self.state, self.state.solver
        if state.stage is Stage.SCALING:
            logs, counts = sums.per_column.T
            scales = np.exp(np.clip(-2 * logs / np.maximum(counts, 1), -600, 600))
            state.rule, state.stage = replace(state.rule, inverse_scales2=scales), Stage.LOOKING
        elif state.stage is Stage.LOOKING:
            b, predicted, known, lengths, keys = np.concatenate(sums.samples).T
            if not len(b):
                state.claim = NO_USABLE_ROWS
                return
            state.rule = replace(state.rule, long=_LONG * float(np.median(lengths.real)))
            state.stage = Stage.WEIGHING
            self._look(
                Seen(b, predicted, known.real, keys.real < state.rule.held_out), sums.largest
            )
        elif state.stage is Stage.WEIGHING:
            state.votes = sums
            self._begin_round(sums.vector - state.ridge * state.rule.x)
        elif solver is None:
            state.solver = ConjugateGradients.begin(self._diagonal, sums.vector)
            state.stage = Stage.PROBING
        elif state.stage is Stage.PROBING:
            solver.advance(sums.vector)
            self._follow_probe(
                solver, np.abs(self._probe() - solver.solution) * np.sqrt(self._diagonal)
            )
        else:
            solver.advance(sums.vector + state.ridge * solver.direction)
            if self._round_is_over(solver):
                state.rule = replace(state.rule, x=state.rule.x + solver.solution)
                state.move, state.solver, state.stage = solver.solution, None, Stage.LOOKING
                state.rounds, state.reduction = state.rounds + 1, solver.reduction

    @abstractmethod
    def _look(self, seen: Seen, largest_move: float) -> None:
        """Set the rule for the next round."""

    @abstractmethod
    def _begin_round(self, gradient: Array) -> None: ...

    @abstractmethod
    def _round_is_over(self, solver: ConjugateGradients) -> bool: ...

    @abstractmethod
    def _follow_probe(self, solver: ConjugateGradients, missed: Array) -> None:
        """A random x is being solved for. What is `missed` of it, the rows barely determine."""

    @property
    def _diagonal(self) -> Array:
        assert self.state.votes is not None
        diagonal = self.state.votes.per_column[:, surveys.DIAGONAL]
        return np.ones(len(diagonal)) if self.problem.shape.implicit else diagonal

    def _probe(self) -> Array:
        """Random, in units that give every column the same weight."""
        x, diagonal = self.state.rule.x, self._diagonal
        drawn = np.random.default_rng([self.problem.seed, 5]).standard_normal(len(x))
        return np.asarray(drawn / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)), x.dtype)

    def _judge(self) -> NoiseJudge:
        return NoiseJudge(self.x[:, 0], self.state.noise, self.problem.shape.precision)

    @property
    def x(self) -> Array:
        state, solver = self.state, self.state.solver
        return (state.rule.x + (solver.solution if solver and state.stage is Stage.SOLVING else 0))[
            :, None
        ]

    @property
    def residual(self) -> float:
        return self.state.noise.scale

    @property
    def claim(self) -> Claim | None:
        return self.state.claim

    @property
    def stage(self) -> str:
        return self.state.stage.value

    def report(self) -> Report:
        state = self.state
        fraction = np.nan if state.votes is None else state.votes.corrupt / self._rows
        return Report(
            self._judge(),
            [state.noise.scale],
            [fraction],
            None,
            list(state.notes),
            [state.noise.describe()],
            [state.ridge],
        )

"""Fitting a sample of the rows, and comparing its fit with the x so far."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.dense.answer import concluded
from streamsolve.steppers.linear.auto.dense.iterate import Iterate
from streamsolve.steppers.linear.auto.dense.products import SKETCH_SIZE
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Drawn
from streamsolve.steppers.linear.auto.dense.state import State, sketched_lengths
from streamsolve.steppers.linear.auto.fit import Fit, fit_each
from streamsolve.steppers.linear.auto.sample.references import first_levels
from streamsolve.steppers.linear.auto.sample.search import UNRIVALLED, pilot_rows
from streamsolve.steppers.robust.leverage import FAR

_MATRIX_COPIES = 8
_ROW_COPIES = 4
"""Of the n × n matrices and of the sample's rows, how many a fit holds at its peak."""
_LEAST_ROWS_PER_UNKNOWN = 4
_UNSEEN = 30
"""In typical lengths: that of a row which just leaves the sample's span. Its square is past FAR."""
_APART = 0.4
"""Of the cut. Two fits that predict a row so differently may judge rows differently."""
_SAME_LEVELS = 0.2
"""The root mean square of the levels' log ratios at which wrong weights cost 15% of variance."""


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


def first_fit(problem: Problem, drawn: Drawn | None) -> State:
    x, columns = problem.first_x(), range(problem.shape.rhs_count)
    if drawn is None:
        iterates = [Iterate.begin(k, Fit.of_no_rows(x[:, k])) for k in columns]
        return State(iterates, np.zeros((len(x), SKETCH_SIZE)), False)
    fits = _fits(problem, drawn, x, dict.fromkeys(columns, False))
    iterates = [Iterate.begin(k, fit) for k, fit in fits.items()]
    return measured_by(problem, State(iterates, np.empty(0), False, fits=0), drawn.block, fits)


def fit_again(
    problem: Problem, drawn: Drawn, state: State, iterates: list[Iterate]
) -> dict[int, Fit]:
    """With no new search where the rows since have only confirmed a clear winner."""
    sure = {it.column: it.share > max(it.fit.evidence.share - 0.03, UNRIVALLED) for it in iterates}
    # A pass draws no row of weight 0, but its sample stands for those too.
    fits = _fits(problem, drawn, state.x, sure)
    return {k: replace(fit, rows=problem.shape.rows or fit.rows) for k, fit in fits.items()}


def _fits(problem: Problem, drawn: Drawn, x: Array, sure: dict[int, bool]) -> dict[int, Fit]:
    """For the right-hand sides that are the keys. They try the x so far too."""
    which = list(sure)
    found = fit_each(
        replace(drawn.block, b=drawn.block.b[:, which]),
        problem.shape.precision,
        problem.seed,
        x[:, which],
        list(sure.values()),
        drawn.counted,
        drawn.stands_for,
        first_levels(problem),
    )
    return {k: fit or Fit.of_no_rows(x[:, k]) for k, fit in zip(which, found, strict=True)}


def measured_by(problem: Problem, state: State, block: Block, fits: dict[int, Fit]) -> State:
    """Trust rows up to somewhat longer than any that the new fits of `block` know to be good."""
    best = max(fits.values(), key=lambda fit: fit.information)
    assert best.root is not None
    sketch = sketch_of(block, best.root, problem.seed, best.unseen, best.trusted)
    lengths = sketched_lengths(block, sketch)
    longest = {
        k: lengths[f.trusted].max(initial=1) if f.information else 1 for k, f in fits.items()
    }
    state = state.with_iterates(
        replace(state.iterates[k], reach=FAR * float(longest[k])) for k in fits
    )
    has_zeros = state.has_zeros or not block.A.all()
    return replace(state, sketch=sketch, has_zeros=has_zeros, fits=state.fits + 1)


def sketch_of(
    block: Block, root: Array, seed: int, unseen: Array | None = None, typical: Array | None = None
) -> Array:
    """A few random whitened directions. Rows that the sample does not span come out far too."""
    rng, rank = np.random.default_rng([seed, 3]), root.shape[1]
    turn = np.linalg.qr(rng.standard_normal((max(rank, SKETCH_SIZE), SKETCH_SIZE)))[0]
    with np.errstate(all="ignore"):
        lengths = sketched_lengths(block, sketch := root @ turn[:rank])
        usable = (lengths > 0) & (lengths < np.inf) & (True if typical is None else typical)
        sketch /= np.sqrt(np.median(lengths[usable]) if usable.any() else 1.0)
        if unseen is not None:
            sketch += _UNSEEN * unseen @ rng.standard_normal((unseen.shape[1], SKETCH_SIZE))
    return np.asarray(sketch)


def concluded_on(problem: Problem, state: State, block: Block, success: str) -> State:
    """The fits are of all the rows. Weighing those counts outliers, and finds correlation."""
    state = state.each(lambda it: replace(it, fit=it.fit.for_only(block.column(it.column))))
    state = replace(state, stretches=None)
    for _ in range(2):
        state = state.before_pass()
        question = state.question(problem, Draw.nothing(), len(block))
        state = state.plus(question.tally(block), problem.memory)
        if state.stretches is None:
            break
    return state.each(lambda it: concluded(problem, it, success).anchored(0.0))


def disagrees(new: Fit, x: Array, it: Iterate, block: Block, lengths: Array) -> bool:
    """Whether a new fit and `x` disagree about any row that either of them accepts."""
    if not (new.information and it.fit.information):
        return bool(new.information)
    judges = new.judge(new.x), it.fit.judge(x)
    (theirs, ours), levels = zip(*(judge.measure(block) for judge in judges), strict=True)
    cuts = [judge.noise.cut * own for judge, own in zip(judges, levels, strict=True)]
    # Garbage that fits by chance would magnify the least move, so far rows need trust.
    accepted = new.trusted | (np.abs(ours) <= cuts[1]) & (lengths <= it.reach)
    with np.errstate(all="ignore"):
        apart = np.abs(theirs - ours) > _APART * np.minimum(*cuts)
    return bool(apart[accepted].any())


def has_same_noise(it: Iterate, new: Fit, block: Block) -> bool:
    """Near enough that weighing the rows again would gain little."""
    old, levels = (fit.judge(it.x).measure(block)[1] for fit in (it.fit, new))
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.abs(np.log(levels / old)))
        same_levels = np.mean(changes**2) < _SAME_LEVELS**2
    same_stuck = (it.fit.stuck is None) == (new.stuck is None)
    same_cut = abs(np.log(new.noise.cut / it.fit.noise.cut)) < 0.5
    return bool(same_stuck and same_cut and same_levels)

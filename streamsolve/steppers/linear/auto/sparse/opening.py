"""What every way of solving starts from: the census, and a first fit that rejects no row."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear.auto.sparse.census import Census, CountMisses, TakeCensus
from streamsolve.steppers.linear.auto.sparse.gradient import Gradient
from streamsolve.steppers.linear.auto.sparse.residuals import Fit, Weighing
from streamsolve.steppers.replay.run import Run, Steps
from streamsolve.steppers.robust.loss import Huber
from streamsolve.steppers.robust.model import Noise

SAMPLED_ROWS = 16_000
"""They give the scale to 1%."""
_FEWEST_SAMPLED = 400
_SAMPLE_MEMORY = 0.05
_ENTRY_BYTES = 24
"""An entry of the sample is held twice: in the log, and in order."""
START = Weighing(Huber(1000.0))
"""With the scale at the first residuals' ninth decile, this is least squares, but that a reading
of 1e300 cannot drown the others in rounding errors."""


@dataclass(frozen=True)
class Opening:
    fit: Fit
    sampled: float
    """The share of the rows that makes a sample."""
    is_network: bool
    """The unknowns are nodes or levels, as the source says or as the rows look."""
    census: Census | None = None
    """None for an operator."""
    sample: Block | None = None


def blank_fit(problem: Problem) -> Fit:
    x = problem.first_x()[:, 0].copy()
    return Fit(x, Noise(np.nan), np.ones(len(x)), problem.seed)


def open_system(run: Run, problem: Problem) -> Steps[Opening | None]:
    """None if no row is usable."""
    shape, fit = problem.shape, replace(blank_fit(problem), noise=Noise(1.0))
    assert shape.rows is not None
    sampled, census, sample = SAMPLED_ROWS / shape.rows, None, None
    if shape.implicit:
        rows = (yield from run.ask("sizing", Gradient(fit, START, sampled))).sample
        is_network = (yield from run.ask("sizing", CountMisses(problem.seed))).is_network
    else:
        entries = _SAMPLE_MEMORY * problem.memory / _ENTRY_BYTES / SAMPLED_ROWS
        entries = max(entries, min(shape.columns, 64) * _FEWEST_SAMPLED / SAMPLED_ROWS)
        census = yield from run.ask("sizing", TakeCensus(sampled, entries, problem.seed))
        if census.rows > 0 and len(census.sample.b) < min(census.rows, _FEWEST_SAMPLED) / 2:
            # The rows are very long, or most are unusable.
            again = TakeCensus(_FEWEST_SAMPLED / census.rows, shape.columns, problem.seed)
            census = yield from run.ask("sizing", again)
        sample, fit = census.sample.as_block(shape), replace(fit, units=census.column_sizes**-2)
        is_network = census.is_network
        with np.errstate(all="ignore"):
            rows = fit.measure(sample)
    if not len(rows.b):
        return None
    sizes = np.abs(rows.r) * np.sqrt(rows.known)
    scale = float(np.quantile(sizes[sizes > 0], 0.9, method="lower")) if sizes.any() else 1.0
    fit = replace(fit, noise=Noise(scale), units=fit.units / np.median(rows.length))
    return Opening(fit, sampled, problem.has_labels or is_network, census, sample)

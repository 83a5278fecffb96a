"""Starting a run's state, and deciding whether a saved one may go on with what it is given."""

from functools import partial
from pathlib import Path

import numpy as np

from streamsolve._block import Array, Shape
from streamsolve._cores import cores
from streamsolve._errors import StreamsolveError, explained
from streamsolve.engine.settings import Limits, Settings
from streamsolve.engine.state import Fingerprint, RunState
from streamsolve.sources import fingerprint
from streamsolve.sources.arrays.threads import run_all
from streamsolve.sources.design.indicators import indicators_of
from streamsolve.sources.objects.iterables import StreamSource
from streamsolve.sources.schedule.order import stream_block_rows
from streamsolve.sources.schedule.plan import Plan, make_plan
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Problem, Stepper

_WAY_OUT = "To start again, remove it or name another checkpoint."


def plan_run(
    source: Source, settings: Settings, limits: Limits, x0: Array | None, path: Path | None
) -> RunState:
    """The state that is saved at `path`, if there is one, or else a fresh one."""
    if path is not None and path.exists():
        state = RunState.load(path)
        _check_same_settings(state, settings, x0, path)
        rejoin(state, source, path)
        state.limits = limits
        return state
    return RunState(
        settings.model_dump(),
        limits,
        source.provenance.recipe,
        source.shape,
        _plan(source, settings),
        Fingerprint() if path is None else _fingerprint(source),
        x0,
        start=x0,
        has_labels=indicators_of(source) is not None,
    )


def build_stepper(state: RunState, names: list[str] | None) -> Stepper:
    settings = Settings(**state.settings)
    memory = state.plan.stepper_bytes
    problem = Problem(
        state.shape,
        memory,
        settings.seed,
        settings.tol,
        state.start,
        names,
        state.plan.mixed_rows,
        partial(run_all, threads=cores()),
        state.has_labels,
    )
    stepper = settings.make_method()._build(problem)
    if state.stepper is not None:
        with explained("The checkpoint does not hold a state of its method", _WAY_OUT):
            stepper.load(state.stepper)
        state.stepper = None
    return stepper


def _check_same_settings(state: RunState, settings: Settings, x0: Array | None, path: Path) -> None:
    differences = Settings(**state.settings).differences(settings)
    if not differences and not _same_start(state.x0, x0):
        differences.append("another x0")
    if differences:
        raise StreamsolveError(f"{path} was made with {'; '.join(differences)}. {_WAY_OUT}")


def rejoin(state: RunState, source: Source, path: Path) -> None:
    """Refuse other data. Bring a replayed stream to the saved position; take in added rows."""
    if difference := _shape_difference(state.shape, source.shape):
        raise _other_data(path, difference)
    state.recipe = source.provenance.recipe or state.recipe
    state.has_labels = indicators_of(source) is not None
    if isinstance(source, StreamSource):
        _skip_replayed_rows(state, source, path)
        return
    assert isinstance(source, StoredSource) and state.shape.rows is not None
    known = state.fingerprint
    source.provenance.losses.add(state.losses)
    if probe := fingerprint.first_difference(source, known.probes):
        raise _other_data(path, f"values differ among rows {probe.start:,} to {probe.stop - 1:,}")
    if source.rows > state.shape.rows:
        _begin_again(state, source, f"grew from {state.shape.rows:,} to {source.rows:,} rows")
    elif not fingerprint.covers_all(known.probes, source.rows):
        modified = fingerprint.last_modified(source)
        # An edit between the probes would otherwise get the old answer without a row being read.
        if state.finished and modified != known.modified:
            _begin_again(state, source, "was modified or copied after the run finished")


def _begin_again(state: RunState, source: StoredSource, what_happened: str) -> None:
    """Every pass starts anew, from the answer so far."""
    x = build_stepper(state, None).x
    state.start = x.copy() if np.isfinite(x).all() and x.any() else state.x0
    state.shape, state.position, state.finished = source.shape, 0, False
    state.plan = _plan(source, Settings(**state.settings))
    state.fingerprint = _fingerprint(source)
    state.notes = [f"The source {what_happened}; the run went on from its earlier answer."]


def _plan(source: Source, settings: Settings) -> Plan:
    return make_plan(source, settings.memory, settings.make_method()._reads_in_pieces())


def _fingerprint(source: Source) -> Fingerprint:
    if not isinstance(source, StoredSource):
        return Fingerprint()
    return Fingerprint(fingerprint.take_probes(source), fingerprint.last_modified(source))


def _skip_replayed_rows(state: RunState, source: StreamSource, path: Path) -> None:
    running = 0
    for _ in range(state.position):
        size = stream_block_rows(source.rows_taken, state.plan)
        block, ended = source.take(size, state.plan.buffer_bytes // 2)
        if block is None or ended:
            raise _other_data(path, f"the stream ended before the {state.rows_read:,} rows it saw")
        running = fingerprint.checksum(block, running)
    if running != state.fingerprint.stream_checksum:
        raise _other_data(
            path,
            f"the stream's first {state.rows_read:,} rows differ. A generator must be replayed "
            "from its start; for a feed that cannot be, use Online",
        )


def _shape_difference(saved: Shape, given: Shape) -> str | None:
    def facts(shape: Shape) -> tuple[str, ...]:
        return (
            "a stream" if shape.rows is None else "stored rows",
            f"{shape.columns:,} columns",
            f"{shape.rhs_count:,} right-hand sides",
            "complex rows" if shape.complex_a else "real rows",
            "a complex b" if shape.complex_b else "a real b",
            "an operator" if shape.implicit else "sparse rows" if shape.sparse else "dense rows",
            "weights" if shape.weighted else "no weights",
        )

    for was, now in zip(facts(saved), facts(given), strict=True):
        if was != now:
            return f"it had {was}, not {now}"
    if saved.rows is not None and given.rows is not None and given.rows < saved.rows:
        return f"it had {saved.rows:,} rows, not {given.rows:,}"
    return None


def _same_start(saved: Array | None, given: Array | None) -> bool:
    if saved is None or given is None:
        return saved is given
    return saved.shape != given.shape or np.array_equal(saved, given)


def _other_data(path: Path, difference: str) -> StreamsolveError:
    return StreamsolveError(f"{path} was made from other data: {difference}. {_WAY_OUT}")

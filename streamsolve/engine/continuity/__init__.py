"""A fresh run's state, and the stepper of any."""

from functools import partial
from pathlib import Path

import numpy as np

from streamsolve._block import Array
from streamsolve._cores import cores
from streamsolve._errors import StreamsolveError, explained
from streamsolve.engine.settings import Limits, Settings
from streamsolve.engine.state import Fingerprint, RunState
from streamsolve.sources import fingerprint
from streamsolve.sources.arrays.threads import run_all
from streamsolve.sources.design.indicators import indicators_of
from streamsolve.sources.fingerprint import Probe
from streamsolve.sources.growth import records_of
from streamsolve.sources.schedule.plan import Plan, make_plan, plan_stretches
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Problem, Stepper

WAY_OUT = "To start again, remove it or name another checkpoint."


def fresh_state(
    source: Source, settings: Settings, limits: Limits, x0: Array | None, is_saved: bool
) -> RunState:
    return RunState(
        settings.model_dump(),
        limits,
        source.provenance.recipe,
        source.shape,
        plan_for(source, settings, limits.max_rows),
        fingerprint_of(source) if is_saved else Fingerprint(),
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
        stretch=state.plan.stretch,
    )
    method = settings.make_method()
    stepper = method._update(problem, state.added.rows) if state.added else method._build(problem)
    if state.stepper is not None:
        with explained("The checkpoint does not hold a state of its method", WAY_OUT):
            stepper.load(state.stepper)
        state.stepper = None
    return stepper


def check_same_settings(state: RunState, settings: Settings, x0: Array | None, path: Path) -> None:
    differences = Settings(**state.settings).differences(settings)
    if not differences and not _same_start(state.x0, x0):
        differences.append("another x0")
    if differences:
        is_memory = len(differences) == 1 and differences[0].startswith("memory")
        way_out = "To change the memory, use resume. " * is_memory + WAY_OUT
        raise StreamsolveError(f"{path} was made with {'; '.join(differences)}. {way_out}")


def plan_for(source: Source, settings: Settings, max_rows: int | None = None) -> Plan:
    method, memory = settings.make_method(), settings.memory
    # Stretches make exactly one pass, which a run that only a limit ends would not.
    is_whole = settings.tol != 0 and (max_rows or np.inf) >= (source.shape.rows or 0)
    problem = Problem(source.shape, memory // 2, has_labels=indicators_of(source) is not None)
    stretch = method._stretch(problem) if is_whole else 0
    if stretch and isinstance(source, StoredSource):
        return plan_stretches(source, memory, stretch)
    return make_plan(source, memory, method._reads_in_pieces())


def fingerprint_of(source: Source, probes: list[Probe] | None = None) -> Fingerprint:
    if not isinstance(source, StoredSource):
        return Fingerprint()
    probes = fingerprint.take_probes(source) if probes is None else probes
    return Fingerprint(probes, fingerprint.last_modified(source), records=records_of(source))


def _same_start(saved: Array | None, given: Array | None) -> bool:
    if saved is None or given is None:
        return saved is given
    return saved.shape != given.shape or np.array_equal(saved, given)

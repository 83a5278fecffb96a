"""`solve` and `resume`: open the source, plan the run, loop, and give the result."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._files import check_writable
from streamsolve._units import parse_size
from streamsolve.engine import continuity
from streamsolve.engine.blas import single_threaded_blas
from streamsolve.engine.cluster.feed import Cluster, ClusterFeed
from streamsolve.engine.continuity.rejoining import begin_again, rejoin
from streamsolve.engine.feed import Feed, LocalFeed
from streamsolve.engine.findings.examining import Examination, curve_warnings, examine
from streamsolve.engine.findings.intervals import Scatter
from streamsolve.engine.findings.reporting import Reporter
from streamsolve.engine.judging import JudgingPass
from streamsolve.engine.loop import Loop, Progress, Watcher
from streamsolve.engine.predicting import Predictor
from streamsolve.engine.settings import Limits, Settings, check_needs, checked_start
from streamsolve.engine.state import RunState
from streamsolve.engine.threads import ThreadFeed
from streamsolve.results.findings import Status, as_answer, squeezed
from streamsolve.results.result import Result
from streamsolve.saving.container import is_container
from streamsolve.saving.lock import locked
from streamsolve.sources import opening
from streamsolve.sources.design.anchoring import Unknowns
from streamsolve.sources.design.indicators import design_of
from streamsolve.sources.files import locations
from streamsolve.sources.files.records import Records
from streamsolve.sources.files.warnings import by_gravity
from streamsolve.sources.growth import only
from streamsolve.sources.objects.iterables import StreamSource
from streamsolve.sources.schedule.sampling import StreamSample
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Method, Report, Stepper
from streamsolve.steppers.table import DEFAULT_METHOD, METHODS

DEFAULT_MEMORY = "256MB"


def solve(
    source: Any,
    b: Any = None,
    *,
    weights: Any = None,
    method: str | Method | None = None,
    memory: str | int = DEFAULT_MEMORY,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: str | float = "30s",
    max_rows: int | None = None,
    max_time: str | float | None = None,
    tol: float | None = None,
    x0: Any = None,
    intercept: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    client: Any = None,
) -> Result:
    """Find x, though many rows may be corrupt. Check `status` before you use it.

    Args:
        source: A path, what `open` returned, the matrix A, or an iterable of `(a, b)` rows or
            `(A, b)` blocks (or a function that makes one).
        b: With a matrix: the right-hand side, (m,) or (m, k).
        weights: Each row's 1 / variance, up to a constant. 0 drops a row.
        method: A method's name, or its settings, such as `QuantileRK(quantile=0.5)`. By default
            `auto`, or `phase` for diffraction patterns.
        memory: The budget for rows and for the method's state.
        seed: Fixes the order in which rows are read.
        checkpoint: A file to save the run in. If it exists, the run goes on from it.
        checkpoint_every: The time between saves.
        max_rows: Stop after this many rows, counted across resumes.
        max_time: Stop this call after this long, such as `"10m"`.
        tol: The relative error at which an exact system counts as solved. 0 runs to a limit.
        x0: A guess to start from.
        intercept: Add a first column of ones.
        progress: Show progress on standard error.
        callback: Called after each block. If it returns True, the run stops.
        client: A `dask.distributed.Client`, whose workers then read the file and share the work.
    """
    settings = Settings.checked(
        DEFAULT_METHOD if method is None else method, memory, seed, tol, intercept
    )
    limits = Limits.checked(max_rows, max_time, checkpoint_every)
    path = None if checkpoint is None else _as_path(checkpoint)
    with ExitStack() as stack:
        known = tables_to_skip(path, client, weights) if locations.is_location(source) else None
        options = {"memory": settings.memory, "progress": progress, "_known": known}
        rows = _open(source, b, weights, stack, **options)
        if method is None and rows.default_method is not None:
            settings = Settings.checked(rows.default_method, memory, seed, tol, intercept)
        rows = _suited_to(rows, settings)
        start = None if x0 is None else _start(x0, rows, settings)
        if path is not None:
            check_writable(path, rows.provenance.files)
            stack.enter_context(locked(path))
        if path is not None and path.exists():
            state = RunState.load(path)
            continuity.check_same_settings(state, settings, start, path)
            rejoin(state, rows, path)
            state.limits = limits
        else:
            state = continuity.fresh_state(rows, settings, limits, start, path is not None)
        return _run(state, rows, path, _watchers(progress, callback, stack), client)


def resume(
    checkpoint: str | os.PathLike[str],
    source: Any = None,
    b: Any = None,
    *,
    weights: Any = None,
    memory: str | int | None = None,
    checkpoint_every: str | float | EllipsisType = ...,
    max_rows: int | EllipsisType | None = ...,
    max_time: str | float | EllipsisType | None = ...,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    client: Any = None,
) -> Result:
    """Go on with a saved run, to the same bits as if it had never stopped.

    Give `source` (with `b` and `weights`, as in `solve`) if the rows moved or were not in a file.
    A limit that is not given stays as it was; None lifts it. With another `memory`, the passes
    begin again from the best x so far.
    """
    path, budget = _as_path(checkpoint), None if memory is None else parse_size(memory)
    if not path.exists():
        raise StreamsolveError(f"There is no checkpoint {path}. Check the path.")
    with ExitStack() as stack:
        stack.enter_context(locked(path))
        state = RunState.load(path)
        saved = state.limits
        state.limits = Limits.checked(
            saved.max_rows if max_rows is ... else max_rows,
            saved.max_time if max_time is ... else max_time,
            saved.checkpoint_every if checkpoint_every is ... else checkpoint_every,
        )
        if source is None or (b is None and isinstance(source, str | os.PathLike)):
            known = tables_to_skip(path, client, weights)
            options = {"progress": progress, "_known": known}
            source = stack.enter_context(reopen(state, source, path, budget, **options))
        rows = _open(source, b, weights, stack, progress=progress)
        rows = _suited_to(rows, Settings(**state.settings))
        rejoin(state, rows, path, budget)
        return _run(state, rows, path, _watchers(progress, callback, stack), client)


def reopen(
    state: RunState,
    moved_to: str | os.PathLike[str] | None,
    path: Path,
    memory: str | int | None = None,
    **options: Any,
) -> Source:
    """The saved run's file, with the same choice of arrays."""
    options = (state.recipe or {}) | options | ({} if memory is None else {"memory": memory})
    if moved_to is not None:
        options["source"] = moved_to
        return opening.open(**options)
    if state.recipe is None:
        raise StreamsolveError(
            f"{path} was made from arrays or a stream, not a file. "
            "Give the same rows again: resume(checkpoint, source=...)."
        )
    try:
        return opening.open(**options)
    except StreamsolveError as error:
        hint = "If the data moved, say where with --source (source= in Python)."
        raise StreamsolveError(f"{error} {hint}") from error


def tables_to_skip(path: Path | None, client: Any, weights: Any = None) -> Records | None:
    """None where every row must be compared: with a cluster's, or beside weights as numbers."""
    is_in_files = isinstance(weights, str | os.PathLike | None)
    if path is None or client is not None or not is_in_files or not is_container(path):
        return None
    state = RunState.load(path)
    return state.fingerprint.records if state.finished or state.added else None


def _as_path(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise StreamsolveError(f"checkpoint must be a path, not {checkpoint!r}.")
    return Path(checkpoint)


def _open(data: Any, b: Any, weights: Any, stack: ExitStack, **options: Any) -> Source:
    source = opening.as_source(data, b, weights, **options)
    if not isinstance(data, Source) and source.provenance.recipe is not None:
        stack.enter_context(source)
    if source.provenance.closed:
        raise StreamsolveError(f"{source.provenance.label} is closed. Open it again.")
    return source


def _suited_to(source: Source, settings: Settings) -> Source:
    check_needs(settings.make_method(), source.shape, source.provenance.label)
    if design_of(source, False).network and not METHODS[settings.method].startswith("linear."):
        raise StreamsolveError(
            f"--differences (differences= in Python) is for Ax = b, which {settings.method} does "
            "not solve. Use auto."
        )
    source = opening.with_intercept(source) if settings.intercept else source
    if isinstance(source, StreamSource) and METHODS[settings.method].startswith("linear."):
        source.sample = StreamSample(settings.memory // 8)
    return source


def _start(x0: Any, source: Source, settings: Settings) -> Array:
    unknowns = Unknowns.of(source)
    shape = replace(source.shape, columns=unknowns.count)
    return unknowns.solved_for(checked_start(x0, shape, settings.make_method()))


def _watchers(progress: bool, callback: Watcher | None, stack: ExitStack) -> list[Watcher]:
    if callback is not None and not callable(callback):
        raise StreamsolveError(f"callback must be a function, not {callback!r}.")
    watchers = [] if callback is None else [callback]
    if progress:
        from streamsolve.engine.progress import progress_display

        watchers.append(stack.enter_context(progress_display()))
    return watchers


def _feed(state: RunState, source: Source, cluster: Cluster | None, deadline: float | None) -> Feed:
    if isinstance(source, StoredSource) and state.added:
        return ThreadFeed(only(source, state.added.spans), state, deadline)
    if state.plan.stretch:
        return LocalFeed(source, state, deadline)
    if cluster is not None:
        return ClusterFeed(cluster, state, deadline)
    if (
        isinstance(source, StoredSource)
        and Settings(**state.settings).make_method()._reads_in_pieces()
    ):
        return ThreadFeed(source, state, deadline)
    return LocalFeed(source, state, deadline)


def _examine(
    state: RunState,
    source: Source,
    cluster: Cluster | None,
    stepper: Stepper,
    report: Report | None = None,
) -> Examination | None:
    """Once for a finished run. An update looks at its added rows alone."""
    is_stream, known = state.shape.rows is None, state.examined
    if not METHODS[state.settings["method"]].startswith("linear."):
        return None
    if stepper.claim is None and not is_stream:
        return None
    rows, added = state.shape.rows or state.rows_read, state.added
    if known is None or known.rows != rows:
        report = report or stepper.report()
        if cluster is not None and not added:
            found = cluster.examined(report)
        else:
            found = examine(source, report, rows, added.spans if added else None)
        if found and added:
            is_rest = known is not None and known.rows + added.rows == rows
            found = known.with_added(found) if known and is_rest else found.for_all(rows)
        state.examined = found
    return state.examined


def _run(
    state: RunState, source: Source, path: Path | None, watchers: list[Watcher], client: Any
) -> Result:
    settings, unknowns = Settings(**state.settings), Unknowns.of(source)
    cluster = None if client is None else Cluster(client, source, settings, state)
    with single_threaded_blas():
        stepper = continuity.build_stepper(state, source.names)
        look = partial(_examine, state, source, cluster)
        loop = Loop(state, stepper, unknowns, source.provenance.losses, path, watchers, look)
        while (ended := loop.run(_feed(state, source, cluster, loop.deadline))) is None:
            assert stepper.claim is not None
            begin_again(state, source, stepper.x, stepper.claim.message)
            loop.take_over(stepper := continuity.build_stepper(state, source.names))
        statuses, message = ended
        report = stepper.report()
        found = _examine(state, source, cluster, stepper, report)
    x = stepper.x.copy() if report.unknown is None else np.where(report.unknown, np.nan, stepper.x)
    x, is_linear = unknowns.whole(x), METHODS[settings.method].startswith("linear.")
    judging = JudgingPass(
        source, report.judge, state.plan, settings.intercept, state.rows_read, cluster
    )
    rows = state.shape.rows or state.rows_read
    scatters = partial(Scatter.each, report, found, rows, unknowns.fitted, unknowns.count)
    return Result(
        x=as_answer(x, state.shape),
        names=unknowns.names,
        status=max(statuses, key=list(Status).index),
        statuses=statuses,
        message=message,
        warnings=by_gravity(
            source.provenance.all_warnings(),
            [
                *loop.warnings,
                *([] if state.added else state.notes),
                *unknowns.warnings(),
                *report.warnings,
                *curve_warnings(found),
            ],
        ),
        rows_read=state.rows_read,
        seconds=state.seconds,
        history=state.history.as_array(),
        scale=squeezed(np.array(report.scale, float)),
        outlier_fraction=squeezed(np.array(report.outlier_fraction, float)),
        stderr=None if report.stderr is None else squeezed(unknowns.whole_stderr(report.stderr)),
        noise=None if report.noise is None else report.noise if x.shape[1] > 1 else report.noise[0],
        ridge=squeezed(np.array(report.ridge or [0.0] * x.shape[1])),
        background=None if report.background is None else squeezed(np.array(report.background)),
        explained=found and squeezed(found.explained),
        _corrupt=found.tally if found else None,
        _arrays=getattr(source.provenance, "arrays", None),
        _shape=replace(state.shape, columns=unknowns.count),
        _refinement=report.refinement,
        _predictor=Predictor.of(source, state, x, scatters),
        _judged=judging,
        _reporter=Reporter(judging, report) if is_linear else None,
    )

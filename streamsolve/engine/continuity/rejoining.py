"""Deciding whether a saved run may go on with the source that it is given, and from where."""

from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from streamsolve._block import Array, Shape
from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.engine.continuity import WAY_OUT, build_stepper, fingerprint_of, plan_for
from streamsolve.engine.settings import Settings
from streamsolve.engine.state import Added, RunState
from streamsolve.results.history import History
from streamsolve.sources import fingerprint, opening
from streamsolve.sources.design.indicators import indicators_of
from streamsolve.sources.growth import Growth, only, overlaps, records_of, with_old_levels
from streamsolve.sources.objects.iterables import StreamSource
from streamsolve.sources.schedule.order import stream_block_rows
from streamsolve.sources.source import Source, StoredSource

_NO_UPDATE = "this method cannot take in rows by themselves"


def rejoin(state: RunState, source: Source, path: Path, memory: int | None = None) -> None:
    """Refuse other data. Bring a replayed stream to the saved position; take in added rows."""
    is_moved = memory is not None and memory != state.settings["memory"]
    state.has_labels = indicators_of(source) is not None
    if isinstance(source, StoredSource) and state.shape.rows is not None:
        _rejoin_stored(state, source, path)
    elif difference := _shape_difference(state.shape, source.shape):
        raise _other_data(path, difference)
    elif not is_moved:
        assert isinstance(source, StreamSource)
        _skip_replayed_rows(state, source, path)
    state.recipe = source.provenance.recipe or state.recipe
    if memory is not None and is_moved:
        x = build_stepper(state, None).x
        state.settings["memory"], notes = memory, state.notes
        begin_again(state, source, x)
        went_on = f"With {format_size(memory)} of memory, the run went on from its earlier answer."
        state.notes = [*(note for note in notes if not note.startswith("With ")), went_on]
    source.provenance.losses.add(state.losses)


def _rejoin_stored(state: RunState, source: StoredSource, path: Path) -> None:
    known, rows = state.fingerprint, state.shape.rows
    assert rows is not None
    growth = Growth.since(rows, known.records.files, source)
    if growth.shortfall:
        raise _other_data(path, _shape_difference(state.shape, source.shape) or growth.shortfall)
    then = _as_it_was(state, growth)
    is_mended = _check_old_rows(state, growth, then, path)
    is_sampled = not fingerprint.covers_all(known.probes, rows)
    if growth.added_now:
        what = f"grew from {rows:,} to {source.rows:,} rows"
    elif is_mended or growth.last_rows:
        what = "has lost or regained some rows"
    elif is_sampled and state.finished and fingerprint.last_modified(source) != known.modified:
        # An edit between the probes would otherwise get the old answer without a row being read.
        what = "was modified or copied after the run finished"
    else:
        known.records = records_of(source)
        return
    if not growth.added_now:
        why = ""
    elif is_mended or (is_sampled and growth.is_touched):
        why = "older rows may have changed too"
    elif then.names != source.names:
        why = "the added rows have new levels or labels"
    elif not (state.finished or state.added) or state.stepper is None:
        why = "the earlier run had not finished"
    else:
        why = "" if _take_in(state, growth) else _NO_UPDATE
    state.notes = [f"The source {what}; the run went on from its earlier answer."]
    if why or not growth.added_now:
        x = _by_name(build_stepper(state, None).x, then.names, source)
        begin_again(state, source, x, why)


def _as_it_was(state: RunState, growth: Growth) -> StoredSource:
    """The source with the columns that it had. Its rows keep their present numbers."""
    source, A = growth.source, indicators_of(growth.source)
    has_same_levels = A is None or (A.edges is None and source.shape.columns == state.shape.columns)
    if has_same_levels or not growth.added_now:
        return source
    try:
        then = with_old_levels(source, growth.old_now)
    except StreamsolveError:
        # Then they are not the old rows, as comparing them will show.
        return source
    return cast(StoredSource, opening.with_intercept(then)) if state.settings["intercept"] else then


def _check_old_rows(state: RunState, growth: Growth, then: StoredSource, path: Path) -> bool:
    """Refuse them if they differ. True if they do so only where rows were lost or cut short."""
    source = growth.source
    unsure = [*growth.gone, *growth.last_rows, *(loss.span for loss in state.losses)]
    # A level that is lost with its rows moves the columns of every other row.
    may_all_differ = state.has_labels and bool(unsure or source.provenance.losses.spans())
    shape = then.shape
    if may_all_differ and shape.columns != state.shape.columns:
        shape = replace(shape, columns=state.shape.columns, sparse=state.shape.sparse)
    if difference := _shape_difference(state.shape, shape):
        raise _other_data(path, difference)
    if shape != then.shape:
        return True
    differing = growth.differing(state.fingerprint.probes, then)
    lost = source.provenance.losses.spans()
    for span in () if may_all_differ else differing:
        if not (overlaps([span], unsure) or overlaps(growth.now(span), lost)):
            fixed = [
                (recipe or {}).get("fixed") for recipe in (state.recipe, source.provenance.recipe)
            ]
            values = f"values differ among rows {span[0]:,} to {span[1] - 1:,}"
            is_fixed_alike = fixed[0] == fixed[1] or source.provenance.recipe is None
            raise _other_data(path, values if is_fixed_alike else "it had other fixed labels")
    return bool(differing or growth.gone)


def _take_in(state: RunState, growth: Growth) -> bool:
    """Set the run to read the added rows alone, with any that an update has yet to finish."""
    settings, source = Settings(**state.settings), growth.source
    if (tree := settings.make_method()._before_update(state.stepper)) is None:
        return False
    waiting = state.added.spans if state.added and not state.finished else []
    spans = sorted([*growth.added_now, *(now for span in waiting for now in growth.now(span))])
    state.added = Added(spans, plan_for(only(source, spans), settings))
    state.shape, state.plan, state.stepper = source.shape, plan_for(source, settings), tree
    state.position, state.finished, state.reason = 0, False, ""
    state.fingerprint = fingerprint_of(source, growth.probes_now(state.fingerprint.probes))
    state.losses = growth.losses_now(state.losses)
    return True


def begin_again(state: RunState, source: Source, x: Array | None, why: str = "") -> None:
    """Every pass starts anew, from `x`."""
    is_usable = x is not None and np.isfinite(x).all() and x.any()
    start = x if is_usable else state.x0
    state.start = start.copy() if start is not None and len(start) == source.shape.columns else None
    state.shape, state.position, state.finished = source.shape, 0, False
    state.plan = plan_for(source, Settings(**state.settings))
    state.fingerprint = fingerprint_of(source)
    state.stepper, state.added, state.losses, state.reason = None, None, [], why
    if isinstance(source, StreamSource):
        # A stream's rows are counted from its start.
        state.rows_read, state.history = 0, History()


def _by_name(x: Array, names: list[str] | None, source: Source) -> Array | None:
    """For the source's columns, with 0 for those that are new."""
    if names == source.names or names is None or len(names) != len(x):
        return x if len(x) == source.shape.columns else None
    places = {name: at for at, name in enumerate(names)}
    padded = np.vstack([x, np.zeros_like(x[:1])])
    return np.asarray(padded[[places.get(name, -1) for name in source.names or ()]])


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
    return None


def _other_data(path: Path, difference: str) -> StreamsolveError:
    return StreamsolveError(f"{path} was made from other data: {difference}. {WAY_OUT}")

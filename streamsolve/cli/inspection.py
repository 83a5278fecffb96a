"""The command `inspect`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from streamsolve._errors import StreamsolveError, listing
from streamsolve._units import format_size, parse_size
from streamsolve.cli import options
from streamsolve.cli.text import print_facts

if TYPE_CHECKING:
    from streamsolve._block import Shape
    from streamsolve.sources.arrays.contract import Stored
    from streamsolve.sources.schedule.plan import Plan
    from streamsolve.sources.source import Source

Facts = list[tuple[str, object]]

_MOST_LINES = 50


def inspect(
    source: options.Sources,
    matrix: options.Matrix = None,
    rhs: options.Rhs = None,
    columns: options.Columns = None,
    weights: options.Weights = None,
    missing: options.Missing = None,
    categories: options.Categories = None,
    differences: options.Differences = None,
    fix: options.Fix = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    focus: options.Focus = None,
    memory: options.Memory = "256MB",
) -> None:
    """Show what a file or a checkpoint holds, and the memory that a run would use."""
    import streamsolve
    from streamsolve.saving.container import is_container

    budget = parse_size(memory)
    if os.path.isfile(source[0]) and is_container(Path(source[0])):  # noqa: PTH113  (never raises)
        print_facts(_checkpoint_facts(Path(source[0])))
        return
    with streamsolve.open(
        source,
        matrix=matrix,
        rhs=rhs,
        columns=columns,
        weights=weights,
        missing=options.missing(missing),
        categories=options.joined(categories),
        differences=differences,
        fixed=options.fixed(fix),
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        focus=focus,
        memory=budget,
        progress=True,
    ) as rows:
        print_facts(_source_facts(rows, budget))


def _source_facts(source: "Source", memory: int) -> Facts:
    from streamsolve.engine.continuity import plan_for
    from streamsolve.engine.settings import Settings
    from streamsolve.sources.design.anchoring import Unknowns
    from streamsolve.sources.design.design import Found
    from streamsolve.sources.files.ledger import described
    from streamsolve.sources.source import StoredSource

    provenance, unknowns = source.provenance, Unknowns.of(source)
    shape = replace(source.shape, columns=unknowns.count)
    facts: Facts = [("source", provenance.label), ("system", _describe_shape(shape))]
    if isinstance(source, StoredSource):
        facts += [] if source.shape.refined else [("A", _describe_array(source.A))]
        facts += [("b", _describe_array(source.b))]
        facts += [("weights", _describe_array(source.weights))] if source.weights else []
    facts += source._facts()
    for role, ledger in provenance.lines.items() if isinstance(provenance, Found) else ():
        facts += [(f"lines of {role}" if role else "lines", described(ledger))] if ledger else []
    if unknowns.names:
        facts.append(("columns", listing(unknowns.names, 50)))
    if unknowns.datum:
        facts.append(("fixed", listing(unknowns.datum.held())))
    left_out = [f"{name}: {why}" for name, why in provenance.left_out.items()]
    if len(left_out) > _MOST_LINES:
        left_out[_MOST_LINES:] = [f"and {len(left_out) - _MOST_LINES:,} more"]
    facts += [("left out", entry) for entry in left_out]
    facts += [
        ("warning", warning) for warning in [*provenance.all_warnings(), *unknowns.warnings()]
    ]
    settings = Settings.checked(source.default_method or "auto", memory, 0, None, False)
    try:
        return facts + _plan_facts(plan_for(source, settings), source.shape)
    except StreamsolveError:
        print_facts(facts)
        raise


def _checkpoint_facts(path: Path) -> Facts:
    from streamsolve.engine.state import RunState

    state = RunState.load(path)
    settings = state.settings | state.settings["method_settings"]
    del settings["method_settings"]
    settings["memory"] = format_size(settings["memory"])
    facts: Facts = [
        ("checkpoint", path),
        (
            "source",
            _describe_recipe(state.recipe["source"]) if state.recipe else "arrays or a stream",
        ),
        ("system", _describe_shape(state.shape)),
        *settings.items(),
        *vars(state.limits).items(),
        ("rows read", f"{state.rows_read:,} in {state.seconds:.1f} s"),
        ("finished", "yes" if state.finished else "no"),
    ]
    if state.history.points:
        facts.append(("residual", f"{state.history.points[-1][1]:.3g}"))
    return facts + _plan_facts(state.plan, state.shape)


def _describe_recipe(source: str | list[str]) -> str:
    from streamsolve.sources.files.locations import shown

    return listing([shown(place) for place in ([source] if isinstance(source, str) else source)])


def _describe_shape(shape: "Shape") -> str:
    rows = "a stream of" if shape.rows is None else f"{shape.rows:,}"
    storage = "applied, not stored" if shape.implicit else "sparse" if shape.sparse else "dense"
    kind = f"{storage}, {'complex' if shape.complex_a else 'real'}"
    if shape.picture:
        kind += f", a picture of {' x '.join(map(str, shape.picture))}"
    sides = f", {shape.rhs_count:,} right-hand sides" if shape.rhs_count > 1 else ""
    return f"{rows} rows x {shape.columns:,} columns, {kind}{sides}"


def _describe_array(array: "Stored") -> str:
    chunks = f", in chunks of {array.chunk_rows:,} rows" if array.chunk_bytes else ""
    if array.whole_because:
        chunks = f", loaded whole ({format_size(array.chunk_bytes)}) since {array.whole_because}"
    return f"{array.label} {array.shape} {array.dtype}{chunks}"


def _plan_facts(plan: "Plan", shape: "Shape") -> Facts:
    whole = shape.rows is not None and plan.block_rows >= shape.rows
    reading = f"blocks of {plan.slabs_per_block:,} slabs of {plan.slab_rows:,} rows"
    if plan.stretch:
        whole, reading = False, f"once, {plan.stretch:,} right-hand sides at a time"
    memory = (
        f"{format_size(plan.buffer_bytes)} for rows and up to {format_size(plan.stepper_bytes)} "
        "for the method, besides Python's own"
    )
    return [("reading", "once, into memory" if whole else reading), ("memory use", memory)]

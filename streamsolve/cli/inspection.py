"""The command `inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streamsolve._errors import listing
from streamsolve._units import format_size, parse_size
from streamsolve.cli import options
from streamsolve.cli.text import print_facts

if TYPE_CHECKING:
    from streamsolve._block import Shape
    from streamsolve.sources.plan import Plan
    from streamsolve.sources.source import Source
    from streamsolve.sources.stored import Stored

Facts = list[tuple[str, object]]


def inspect(
    path: Annotated[str, Argument(help="A file that holds a system, or a checkpoint.")],
    matrix: options.Matrix = None,
    rhs: options.Rhs = None,
    memory: options.Memory = "256MB",
) -> None:
    """Show what a file holds, and the memory that a run would use."""
    import streamsolve
    from streamsolve.engine.archive import is_archive

    if is_archive(Path(path)):
        print_facts(_checkpoint_facts(Path(path)))
        return
    with streamsolve.open(path, matrix=matrix, rhs=rhs) as source:
        print_facts(_source_facts(source, parse_size(memory)))


def _source_facts(source: "Source", memory: int) -> Facts:
    from streamsolve.sources.plan import make_plan
    from streamsolve.sources.source import StoredSource

    provenance = source.provenance
    facts: Facts = [("source", provenance.label), ("system", _describe_shape(source.shape))]
    if isinstance(source, StoredSource):
        facts += [("A", _describe_array(source.A)), ("b", _describe_array(source.b))]
    if source.names:
        facts.append(("columns", listing(source.names, 50)))
    facts += [("left out", f"{name}: {why}") for name, why in provenance.left_out.items()]
    facts += [("warning", warning) for warning in provenance.warnings]
    return facts + _plan_facts(make_plan(source, memory), source.shape)


def _checkpoint_facts(path: Path) -> Facts:
    from streamsolve.engine import checkpoint

    state = checkpoint.load(path)
    settings = state.settings | state.settings["method_settings"]
    del settings["method_settings"]
    settings["memory"] = format_size(settings["memory"])
    facts: Facts = [
        ("checkpoint", path),
        ("source", state.recipe["source"] if state.recipe else "arrays or a stream"),
        ("system", _describe_shape(state.shape)),
        *settings.items(),
        *vars(state.limits).items(),
        ("rows read", f"{state.rows_read:,} in {state.seconds:.1f} s"),
        ("finished", "yes" if state.finished else "no"),
    ]
    if state.history.points:
        facts.append(("residual", f"{state.history.points[-1][1]:.3g}"))
    return facts + _plan_facts(state.plan, state.shape)


def _describe_shape(shape: "Shape") -> str:
    rows = "a stream of" if shape.rows is None else f"{shape.rows:,}"
    kind = f"{'sparse' if shape.sparse else 'dense'}, {'complex' if shape.complex_a else 'real'}"
    sides = f", {shape.rhs_count:,} right-hand sides" if shape.rhs_count > 1 else ""
    return f"{rows} rows x {shape.columns:,} columns, {kind}{sides}"


def _describe_array(array: "Stored") -> str:
    chunks = f", in chunks of {array.chunk_rows:,} rows" if array.chunk_bytes else ""
    return f"{array.label} {array.shape} {array.dtype}{chunks}"


def _plan_facts(plan: "Plan", shape: "Shape") -> Facts:
    whole = shape.rows is not None and plan.block_rows >= shape.rows
    reading = f"blocks of {plan.slabs_per_block:,} slabs of {plan.slab_rows:,} rows"
    memory = (
        f"{format_size(plan.buffer_bytes)} for rows and up to {format_size(plan.stepper_bytes)} "
        "for the method, besides Python's own"
    )
    return [("reading", "once, into memory" if whole else reading), ("memory use", memory)]

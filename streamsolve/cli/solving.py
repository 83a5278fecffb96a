"""The commands `solve` and `resume`."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streamsolve._errors import StreamsolveError
from streamsolve.cli import options
from streamsolve.steppers.table import DEFAULT_METHOD, METHODS, method_named

_METHOD_HELP = (
    f"{', '.join(METHODS)}. By default {DEFAULT_METHOD}, or phase for diffraction frames."
)


def solve(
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
    intercept: Annotated[bool, Option("--intercept", help="Add a first column of ones.")] = False,
    method: Annotated[str | None, Option(metavar="NAME", help=_METHOD_HELP)] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A setting of the method, or tol. Repeatable."),
    ] = None,
    memory: options.Memory = "256MB",
    seed: options.Seed = 0,
    max_rows: options.MaxRows = None,
    max_time: options.MaxTime = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Save the run here, or go on from it.")
    ] = None,
    checkpoint_every: options.CheckpointEvery = None,
    out: options.Out = None,
    outliers: options.Outliers = None,
    report: options.Report = None,
    keep: options.Keep = None,
    plot: options.Plot = None,
    scheduler: options.Scheduler = None,
    follow: Annotated[
        bool, Option("--follow", help="Keep solving a log, HDF5 or Zarr as it grows.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Solve the system in a file, or in several."""
    import streamsolve
    from streamsolve.cli.outputs import Outputs
    from streamsolve.engine.solve import tables_to_skip

    chosen = _parse_settings(settings or [])
    outputs = Outputs(out, outliers, plot, as_json, report, options.joined(keep))
    picks: dict[str, Any] = {"matrix": matrix, "rhs": rhs, "columns": columns}
    picks |= {"decimal": decimal, "encoding": encoding, "sheet": sheet, "weights": weights}
    picks |= {"missing": options.missing(missing), "categories": options.joined(categories)}
    picks |= {"differences": differences, "fixed": options.fixed(fix), "focus": focus}
    run: dict[str, Any] = {"memory": memory, "seed": seed, "intercept": intercept}
    run |= {"checkpoint": checkpoint, **_limits(max_rows, max_time, checkpoint_every)}
    run["tol"] = _parse_number(chosen.pop("tol", None), "tol")
    if follow:
        from streamsolve.cli.follow import follow as follow_file

        follow_file(
            source,
            outputs,
            chosen,
            method=method or DEFAULT_METHOD,
            scheduler=scheduler,
            report=report,
            keep=keep,
            **picks,
            **run,
        )
        return
    if method is not None:
        run["method"] = method_named(method)(**chosen)
    # Opening a table parses it, which may take long, so the outputs are checked before and after.
    outputs.check([], checkpoint)
    with (
        _client(scheduler) as client,
        streamsolve.open(
            source, memory=memory, progress=True, _known=tables_to_skip(checkpoint, client), **picks
        ) as rows,
    ):
        if method is None:
            run["method"] = method_named(rows.default_method or DEFAULT_METHOD)(**chosen)
        outputs.check(rows.provenance.files, checkpoint)
        outputs.check_report(rows, run["method"].name)
        outputs.deliver(streamsolve.solve(rows, progress=True, client=client, **run))


def resume(
    checkpoint: Annotated[Path, Argument(help="The file that the run was saved in.")],
    source: Annotated[
        str | None, Option(metavar="PATH", help="Where the data are, if they moved.")
    ] = None,
    memory: Annotated[
        str | None, Option(metavar="SIZE", help="Another budget; go on from the best x so far.")
    ] = None,
    max_rows: options.MaxRows = None,
    max_time: options.MaxTime = None,
    checkpoint_every: options.CheckpointEvery = None,
    out: options.Out = None,
    outliers: options.Outliers = None,
    report: options.Report = None,
    keep: options.Keep = None,
    plot: options.Plot = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Go on with a saved run. Its limits stay unless given again; 'none' lifts one."""
    import streamsolve
    from streamsolve.cli.outputs import Outputs
    from streamsolve.engine.solve import reopen, tables_to_skip
    from streamsolve.engine.state import RunState

    outputs = Outputs(out, outliers, plot, as_json, report, options.joined(keep))
    limits = _limits(max_rows, max_time, checkpoint_every)
    with (
        _client(scheduler) as client,
        reopen(
            state := RunState.load(checkpoint),
            source,
            checkpoint,
            memory,
            progress=True,
            _known=tables_to_skip(checkpoint, client),
        ) as rows,
    ):
        outputs.check(rows.provenance.files, checkpoint)
        outputs.check_report(rows, state.settings["method"])
        outputs.deliver(
            streamsolve.resume(
                checkpoint, rows, memory=memory, progress=True, client=client, **limits
            )
        )


def _client(scheduler: str | None) -> AbstractContextManager[Any]:
    from streamsolve.engine.cluster.feed import connect

    return nullcontext() if scheduler is None else connect(scheduler)


def _limits(
    max_rows: str | None, max_time: str | None, checkpoint_every: str | None
) -> dict[str, Any]:
    """Only those that were given, so that a resumed run keeps the others."""
    limits: dict[str, Any] = {}
    if max_rows is not None:
        limits["max_rows"] = _parse_number(_unless_none(max_rows), "--max-rows")
    if max_time is not None:
        limits["max_time"] = _unless_none(max_time)
    if checkpoint_every is not None:
        limits["checkpoint_every"] = checkpoint_every
    return limits


def _parse_settings(pairs: list[str]) -> dict[str, str | None]:
    for pair in pairs:
        if "=" not in pair:
            raise StreamsolveError(f"--set takes KEY=VALUE, such as quantile=0.5, not {pair!r}.")
    split = (pair.partition("=") for pair in pairs)
    return {key.strip().replace("-", "_"): _unless_none(value.strip()) for key, _, value in split}


def _parse_number(text: str | None, name: str) -> float | None:
    try:
        number = None if text is None else float(text)
    except ValueError:
        raise StreamsolveError(f"{name} must be a number, not {text!r}.") from None
    return int(number) if number is not None and number.is_integer() else number


def _unless_none(text: str) -> str | None:
    return None if text.lower() in ("none", "null") else text

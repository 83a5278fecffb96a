"""The command `predict`."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsolve.cli import options
from streamsolve.cli.text import printable


def predict(
    result: Annotated[Path, Argument(metavar="RESULT.json", help="What solve --out wrote.")],
    source: options.Sources,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write here, as .csv, .npy or .json; by default, print CSV."),
    ] = None,
    interval: Annotated[
        float | None,
        Option(metavar="SHARE", help="Add bounds that hold this share of clean readings, as 0.95."),
    ] = None,
    matrix: options.Matrix = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    memory: options.Memory = "256MB",
) -> None:
    """Predict b for each row of a source. Columns are matched by name."""
    import itertools

    from streamsolve._files import atomic_write, check_writable
    from streamsolve.engine.predicting import Predictor
    from streamsolve.results import export, predictions

    if out is not None:
        export.check_solution_path(out)
        check_writable(out, [result])
    predictor, status = Predictor.read(result)
    rows = predictor.rows(
        matrix=matrix, sheet=sheet, decimal=decimal, encoding=encoding, memory=memory, progress=True
    )
    if status != "converged":
        rows.warnings.append(f"The fit in {result} is {status}, not converged.")
    rest = predictor.blocks(rows, source, interval)
    # The first block opens the source, which shows the files that must not be overwritten.
    blocks = itertools.chain(list(itertools.islice(rest, 1)), rest)
    names = predictions.titles(predictor.design.rhs, predictor.x.shape[1])
    names = names if interval is None else predictions.with_bounds(names)
    if out is not None:
        check_writable(out, rows.files)
        with atomic_write(out) as file:
            predictions.write(blocks, names, out.suffix.lower(), file)
    else:
        try:
            predictions.write(blocks, names, ".csv", sys.stdout.buffer)
            sys.stdout.flush()
        except BrokenPipeError:
            # As with `| head`. Python would complain again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    for warning in dict.fromkeys(rows.warnings):
        print(f"warning: {printable(warning)}", file=sys.stderr)

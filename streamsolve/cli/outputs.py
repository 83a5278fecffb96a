"""Where a command's result goes: files, the screen and the exit code."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import typer

from streamsolve._errors import StreamsolveError
from streamsolve._files import check_writable
from streamsolve.cli.text import print_facts
from streamsolve.engine import export
from streamsolve.engine.result import Result, Status

EXIT_CODES = {Status.CONVERGED: 0, Status.INCOMPLETE: 3, Status.UNRELIABLE: 4}


@dataclass(frozen=True)
class Outputs:
    out: Path | None
    outliers: Path | None
    as_json: bool

    def check(self, inputs: list[Path], checkpoint: Path | None) -> None:
        """Before the run, so that hours of work do not end at a mistyped path."""
        paths = [path for path in (self.out, self.outliers, checkpoint) if path is not None]
        for path in paths:
            check_writable(path, inputs)
        if len({path.resolve() for path in paths}) < len(paths):
            raise StreamsolveError("Two outputs name the same file. Give each its own.")
        if self.out is not None:
            export.check_solution_path(self.out)

    def deliver(self, result: Result) -> None:
        # Printed first: if a file cannot be written, the answer is still not lost.
        if self.as_json:
            print(json.dumps(export.as_json(result)), flush=True)
        else:
            _print_summary(result)
        if self.out is not None:
            export.write_solution(result, self.out)
        if self.outliers is not None:
            export.write_outliers(result, self.outliers)
        raise typer.Exit(EXIT_CODES[result.status])


def _print_summary(result: Result) -> None:
    x = np.array2string(result.x.ravel(), precision=6, threshold=8, max_line_width=200)
    print_facts(
        [
            ("status", result.status),
            ("message", result.message),
            ("rows read", f"{result.rows_read:,} in {result.seconds:.2f} s"),
            ("x", x),
            *(("warning", warning) for warning in result.warnings),
        ]
    )

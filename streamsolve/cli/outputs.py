"""Where a command's result goes: files, the screen and the exit code."""

import json
from dataclasses import dataclass
from pathlib import Path

import typer

from streamsolve._errors import StreamsolveError
from streamsolve._files import check_writable
from streamsolve.cli.text import print_lines
from streamsolve.engine.findings.reporting import check_reportable
from streamsolve.results import export, plotting, report, summary
from streamsolve.results.findings import Status
from streamsolve.results.result import Result
from streamsolve.sources.source import Source

EXIT_CODES = {Status.CONVERGED: 0, Status.INCOMPLETE: 3, Status.UNRELIABLE: 4}


@dataclass(frozen=True)
class Outputs:
    out: Path | None
    outliers: Path | None
    plot: Path | None
    as_json: bool
    report: Path | None = None
    keep: str | None = None

    def check(self, inputs: list[Path], checkpoint: Path | None) -> None:
        """Before the run, so that hours of work do not end at a mistyped path."""
        named = (self.out, self.outliers, self.report, self.plot, checkpoint)
        paths = [path for path in named if path is not None]
        for path in paths:
            check_writable(path, inputs)
        if len({path.resolve() for path in paths}) < len(paths):
            raise StreamsolveError("Two outputs name the same file. Give each its own.")
        if self.out is not None:
            export.check_solution_path(self.out, whole_result=True)
        if self.plot is not None:
            plotting.check_path(self.plot)
        if self.report is not None:
            report.check_path(self.report)
        elif self.keep is not None:
            raise StreamsolveError("--keep names columns for a report. Add --report FILE.")

    def check_report(self, source: Source, method: str) -> None:
        if self.report is not None:
            check_reportable(source, method, self.keep)

    def deliver(self, result: Result) -> None:
        # Printed first: if a file cannot be written, the answer is still not lost.
        if self.as_json:
            print(json.dumps(export.as_json(result)), flush=True)
        else:
            print_lines(summary.as_lines(result))
        if self.out is not None:
            export.write_solution(result, self.out)
        if self.outliers is not None:
            export.write_outliers(result, self.outliers)
        if self.report is not None:
            report.write(result._report(self.keep), self.report)
        if self.plot is not None:
            result.plot(self.plot)
        raise typer.Exit(EXIT_CODES[result.status])

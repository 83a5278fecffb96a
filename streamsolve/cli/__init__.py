"""The `streamsolve` command. Heavy modules load inside the commands, so that help is instant."""

import sys

import typer

from streamsolve import __version__
from streamsolve._errors import StreamsolveError
from streamsolve.cli.demo import demo
from streamsolve.cli.generate import generate
from streamsolve.cli.inspection import inspect
from streamsolve.cli.predicting import predict
from streamsolve.cli.serve import serve
from streamsolve.cli.solving import resume, solve
from streamsolve.cli.text import printable

_BAD_INPUT = 2

app = typer.Typer(
    help="Solve tall systems whose rows may be corrupt, larger than memory, or endless.",
    epilog="Exit codes: 0 converged, 2 bad input, 3 incomplete, 4 unreliable.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (solve, resume, predict, inspect, generate, demo, serve):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"streamsolve {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="streamsolve")
    except StreamsolveError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(_BAD_INPUT)

"""`follow` as a program: SOURCE, then its other arguments as one JSON object."""

import json
import sys
from pathlib import Path

import typer

from streamsolve.cli.follow import follow
from streamsolve.cli.outputs import Outputs


def call(source, settings=None, out=None, outliers=None, plot=None, checkpoint=None, **flags):
    """Returns the exit code."""
    *outputs, checkpoint = (path and Path(path) for path in (out, outliers, plot, checkpoint))
    try:
        follow(
            [str(source)], Outputs(*outputs, True), settings or {}, checkpoint=checkpoint, **flags
        )
    except typer.Exit as ending:
        return ending.exit_code
    raise AssertionError("follow must exit")


if __name__ == "__main__":
    sys.exit(call(sys.argv[1], **json.loads(sys.argv[2])))

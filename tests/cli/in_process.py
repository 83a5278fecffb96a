"""Running the command without the cost of a new interpreter."""

import contextlib
import io
import subprocess
from unittest import mock

from streamsolve.cli import main


def run(*arguments):
    out, err, code = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO(), 0
    with (
        mock.patch("sys.argv", ["streamsolve", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    out.seek(0)
    return subprocess.CompletedProcess(arguments, code, out.read(), err.getvalue())

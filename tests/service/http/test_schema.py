"""Generated requests, valid and not, against /openapi.json."""

import os
import subprocess
import sys

import pytest

from tests.service.running import Service

pytestmark = pytest.mark.process

EXAMPLES = os.environ.get("STREAMSOLVE_TEST_EXAMPLES", "5")
CHECKS = "not_a_server_error,response_schema_conformance,content_type_conformance"


def test_schemathesis_finds_no_server_error(tmp_path):
    # Without a stream that exists, nearly every batch would stop at 404.
    (tmp_path / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path-regex = "name}/"\nparameters = {name = "boiler"}\n'
    )
    with Service(tmp_path) as service:
        service.create("boiler", columns=["a"], rhs="b")
        options = "--checks", CHECKS, "--max-examples", EXAMPLES, "--seed", "1", "--no-color"
        run = subprocess.run(
            [
                sys.executable,
                "-m",
                "schemathesis.cli",
                "run",
                f"{service.url}/openapi.json",
                *options,
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert run.returncode == 0 and " passed" in run.stdout, run.stdout + run.stderr

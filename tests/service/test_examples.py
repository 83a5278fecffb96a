"""The sensor example, and the commands and code of the docs, as they are printed."""

import json
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.helpers import code_blocks
from tests.service.running import program

pytestmark = pytest.mark.process


def test_the_sensor_feed_shows_a_fault_and_a_change(service):
    feed = [sys.executable, ROOT / "examples" / "sensor_feed.py", "--pause", "0"]
    printed = subprocess.check_output([*feed, "--url", service.url], text=True, timeout=120)
    assert "x is held" in printed and "moved to a new solution" in printed
    stream = service.stream("boiler")
    assert stream["x"] == pytest.approx([9.0, 0.65, 0.15, -2e-5], rel=0.01)
    assert (stream["rows"], len(stream["changes"])) == (12_000, 1)


def test_the_curl_commands(service, tmp_path):
    program("curl")
    script = code_blocks(ROOT / "docs" / "service.md", "sh")[3].replace(
        "http://127.0.0.1:8000", service.url
    )
    printed = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, text=True, timeout=120)
    receipt = json.dumps({"rows": 100, "outliers": [48], "offset": 2, "skipped": 0})
    assert receipt.replace(" ", "") in printed
    assert service.stream("oven")["x"] == pytest.approx([1, 2])


def test_the_online_example(capsys):
    [code] = code_blocks(ROOT / "docs" / "online.md", "python")
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]

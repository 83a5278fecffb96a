"""The built wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import hatchling.build
import pytest

pytestmark = pytest.mark.process

ROOT = Path(__file__).resolve().parent.parent
EXTRAS = "pyarrow fastapi distributed dask sklearn matplotlib fsspec hdf5plugin pandas paho"


def test_the_demo_runs_from_the_wheel_with_no_extras_and_nothing_writable(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    site = tmp_path / "site"
    with zipfile.ZipFile(tmp_path / hatchling.build.build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(site)
    assert (site / "streamsolve" / "py.typed").exists()
    assert (site / "streamsolve" / "service" / "dashboard" / "index.html").exists()
    # A file where each cache's folder would go stops even root, which permissions do not.
    for folder in {path.parent for path in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment |= {"PYTHONPATH": str(site), "HOME": str(tmp_path / "home")}
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS.split()}));"
        "import streamsolve.cli as cli; print(cli.__file__); sys.argv[1:] = ['demo']; cli.main()"
    )
    run = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith(str(site))
    assert "converged" in run.stdout

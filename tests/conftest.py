import hashlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

# Numba's cache misses edits to a callee in another file, so it is keyed on the shared callees.
_SHARED = sorted((ROOT / "streamsolve" / "steppers").glob("*.py"))
_SHARED.append(ROOT / "streamsolve" / "steppers" / "linear" / "quantile.py")
_SHARED += [
    ROOT / "streamsolve" / "steppers" / "robust" / f"{name}.py"
    for name in ("leverage", "loss", "model", "usable")
]
_SHARED += [
    ROOT / "streamsolve" / "steppers" / "linear" / "auto" / "dense" / f"{name}.py"
    for name in ("products", "rows", "tiles")
]
_KEY = hashlib.sha256(b"".join(path.read_bytes() for path in _SHARED)).hexdigest()[:12]
os.environ["NUMBA_CACHE_DIR"] = str(ROOT / ".cache" / f"numba-{_KEY}")
# Idle BLAS threads spin, and would take the other test worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Child processes import the same package and test helpers as this one.
os.environ["PYTHONPATH"] = str(ROOT)
# Hundreds of them would otherwise each parse the package afresh.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("STREAMSOLVE_TEST_DATA")
    if not folder:
        pytest.skip("set STREAMSOLVE_TEST_DATA to the folder of public data files")
    return Path(folder)

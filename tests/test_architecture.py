"""Imports point down."""

import ast
from pathlib import Path

import streamsolve

PACKAGE = Path(streamsolve.__file__).parent
# What each layer may import besides itself and the private modules at the top.
BELOW = {
    "cli": {"service", "engine", "sources", "steppers"},
    "service": {"engine", "sources", "steppers"},
    "sklearn": {"engine", "sources", "steppers"},
    "engine": {"sources", "steppers"},
    "sources": set(),
    "steppers": set(),
}


def imported_by(path):
    """The first name under `streamsolve` of each import, those inside functions included."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, rest in (name.partition(".") for name in names):
            if package == "streamsolve":
                yield rest.partition(".")[0] or "the package itself"


def test_imports_point_down():
    faults, paths = (
        [],
        [p for p in PACKAGE.rglob("*.py") if p.parent != PACKAGE or "__" not in p.name],
    )
    for path in paths:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imported_by(path):
            is_layer = name in BELOW
            # The public names belong to the engine, so only the layers above it may use them.
            allowed = name in BELOW.get(layer, ()) if is_layer else "engine" in BELOW.get(layer, ())
            if not (allowed or name == layer or name.startswith("_")):
                faults.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert len(paths) > 50
    assert not faults


def test_steppers_touch_no_files_and_no_clocks():
    banned = {"time", "datetime", "os", "pathlib", "threading", "random"}
    for path in (PACKAGE / "steppers").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not banned & set(names), path

"""Imports point down, never in a circle, and folders stay small."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import streamsolve

PACKAGE = Path(streamsolve.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
# From the bottom up. Each may import the groups below it, and the private modules at the top.
LAYERS = [
    {"sources", "steppers", "saving", "results"},
    {"engine"},
    {"live"},
    {"streamsolve"},
    {"service", "sklearn"},
    {"cli"},
    {"__main__"},
]


def imported_by(path):
    """Our own modules, those imported inside functions and under TYPE_CHECKING included."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names = [name if name in MODULES else node.module for name in inner]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name in MODULES)


IMPORTS = {module: set(imported_by(path)) for module, path in MODULES.items()}


def test_imports_point_down():
    def layer(module):
        return module.split(".")[:2][-1]

    def height(module):
        return next((at for at, names in enumerate(LAYERS) if layer(module) in names), -1)

    assert len(MODULES) > 50
    assert all(layer(module).startswith("_") for module in MODULES if height(module) < 0)
    assert [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if layer(name) != layer(module) and height(name) >= max(height(module), 0)
    ] == []


def test_no_modules_import_each_other_in_a_circle():
    # A circle raises CycleError, which names its modules.
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(MODULES)


def test_no_folder_holds_over_a_dozen_modules():
    sizes = Counter(path.parent for path in MODULES.values() if path.name != "__init__.py")
    assert [
        folder for folder in sizes if sizes[folder] > 12 and "steppers" not in folder.parts
    ] == []


def test_steppers_touch_no_files_and_no_clocks():
    banned = {"time", "datetime", "os", "pathlib", "threading", "random"}
    for path in (PACKAGE / "steppers").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not banned & set(names), path

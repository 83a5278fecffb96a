"""The loop's state, and its file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamsolve._block import Array, Shape
from streamsolve._errors import explained
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve.engine import archive
from streamsolve.engine.history import History
from streamsolve.engine.settings import Limits
from streamsolve.sources.fingerprint import Probe
from streamsolve.sources.plan import Plan

FORMAT_VERSION = 1
_KIND = "checkpoint"


@dataclass
class Fingerprint:
    """Enough of a source to know it again."""

    probes: list[Probe] = field(default_factory=list)
    modified: int | None = None
    stream_checksum: int = 0
    """Of every row that a stream has given."""


@dataclass
class RunState:
    settings: dict[str, Any]
    limits: Limits
    recipe: dict[str, Any] | None
    """How to open the source again; None if it was not a file."""
    shape: Shape
    plan: Plan
    fingerprint: Fingerprint
    x0: Array | None
    """As the caller gave it."""
    start: Array | None
    """What the stepper was built with: `x0`, or the answer from before the source changed."""
    position: int = 0
    """The number of the next block."""
    rows_read: int = 0
    seconds: float = 0.0
    history: History = field(default_factory=History)
    notes: list[str] = field(default_factory=list)
    finished: bool = False
    stepper: Tree = None


def save(path: Path, state: RunState) -> None:
    archive.save(path, _KIND, FORMAT_VERSION, to_tree(state))


def load(path: Path) -> RunState:
    _, tree = archive.load(path, _KIND, FORMAT_VERSION)
    with explained(f"The checkpoint {path} is damaged"):
        return from_tree(RunState, tree)

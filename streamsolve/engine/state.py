"""The loop's state, which is what a checkpoint holds."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamsolve._block import Array, Shape
from streamsolve._errors import explained
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve.engine.findings.examining import Examination
from streamsolve.engine.settings import Limits
from streamsolve.results.history import History
from streamsolve.saving.checkpoint import CHECKPOINT
from streamsolve.sources.files.locations import holds_credentials
from streamsolve.sources.files.losses import Loss
from streamsolve.sources.files.records import Records
from streamsolve.sources.fingerprint import Probe
from streamsolve.sources.schedule.plan import Plan


@dataclass
class Fingerprint:
    """Enough of a source to know it again."""

    probes: list[Probe] = field(default_factory=list)
    modified: int | None = None
    stream_checksum: int = 0
    """Of every row that a stream has given."""
    records: Records = field(default_factory=Records)


@dataclass
class Added:
    """The rows that an update reads, as if they were a source of their own."""

    spans: list[tuple[int, int]]
    plan: Plan

    @property
    def rows(self) -> int:
        return sum(stop - start for start, stop in self.spans)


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
    has_labels: bool = False
    """The source has categories or differences."""
    losses: list[Loss] = field(default_factory=list)
    """Rows that could not be decoded, which a resumed run may not meet again."""
    added: Added | None = None
    """Set from the start of an update until all the rows are next read."""
    reason: str = ""
    """Why added rows were not read alone."""
    examined: Examination | None = None
    """Of the rows that were there when the run last finished."""

    @property
    def reading_plan(self) -> Plan:
        """The one that `position` counts by."""
        return self.added.plan if self.added else self.plan

    def save(self, path: Path) -> None:
        CHECKPOINT.save(path, to_tree(self), private=holds_credentials(self.recipe))

    @classmethod
    def load(cls, path: Path) -> "RunState":
        tree = CHECKPOINT.load(path)
        with explained(f"The checkpoint {path} is damaged"):
            return from_tree(cls, tree)

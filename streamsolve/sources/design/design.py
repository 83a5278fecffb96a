"""How a system was made from its files, so that other rows can be made in the same way."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.design.missing import Codes
from streamsolve.sources.design.network import Network
from streamsolve.sources.files.ledger import Ledger
from streamsolve.sources.files.records import Records
from streamsolve.sources.source import Provenance

_ENTRY = re.compile(r"(.*)\[[0-9]+\]")


@dataclass(frozen=True)
class Design:
    """Plain values only, since a result's JSON holds them."""

    inputs: list[str] | None = None
    """The columns of A, where they have names; a category counts as one."""
    columns: list[str] | None = None
    """What was chosen to get them. A column of lists gives several."""
    levels: dict[str, list[str]] = field(default_factory=dict)
    """Each category's, in order, and with the one that is left out."""
    missing: Codes = field(default_factory=list)
    matrix: str | None = None
    rhs: list[str] | None = None
    first_index: int | None = None
    """Of a LIBSVM file's features."""
    network: Network | None = None
    weights: str | None = None
    """The column or array that held them."""

    @property
    def ends(self) -> list[str]:
        """The columns of `differences`."""
        return self.network.ends if self.network else []

    @property
    def has_labels(self) -> bool:
        return bool(self.levels or self.network)

    def list_lengths(self) -> dict[str, int]:
        """Of each column that holds a vector, whose entries are named `v[0]`, `v[1]` and so on."""
        names = [*(self.inputs or ()), *(self.rhs or ())]
        return dict(Counter(entry[1] for name in names if (entry := _ENTRY.fullmatch(name))))


@dataclass(frozen=True)
class Piece:
    """Rows that can be decoded without the others: a file, or one of its row groups."""

    location: str = field(repr=False)
    rows: int
    row_group: int | None = None


@dataclass(frozen=True)
class Origin:
    """Consecutive rows that came from one file or frame."""

    file: str
    rows: int
    open: Callable[[list[str]], AbstractContextManager[Catalog]]
    """Opens it anew, to read the named columns."""
    names: list[str]
    """Of all its columns or arrays. Only the first origin lists them."""
    matrix: str | None


@dataclass
class Found(Provenance):
    """The provenance of a system that was found in files or frames."""

    design: Design = field(default_factory=Design)
    pieces: list[Piece] = field(default_factory=list)
    """All the rows in order, if they have to be decoded; otherwise none."""
    records: Records = field(default_factory=Records)
    recalled: set[str] = field(default_factory=set, repr=False)
    """The locations of the tables that a checkpoint vouched for."""
    arrays: str | None = None
    """For the summary: which of a file's arrays are the system, since that may be a guess."""
    origins: list[Origin] = field(default_factory=list)
    lines: dict[str, Ledger] = field(default_factory=dict)
    """For the system's files, and for any that hold b or the weights."""
    lost: set[str] = field(default_factory=set, repr=False)
    """Those of the files that gave no rows."""


def placeholders(count: int) -> list[str]:
    """The names that columns with none have beside an intercept."""
    return [f"x{j}" for j in range(count)]

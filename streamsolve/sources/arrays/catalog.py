"""What one file or frame holds: arrays, or a table of named columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from streamsolve._errors import StreamsolveError, explained, listing
from streamsolve.sources.arrays.contract import Stored, distinct_names
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.design.label_vectors import LabelVector
from streamsolve.sources.design.levels import Cells, Levels
from streamsolve.sources.design.long_ids import cells_of_column
from streamsolve.sources.files.ledger import Ledger
from streamsolve.sources.files.spool import Spool

_LABEL_ROWS = 1 << 16


class Table(ABC):
    """Named columns, which are read only once the system's have been chosen."""

    is_row_vector = False
    """One line of numbers and no header."""
    hint = ""
    """For a user who names a column that is not there."""
    key: str | None = None
    """Its name in a file that may hold several."""
    is_decoded = False
    """Its rows are converted when they are chosen, and not as they are read."""
    bytes_parsed = 0
    """Of a text whose file can be read on from there."""
    lines: Ledger | None = None
    """What became of each line, once a table that has lines is loaded."""

    def __init__(self, label: str, names: Iterable[object]) -> None:
        self.label = label
        self.names = distinct_names(names)
        self.numbered = len(self.names)
        """How many of the columns may be given by number."""
        self.left_out: dict[int, str] = {}
        """Columns that are not used unless named, each with the reason."""
        self.unusable: set[int] = set()
        """Those of them that cannot be used even then, except as categories."""
        self.padding: set[int] = set()
        """Those with neither a name nor values, which nobody misses."""

    def refuse(self, column: int, reason: str) -> None:
        self.left_out[column] = reason
        self.unusable.add(column)

    @abstractmethod
    def load(self, groups: list[list[int]]) -> list[Stored]:
        """A matrix for each group of columns."""

    def load_coded(self, groups: list[list[int]], coded: dict[int, Levels]) -> list[Stored]:
        """Those matrices, and then a vector of codes for each category."""
        arrays = self.load(groups) if groups else []
        for column, levels in coded.items():
            codes = self.spool().extend(map(levels.encode, self.cells(column)))
            arrays.append(RawArray(self.label, codes, (codes.size // 8, 1), np.dtype(float)))
        return arrays

    def spool(self) -> Spool:
        """For codes. Tables that may come by the thousand share one."""
        return Spool()

    def cells(self, column: int) -> Iterator[Cells]:
        """A column of labels, from its first row to its last."""
        (array,) = self.load([[column]])
        step = array.chunk_rows * max(1, _LABEL_ROWS // array.chunk_rows)
        for start in range(0, array.rows, step):
            yield cells_of_column(array, start, min(start + step, array.rows))

    def numbers(self) -> Stored:
        """Every column of numbers, as a matrix that tells of the others when it is checked."""
        columns = [at for at in range(len(self.names)) if at not in self.left_out]
        reasons = listing([f"{self.names[at]} ({why})" for at, why in self.left_out.items()])
        if not columns:
            raise StreamsolveError(f"{self.label} has no column of numbers. It holds: {reasons}.")
        with explained(f"Cannot read {self.label}"):
            (array,) = self.load([columns])
        array.label, array.names = self.label, [self.names[at] for at in columns]
        if self.left_out:
            array.notices = (f"Columns of {self.label} left out: {reasons}.",)
        return array

    def survey(self, skipped: set[int]) -> None:  # noqa: B027
        """Make sure of `left_out`, but for the `skipped` columns, if a sample may have misled."""

    def names_of(self, column: int) -> list[str]:
        """Of the columns that it gives a matrix."""
        return [self.names[column]]

    def row_groups(self) -> list[int] | None:
        """The rows of each part that can be decoded alone; none if it has only one.

        None for a table that is read in place.
        """
        return None


class OtherColumns(StreamsolveError):
    """Loading showed that a table has other columns than it listed. This `table` lists all."""

    def __init__(self, table: Table) -> None:
        super().__init__(f"{table.label} has other columns than it seemed to.")
        self.table = table


@dataclass
class Catalog:
    """What one file holds: arrays, or a table."""

    label: str
    arrays: dict[str, Stored] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    """Entries that cannot be part of a system, each with the reason."""
    table: Table | None = None
    hint: str = ""
    """For a user whose choice is not clear."""
    location: str = ""
    """Its absolute path or its URL."""
    stamp: list[int] | None = None
    """Of its file, from before that was read."""
    scalars: dict[str, float] = field(default_factory=dict)
    """Single numbers: arrays with no axis, and attributes of the whole file."""
    lines: Ledger | None = None
    """As a table's, for arrays that were read from lines."""
    again: Callable[[list[str]], AbstractContextManager["Catalog"]] | None = None
    """Opens its file anew, to read the named columns."""
    axes_of: Callable[[str], list[str]] = lambda name: []
    """An array's axes, where the format names them. A coordinate is an array of that name."""
    labels: dict[str, LabelVector] = field(default_factory=dict)
    """Those of the entries left out that can be categories."""

    def add(self, name: str, entry: Stored | str) -> None:
        """Record an array, or the reason why it is left out."""
        if isinstance(entry, str):
            self.left_out[name] = entry
        else:
            self.arrays[name] = entry

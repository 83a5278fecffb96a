"""The same choice in each of several files or frames, and their rows one after another."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import UNNAMED, Stored
from streamsolve.sources.arrays.joins import stacked
from streamsolve.sources.arrays.open_ended import OpenEnded, closed_alike
from streamsolve.sources.arrays.views import SomeRows
from streamsolve.sources.design.design import Design, Origin
from streamsolve.sources.design.indicators import Category, Edges, Indicators
from streamsolve.sources.design.levels import Levels, in_order
from streamsolve.sources.design.missing import codes_of, is_by_column, without_codes
from streamsolve.sources.design.network import Network
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.files.ledger import Ledger
from streamsolve.sources.files.losses import Damaged
from streamsolve.sources.files.records import Columns, FileRecord, Records
from streamsolve.sources.files.warnings import Grave, gist_of
from streamsolve.sources.finding.among_columns import as_list, match_by_name_alone
from streamsolve.sources.finding.axes import Axes, axes_of, compared
from streamsolve.sources.finding.choice import Choice, Chosen, choose
from streamsolve.sources.finding.recall import Recalled, arrays_of, options_of
from streamsolve.sources.source import fitted_rhs


class LateColumns(Exception):
    """Columns that are empty in the first file hold numbers in a later one."""

    def __init__(self, names: set[str]) -> None:
        self.names = names


@dataclass
class Part:
    label: str
    location: str
    chosen: Chosen
    record: FileRecord
    is_recalled: bool = False

    @property
    def rows(self) -> int:
        return self.record.rows


class Parts:
    """The first settles the names. The others must hold the same, in any order."""

    def __init__(
        self,
        catalogs: Iterable[Catalog],
        choice: Choice | Callable[[Catalog], Choice],
        reading: Reading,
        matrix: bool = True,
        rhs: bool = True,
    ) -> None:
        self._reading = reading
        self._levels: list[Levels] = []
        self._choice, self._matrix, self._rhs = choice, matrix, rhs
        self.parts: list[Part] = []
        self.origins: list[Origin] = []
        self.lines: Ledger = Counter()
        self._axes: dict[str, Axes] = {}
        rows = told = 0
        for catalog in catalogs:
            known = [len(levels.labels) for levels in self._levels]
            try:
                part = (
                    self._recalled(catalog)
                    if isinstance(catalog, Recalled)
                    else self._part(catalog, told)
                )
            except Damaged as error:
                if not reading.leaves_out:
                    raise
                reading.losses.leave_out(catalog.label, error)
                reading.lost.add(catalog.location)
                del reading.warnings[told:]
                del self._levels[len(known) :]
                for levels, count in zip(self._levels, known, strict=True):
                    levels.keep_first(count)
                continue
            if not self.parts or self.parts[-1].location != part.location:
                reading.losses.of(catalog.label).offset = rows
            self.origins.append(self._origin(catalog, part))
            self.parts.append(part)
            rows, told = rows + part.rows, len(reading.warnings)
        if not self.parts:
            raise reading.losses.refusal()

    def _origin(self, catalog: Catalog, part: Part) -> Origin:
        chosen, names = part.chosen, list[str]()
        if not self.parts:
            used = [name for given in vars(chosen.choice).values() for name in as_list(given)]
            inside = (chosen.A and chosen.A.names) or []
            names = list(dict.fromkeys([*chosen.left_out, *used, *inside]))
        # Only a frame's catalog is held on to. A file's may map it, or hold a sample of it.
        again = catalog.again or partial(_held, catalog)
        file = catalog.label if catalog.location else ""
        return Origin(file, part.rows, again, names, chosen.choice.matrix)

    def _recalled(self, catalog: Recalled) -> Part:
        reading, columns = self._reading, self._reading.known.columns
        assert columns is not None and isinstance(self._choice, Choice)
        chosen = catalog.chosen(columns, reading, self._levels_of)
        if self.parts and self.settled != chosen.choice:
            raise StreamsolveError(f"{catalog.label} was read with other columns.")
        self._given = self._choice
        if not any(part.is_recalled for part in self.parts):
            reading.list_lengths |= dict(columns.list_lengths)
            for place, known in enumerate(columns.levels):
                levels = self._levels_of(place, chosen.choice.labelled[place])
                levels.encode((known, np.arange(len(known))))
        reading.warnings += catalog.record.warnings
        record = replace(catalog.record, rows=catalog.rows, stamp=catalog.stamp)
        return Part(catalog.label, catalog.location, chosen, record, is_recalled=True)

    def _part(self, catalog: Catalog, told: int) -> Part:
        """The warnings after the first `told` are its own."""
        choice, matrix = self._choice, self._matrix
        if self.parts:
            wanted = self.settled
            if catalog.table is not None:
                match_by_name_alone(catalog.table, wanted.columns)
        else:
            self._given = wanted = choice if isinstance(choice, Choice) else choice(catalog)
            self._take_late_columns(catalog)
        chosen = choose(catalog, wanted, matrix=matrix, rhs=self._rhs, levels=self._levels_of)
        if self.parts and catalog.table is not None:
            chosen.warnings = self._compare(catalog, chosen, matrix)
        if self._reading.several and catalog.table is None:
            axes = axes_of(catalog, chosen.choice)
            self._axes = self._axes if self.parts else axes
            self._reading.warnings += compared(self._axes, axes)
        for warning in chosen.warnings:
            is_named = self.parts or (self._reading.several and isinstance(warning, Grave))
            named = type(warning)(f"{catalog.label}: {warning}")
            self._reading.warnings.append(named if is_named else warning)
        for array in (chosen.A, chosen.b):
            if array is not None and array.label == UNNAMED:
                array.label = catalog.label
        self._pair(catalog.label, chosen)
        self.lines.update((catalog.table or catalog).lines)
        record = FileRecord(catalog.location, arrays_of(chosen)[0].rows, catalog.stamp)
        if (table := catalog.table) is not None:
            own = self._reading.warnings[told:]
            record = replace(record, row_groups=table.row_groups(), parsed=table.bytes_parsed)
            is_whole = not self._reading.losses.of(catalog.label).causes
            if table.is_decoded and is_whole and not any(isinstance(w, Grave) for w in own):
                dtypes = [array.dtype.str for array in arrays_of(chosen)]
                record = replace(record, dtypes=dtypes, warnings=own)
        return Part(catalog.label, catalog.location, chosen, record)

    def records(self, with_columns: bool) -> Records:
        """A text's added rows join its others. Of their warnings, only new kinds are kept."""
        files: list[FileRecord] = []
        for record in (part.record for part in self.parts):
            if files and (old := files[-1]).location == record.location:
                kinds = set(map(gist_of, old.warnings))
                warnings = old.warnings + [w for w in record.warnings if gist_of(w) not in kinds]
                record = replace(record, rows=files.pop().rows + record.rows, warnings=warnings)
            files.append(record)
        if not (with_columns and any(file.dtypes for file in files)):
            return Records([replace(file, dtypes=[], warnings=[]) for file in files])
        first, reading = self.parts[0].chosen, self._reading
        asked = [options_of(choice, reading) for choice in (self._given, self.settled)]
        if (known := reading.known.columns) is not None:
            asked += [options for options in known.asked if options not in asked]
        columns = Columns(
            asked,
            vars(self.settled),
            [[array.label, array.names or [""] * array.columns] for array in arrays_of(first)],
            first.inputs,
            [list(pair) for pair in first.left_out.items()],
            [list(pair) for pair in reading.list_lengths.items()],
            [levels.so_far() for levels in self._levels],
        )
        return Records(files, columns)

    @property
    def settled(self) -> Choice:
        return self.parts[0].chosen.choice

    def _levels_of(self, place: int, name: str) -> Levels:
        if place == len(self._levels):
            ends = as_list(self._given.differences)
            places_left = len(self._given.labelled) - place
            if ends and places_left == 1:
                self._levels.append(self._levels[-1])
            else:
                names = ends if ends and places_left == 2 else [name]
                codes = codes_of(self._reading.missing, *names)
                self._levels.append(Levels(" or ".join(names), codes))
        return self._levels[place]

    def _take_late_columns(self, catalog: Catalog) -> None:
        if (table := catalog.table) is not None:
            for at in [at for at in table.left_out if table.names[at] in self._reading.late]:
                del table.left_out[at]

    def _compare(self, catalog: Catalog, chosen: Chosen, matrix: bool) -> list[str]:
        """A later table's warnings, without those that the first has given."""
        warnings = [text for text in chosen.warnings if not text.startswith("Columns left out")]
        first, table = self.parts[0], catalog.table
        if self._given.columns is not None or not matrix or table is None:
            return warnings
        known = first.chosen.left_out
        usable = {name for name, why in chosen.left_out.items() if why == "not chosen"}
        late = {name for name in usable if known.get(name, "").startswith("empty")}
        if late - self._reading.late and catalog.location:
            raise LateColumns(late)
        if extra := sorted(usable - known.keys()):
            raise StreamsolveError(
                f"{catalog.label} has columns that {first.label} lacks: {listing(extra)}. "
                "Choose with --columns."
            )
        others = [
            f"{name} ({chosen.left_out[name]})"
            for at, name in enumerate(table.names)
            if name in chosen.left_out and name not in known and at not in table.padding
        ]
        return warnings + [f"Columns left out: {listing(others)}."] * bool(others)

    def _pair(self, label: str, chosen: Chosen) -> None:
        A, b, reading = chosen.A, chosen.b, self._reading
        if A is None or b is None:
            return
        arrays = [A, b, *filter(None, [chosen.weights])]
        rows = min(array.rows for array in arrays)
        longest = max(arrays, key=lambda array: array.rows)
        if rows < longest.rows and (reading.growing or all(array.growing for array in arrays)):
            lengths = " and ".join(f"{array.label} has {array.rows:,} rows" for array in arrays)
            reading.warnings.append(
                f"{label} is being written: {lengths}, so the first {rows:,} were used."
            )
            arrays = [SomeRows(array, 0, rows) for array in arrays]
        try:
            chosen.A, chosen.b = arrays[0], fitted_rhs(arrays[0], arrays[1])
            chosen.weights = chosen.weights and fitted_rhs(arrays[0], arrays[2])
        except StreamsolveError as error:
            raise StreamsolveError(
                f"In {label}, {error}" if reading.several else str(error)
            ) from None

    def beside(self, role: str) -> Stored | None:
        """All the parts' `b`, or their `weights`."""
        arrays = [(part.label, getattr(part.chosen, role)) for part in self.parts]
        return None if arrays[0][1] is None else stack(arrays)

    def matrix(
        self, known: Design | None = None, width: int | None = None
    ) -> tuple[Stored, Design]:
        """A, and how it was made. A `known` design's levels stand, and others make a row NaN."""
        reading, first = self._reading, self.parts[0].chosen
        arrays = [part.chosen.A for part in self.parts if part.chosen.A]
        first_index = None
        if all(isinstance(array, OpenEnded) for array in arrays):
            first_index, arrays = closed_alike(arrays, known.first_index if known else None, width)
            reading.warnings += {notice for array in arrays for notice in array.notices}
        A = stack([(part.label, array) for part, array in zip(self.parts, arrays, strict=True)])
        # Rows that are matched by position have the codes of the fit's columns.
        places = None
        if known and is_by_column(reading.missing) and not (known.inputs and A.names):
            places = known.inputs or list(map(str, range(A.columns)))
        whole = known.matrix if known else self.settled.matrix
        A = without_codes(A, reading.missing, A.columns - len(self._levels), places, whole)
        names, categories = as_list(self.settled.categories), {}
        for place, (name, levels) in enumerate(zip(names, self._levels, strict=False)):
            if known:
                ordered = list(known.levels.values())[place]
                categories[name] = Category.of(name, ordered, levels.labels, reading.warnings)
            else:
                categories[name] = self._category(levels, f"The category {name}", "Leave it out")
        edges = self._edges(known.network if known else None)
        for levels in dict.fromkeys(self._levels):
            reading.warnings += levels.warnings(reading.consequence)
        design = Design(
            first.inputs or A.names,
            as_list(self.settled.columns) or None,
            {name: category.levels for name, category in categories.items()},
            reading.missing,
            self.settled.matrix,
            first.b.names if first.b else None,
            first_index,
            edges.network if edges else None,
            self.settled.weights,
        )
        return Indicators(A, first.inputs, categories, edges) if first.inputs else A, design

    def _edges(self, known: Network | None) -> Edges | None:
        if not (ends := as_list(self.settled.differences)):
            return None
        if known:
            return Edges.to_predict(known, ends, self._levels[-1].labels, self._reading.warnings)
        way_out = "Check --differences (differences= in Python)"
        labels = self._category(self._levels[-1], f"The pair {' and '.join(ends)}", way_out)
        return Edges(Network(ends, labels.levels), labels)

    def _category(self, levels: Levels, what: str, way_out: str) -> Category:
        if not levels.labels:
            raise StreamsolveError(f"{what} has no value in any row. {way_out}.")
        self._reading.warnings += levels.doubts()
        return Category(*in_order(levels.labels), levels.labels)


def _held(catalog: Catalog, kept: list[str]) -> AbstractContextManager[Catalog]:
    return nullcontext(catalog)


def stack(parts: list[tuple[str, Stored]]) -> Stored:
    first_label, first = parts[0]
    for label, part in parts:
        if part.columns != first.columns:
            raise StreamsolveError(
                f"{part.label} has {part.columns:,} columns in {label} but {first.columns:,} in "
                f"{first_label}, so they are not one system."
            )
        if part.names and first.names and part.names != first.names and _reordered(part, first):
            raise StreamsolveError(
                f"{label} has its columns in another order than {first_label}. "
                "Name them with --columns."
            )
    return stacked([part for _, part in parts])


def _reordered(part: Stored, first: Stored) -> bool:
    return sorted(part.names or []) == sorted(first.names or [])

"""One system from one file or several, with b or the weights perhaps in files of their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import UNNAMED, Stored
from streamsolve.sources.arrays.views import RowAsColumn
from streamsolve.sources.design.anchoring import anchored, with_datum
from streamsolve.sources.design.design import Design, Found, Piece
from streamsolve.sources.design.missing import (
    check_columns,
    is_by_column,
    names_of_columns,
    without_codes,
)
from streamsolve.sources.files import locations
from streamsolve.sources.files.inputs import Input, NoRows, Reading
from streamsolve.sources.files.ledger import Ledger
from streamsolve.sources.files.losses import Damaged, Losses
from streamsolve.sources.files.records import Records, stamp_of
from streamsolve.sources.files.warnings import merged
from streamsolve.sources.finding.among_arrays import holds_linear_system
from streamsolve.sources.finding.among_columns import as_list
from streamsolve.sources.finding.choice import Choice, holds
from streamsolve.sources.finding.partitions import with_partitions
from streamsolve.sources.finding.parts import LateColumns, Part, Parts, stack
from streamsolve.sources.finding.recall import Recalled
from streamsolve.sources.formats import delta
from streamsolve.sources.formats.table import FORMATS, open_catalog, parts_of
from streamsolve.sources.optics.files import holds_frames, open_frames, refuse_focus
from streamsolve.sources.source import Source, StoredSource

_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", *(s for found in FORMATS for s in found.suffixes))


def open_system(
    places: list[str], choice: Choice, reading: Reading, known: Design | None = None
) -> Source:
    """With a `known` design, the files are a part of the system that it was made from."""
    label = listing([locations.shown(place) for place in places], 2)
    recorded = [locations.absolute(place) for place in places]
    # The files themselves, since a pattern may match others later.
    recipe = {"source": recorded[0] if len(recorded) == 1 else recorded}
    while True:
        try:
            return system_in(catalogs_of(places, reading), label, recipe, choice, reading, known)
        except LateColumns as late:
            reading.late |= late.names
        except StreamsolveError:
            # Whatever is wrong is best told by decoding every table.
            if reading.known.columns is None:
                raise
        reading.warnings.clear()
        reading.losses, reading.known = Losses(), Records()


def system_in(
    catalogs: Iterator[Catalog],
    label: str,
    recipe: dict[str, Any] | None,
    choice: Choice,
    reading: Reading,
    known: Design | None = None,
) -> Source:
    first = next(catalogs)
    found = Found(label, None, reading.files, reading.warnings, close=reading.resources.close)
    found.losses = losses = reading.losses
    if choice == Choice() and holds_frames(first) and not holds_linear_system(first):
        if next(catalogs, None) is not None:
            raise StreamsolveError(f"{label}: diffraction frames must lie in one file. Name one.")
        if reading.missing:
            raise StreamsolveError("--missing (missing= in Python) is for tables, not for frames.")
        found.recipe = recipe if reading.repeatable else None
        losses.limit_to_share_of(0)
        return open_frames(first, found, reading.focus)
    refuse_focus(reading.focus, label)
    named = {"rhs": choice.rhs, "weights": choice.weights}
    elsewhere = {
        role: place
        for role, name in named.items()
        if recipe and name is not None and not isinstance(first, Recalled)
        if not holds(first, name) and (place := _as_file(name))
    }
    choice = replace(choice, **dict.fromkeys(elsewhere))
    parts = Parts(chain([first], catalogs), choice, reading, rhs="rhs" not in elsewhere)
    if not reading.is_part:
        losses.limit_to_share_of(sum(part.rows for part in parts.parts), len(parts.parts))
    A, found.design = parts.matrix(known)
    beside = {"rhs": parts.beside("b"), "weights": parts.beside("weights")}
    options = vars(parts.settled).copy()
    found.lines, found.origins = {"": parts.lines}, parts.origins
    for role, place in elsewhere.items():
        beside[role], options[role], found.lines[role] = _open_beside(*place, A.rows, reading)
    if elsewhere and losses.left_out:
        raise StreamsolveError(
            f"{listing(list(losses.left_out))} cannot be decoded, and without its rows those of "
            "the other files cannot be paired. Restore it from a copy."
        )
    if reading.sheet is not None and not reading.has_sheets:
        raise StreamsolveError(f"{label} has no sheets. Leave out --sheet (sheet= in Python).")
    options |= {key: getattr(reading, key) for key in ("decimal", "encoding", "sheet")}
    options |= {"missing": reading.missing or None}
    # As pairs, since a label as a key could pass for a mark of the checkpoint's own.
    options |= {"fixed": [list(pair) for pair in reading.fixed.items()] or None}
    options |= {"memory": reading.memory if reading.has_sheets else None}
    if recipe and reading.repeatable:
        always = ("matrix", "rhs")
        found.recipe = recipe | {k: v for k, v in options.items() if v is not None or k in always}
        found.recalled = {part.location for part in parts.parts if part.is_recalled}
        found.pieces = [] if elsewhere or found.recalled else _pieces(parts.parts)
        # Sparse rows are all read again when some are added, so there is nothing to gain.
        is_plain = not (elsewhere or reading.has_sheets or A.sparse or found.design.network)
        found.records, found.lost = parts.records(with_columns=is_plain), reading.lost
    found.left_out = parts.parts[0].chosen.left_out
    if is_by_column(reading.missing) and not reading.is_part:
        arrays = [array for array in (parts.parts[0].chosen.A, *beside.values()) if array]
        names = [name for array in arrays for name in array.names or [array.label]]
        names += names_of_columns(arrays[0]) + as_list(
            parts.settled.matrix and [parts.settled.matrix]
        )
        check_columns(reading.missing, [*names, *found.left_out], label)
    b, weights = (
        array and without_codes(array, reading.missing, names=array.names or [array.label])
        for array in beside.values()
    )
    assert b is not None
    if parts.settled.matrix not in (None, UNNAMED) and first.table is None:
        found.arrays = f"A is {parts.settled.matrix}, and b is {b.label}"
    source = StoredSource(A, b, found, weights)
    if (network := found.design.network) is not None:
        source = with_datum(source, network) if known else anchored(source, reading.fixed)
    reading.warnings[:] = merged(reading.warnings, reading.losses.files)
    return source


def catalogs_of(places: list[str], reading: Reading) -> Iterator[Catalog]:
    any_rows, known = False, {record.location: record for record in reading.known.files}
    logs = delta.Logs(reading.warnings)
    for place in places:
        files = parts_of(given := locations.fetch(place, reading))
        # A file that is named alone is read as it is.
        if files != [given] or len(places) > 1:
            files = list(logs.obeyed(files))
        reading.several = reading.is_part or len(places) > 1 or len(files) > 1
        for file in files:
            location, stamp = locations.absolute(str(file.path or place)), stamp_of(file.path)
            if (record := known.get(location)) and (kept := record.kept(stamp)):
                any_rows, whole = True, partial(_catalog, file, location, stamp, reading)
                facts: Any = {"location": location, "stamp": stamp, "record": record}
                facts["again"] = partial(_again, file, location, stamp, reading)
                yield Recalled(file.label, rows=kept.rows, open=whole, **facts)
                if kept.next_byte is not None:
                    rest = replace(file, first_byte=kept.next_byte, first_row=kept.rows)
                    yield _catalog(rest, location, stamp, reading)
                continue
            try:
                catalog = _catalog(file, location, stamp, reading)
            except (Damaged, NoRows) as error:
                if isinstance(error, NoRows) and reading.several:
                    reading.losses.empty.append(file.label)
                elif reading.leaves_out:
                    reading.losses.leave_out(file.label, error)
                else:
                    raise
                reading.lost.add(location)
                continue
            any_rows = True
            yield catalog
    if not any_rows and reading.losses.left_out:
        raise reading.losses.refusal()
    if not any_rows:
        raise StreamsolveError(
            f"There are no rows in {listing([*map(locations.shown, places)], 3)}."
        )


def _catalog(file: Input, location: str, stamp: list[int] | None, reading: Reading) -> Catalog:
    reading.file_losses = reading.losses.of(file.label)
    catalog = open_catalog(file, reading)
    catalog.location, catalog.stamp = location, stamp
    catalog.again = partial(_again, file, location, stamp, reading)
    if catalog.table is not None:
        catalog.table = with_partitions(catalog.table, location)
    return catalog


@contextmanager
def _again(
    file: Input, location: str, stamp: list[int] | None, reading: Reading, kept: list[str]
) -> Iterator[Catalog]:
    now = stamp_of(file.path)
    # A log that has only grown still has its rows where they were.
    if stamp and now != stamp and (now is None or now[0] <= stamp[0]):
        raise StreamsolveError(f"{file.label} has changed since it was opened. Run again.")
    reading = reading.again(kept)
    with reading.resources:
        yield _catalog(file, location, stamp, reading)


def _pieces(parts: list[Part]) -> list[Piece]:
    pieces = []
    for part in parts:
        if (sizes := part.record.row_groups) is None:
            return []
        if len(sizes) > 1:
            groups = enumerate(sizes)
            pieces += [Piece(part.location, rows, at) for at, rows in groups]
        else:
            pieces.append(Piece(part.location, part.rows))
    return [piece for piece in pieces if piece.rows]


def _as_file(rhs: Any) -> tuple[str, str | None] | None:
    """The file and the name in it, if `rhs` is `FILE` or `FILE:NAME`."""
    if not isinstance(rhs, str):
        return None
    if locations.is_url(rhs):
        last = rhs.find(":", max(rhs.rfind("/"), rhs.find("://") + 3))
        has_name = last > 0 and rhs.count("/") > 2 and "?" not in rhs
        return (rhs[:last], rhs[last + 1 :]) if has_name else (rhs, None)
    if locations.exists(rhs):
        return rhs, None
    for at in reversed([at for at, letter in enumerate(rhs) if letter == ":"]):
        if locations.exists(rhs[:at]):
            return rhs[:at], rhs[at + 1 :] or None
    if rhs.lower().endswith(_FILE_SUFFIXES):
        raise StreamsolveError(f"There is no file {rhs}. Check the path.")
    return None


def _open_beside(
    location: str, name: str | None, rows: int, reading: Reading
) -> tuple[Stored, str, Ledger]:
    """b or the weights, how to find them again, and what became of their file's lines."""
    reading.wanted = as_list(name)
    places = locations.expand(location)
    parts = Parts(catalogs_of(places, reading), Choice(rhs=name), reading, matrix=False)
    arrays = [(part.label, part.chosen.b) for part in parts.parts if part.chosen.b]
    if all(b.rows == 1 for _, b in arrays) and sum(b.columns for _, b in arrays) == rows > 1:
        arrays = [(label, RowAsColumn(b)) for label, b in arrays]
    b = stack(arrays)
    b.label = locations.shown(location)
    recorded = locations.absolute(places[0] if len(places) == 1 else location)
    return b, recorded if name is None else f"{recorded}:{name}", parts.lines

"""One system from one file or several, with b perhaps in files of its own."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.contract import UNNAMED, Catalog, Stored
from streamsolve.sources.arrays.joins import stacked
from streamsolve.sources.arrays.views import FirstRows, RowAsColumn
from streamsolve.sources.files import locations
from streamsolve.sources.files.inputs import NoRows, Reading
from streamsolve.sources.finding.among_columns import as_list
from streamsolve.sources.finding.choice import Choice, Chosen, choose, holds
from streamsolve.sources.formats.table import FORMATS, open_catalog, parts_of
from streamsolve.sources.source import Provenance, StoredSource, fitted_rhs

_MOST_WARNINGS = 20
_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", *(s for found in FORMATS for s in found.suffixes))


def open_system(places: list[str], choice: Choice, reading: Reading) -> StoredSource:
    catalogs = _catalogs(places, reading)
    first = next(catalogs)
    elsewhere = None if choice.rhs is None or holds(first, choice.rhs) else _as_file(choice.rhs)
    if elsewhere is not None:
        choice = replace(choice, rhs=None)
    parts = _choose_in_each(chain([first], catalogs), choice, reading, True, elsewhere is None)
    settled = parts[0][1].choice
    rhs: Any = settled.rhs
    if elsewhere is None:
        pairs = [_paired(label, chosen, len(parts) > 1, reading) for label, chosen in parts]
        A = _stack([(label, A) for label, A, _ in pairs])
        b = _stack([(label, b) for label, _, b in pairs])
    else:
        A = _stack([(label, chosen.A) for label, chosen in parts if chosen.A])
        b, rhs = _open_rhs(*elsewhere, A.rows, reading)
    recipe = {"source": _recorded(places), "matrix": settled.matrix, "rhs": rhs}
    extras = {"columns": settled.columns, "decimal": reading.decimal, "encoding": reading.encoding}
    recipe |= {key: value for key, value in extras.items() if value is not None}
    if len(reading.warnings) > _MOST_WARNINGS:
        more = len(reading.warnings) - _MOST_WARNINGS
        reading.warnings[_MOST_WARNINGS:] = [f"There are {more:,} more warnings about the files."]
    provenance = Provenance(
        listing([locations.shown(place) for place in places], 2),
        recipe if reading.repeatable else None,
        reading.files,
        reading.warnings,
        parts[0][1].left_out,
        reading.resources.close,
    )
    return StoredSource(A, b, provenance)


def _catalogs(places: list[str], reading: Reading) -> Iterator[Catalog]:
    any_rows = False
    for place in places:
        files = parts_of(locations.fetch(place, reading))
        reading.several = len(places) > 1 or len(files) > 1
        for file in files:
            try:
                catalog = open_catalog(file, reading)
            except NoRows:
                if not reading.several:
                    raise
                reading.warnings.append(f"{file.label} has no rows.")
            else:
                any_rows = True
                yield catalog
    if not any_rows:
        raise StreamsolveError(
            f"None of {listing(list(map(locations.shown, places)), 3)} has rows."
        )


def _choose_in_each(
    catalogs: Iterator[Catalog], choice: Choice, reading: Reading, matrix: bool, rhs: bool
) -> list[tuple[str, Chosen]]:
    """The first file settles the names. The others must hold the same, in any order."""
    parts: list[tuple[str, Chosen]] = []
    for catalog in catalogs:
        chosen = choose(catalog, parts[0][1].choice if parts else choice, matrix=matrix, rhs=rhs)
        if parts and choice.columns is None and catalog.table is not None:
            new = chosen.left_out.keys() - parts[0][1].left_out.keys()
            if extra := sorted(name for name in new if chosen.left_out[name] == "not chosen"):
                raise StreamsolveError(
                    f"{catalog.label} has columns that {parts[0][0]} lacks: {listing(extra)}. "
                    "Choose with --columns."
                )
        reading.warnings += [f"{catalog.label}: {w}" if parts else w for w in chosen.warnings]
        for array in (chosen.A, chosen.b):
            if array is not None and array.label == UNNAMED:
                array.label = catalog.label
        parts.append((catalog.label, chosen))
    return parts


def _paired(
    label: str, chosen: Chosen, several: bool, reading: Reading
) -> tuple[str, Stored, Stored]:
    A, b = chosen.A, chosen.b
    assert A is not None and b is not None
    if A.rows != b.rows and (reading.growing or (A.growing and b.growing)):
        rows = min(A.rows, b.rows)
        reading.warnings.append(
            f"{label} is being written: {A.label} has {A.rows:,} rows and {b.label} has "
            f"{b.rows:,}, so the first {rows:,} were used."
        )
        A, b = FirstRows(A, rows), FirstRows(b, rows)
    try:
        return label, A, fitted_rhs(A, b)
    except StreamsolveError as error:
        raise StreamsolveError(f"In {label}, {error}" if several else str(error)) from None


def _stack(parts: list[tuple[str, Stored]]) -> Stored:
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


def _open_rhs(location: str, name: str | None, rows: int, reading: Reading) -> tuple[Stored, str]:
    """b, and how to find it again."""
    reading.wanted = as_list(name)
    places = locations.expand(location)
    parts = _choose_in_each(_catalogs(places, reading), Choice(rhs=name), reading, False, True)
    arrays = [(label, chosen.b) for label, chosen in parts if chosen.b]
    if all(b.rows == 1 for _, b in arrays) and sum(b.columns for _, b in arrays) == rows > 1:
        arrays = [(label, RowAsColumn(b)) for label, b in arrays]
    b = _stack(arrays)
    b.label = locations.shown(location)
    recorded = locations.absolute(places[0] if len(places) == 1 else location)
    return b, recorded if name is None else f"{recorded}:{name}"


def _recorded(places: list[str]) -> str | list[str]:
    """The files themselves, since a pattern may match others later."""
    found = [locations.absolute(place) for place in places]
    return found[0] if len(found) == 1 else found

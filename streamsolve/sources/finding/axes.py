"""Named axes and their coordinates, which must agree between files that are joined by position."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.finding.among_columns import as_list
from streamsolve.sources.finding.choice import Choice


@dataclass(frozen=True)
class Axes:
    """Of one array. Those of length 1 are left out, since their place changes nothing."""

    file: str
    names: list[str]
    coordinates: dict[str, Array]
    """But for that of the rows."""


def axes_of(catalog: Catalog, choice: Choice) -> dict[str, Axes]:
    """For each chosen array that has more axes than one, and names them."""
    found = {}
    for key in [choice.matrix or "", *as_list(choice.rhs), *as_list(choice.columns)]:
        if (array := catalog.arrays.get(key)) is None or len(array.full_shape) < 2:
            continue
        sizes = dict(zip(catalog.axes_of(key), array.full_shape, strict=False))
        names = [name for at, name in enumerate(sizes) if sizes[name] > 1 or not at]
        coordinates = {}
        for name in names[1:]:
            if (axis := catalog.arrays.get(name)) and axis.shape == (sizes[name],):
                axis.check()
                coordinates[name] = np.ravel(axis.read(0, axis.rows))
        found[key] = Axes(catalog.label, names, coordinates)
    return found


def compared(first: dict[str, Axes], later: dict[str, Axes]) -> list[str]:
    """Refuses another order, and warns of other values."""
    warnings = []
    for key in first.keys() & later.keys():
        old, new = first[key], later[key]
        shared = [
            [name for name in a.names if name in b.names] for a, b in ((old, new), (new, old))
        ]
        if shared[0] != shared[1]:
            raise StreamsolveError(
                f"{key} has its axes in another order in {new.file} ({listing(new.names)}) than in "
                f"{old.file} ({listing(old.names)}). Transpose one of them."
            )
        for name in sorted(old.coordinates.keys() & new.coordinates.keys()):
            was, now = old.coordinates[name], new.coordinates[name]
            if was.shape != now.shape or np.allclose(was, now, rtol=1e-6, atol=0, equal_nan=True):
                continue
            if not np.array_equal(np.argsort(was, kind="stable"), np.argsort(now, kind="stable")):
                raise StreamsolveError(
                    f"The coordinate {name} runs in another order in {new.file} than in "
                    f"{old.file}. Sort the files alike, as with xarray's sortby."
                )
            warnings.append(
                f"{new.file}: its coordinate {name} has other values than in {old.file}. "
                f"The columns of {key} were joined by position."
            )
    return warnings

"""An edge list's labels, the parts that its rows connect, and which labels are held still."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.design.levels import label_of, places_in

FIX = "--fix (fixed= in Python)"
_FEWEST_EDGES_AT_ONCE = 250_000


@dataclass(frozen=True)
class Network:
    """Plain values only, since a result's JSON holds them."""

    ends: list[str]
    """The columns `from` and `to`."""
    labels: list[str]
    fixed: dict[str, list[float]] = field(default_factory=dict)
    """One value for all right-hand sides, or one for each."""
    parts: list[int] | None = None
    """Each label's connected part, or -1 if no usable row has it. None if all are in one."""


class Datum:
    """What makes a network's unknowns unique: fixed labels, or a part's first label at 0.

    The other labels are solved for as differences from their part's first held label. A large
    fixed value then costs no digits, and does not make its own rows look like gross errors.
    """

    def __init__(self, network: Network) -> None:
        self.network, count = network, len(network.labels)
        self._parts = np.zeros(count, int) if network.parts is None else np.array(network.parts)
        fixed = network.fixed
        self._fixed = np.array([at for at, n in enumerate(network.labels) if n in fixed], int)
        numbers, firsts = np.unique(self._parts, return_index=True)
        self._floating = firsts[(numbers >= 0) & ~np.isin(numbers, self._parts[self._fixed])]
        """The first label of each part that has no fixed one."""
        self._unknown = np.setdiff1d(np.flatnonzero(self._parts < 0), self._fixed)
        self.free = np.ones(count, bool)
        self.free[np.concatenate([self._fixed, self._floating, self._unknown])] = False

    @cached_property
    def origins(self) -> Array:
        """(labels, 1 or right-hand sides): a held label's value, or what a free one adds to."""
        given = [self.network.fixed[self.network.labels[at]] for at in self._fixed.tolist()]
        sides = max(map(len, given), default=1)
        values = np.array([v * (sides // len(v)) for v in given]).reshape(-1, sides)
        by_part = np.zeros((self._parts.max() + 2, sides))
        numbers, firsts = np.unique(self._parts[self._fixed], return_index=True)
        by_part[numbers] = values[firsts]
        origins = by_part[self._parts]
        origins[self._fixed], origins[self._unknown] = values, np.nan
        return np.asarray(origins)

    @property
    def frames(self) -> Array:
        """A number for each label. The difference of two is known only if theirs are equal."""
        return np.where(np.isin(self._parts, self._parts[self._floating]), self._parts, -1)

    def held(self) -> list[str]:
        """For people, as `BM7 = 102.3`."""
        labels = self.network.labels
        return [
            f"{labels[at]} = {', '.join(f'{value:.12g}' for value in self.origins[at])}"
            for at in [*self._fixed.tolist(), *self._floating.tolist()]
        ]

    def warnings(self) -> list[str]:
        def named(places: Array) -> str:
            return listing([self.network.labels[at] for at in places.tolist()], 5)

        found, floating = [], len(self._floating)
        if floating > 1 or (floating and len(self._fixed)):
            parts = "1 connected part" if floating == 1 else f"{floating:,} connected parts"
            found.append(
                f"The network has {parts} with no fixed label. The first label of each is 0 "
                f"({named(self._floating)}), so labels of different parts cannot be compared. "
                f"Give a label of each part to {FIX}."
            )
        if len(self._unknown):
            found.append(
                f"No usable row has these labels, so they are NaN: {named(self._unknown)}."
            )
        return found


def connected_parts(labels: int, edges: Iterable[Array]) -> list[int] | None:
    """As `Network.parts`, from (rows, 2) arrays of places. Memory does not grow with the rows."""
    parts, seen = np.arange(labels, dtype=np.int32), np.zeros(labels, bool)
    waiting: list[Array] = []
    for pairs in edges:
        seen[pairs] = True
        joined = parts[pairs]
        waiting.append(joined[joined[:, 0] != joined[:, 1]])
        if sum(map(len, waiting)) >= max(labels, _FEWEST_EDGES_AT_ONCE):
            parts, waiting = _merged(parts, waiting), []
    parts = _merged(parts, waiting) if waiting else parts
    if seen.all() and (parts == parts[0]).all():
        return None
    numbers = np.full(labels, -1)
    numbers[seen] = np.unique(parts[seen], return_inverse=True)[1]
    return list(numbers.tolist())


def _merged(parts: Array, edges: list[Array]) -> Array:
    from scipy.sparse import coo_array, csgraph

    start, end = np.concatenate(edges).T
    graph = coo_array((np.ones(len(start), bool), (start, end)), (len(parts), len(parts)))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1][parts])


def checked_fixed(given: Any) -> dict[str, list[float]]:
    """From a mapping or a list of pairs, with the labels spelt as a table's are."""
    try:
        items = given.items() if hasattr(given, "items") else () if given is None else given
        pairs = [(label, value) for label, value in items]
    except (TypeError, ValueError):
        raise StreamsolveError(
            f"fixed takes labels and their values, such as {{'BM7': 102.3}}, not {given!r:.60}."
        ) from None
    fixed: dict[str, list[float]] = {}
    for name, value in pairs:
        value = value.tolist() if hasattr(value, "tolist") else value
        values = value if isinstance(value, list | tuple) else [value]
        if not values or not all(map(_is_finite, values)):
            raise StreamsolveError(
                f"The fixed label {name!r:.60} needs a finite real number, or one for each "
                f"right-hand side, not {value!r:.60}."
            )
        if (label := label_of(name)) is None:
            raise StreamsolveError(f"{name!r:.60} is no label, so it cannot be fixed.")
        if fixed.setdefault(label, numbers := [float(v) for v in values]) != numbers:
            raise _fixed_twice(label)
    return fixed


def _is_finite(value: Any) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def fixed_among(
    network: Network, given: dict[str, list[float]], sides: int
) -> dict[str, list[float]]:
    """By the network's own labels, so that 7 finds 007."""
    places, unseen = places_in(list(given), network.labels)
    if unseen:
        raise StreamsolveError(
            f"No row has the fixed label {listing(list(map(repr, unseen)), 5)} under "
            f"{' or '.join(network.ends)}. Check the spelling in {FIX}. "
            f"The labels are {listing(network.labels, 5)}."
        )
    fixed: dict[str, list[float]] = {}
    for at, values in zip(places.tolist(), given.values(), strict=True):
        label = network.labels[at]
        if len(values) not in (1, sides):
            way_out = "Give one, with a decimal point" if sides == 1 else f"Give 1 or {sides:,}"
            raise StreamsolveError(
                f"The fixed label {label!r} has {len(values):,} values, but b has {sides:,} "
                f"in each row. {way_out}."
            )
        if fixed.setdefault(label, values) != values:
            raise _fixed_twice(label)
    return fixed


def _fixed_twice(label: str) -> StreamsolveError:
    return StreamsolveError(f"The label {label!r} is fixed twice, at different values. Give one.")

"""The sliding window of residuals that every stochastic stepper judges rows by.

A kernel takes `window.values` and `window.seen`, and returns the new `seen`. Values are never
negative or NaN. An empty slot holds infinity, and no step is taken until the window is full.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel


@dataclass
class Window:
    values: Array
    seen: int = 0
    """How many values were ever recorded; the next one goes to slot `seen % size`."""

    @classmethod
    def empty(cls, size: int) -> "Window":
        return cls(np.full(size, np.inf))

    @property
    def full(self) -> bool:
        return self.seen >= len(self.values)

    def record(self, values: Array) -> None:
        self.values[(self.seen + np.arange(len(values))) % len(self.values)] = values
        self.seen += len(values)

    def recorded(self) -> Array:
        return self.values[: self.seen]

    def quantile(self, q: float) -> float:
        """Of the values recorded so far; NaN if there are none."""
        if not self.seen:
            return np.nan
        values = self.recorded().copy()
        values.partition(at := rank_of(q, len(values)) - 1)
        return float(values[at])


def rank_of(q: float, size: int) -> int:
    """The q-quantile is the ⌊q·size⌋-th smallest value, counting from 1."""
    return max(1, int(q * size + 1e-9))


@kernel
def count_below(values: Array, limit: float) -> int:
    """`limit ≤ Q` exactly when this is less than Q's rank, and a count needs no sorting."""
    count = 0
    for j in range(len(values)):
        count += values[j] < limit
    return count


@kernel
def ranked(values: Array, rank: int) -> float:
    """The `rank`-th smallest value, one bit at a time. Numba's partition takes 10 s to compile."""
    bits, found = values.view(np.int64), 0
    for power in range(62, -1, -1):
        trial, below = found | (1 << power), 0
        for j in range(len(bits)):
            below += bits[j] < trial
        if below < rank:
            found = trial
    return np.int64(found).view(np.float64)


@kernel
def replace_and_track(values: Array, slot: int, value: float, rank: int, level: float) -> float:
    """Store `value`, and return the `rank`-th smallest value, given that it was `level`."""
    old = values[slot]
    values[slot] = value
    # Non-negative floats sort like their bits, and integer minima vectorise where floats' do not.
    if value > level >= old:
        return _rise(values.view(np.int64), np.float64(level).view(np.int64), rank)
    if value < level <= old:
        return _fall(values.view(np.int64), np.float64(level).view(np.int64), rank)
    return level


@kernel
def _rise(bits: Array, level: np.int64, rank: int) -> float:
    at_most, gap = 0, np.uint64(2**63)
    for j in range(len(bits)):
        at_most += bits[j] <= level
        # Entries at or under the level wrap round to huge gaps.
        gap = min(gap, np.uint64(bits[j] - level - 1))
    found = level if at_most >= rank else level + 1 + np.int64(gap)
    return np.int64(found).view(np.float64)


@kernel
def _fall(bits: Array, level: np.int64, rank: int) -> float:
    below, gap = 0, np.uint64(2**63)
    for j in range(len(bits)):
        below += bits[j] < level
        gap = min(gap, np.uint64(level - 1 - bits[j]))
    found = level if below < rank else level - 1 - np.int64(gap)
    return np.int64(found).view(np.float64)


@kernel
def fill_band(band: Array, values: Array, level: float) -> tuple[float, float, int, int]:
    """Sort the values near `level` into `band`. Give its limits, and the counts under and in it.

    A quantile's rank wanders by about √size, so the band should hold a few times as many.
    """
    root = np.sqrt(len(values))
    width = 2.5 / root
    while True:
        low, high = level / (1 + width), level * (1 + width)
        under = count_below(values, low)
        if low == high or count_below(values, high) - under <= 8 * root:
            break
        width /= 8
    count = 0
    for value in values:
        if (low <= value) & (value <= high):
            count = insert_sorted(band, count, value)
    return low, high, under, count


@kernel
def insert_sorted(values: Array, count: int, value: float) -> int:
    at = count
    while at and values[at - 1] > value:
        values[at] = values[at - 1]
        at -= 1
    values[at] = value
    return count + 1


@kernel
def remove_sorted(values: Array, count: int, value: float) -> int:
    at = count - 1
    moved = values[at]
    while moved != value:
        at -= 1
        moved, values[at] = values[at], moved
    return count - 1

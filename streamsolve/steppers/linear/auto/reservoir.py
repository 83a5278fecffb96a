"""A bounded sample of rows that does not depend on the order in which they arrive."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.rows import hashed


@dataclass
class Reservoir:
    """Of all the rows offered, the `capacity` with the smallest keys, as dense rows."""

    capacity: int
    A: Array
    b: Array
    index: Array
    keys: Array

    @classmethod
    def empty(cls, capacity: int, shape: Shape) -> "Reservoir":
        A, b = np.empty((0, shape.columns), shape.a_dtype), np.empty(0, shape.b_dtype)
        return cls(capacity, A, b, np.empty(0, np.int64), np.empty(0))

    @classmethod
    def of(cls, capacity: int, block: Block, rows: Array, keys: Array) -> "Reservoir":
        """From the block's `rows`, which have the given keys."""
        if len(rows) > capacity:
            smallest = np.sort(np.argpartition(keys, capacity)[:capacity])
            rows, keys = rows[smallest], keys[smallest]
        A = block.A[rows]
        A = A if isinstance(A, np.ndarray) else A.toarray()
        return cls(capacity, A, block.b[rows, 0], block.index[rows], keys)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def threshold(self) -> float:
        """A row with a larger key would not be kept."""
        return float(self.keys.max(initial=0)) if len(self) >= self.capacity else np.inf

    def merge(self, other: "Reservoir") -> None:
        if not len(other):
            return
        held, keys = len(self), np.concatenate([self.keys, other.keys])
        kept = np.ones(len(keys), bool)
        if len(keys) > self.capacity:
            kept[np.argpartition(keys, self.capacity)[self.capacity :]] = False
        freed, incoming = np.flatnonzero(~kept[:held]), np.flatnonzero(kept[held:])
        for name in ("A", "b", "index", "keys"):
            ours, theirs = getattr(self, name), getattr(other, name)
            ours[freed] = theirs[incoming[: len(freed)]]
            if len(incoming) > len(freed):
                setattr(self, name, np.concatenate([ours, theirs[incoming[len(freed) :]]]))

    def without(self, index: Array) -> "Reservoir":
        """A copy that lacks the rows with those numbers."""
        new = ~np.isin(self.index, index)
        return Reservoir(self.capacity, self.A[new], self.b[new], self.index[new], self.keys[new])


@dataclass
class PilotTally:
    rows: Reservoir
    stretches: int
    """How many separate stretches of the source they were drawn from."""

    def merge(self, other: "PilotTally") -> None:
        self.rows.merge(other.rows)
        self.stretches += other.stretches


@dataclass(frozen=True)
class PilotSurvey:
    """Draws a uniform sample."""

    capacity: int
    seed: int
    threshold: float

    def tally(self, block: Block) -> PilotTally:
        keys = uniform_keys(block.index, self.seed)
        rows = np.flatnonzero(keys < self.threshold)
        stretches = 1 + int(np.count_nonzero(np.diff(block.index) != 1))
        return PilotTally(Reservoir.of(self.capacity, block, rows, keys[rows]), stretches)


@kernel
def uniform_keys(index: Array, seed: int) -> Array:
    keys = np.empty(len(index))
    for at, row in enumerate(index):
        keys[at] = hashed(seed, row)
    return keys

"""A bounded sample of rows that does not depend on the order in which they arrive."""

from dataclasses import dataclass, field, fields

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.rows import hashed


@dataclass
class Held:
    """Dense copies of some rows."""

    A: Array
    b: Array
    weights: Array
    index: Array
    keys: Array

    @classmethod
    def of(cls, block: Block, rows: Array, keys: Array) -> "Held":
        A = block.A[rows]
        weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
        A = A if isinstance(A, np.ndarray) else A.toarray()
        return cls(A, block.b[rows], weights, block.index[rows], keys)

    @classmethod
    def joined(cls, parts: list["Held"], kept: Array) -> "Held":
        """The rows `kept` of all the parts, in that order, with no copy of the others."""
        places = np.full(sum(len(part.keys) for part in parts), -1)
        places[kept] = np.arange(len(kept))
        like = (getattr(parts[0], it.name) for it in fields(cls))
        whole = cls(*(np.empty((len(kept), *v.shape[1:]), v.dtype) for v in like))
        ends = np.cumsum([len(part.keys) for part in parts])
        for part, own in zip(parts, np.split(places, ends[:-1]), strict=True):
            rows = slice(None) if (own >= 0).all() else own >= 0
            for it in fields(cls):
                getattr(whole, it.name)[own[rows]] = getattr(part, it.name)[rows]
        return whole

    def as_block(self) -> Block:
        weights = None if (self.weights == 1).all() else self.weights
        return Block(self.A, self.b, self.index, np.arange(len(self.index)), weights)


@dataclass
class Reservoir:
    """Of the rows whose keys are under `threshold`, the `capacity` with the smallest."""

    capacity: int
    threshold: float = np.inf
    parts: list[Held] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(len(part.keys) for part in self.parts)

    def blank(self) -> "Reservoir":
        return Reservoir(self.capacity, self.threshold)

    def drawn_from(self, block: Block, keys: Array) -> "Reservoir":
        """A new one with the same terms, and the block's rows that meet them."""
        threshold = self.threshold
        if len(rows := np.flatnonzero(keys < threshold)) > self.capacity:
            threshold = float(np.partition(keys[rows], self.capacity)[self.capacity])
            rows = np.flatnonzero(keys < threshold)
        parts = [Held.of(block, rows, keys[rows])] if len(rows) else []
        return Reservoir(self.capacity, threshold, parts)

    def merge(self, other: "Reservoir") -> None:
        self.parts += other.parts
        self.threshold = min(self.threshold, other.threshold)
        if len(self) > 1.25 * self.capacity or len(self.parts) > 200:
            self.trim()

    def trim(self) -> None:
        """Leave one part at most, within the capacity, in the source's order."""
        if not self.parts:
            return
        keys, index = (
            np.concatenate([vars(it)[name] for it in self.parts]) for name in ("keys", "index")
        )
        if len(keys) > self.capacity:
            self.threshold = min(
                self.threshold, float(np.partition(keys, self.capacity)[self.capacity])
            )
        kept = np.flatnonzero(keys < self.threshold)
        self.parts = [Held.joined(self.parts, kept[np.argsort(index[kept])])] if len(kept) else []


@dataclass(frozen=True)
class Drawn:
    block: Block
    counted: Array
    """The mask of the uniform sample's rows."""
    stands_for: Array
    """For each row, how many of the source's."""


@dataclass
class Draw:
    """A uniform sample, and the far rows, each with a chance that grows with its length."""

    uniform: Reservoir
    far: Reservoir

    @classmethod
    def nothing(cls) -> "Draw":
        return cls(Reservoir(0, 0.0), Reservoir(0, 0.0))

    def merge(self, other: "Draw") -> None:
        self.uniform.merge(other.uniform)
        self.far.merge(other.far)

    def rows(self, seed: int) -> Drawn | None:
        self.uniform.trim()
        self.far.trim()
        if not (parts := self.uniform.parts + self.far.parts):
            return None
        index = np.concatenate([part.index for part in parts])
        # A far row's key is its uniform one over its importance, so one chance covers both.
        far = np.arange(len(index)) >= len(self.uniform)
        keys = np.concatenate([part.keys for part in parts])
        chances = np.where(far, self.far.threshold * uniform_keys(index, seed) / keys, 0)
        last = len(index) - 1 - np.unique(index[::-1], return_index=True)[1]
        held = parts[0] if len(parts) == 1 else Held.joined(parts, last)
        counted = np.isin(held.index, index[~far])
        chances = np.minimum(np.maximum(chances[last], self.uniform.threshold), 1)
        return Drawn(held.as_block(), counted, 1 / chances)


@dataclass(frozen=True)
class Drawing:
    """The survey that draws a uniform sample and nothing else."""

    terms: Reservoir
    seed: int

    def tally(self, block: Block) -> Reservoir:
        return self.terms.drawn_from(block, uniform_keys(block.index, self.seed))


@kernel
def uniform_keys(index: Array, seed: int) -> Array:
    keys = np.empty(len(index))
    for at, row in enumerate(index):
        keys[at] = hashed(seed, row)
    return keys

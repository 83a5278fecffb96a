"""A bounded sample of rows that does not depend on the order in which they arrive."""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.rows import uniform_keys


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
        A = A.astype(np.result_type(A, float), copy=False)
        return cls(A, block.b[rows], weights, block.index[rows], keys)

    @classmethod
    def joined(cls, parts: list["Held"]) -> "Held":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, rows: Array) -> "Held":
        return Held(*(values[rows] for values in vars(self).values()))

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

    def drawn_from(self, block: Block, rows: Array, keys: Array) -> "Reservoir":
        """A new one with the same terms, and those of the block's `rows` that meet them."""
        drawn = self.blank()
        kept = drawn._keeps(keys)
        drawn.parts = [Held.of(block, rows[kept], keys[kept])] if len(kept) else []
        return drawn

    def _keeps(self, keys: Array) -> Array:
        if len(kept := np.flatnonzero(keys < self.threshold)) > self.capacity:
            self.threshold = float(np.partition(keys[kept], self.capacity)[self.capacity])
            kept = np.flatnonzero(keys < self.threshold)
        return kept

    def merge(self, other: "Reservoir") -> None:
        self.parts += other.parts
        self.threshold = min(self.threshold, other.threshold)
        if other.parts and (len(self.parts) > 500 or len(self) > 1.25 * self.capacity):
            self.trim()

    def trim(self) -> None:
        """Leave one part at most, within the capacity, in the source's order."""
        if not self.parts:
            return
        index, keys = (
            np.concatenate([vars(it)[name] for it in self.parts]) for name in ("index", "keys")
        )
        kept = self._keeps(keys)
        kept = kept[np.argsort(index[kept])]
        if len(self.parts) > 1 or not np.array_equal(kept, np.arange(len(keys))):
            self.parts = [Held.joined(self.parts).take(kept)] if len(kept) else []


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

    def blank(self) -> "Draw":
        return Draw(self.uniform.blank(), self.far.blank())

    def joined(self, other: "Draw") -> "Draw":
        """Neither is changed, and no row is copied unless there are too many."""
        both = self.blank()
        both.uniform.parts, both.far.parts = list(self.uniform.parts), list(self.far.parts)
        both.merge(other)
        return both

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
        held = parts[0] if len(parts) == 1 else Held.joined(parts).take(last)
        counted = np.isin(held.index, index[~far])
        chances = np.minimum(np.maximum(chances[last], self.uniform.threshold), 1)
        return Drawn(held.as_block(), counted, 1 / chances)


@dataclass(frozen=True)
class Drawing:
    """The survey that draws a uniform sample and nothing else."""

    terms: Reservoir
    seed: int

    def tally(self, block: Block) -> Reservoir:
        return self.terms.drawn_from(
            block, np.arange(len(block)), uniform_keys(block.index, self.seed)
        )

"""The order in which rows are read.

Block number `t` is a function of the seed, the plan and `t` alone, so a run's position is one
integer. Stored sources are read in a cycle: from any block on, the next `rows` rows hold each row
exactly once. A stepper therefore counts out its own passes, and may begin one at any block.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.sources.arrays.contract import Span
from streamsolve.sources.arrays.views import Band, Preloaded
from streamsolve.sources.objects.iterables import StreamSource
from streamsolve.sources.schedule.plan import Plan
from streamsolve.sources.source import Source, StoredSource

_FIRST_STREAM_BLOCK = 64
_FRESHLY_SHUFFLED_ROWS = 8192
_CACHED_ROWS = 16_384
_RUN_ROWS = 4
_RUNS_AT_ONCE = 512


@dataclass(frozen=True)
class Delivery:
    block: Block
    cut_short: bool = False
    """The stream ended, or the row limit came, inside this block."""
    counted: int | None = None
    """Its share of the rows, if it has only some of the right-hand sides."""

    @property
    def rows(self) -> int:
        return len(self.block) if self.counted is None else self.counted


class Cycle:
    """Which slabs make up each block of a stored source.

    The source is cut into as many regions as a block has slabs, and each block takes one slab from
    every region, so even the first block of a sorted file is a fair sample of it.
    """

    def __init__(self, rows: int, plan: Plan, seed: int) -> None:
        self._rows, self._slab_rows = rows, plan.slab_rows
        slabs = -(-rows // plan.slab_rows)
        self.blocks = -(-slabs // plan.slabs_per_block)
        self._region_starts = np.arange(0, slabs, self.blocks)
        rng = np.random.default_rng([seed, 0])
        # One shuffle, shifted for each region, keeps the memory small for a huge source.
        self._shuffle = rng.permutation(self.blocks)
        self._shifts = rng.integers(self.blocks, size=len(self._region_starts))

    def spans(self, position: int) -> list[Span]:
        slabs = self._region_starts + self._shuffle[(position + self._shifts) % self.blocks]
        starts = (slabs * self._slab_rows).tolist()
        return [(at, min(at + self._slab_rows, self._rows)) for at in starts if at < self._rows]

    def rows_at(self, position: int) -> int:
        return sum(stop - start for start, stop in self.spans(position))


class BlockReader:
    """Reads the block at any position of a stored source's cycle."""

    def __init__(self, source: StoredSource, plan: Plan, seed: int) -> None:
        self.cycle, self._shuffled = Cycle(source.rows, plan, seed), _Shuffler(seed)
        self.whole = _read_whole(source) if self.cycle.blocks == 1 else None
        self.source, self._rows = _with_cheap_rhs(source, plan), plan.block_rows

    def new_buffer(self) -> Array | None:
        return None if self.whole else self.source.new_buffer(self._rows)

    def read(self, position: int, buffer: Array | None) -> Block:
        block = self.whole or self.source.read(self.cycle.spans(position), buffer)
        # Frames are taken whole, so the order of their pixels means nothing.
        return block if self.source.shape.picture else self._shuffled(block, position)


def stored_blocks(source: StoredSource, plan: Plan, seed: int, position: int) -> Iterator[Delivery]:
    """Blocks from `position` on, without end. Each stays valid until two more have been drawn."""
    reader = BlockReader(source, plan, seed)
    buffers = reader.new_buffer(), reader.new_buffer()
    for at in itertools.count(position):
        yield Delivery(reader.read(at, buffers[at % 2]))


def stretches(source: StoredSource, plan: Plan, position: int) -> Iterator[Delivery]:
    """All the rows, with one stretch of b after another. Together they count as one pass."""
    rows, count = source.rows, source.shape.rhs_count
    fit = plan.buffer_bytes // (rows * source.shape.b_dtype.itemsize)
    width = plan.stretch * max(fit // plan.stretch, 1)
    for first in range(position * plan.stretch, count, width):
        band = source.with_rhs(Band(source.b, first, min(first + width, count))).read([(0, rows)])
        for start in range(first, first + band.b.shape[1], plan.stretch):
            b = band.b[:, start - first : start - first + plan.stretch].copy()
            counted = rows * (start + b.shape[1]) // count - rows * start // count
            yield Delivery(replace(band, b=b), counted=counted)
        del band


def stream_blocks(
    source: StreamSource, plan: Plan, seed: int, position: int, last_row: int | None
) -> Iterator[Delivery]:
    """Blocks until the stream ends, or until it has given `last_row` rows."""
    shuffled = _Shuffler(seed)
    for at in itertools.count(position):
        size = stream_block_rows(source.rows_taken, plan)
        allowed = size if last_row is None else min(size, last_row - source.rows_taken)
        block, ended = source.take(allowed, plan.buffer_bytes // 2)
        if block is None:
            return
        cut_short = ended or len(block) == allowed < size
        yield Delivery(shuffled(block, at), cut_short)
        if cut_short:
            return


def stream_block_rows(rows_taken: int, plan: Plan) -> int:
    """Blocks start small and grow, so that few rows of a slow feed are ever left waiting."""
    return min(plan.block_rows, max(_FIRST_STREAM_BLOCK, rows_taken // 4))


def in_storage_order(source: Source, plan: Plan, last_row: int | None) -> Iterator[Block]:
    """One pass from the first row on. A stream stops after `last_row` rows."""
    if isinstance(source, StreamSource):
        yield from (delivery.block for delivery in stream_blocks(source, plan, 0, 0, last_row))
        return
    assert isinstance(source, StoredSource)
    source = _with_cheap_rhs(source, plan)
    size = min(plan.block_rows, source.rows)
    buffer = source.new_buffer(size)
    for start in range(0, source.rows, size):
        yield source.read([(start, min(start + size, source.rows))], buffer)


class _Shuffler:
    """Permuting costs as much as reading a short row, so large blocks share one, shifted."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._permutation = lru_cache(maxsize=3)(self._local_permutation)

    def __call__(self, block: Block, position: int) -> Block:
        size = len(block)
        rng = np.random.default_rng([self._seed, 2, position])
        if size <= _FRESHLY_SHUFFLED_ROWS:
            return replace(block, order=rng.permutation(size))
        roll, shift = rng.integers(size, size=2)
        order = np.roll(self._permutation(size), roll)
        for part in np.split(order, range(_CACHED_ROWS, size, _CACHED_ROWS)):
            part -= shift
            # Wraps the negative entries round without a branch or a division.
            part += (part >> 63) & size
        return replace(block, order=order)

    def _local_permutation(self, size: int) -> Array:
        """Takes one row from each of many random runs, then their next rows, and so on.

        Any stretch as long as a window is a random sample, and memory is read a quarter faster.
        A few long runs would be faster still, but on rows that vary slowly, 32 of them make the
        quantile steppers take 3 to 18 times as many steps.
        """
        tile = _RUNS_AT_ONCE * _RUN_ROWS
        runs = np.random.default_rng([self._seed, 1, size]).permutation(
            -(-size // tile) * _RUNS_AT_ONCE
        )
        order = runs.reshape(-1, 1, _RUNS_AT_ONCE) * _RUN_ROWS + np.arange(_RUN_ROWS)[:, None]
        return np.asarray(order[order < size])


def _read_whole(source: StoredSource) -> Block:
    """In parts, so that converting types never needs a second copy of the whole."""
    if source.held_rows is not None:
        return source.read([(0, source.rows)])
    chunk_rows = source.A.chunk_rows
    size = chunk_rows * max(1, 4_000_000 // source.row_bytes // chunk_rows)
    source = source.with_rhs(Preloaded(source.b))
    return source.read([(at, min(at + size, source.rows)) for at in range(0, source.rows, size)])


def _with_cheap_rhs(source: StoredSource, plan: Plan) -> StoredSource:
    """Hold `b` in memory where it is small and each slab would otherwise decode a chunk of it."""
    b = source.b
    if b.chunk_rows > 1 and b.rows * b.row_bytes <= plan.stepper_bytes // 6:
        return source.with_rhs(Preloaded(b))
    return source

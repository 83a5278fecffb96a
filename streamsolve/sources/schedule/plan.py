"""How a memory budget is spent: the size of a slab, of a block, and what is left for a stepper."""

from dataclasses import dataclass

from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.sources.source import Source, StoredSource

_BLOCK_BYTES = 32_000_000
_BLOCK_ROWS = 200_000
"""Larger blocks read no faster and mix no better, and delay an early stop."""
_SLABS_PER_BLOCK = 32
_MIXED_SLABS = 24
_MIN_SLABS_PER_BLOCK = 8
_MIN_BLOCK_ROWS = 16
_MOST_RHS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Plan:
    """A slab is rows that lie together in storage; a block is slabs from all over the source."""

    slab_rows: int
    slabs_per_block: int
    buffer_bytes: int
    """Held by blocks: one in use and one being read, or the whole source where that fits."""
    stepper_bytes: int
    stretch: int = 0
    """If not 0, a solve's blocks are all the rows, each with so many of the right-hand sides."""

    @property
    def block_rows(self) -> int:
        return self.slab_rows * self.slabs_per_block

    @property
    def mixed_rows(self) -> int:
        """So many rows come from enough places to be a fair sample."""
        return self.slab_rows * _MIXED_SLABS


def make_plan(source: Source, memory: int, in_pieces: bool = False) -> Plan:
    """Half the budget at most goes to blocks, and the stepper gets at least the other half.

    Dense rows that are read `in_pieces` stay in the cache, which beats loading many of them whole.
    """
    if source.shape.rhs_count > _MOST_RHS_AT_ONCE:
        raise StreamsolveError(
            f"{source.provenance.label} has {source.shape.rhs_count:,} right-hand sides. More than "
            f"{_MOST_RHS_AT_ONCE:,} need auto, and stored rows that are few enough to be searched "
            "in memory, with no ridge. Try Auto(ridge=0), or solve them in parts."
        )
    if not isinstance(source, StoredSource):
        return _plan_stream(source, memory)
    _check_chunks(source, half := memory // 2)
    row_bytes = source.row_bytes
    is_dense = not (source.shape.sparse or source.shape.implicit)
    if source.rows * row_bytes <= (min(half, _BLOCK_BYTES) if in_pieces and is_dense else half):
        return _plan(source.rows, 1, source.rows * row_bytes, memory)
    most_rows = _rows_that_fit(row_bytes, memory)
    # A frame of a camera is applied whole or not at all.
    if most_rows < (unit := getattr(source.A, "indivisible_rows", 1)):
        raise StreamsolveError(
            f"A memory budget of {format_size(memory)} is too small for frames of {unit:,} pixels. "
            f"Raise memory to {format_size(4.04 * unit * row_bytes)} or more."
        )
    most_rows -= most_rows % unit
    # Threads wait for each other at every slab, so theirs are longer where rows are short.
    liked_rows = min(most_rows, _liked_rows(row_bytes, (3 if in_pieces else 1) * _BLOCK_ROWS))
    chunk_rows = source.A.chunk_rows
    if chunk_rows > most_rows:
        # No whole row of chunks fits, so each is read in as few parts as possible.
        parts = -(-chunk_rows // most_rows)
        slab_rows = -(-chunk_rows // (parts * unit)) * unit
    else:
        slab_rows = chunk_rows * max(1, liked_rows // _SLABS_PER_BLOCK // chunk_rows)
    slabs = min(most_rows // slab_rows, max(liked_rows // slab_rows, _MIN_SLABS_PER_BLOCK))
    return _plan(slab_rows, slabs, 2 * slab_rows * slabs * row_bytes, memory)


def plan_stretches(source: StoredSource, memory: int, stretch: int) -> Plan:
    """A quarter of the budget holds a band of b. Slabs serve only the pass that judges the rows."""
    _check_chunks(source, memory // 2)
    rows = min(max(memory // 16 // source.row_bytes, 1), source.rows)
    return Plan(rows, 1, memory // 4, memory // 2, stretch)


def _check_chunks(source: StoredSource, half: int) -> None:
    for array in (source.A, source.b):
        size, needed = format_size(array.chunk_bytes), format_size(2.02 * array.chunk_bytes)
        if array.chunk_bytes > half and array.whole_because:
            raise StreamsolveError(
                f"{array.label} must be loaded whole, which takes {size}: "
                f"{array.whole_because}. Or raise memory to {needed}."
            )
        if array.chunk_bytes > half:
            raise StreamsolveError(
                f"One chunk of {array.label} takes {size}, more than half the memory budget. "
                f"Raise memory to {needed}, or store it in smaller chunks."
            )


def _plan_stream(source: Source, memory: int) -> Plan:
    shape = source.shape
    # A sparse row's size is not known in advance; the stream stops a block when it is full.
    a_bytes = 64 if shape.sparse else shape.columns * shape.a_dtype.itemsize
    row_bytes = a_bytes + shape.rhs_count * shape.b_dtype.itemsize + 16
    rows = min(_rows_that_fit(row_bytes, memory), _liked_rows(row_bytes))
    return _plan(rows, 1, 2 * rows * row_bytes, memory)


def _plan(slab_rows: int, slabs: int, buffer_bytes: int, memory: int) -> Plan:
    # An eighth is kept back for decoding chunks and for holding a small b.
    stepper_bytes = max(memory // 2, memory - memory // 8 - buffer_bytes)
    return Plan(slab_rows, slabs, buffer_bytes, stepper_bytes)


def _liked_rows(row_bytes: int, most: int = _BLOCK_ROWS) -> int:
    return max(min(_BLOCK_BYTES // row_bytes, most), _MIN_BLOCK_ROWS)


def _rows_that_fit(row_bytes: int, memory: int) -> int:
    rows = memory // 4 // row_bytes
    if rows < _MIN_BLOCK_ROWS:
        raise StreamsolveError(
            f"A memory budget of {format_size(memory)} is too small for rows of "
            f"{format_size(row_bytes)}. Raise memory to "
            f"{format_size(4.04 * _MIN_BLOCK_ROWS * row_bytes)} or more."
        )
    return rows

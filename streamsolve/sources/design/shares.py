"""A table's rows in shares that can each be decoded alone, for the workers of a cluster."""

import itertools
from dataclasses import dataclass, field
from typing import Any

from streamsolve.sources import opening
from streamsolve.sources.design.design import Design, Found, Piece
from streamsolve.sources.finding.across_files import open_system
from streamsolve.sources.finding.choice import Choice
from streamsolve.sources.source import Source, StoredSource

_FEWEST, _MOST = 16, 256
"""Shares, where there are pieces enough. Between these, one is about as large as a block."""


@dataclass(frozen=True)
class Share:
    """Whole files, or some row groups of one."""

    start: int
    stop: int
    locations: list[str] = field(repr=False)
    row_groups: range | None


def shares_of(source: StoredSource, block_rows: int) -> list[Share]:
    """None for a source that is read in place. They do not depend on who decodes them."""
    pieces = source.provenance.pieces if isinstance(source.provenance, Found) else []
    size = max(source.rows // _MOST, min(block_rows, source.rows // _FEWEST))
    shares: list[Share] = []
    held: list[Piece] = []
    for piece, following in itertools.pairwise([*pieces, None]):
        assert piece is not None
        held.append(piece)
        start = shares[-1].stop if shares else 0
        if following is None or sum(p.rows for p in held) >= size or not _joins(piece, following):
            shares.append(_share(start, held))
            held = []
    return shares


def _joins(piece: Piece, following: Piece) -> bool:
    are_whole_files = piece.row_group is None and following.row_group is None
    return are_whole_files or piece.location == following.location


def _share(start: int, pieces: list[Piece]) -> Share:
    first, last = pieces[0].row_group, pieces[-1].row_group
    groups = None if first is None or last is None else range(first, last + 1)
    locations = list(dict.fromkeys(piece.location for piece in pieces))
    return Share(start, start + sum(piece.rows for piece in pieces), locations, groups)


def open_share(share: Share, recipe: dict[str, Any], design: Design) -> Source:
    """With the whole system's columns, though its own rows may lack a level or a vector."""
    choice = Choice(**{name: recipe.get(name) for name in vars(Choice())})
    names = ("missing", "sheet", "decimal", "encoding", "memory")
    with opening.new_reading(
        choice, **{name: recipe[name] for name in names if name in recipe}
    ) as reading:
        reading.is_part, reading.row_groups = True, share.row_groups
        reading.list_lengths = design.list_lengths()
        return open_system(share.locations, choice, reading, design)

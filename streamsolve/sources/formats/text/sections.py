"""A log whose header is written again with other columns: each stretch goes by its own names."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from streamsolve._errors import StreamsolveError
from streamsolve._text import decoded
from streamsolve.sources.arrays.contract import distinct_names
from streamsolve.sources.files.inputs import folded
from streamsolve.sources.files.ledger import Ledger, Line
from streamsolve.sources.formats.text.lines import cells_of
from streamsolve.sources.formats.text.numbers import Kind, kind_of, trimmed
from streamsolve.sources.formats.text.rules import COMMENT_SIGN, Layout

MAX_HEADERS = 100
"""Different ones, in one file."""
_LINES_AHEAD = 20
_ROWS_SAMPLED = 200


def keys_of(layout: Layout) -> list[str]:
    """By which its columns are matched with those of another header."""
    return distinct_names(map(folded, layout.header or [""] * layout.width))


def in_sections(
    chunks: Iterable[bytes], first: Layout, ledger: Ledger
) -> Iterator[tuple[Layout, bytes]]:
    """The lines under each header. Those of the headers themselves go into the `ledger`."""
    layout, held = first, list[bytes]()
    for chunk in itertools.chain(chunks, [None]):
        lines = held + (chunk or b"").splitlines(keepends=True)
        texts = [decoded(line).rstrip("\r\n") for line in lines]
        # A header is told by the lines after it, so the last few wait for the next chunk.
        start, stop = 0, len(lines) if chunk is None else max(len(lines) - _LINES_AHEAD, 0)
        for at in range(stop):
            if at >= start and (new := headed_by(texts, at, layout, first)):
                yield layout, b"".join(lines[start:at])
                layout, start = new, at + new.top.total()
                ledger.update(new.top)
        yield layout, b"".join(lines[start:stop])
        held = lines[max(start, stop) :]


def headed_by(lines: list[str], at: int, now: Layout, first: Layout) -> Layout | None:
    """The layout from the line `at` on, if that is a header with other names than `now`."""
    line, names = lines[at], now.may_give_way_to(lines[at])
    if names is None and now is not first and (own := first.names_in(line)) is not None:
        is_first = first.is_named(own) and not now.is_named(own)
        names = own if is_first else None if now.is_named(own) else first.may_give_way_to(line)
    if names is None:
        return None
    below = itertools.takewhile(
        lambda text: not _has_names(text, now), lines[at + 1 : at + 1 + _LINES_AHEAD]
    )
    ahead = [cells_of(text, now.separator) for text in below if not COMMENT_SIGN.match(text)]
    rows = list(filter(_has_number, ahead))
    fitting = [row for row in rows if len(row) >= len(names) and not any(row[len(names) :])]
    if not _is_header(line, names, now, first, rows, len(fitting)):
        return None
    width = len(fitting[0]) if fitting else len(names)
    has_units = bool(ahead) and ahead[0] == cells_of(lines[at + 1], now.separator)
    has_units = has_units and _are_units(ahead[0])
    sample = fitting[0] if fitting else []
    return replace(
        first,
        width=width,
        header=names + [""] * (width - len(names)),
        header_line=line,
        notes=0,
        top=Counter({Line.HEADER: 1, Line.UNITS: int(has_units)}),
        units=lines[at + 1 : at + 1 + has_units],
        numeric=[j for j, cell in enumerate(sample) if kind_of(cell) is Kind.NUMBER],
        begins_with_label=first.begins_with_label and folded(names[0]) == first.keys[0],
    )


def _is_header(
    line: str, names: list[str], now: Layout, first: Layout, rows: list[list[str]], fitting: int
) -> bool:
    """A message or a remark may hold some of the names. The rows below it then keep their width."""
    keys, known = {folded(name) for name in names if name}, {*now.keys, *first.keys} - {""}
    if keys == set(now.keys) - {""}:
        return True
    if not now.may_be_remark(line) and (keys <= known or known <= keys):
        return True
    is_odd_comment = COMMENT_SIGN.match(line) and not COMMENT_SIGN.match(first.header_line or "")
    if is_odd_comment and len(names) == now.width and not keys <= known:
        return False
    return fitting >= sum(len(row) == now.width != len(names) for row in rows)


def _has_names(line: str, layout: Layout) -> bool:
    return bool(layout.may_give_way_to(line)) or layout.is_named(layout.names_in(line) or [])


def _has_number(cells: list[str]) -> bool:
    return any(kind_of(cell) is Kind.NUMBER for cell in cells)


def _are_units(cells: list[str]) -> bool:
    words = {folded(trimmed(cell)) for cell in cells if kind_of(cell) is Kind.TEXT}
    has_digits = any(word[0].isdigit() for word in words)
    return len(words) > 1 and not (_has_number(cells) or has_digits)


@dataclass
class Union:
    """The columns of all of a file's headers."""

    names: dict[str, str]
    """By their keys, in the order in which they came."""
    sample: list[list[str]]
    """Rows from under each header, with a cell for every name."""
    partial: set[str]
    """The keys of the columns that some rows lack."""


def union_of(sections: Iterable[tuple[Layout, bytes]], first: Layout, label: str) -> Union:
    names = dict(zip(keys_of(first), first.header or [], strict=False))
    samples: dict[tuple[str, ...], list[list[str]]] = {}
    for layout, chunk in sections:
        rows = samples.setdefault(keys := tuple(keys_of(layout)), [])
        names |= {
            k: name for k, name in zip(keys, layout.header or [], strict=False) if k not in names
        }
        if len(samples) > MAX_HEADERS:
            raise StreamsolveError(
                f"{label} has more than {MAX_HEADERS:,} different headers, which is the limit. "
                "Split it into several files."
            )
        lines = chunk.splitlines()
        for line in lines[:: len(lines) // _ROWS_SAMPLED + 1]:
            kind, cells, _ = layout.sort(decoded(line), layout.width)
            rows += [cells] if kind is Line.ROW else []
        if len(rows) > 2 * _ROWS_SAMPLED:
            del rows[1::2]
    sample = [
        [cells.get(key, "") for key in names]
        for keys, rows in samples.items()
        for cells in (dict(zip(keys, row, strict=False)) for row in rows)
    ]
    partial = {key for keys, rows in samples.items() if rows for key in names.keys() - set(keys)}
    return Union(names, sample, partial)

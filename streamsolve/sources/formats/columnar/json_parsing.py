"""Some lines of JSON as columns. pyarrow parses them; where it refuses, Python does."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._text import decoded
from streamsolve.sources.design.levels import EXACT_INTEGERS, Cells, cells_of_array
from streamsolve.sources.files.inputs import folded
from streamsolve.sources.files.ledger import Ledger, Line
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.columnar.batches import expanded, list_sizes
from streamsolve.sources.formats.text import numbers

MAX_FIELDS = 10_000
MAX_DEPTH = 20
_PIECE_BYTES = 1 << 15
_MOST_CELLS = 4_000_000
_MOST_BRACKETS = 500
"""In a line that pyarrow is given, whose stack would overflow on deep nesting."""
_NO_ROW = re.compile(rb"[ \t\0\x1a\x1e]*(#|//|```|[\[\]]? *$)")
"""A blank line, a comment, or the bracket of a list that has an object on each line."""
_PLAIN = r"^-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?$"
_FEW_LETTERS = r"^[^a-zA-Z:/]+([eE][-+]?[0-9]+)?$"
_MAYBE_NUMBER = r"^[^a-zA-Z:/]*[0-9][^a-zA-Z:/]*$"


@dataclass
class Parsed:
    rows: int
    numbers: dict[str, Array | None] = field(default_factory=dict)
    """Every field, in order; None for one with no number in these rows."""
    texts: Counter[str] = field(default_factory=Counter)
    """How many values are words, and none that stands for a missing value."""
    labels: dict[str, Cells] = field(default_factory=dict)
    unreadable: list[int] = field(default_factory=list)
    """The rows whose lines are no JSON."""
    others: Ledger = field(default_factory=Counter)
    """The lines that are no rows."""
    commented_rows: int = 0


class JsonParser:
    """Holds nothing of a chunk, so threads may share it."""

    def __init__(self, label: str, first: Any, decimal: str | None, labels: Set[str]) -> None:
        """`labels` are the folded names of the fields whose values are wanted as they are."""
        self._label, self._decimal, self._labels = label, decimal, labels
        self._arrow, self._json = (
            arrow_columns.arrow(m, "Reading JSON Lines") for m in ("", "json")
        )
        # Known types spare pyarrow a guess, and keep text that looks like a date as it is.
        kinds = {
            str: self._arrow.string(),
            float: self._arrow.float64(),
            int: self._arrow.float64(),
        }
        pairs = first.items() if isinstance(first, dict) else ()
        known = [(k, v) for k, v in pairs if isinstance(v, str) or folded(k) not in labels]
        self._first = [name for name, _ in _flat(first, "", 0, label)]
        self._options = self._json.ParseOptions(
            explicit_schema=self._arrow.schema(
                [(key, kinds[type(value)]) for key, value in known if type(value) in kinds]
            )
        )

    def __call__(self, chunk: bytes) -> list[Parsed]:
        pieces, fields = [], set[str]()
        for parsed in self._pieces(chunk, self._labels):
            check_count(len(fields := fields | parsed.numbers.keys()), self._label)
            pieces.append(parsed)
        return pieces

    def _pieces(self, chunk: bytes, labels: Set[str]) -> Iterator[Parsed]:
        if (table := self._read(chunk)) is not None and not self._has_long_ids(table, labels):
            yield self._from_table(table, labels)
            return
        middle = chunk.find(b"\n", len(chunk) // 2) + 1
        if len(chunk) < _PIECE_BYTES or middle in (0, len(chunk)):
            yield self._from_lines(chunk, labels)
        else:
            yield from self._pieces(chunk[:middle], labels)
            yield from self._pieces(chunk[middle:], labels)

    def _has_long_ids(self, table: Any, labels: Set[str]) -> bool:
        """pyarrow reads integers as doubles once one of them passes 2⁶³, or is written as 1.0."""
        leaves = self._leaves(zip(table.column_names, table.columns, strict=True), "", 0)
        return bool(labels) and any(
            folded(name) in labels
            and self._arrow.types.is_floating(column.type)
            and (np.abs(arrow_columns.as_rows([column])) >= EXACT_INTEGERS).any()
            for name, column in leaves
        )

    def _is_too_sparse(self, chunk: bytes, starts: Array, ends: Array) -> bool:
        """pyarrow gives every field a cell in every line. Some lines tell how many are new."""
        count, known = len(ends), set(self._first)

        def new_in(lines: Iterable[int]) -> int:
            rows = (loaded(chunk[starts[line] : ends[line]]) for line in lines)
            return len({name for row in rows for name, _ in _flat(row, "", 0, self._label)} - known)

        step = max(100, count // 64)
        fields = step * new_in(range(0, count, step)) + new_in([int((ends - starts).argmax())])
        return fields * count > _MOST_CELLS

    def _read(self, chunk: bytes) -> Any:
        """None unless each line is one object."""
        data = np.frombuffer(chunk, np.uint8)
        ends = np.flatnonzero(data == ord("\n"))
        starts = np.append(0, ends[:-1] + 1)
        if not len(ends) or (data[starts] != ord("{")).any():
            return None
        for line in np.flatnonzero(ends - starts > 2 * _MOST_BRACKETS).tolist():
            if sum(chunk.count(sign, starts[line], ends[line]) for sign in b"[{") > _MOST_BRACKETS:
                return None
        if self._is_too_sparse(chunk, starts, ends):
            return None
        try:
            table = self._json.read_json(
                self._arrow.BufferReader(chunk),
                self._json.ReadOptions(use_threads=False, block_size=len(chunk) + 1),
                self._options,
                # Arrow's own allocator keeps tens of megabytes a thread.
                memory_pool=self._arrow.system_memory_pool(),
            )
            table.validate(full=True)
            _ = table.column_names
        except (self._arrow.ArrowException, UnicodeError):
            return None
        return table if table.num_rows == len(ends) else None

    def _from_table(self, table: Any, labels: Set[str]) -> Parsed:
        parsed, types = Parsed(table.num_rows), self._arrow.types
        for name, column in self._leaves(
            zip(table.column_names, table.columns, strict=True), "", 0
        ):
            if folded(name) in labels:
                parsed.labels[name] = arrow_columns.cells_of(column)
            if types.is_list(column.type) and arrow_columns.is_number_type(column.type.value_type):
                sizes = np.bincount(list_sizes(column), minlength=2)
                check_count(length := int(sizes[1:].argmax()) + 1, self._label)
                vectors = np.ascontiguousarray(expanded(column, length).T)
                parsed.numbers |= {f"{name}[{j}]": values for j, values in enumerate(vectors)}
            elif arrow_columns.is_number_type(column.type):
                parsed.numbers[name] = arrow_columns.as_rows([column])[:, 0]
            elif types.is_string(column.type) and name not in parsed.labels:
                parsed.numbers[name], parsed.texts[name] = self._from_text(column)
            else:
                parsed.numbers[name], parsed.texts[name] = None, len(column) - column.null_count
        # pyarrow puts the fields whose types it was given first.
        order = [name for name in self._first if name in parsed.numbers]
        parsed.numbers = dict.fromkeys(order) | parsed.numbers
        return parsed

    def _leaves(self, columns: Any, above: str, depth: int) -> Iterator[tuple[str, Any]]:
        for name, column in columns:
            column = column.combine_chunks() if hasattr(column, "chunks") else column
            if self._arrow.types.is_struct(column.type) and depth + 1 < MAX_DEPTH:
                inner = zip((f.name for f in column.type), column.flatten(), strict=True)
                yield from self._leaves(inner, f"{above}{name}.", depth + 1)
            else:
                yield f"{above}{name}", column

    def _from_text(self, column: Any) -> tuple[Array | None, int]:
        import pyarrow.compute as pc

        def mask(flags: Any) -> Array:
            return np.asarray(arrow_columns.as_rows([flags])[:, 0] == 1)

        words = self._arrow.array(sorted(numbers.MISSING))
        gaps = pc.is_in(pc.ascii_lower(column), words).true_count + column.null_count
        if not pc.match_substring_regex(column, _FEW_LETTERS).true_count:
            return None, len(column) - gaps
        values = np.full(len(column), np.nan)
        plain = pc.match_substring_regex(column, _PLAIN if self._decimal != "," else "^-?[0-9]+$")
        values[mask(plain)] = arrow_columns.as_rows([column.filter(plain)])[:, 0]
        others = pc.and_(pc.invert(plain), pc.match_substring_regex(column, _MAYBE_NUMBER))
        if others.true_count:
            distinct, places = arrow_columns.cells_of(column.filter(others))
            values[mask(others)] = np.array([self._number(text) for text in distinct])[places]
        count = int(np.isfinite(values).sum())
        return values if count else None, len(column) - gaps - count

    def _number(self, value: Any) -> float:
        """Text such as "1,234" has two readings, so it is none unless the mark was given."""
        if isinstance(value, str):
            if (
                not self._decimal
                and "," in value
                and len(set(numbers.readings(value)) - {None}) > 1
            ):
                raise StreamsolveError(
                    f"In {self._label}, {value!r} has two readings. Say whether the decimal mark "
                    "is '.' or ',' with --decimal (decimal= in Python)."
                )
            return numbers.value_of(value, self._decimal or ".")
        try:
            return float(value)
        except (TypeError, OverflowError):
            return math.nan

    def _from_lines(self, chunk: bytes, labels: Set[str]) -> Parsed:
        lines = rows_in(chunk)
        parsed, cells = Parsed(len(lines)), dict[str, Array]()
        for line in filter(_NO_ROW.match, chunk.splitlines()):
            is_comment = line.lstrip()[:1] in (b"#", b"/")
            parsed.others[Line.COMMENT if is_comment else Line.BLANK] += 1
            parsed.commented_rows += is_comment and isinstance(loaded(line.lstrip(b"#/ ")), dict)
        for row, record in enumerate(map(loaded, lines)):
            parsed.unreadable += [] if isinstance(record, dict | list) else [row]
            for name, value in _flat(record, "", 0, self._label):
                if name not in cells:
                    check_count(len(cells) + 1, self._label)
                    cells[name] = np.full(len(lines), None)
                cells[name][row] = value
        for name, column in cells.items():
            if folded(name) in labels:
                parsed.labels[name] = cells_of_array(column)
                parsed.numbers[name], parsed.texts[name] = None, len(column)
                continue
            values = np.array([self._number(value) for value in column.tolist()])
            parsed.numbers[name] = None if np.isnan(values).all() else values
            rest = column[np.isnan(values)].tolist()
            parsed.texts[name] = sum(numbers.kind_of(str(v)) is numbers.Kind.TEXT for v in rest)
        return parsed


def rows_in(chunk: bytes) -> list[bytes]:
    return [line for line in chunk.splitlines() if not _NO_ROW.match(line)]


def loaded(line: bytes) -> Any:
    """None for a line that is garbled or cut short."""
    try:
        return json.loads(decoded(line).strip("\0\x1e\ufeff, \t"))
    except (ValueError, RecursionError):
        return None


def _flat(value: Any, above: str, depth: int, label: str) -> Iterator[tuple[str, Any]]:
    """Nested fields as `a.b`, a vector's entries as `v[0]`, and a bare list's by number."""
    if isinstance(value, dict) and depth < MAX_DEPTH:
        for key, inner in value.items():
            yield from _flat(inner, f"{above}.{key}" if depth else key, depth + 1, label)
    elif isinstance(value, list) and not depth:
        yield from ((str(j), entry) for j, entry in enumerate(value))
    elif isinstance(value, list) and all(isinstance(v, int | float | None) for v in value):
        yield from ((f"{above}[{j}]", entry) for j, entry in enumerate(value))
    elif depth:
        yield above, "nested" if isinstance(value, dict | list) else value


def check_count(fields: int, label: str) -> None:
    if fields > MAX_FIELDS:
        raise StreamsolveError(
            f"{label} has more than {MAX_FIELDS:,} fields, which is the limit for JSON Lines. "
            "Store so wide a table as Parquet, .npy or HDF5."
        )

"""LIBSVM's text, `label index:value ...`, as sparse rows in a spool."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.csr import CsrRows
from streamsolve.sources.arrays.open_ended import OpenEnded
from streamsolve.sources.arrays.raw import RawArray
from streamsolve.sources.arrays.threads import decoding_threads, map_in_order
from streamsolve.sources.files.inputs import Input, NoRows, Reading
from streamsolve.sources.files.ledger import UNREADABLE, Ledger, Line, line_warnings
from streamsolve.sources.files.progress import share_read
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.text.lines import Encoding, whole_lines
from streamsolve.sources.source import MAX_COLUMNS

_CHUNK_BYTES = 1 << 20
_NUMBER = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_ROW = rf"^{_NUMBER}([ \t]+[0-9]+:{_NUMBER})*$"
_SEVERAL_LABELS = r"^[0-9]+(,[0-9]+)+([ \t]+[0-9]+:[^ \t]+)*$"
_GARBLED_BY_CHANCE = 0.01
"""The share of lines that a flipped bit might give a second label."""


@dataclass(frozen=True)
class _Rows:
    labels: Array
    """NaN for a garbled line, whose one entry is NaN too."""
    counts: Array
    indices: Array
    values: Array
    lines: Ledger
    commented_rows: int
    several_labels: int


def open_libsvm(file: Input, reading: Reading) -> Catalog:
    arrow_columns.arrow("compute", "Reading LIBSVM")
    types = [np.dtype(kind) for kind in ("f8", "i4", "i8", "f8")]
    spools = [reading.spool(lane) for lane in range(1, 5)]
    starts = [spool.size for spool in spools]
    spools[2].append(np.zeros(1, np.int64))
    rows, entries, lowest, highest = 0, 0, 1, 1
    ledger, first_bad, commented, several = Counter[Line](), list[int](), 0, 0
    with file.open() as stream:
        encoding = Encoding.of(stream.read(4096), None)
    with file.open() as stream:
        chunks = whole_lines(stream, encoding, _CHUNK_BYTES, file.label)
        for part in map_in_order(_parse, chunks, decoding_threads(4 * _CHUNK_BYTES)):
            reading.report(file.label, share_read(stream))
            lowest, highest = part.indices.min(initial=lowest), part.indices.max(initial=highest)
            if highest > MAX_COLUMNS:
                raise StreamsolveError(
                    f"{file.label} has the feature {highest:.0f}; the limit is {MAX_COLUMNS:,}. "
                    "Number the features afresh."
                )
            first_bad = first_bad or (rows + np.flatnonzero(np.isnan(part.labels))[:1]).tolist()
            ledger += part.lines
            commented, several = commented + part.commented_rows, several + part.several_labels
            arrays = part.values, part.indices, entries + np.cumsum(part.counts), part.labels
            for spool, array, dtype in zip(spools, arrays, types, strict=True):
                spool.append(array.astype(dtype))
            rows, entries = rows + len(part.labels), entries + len(part.values)
    if not rows:
        raise NoRows(f"{file.label} is empty.")
    if several > _GARBLED_BY_CHANCE * rows:
        raise StreamsolveError(
            f"{file.label} has lines with several labels ({several:,}), and b needs one "
            "number a row. Load it with scikit-learn's load_svmlight_file(multilabel=True), and "
            "solve for a column of 0 and 1 for each label."
        )
    if not ledger[Line.ROW]:
        raise StreamsolveError(
            f"No line of {file.label} is one label and then pairs, such as '2.5 1:0.3 7:1'."
        )
    reading.warnings += line_warnings(
        file.label, ledger, sum(first_bad), commented, reading.consequence
    )
    *parts, labels = (
        RawArray("b", spool.since(start), ((spool.size - start) // dtype.itemsize,), dtype)
        for spool, start, dtype in zip(spools, starts, types, strict=True)
    )
    A = OpenEnded(CsrRows("A", (rows, int(highest) + 1), *parts), int(lowest))
    return Catalog(file.label, {"A": A, "b": labels}, lines=ledger)


def _parse(chunk: bytes) -> _Rows:
    import pyarrow as pa
    import pyarrow.compute as pc

    def floats(column: Any) -> Array:
        return arrow_columns.as_rows([column])[:, 0]

    text = chunk if chunk.isascii() else chunk.decode("ascii", "replace").encode()
    lines = pa.array(text.splitlines(), pa.binary()).view(pa.string())
    total, comments, commented_rows = len(lines), 0, 0
    if b"#" in chunk or b"q" in chunk:
        comments = pc.match_substring_regex(lines, r"^[ \t]*#").true_count
        commented_rows = pc.match_substring_regex(
            lines, rf"^[ \t]*#+ *{_NUMBER} +[0-9]+:"
        ).true_count
        lines = pc.replace_substring_regex(lines, r"#.*|[ \t]qid:[0-9]+", "")
    lines = pc.ascii_trim(lines, " \t\0\x1a")
    lines = lines.filter(pc.not_equal(lines, ""))
    is_row = pc.match_substring_regex(lines, _ROW)
    several = pc.match_substring_regex(lines.filter(pc.invert(is_row)), _SEVERAL_LABELS).true_count
    lines = pc.if_else(is_row, lines, "nan 1:nan")
    words = pc.ascii_split_whitespace(pc.replace_substring(lines, ":", " "))
    sizes = floats(pc.list_value_length(words)).astype(np.int64)
    numbers, firsts = floats(words.flatten()), np.cumsum(sizes) - sizes
    pairs = np.delete(numbers, firsts)
    part = _Rows(
        numbers[firsts], sizes // 2, pairs[::2], pairs[1::2], Counter(), commented_rows, several
    )
    _spoil_repeats(part)
    part.labels[bad := np.isnan(part.labels)] = UNREADABLE
    part.lines.update({Line.ROW: int((~bad).sum()), Line.UNREADABLE: int(bad.sum())})
    part.lines.update({Line.COMMENT: comments, Line.BLANK: total - comments - len(bad)})
    return part


def _spoil_repeats(part: _Rows) -> None:
    """A feature that a line gives twice has no one value."""
    rows = np.repeat(np.arange(len(part.counts)), part.counts)
    if ((np.diff(part.indices) <= 0) & (np.diff(rows) == 0)).any():
        order = np.lexsort((part.indices, rows))
        twice = order[1:][(np.diff(part.indices[order]) == 0) & (np.diff(rows) == 0)]
        part.labels[rows[twice]] = part.values[twice] = np.nan

"""A program that writes a workbook's sheets as CSV, within a limit on memory.

calamine gives every cell between a sheet's corners room, and aborts where there is none, so it
gets a process of its own. The workbook comes on standard input. Standard output has the sheets,
then a JSON list that describes them, then that list's length in eight bytes.
"""

import csv
import datetime
import io
import json
import re
import resource
import runpy
import sys
from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

TOO_LARGE, DAMAGED = 41, 42
"""Exit codes."""
_MARKED = re.compile(r"[0-9][.,][0-9]")
_MOST_MARKED = 2000
_BYTES_FOR_PYTHON = 100_000_000


def _written(value: Any, is_beside_text: bool) -> Any:
    if type(value) is float:
        text = repr(value).removesuffix(".0")
        # Beside 1,5 the number 1.234 could be read as a thousand and more, and 1.2340 cannot.
        return f"{text}0" if is_beside_text and text[-4:-3] == "." else text
    if isinstance(value, str):
        return " ".join(value.splitlines())
    return f"{value} h:m:s" if isinstance(value, datetime.timedelta) else value


def _rows(sheet: Any, markup: Any) -> Iterator[list[Any]]:
    """With a merged range's value in all its cells, and errors that look like errors."""
    if not (sheet.height and sheet.width):
        return
    left, width = sheet.start[1], sheet.width
    errors = defaultdict[int, list[int]](list)
    for row, column in markup.errors + markup.unsaved:
        errors[row] += [column - left] if 0 <= column - left < width else []
    starts = defaultdict(list)
    for (top, first), (bottom, last) in sheet.merged_cell_ranges or markup.merged:
        if 0 <= first - left < width:
            starts[top].append((bottom, first - left, min(last - left + 1, width)))
    merged: list[tuple[int, int, int, Any]] = []
    for number, row in enumerate(sheet.iter_rows()):
        cells = row[len(row) - width :]
        for at in errors.get(number, ()):
            cells[at] = "#N/A"
        merged = [it for it in merged if it[0] >= number]
        merged += [(*it, cells[it[1]]) for it in starts.get(number, ())]
        for _, start, stop, value in merged:
            cells[start:stop] = [value] * (stop - start)
        yield cells


def _write(sheet: Any, markup: Any, out: Any, padded: Container[int] = ()) -> dict[str, Any]:
    """With each column's numbers that are stored as text, since only they can prove a mark."""
    marked: dict[int, list[str]] = {}
    start, text, fractional = out.tell(), io.StringIO(), set()
    writer = csv.writer(text, lineterminator="\n")
    for cells in _rows(sheet, markup):
        writer.writerow([_written(value, at in padded) for at, value in enumerate(cells)])
        for at, value in enumerate(cells):
            if type(value) is float:
                fractional.add(at)
            elif type(value) is str and len(value) < 40 and _MARKED.search(value):  # noqa: SIM102
                if len(own := marked.setdefault(at, [])) < _MOST_MARKED:
                    own.append(value)
        out.write(text.getvalue().encode(errors="replace"))
        text.seek(0)
        text.truncate()
    if not padded and (mixed := fractional & marked.keys()):
        out.truncate(out.seek(start))
        return _write(sheet, markup, out, mixed)
    left = sheet.start[1] if sheet.start else 0
    unsaved = Counter(column - left for _, column in markup.unsaved)
    return {"size": out.tell() - start, "marked": marked, "unsaved": unsaved}


def _convert(most_bytes: int, wanted: list[str]) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    for limit, most in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_DATA, most_bytes + _BYTES_FOR_PYTHON),
    ):
        with suppress(OSError, ValueError):
            resource.setrlimit(limit, (most, most))
    # By its path, since importing the package would take a good part of the memory.
    markup_of = runpy.run_path(str(Path(__file__).with_name("markup.py")))["markup_of"]
    data, out = io.BytesIO(sys.stdin.buffer.read()), sys.stdout.buffer
    book = CalamineWorkbook.from_filelike(data)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    chosen = [name for name in names if name in wanted] or names
    sheets: list[dict[str, Any]] = [{"name": name} for name in names]
    for entry in (entry for entry in sheets if entry["name"] in chosen):
        entry |= _write(book.get_sheet_by_name(entry["name"]), markup_of(data, entry["name"]), out)
    index = json.dumps(sheets).encode()
    out.write(index + len(index).to_bytes(8, "little"))


if __name__ == "__main__":
    try:
        _convert(int(sys.argv[1]), sys.argv[2:])
    except MemoryError:
        sys.exit(TOO_LARGE)
    except BaseException as error:  # A panic in Rust is no `Exception`.
        print(f"\n{error}", file=sys.stderr)
        sys.exit(DAMAGED)

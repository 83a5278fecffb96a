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
import sys
from contextlib import suppress
from typing import Any

TOO_LARGE, DAMAGED = 41, 42
"""Exit codes."""
_MARKED = re.compile(r"[0-9][.,][0-9]")
_MOST_MARKED = 2000
_BYTES_FOR_PYTHON = 100_000_000


def _written(value: Any) -> Any:
    if type(value) is float:
        text = repr(value).removesuffix(".0")
        # 1.234 could be read as a thousand and more, and 1.2340 cannot.
        return f"{text}0" if text[-4:-3] == "." else text
    if isinstance(value, str):
        return " ".join(value.splitlines())
    return f"{value} h:m:s" if isinstance(value, datetime.timedelta) else value


def _write(sheet: Any, out: Any) -> dict[str, Any]:
    """With each column's numbers that are stored as text, since only they can prove a mark."""
    marked: dict[int, list[str]] = {}
    size, text = 0, io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in sheet.iter_rows() if sheet.height and sheet.width else ():
        cells = row[len(row) - sheet.width :]
        writer.writerow([_written(value) for value in cells])
        for at, value in enumerate(cells):
            is_marked = type(value) is str and len(value) < 40 and _MARKED.search(value)
            if is_marked and len(own := marked.setdefault(at, [])) < _MOST_MARKED:
                own.append(value)
        size += out.write(text.getvalue().encode(errors="replace"))
        text.seek(0)
        text.truncate()
    return {"size": size, "marked": marked}


def _convert(most_bytes: int, wanted: list[str]) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    for limit, most in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_DATA, most_bytes + _BYTES_FOR_PYTHON),
    ):
        with suppress(OSError, ValueError):
            resource.setrlimit(limit, (most, most))
    book, out = (
        CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read())),
        sys.stdout.buffer,
    )
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    chosen = [name for name in names if name in wanted] or names
    sheets = [
        {"name": name, **(_write(book.get_sheet_by_name(name), out) if name in chosen else {})}
        for name in names
    ]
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

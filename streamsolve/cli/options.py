"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streamsolve._errors import StreamsolveError

_NUMBER = r"\s*[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf(?:inity)?)\s*"
_OF_A_COLUMN = re.compile(r"[^=]=[^=]")
_FIXED = re.compile(rf"(.+?)=({_NUMBER}(?:,{_NUMBER})*)(?:,|$)", re.IGNORECASE | re.DOTALL)

Sources = Annotated[
    list[str],
    Argument(metavar="SOURCE...", help="Files, a pattern, a URL, or - for standard input."),
]
Matrix = Annotated[str | None, Option(metavar="NAME", help="The array that holds A.")]
Rhs = Annotated[
    str | None,
    Option(metavar="NAME", help="The array or columns that hold b, or another FILE or FILE:NAME."),
]
Columns = Annotated[
    str | None,
    Option(metavar="A,B,C", help="The columns of A, by name or by number from 0."),
]
Weights = Annotated[
    str | None,
    Option(metavar="NAME", help="The column, array or file that holds each row's 1 / variance."),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="CODES", help="Values that stand for none: -200,9999 or wave=99. Repeatable."),
]
Categories = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Columns of labels; each level becomes a column. Repeatable."),
]
Differences = Annotated[
    str | None,
    Option(metavar="FROM,TO", help="Two columns of labels; a row measures x at TO less x at FROM."),
]
Fix = Annotated[
    list[str] | None,
    Option(metavar="LABEL=VALUE", help="A label whose value is known. Repeatable."),
]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help="A workbook's sheet, or a frame in a pandas store.")
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="A text table's decimal mark, if that is in doubt.")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="A text table's code page, such as cp1251.")
]
Focus = Annotated[
    float | None,
    Option(
        metavar="METRES", help="For a CXI file in the near field: from the focus to the sample."
    ),
]
Memory = Annotated[str, Option(metavar="SIZE", help="The budget for rows and the method's state.")]
Seed = Annotated[int, Option(metavar="N", help="Fixes everything that is random.")]
MaxRows = Annotated[
    str | None, Option(metavar="N", help="Stop after this many rows, counted across resumes.")
]
MaxTime = Annotated[str | None, Option(metavar="TIME", help="Stop after this long, such as 10m.")]
CheckpointEvery = Annotated[
    str | None, Option(metavar="TIME", help="The time between checkpoints; 30s at first.")
]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write x here: .npy, .csv, .json, .h5.")]
Outliers = Annotated[
    Path | None, Option(metavar="FILE", help="Write the corrupt rows, as .csv, .npy or .json.")
]
Report = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write the corrupt rows and the reasons: .csv, .xlsx or .json."),
]
Keep = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Columns of the source to show in the report. Repeatable."),
]
Plot = Annotated[
    Path | None, Option(metavar="FILE", help="Draw the run and its residuals: .png, .svg or .pdf.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Share the work among a Dask scheduler's workers.")
]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def joined(repeats: list[str] | None) -> str | None:
    """A repeated flag, as the one list that it stands for."""
    return ", ".join(repeats) if repeats else None


def missing(repeats: list[str] | None) -> Any:
    """Codes for every column, as `-200,9999`, or for one, as `wave=99,999`."""
    from streamsolve.sources.finding.among_columns import as_list

    if not any(_OF_A_COLUMN.search(text) for text in repeats or ()):
        return joined(repeats)
    codes: list[Any] = []
    for text in repeats or ():
        column = None
        for code in as_list(text):
            if _OF_A_COLUMN.search(code):
                column, _, code = code.rpartition("=")
            codes.append(code if column is None else [column, code])
    return codes


def fixed(repeats: list[str] | None) -> Any:
    """`A=1`, `A=1,B=2`, or `A=1,2,3` for three right-hand sides, as pairs for `open`."""
    pairs = []
    for text in repeats or ():
        at = 0
        while at < len(text) or not at:
            if (found := _FIXED.match(text, at)) is None:
                raise StreamsolveError(f"--fix takes LABEL=VALUE, such as BM7=102.3, not {text!r}.")
            values, at = list(map(float, found[2].split(","))), found.end()
            pairs.append((found[1], values if len(values) > 1 else values[0]))
    return pairs or None

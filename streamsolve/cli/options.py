"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
    Option(metavar="CODES", help="Values that stand for none, such as -200,9999. Repeatable."),
]
Categories = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Columns of labels; each level becomes a column. Repeatable."),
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
Memory = Annotated[str, Option(metavar="SIZE", help="The budget for rows and the method's state.")]
Seed = Annotated[int, Option(metavar="N", help="Fixes everything that is random.")]
MaxRows = Annotated[
    str | None, Option(metavar="N", help="Stop after this many rows, counted across resumes.")
]
MaxTime = Annotated[str | None, Option(metavar="TIME", help="Stop after this long, such as 10m.")]
CheckpointEvery = Annotated[
    str | None, Option(metavar="TIME", help="The time between checkpoints; 30s at first.")
]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write x here, as .npy, .csv or .json.")]
Outliers = Annotated[
    Path | None, Option(metavar="FILE", help="Write the corrupt rows, as .csv, .npy or .json.")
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

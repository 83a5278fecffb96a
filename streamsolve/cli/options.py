"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Matrix = Annotated[str | None, Option(metavar="NAME", help="The array that holds A.")]
Rhs = Annotated[str | None, Option(metavar="NAME", help="The array that holds b.")]
Memory = Annotated[str, Option(metavar="SIZE", help="The budget for rows and the method's state.")]
Seed = Annotated[int, Option(metavar="N", help="Fixes everything that is random.")]
MaxRows = Annotated[
    str | None, Option(metavar="N", help="Stop after this many rows, counted across resumes.")
]
MaxTime = Annotated[str | None, Option(metavar="TIME", help="Stop after this long, such as 10m.")]
CheckpointEvery = Annotated[
    str | None, Option(metavar="TIME", help="The time between checkpoints; 30s at first.")
]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write x here, as .npy.")]
Outliers = Annotated[
    Path | None, Option(metavar="FILE", help="Write the corrupt rows and their residuals, as CSV.")
]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]

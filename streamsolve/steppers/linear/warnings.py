"""What the linear methods tell a user about a solution, in one wording."""

from streamsolve._block import Array
from streamsolve.steppers.base import Problem

RIVAL = (
    "The data support no single answer: the rows that x rejects agree on a second solution, "
    "and are about as many. Split the data by outliers(), or by whatever changed between them."
)


def undetermined(problem: Problem, columns: Array) -> list[str]:
    if not len(columns):
        return []
    return [
        f"Undetermined columns: {problem.name_columns(columns)}. They are zero or depend on each "
        "other, so x is one of many with the same predictions. Drop one or add rows."
    ]


def unchecked_rows(count: int) -> str:
    return (
        f"{count:,} rows each settle part of x alone. No other row can check them, so if one is "
        "corrupt, that part is wrong."
    )


def corrupt_majority(share: float) -> list[str]:
    if share <= 0.5:
        return []
    return [
        f"A majority of the rows ({share:.0%}) is corrupt. x fits the largest agreeing group that "
        "was found; check that this is the one you trust."
    ]


def few_rows(problem: Problem, columns: Array) -> list[str]:
    if not len(columns):
        return []
    return [
        f"Columns whose coefficient rests on few rows: {problem.name_columns(columns)}. "
        "A corrupt row among those few may go unnoticed."
    ]


def contested(problem: Problem, columns: Array) -> str:
    return (
        f"The data support no single answer for column {problem.name_columns(columns)}: the few "
        "rows that touch it disagree. The rest of x is sound. Drop the column, or add rows."
    )


def no_signal(explained: float) -> str:
    return (
        f"The data support no clear answer: x explains {explained:.0%} of the variation in b. "
        "Nearly all rows are corrupt, noise swamps the signal, or a column or intercept is missing."
    )


def blurred(blur: float) -> str:
    return (
        f"The data support no clear answer: x is uncertain by {blur:.0%} of its size. There are "
        "too few rows for this much noise or corruption. Add rows, or drop columns."
    )

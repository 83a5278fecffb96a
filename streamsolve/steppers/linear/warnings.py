"""What the linear methods tell a user about a solution, in one wording."""

from streamsolve._block import Array
from streamsolve.steppers.base import Claim, Problem
from streamsolve.steppers.robust.verdict import Evidence, Reason, reason_for

TIGHT_SHARE = 0.999
"""Of the variation in b. A fit that explains less has noise enough to hide a second solution."""
_LOOSE = 0.5

NO_USABLE_ROWS = "No row is usable: each is all zero, or holds NaN or infinity."
STILL_MOVING = "x was still moving when the passes that are allowed ran out."
RIVAL = (
    "The data support no single answer: the rows that x rejects agree on a second solution, "
    "and are about as many. Split the data by outliers(), or by whatever changed between them."
)
NO_MAJORITY = "No clear majority of the rows agrees on x."
UNSEARCHED = (
    "A system this wide is not searched for a second solution: if about half the rows follow one, "
    "that shows only as noise. Check that the scale is what you expect."
)


def claim_for(problem: Problem, evidence: Evidence, success: str) -> Claim:
    reason = reason_for(evidence, problem.shape.columns)
    messages = {
        Reason.NO_USABLE_ROWS: NO_USABLE_ROWS,
        Reason.STILL_MOVING: STILL_MOVING,
        Reason.RIVAL: RIVAL,
        Reason.NO_MAJORITY: NO_MAJORITY,
        Reason.TOO_FEW_ROWS: too_few_rows(evidence.rows_per_unknown),
        Reason.CONTESTED: contested(problem, evidence.contested),
        Reason.SOLVED: success,
    }
    return Claim(reason.outcome, messages[reason])


def warnings_for(problem: Problem, evidence: Evidence, outlier_fraction: float) -> list[str]:
    found = undetermined(problem, evidence.undetermined)
    if len(evidence.contested) and reason_for(evidence, problem.shape.columns) != Reason.CONTESTED:
        found.append(contested(problem, evidence.contested))
    if len(evidence.references):
        found.append(
            "A category's first level is undetermined: it has no usable rows that agree. The "
            f"others are differences from {problem.name_columns(evidence.references)} instead."
        )
    found += few_rows(problem, evidence.few_rows)
    if evidence.lone_rows:
        found.append(unchecked_rows(evidence.lone_rows))
    # Missing values are corrupt too, but cannot be a rival.
    found += corrupt_majority(outlier_fraction if evidence.share < 0.5 else 0)
    if evidence.rival_share and not evidence.tied:
        found.append(f"About {evidence.rival_share:.0%} of the rows agree on a second solution.")
    if not evidence.searched and evidence.explained < TIGHT_SHARE:
        found.append(UNSEARCHED)
    if evidence.explained < _LOOSE:
        found.append(loose(evidence.explained))
    return found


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
    if not share > 0.5:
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


def loose(explained: float) -> str:
    return (
        f"The fit is loose: x explains {explained:.0%} of the variation in b, so only gross "
        "corruption can be told from noise. Go by stderr. If you expected more, nearly all rows "
        "may be corrupt, or a column or the intercept may be missing."
    )


def too_few_rows(rows_per_unknown: float) -> str:
    return (
        f"The data support no clear answer: with {rows_per_unknown:.1f} rows an unknown and this "
        "much noise, a fit to corrupt rows would look the same. Add rows, or drop columns."
    )


def penalised(ridge: float) -> str:
    return (
        f"The system is ill-posed and noisy, so x is held back by a ridge penalty of {ridge:.3g}, "
        "chosen on held-out rows. Fine detail is damped. Auto(ridge=0) forbids this."
    )

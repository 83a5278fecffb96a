"""From a diagnosis to what the user is told."""

from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.sample.diagnosis import Diagnosis
from streamsolve.steppers.linear.auto.sample.starts import MOST_SUBSET_RANK

NO_USABLE_ROWS = Claim(
    Outcome.UNRELIABLE, "No row is usable: each is all zero, or holds NaN or infinity."
)
CLEAR_MAJORITY = 0.6
ILL_POSED_ERROR = 0.1
"""Of x. With standard errors this large, a penalty may be worth its bias."""
TIGHT_SHARE = 0.999
NARROW_STEPS = 15
"""A fit that explains less may lie between two solutions. Where no search can be afforded, so many
steps of an S-estimator tip it towards one of them."""
_LOOSE = 0.5
_PLIABLE = 4
"""With fewer rows an unknown, a fit can bend far towards corrupt rows and still look good."""


def claim_for(problem: Problem, diagnosis: Diagnosis, success: str) -> Claim:
    if diagnosis.tied:
        return Claim(Outcome.UNRELIABLE, warnings.RIVAL)
    # With few unknowns the search is all but complete, and a loose fit is known to be the best.
    is_pliable = diagnosis.rows_per_unknown < _PLIABLE and problem.shape.columns > MOST_SUBSET_RANK
    if is_pliable and diagnosis.explained < (0.99 if diagnosis.share < 0.9 else 0.9):
        return Claim(Outcome.UNRELIABLE, warnings.too_few_rows(diagnosis.rows_per_unknown))
    if len(diagnosis.contested):
        return Claim(Outcome.UNRELIABLE, warnings.contested(problem, diagnosis.contested))
    return Claim(Outcome.SOLVED, success)


def warnings_for(problem: Problem, diagnosis: Diagnosis, outlier_fraction: float) -> list[str]:
    found = warnings.undetermined(problem, diagnosis.undetermined)
    found += warnings.few_rows(problem, diagnosis.few_rows)
    if diagnosis.lone_rows:
        found.append(warnings.unchecked_rows(diagnosis.lone_rows))
    # Missing values are corrupt too, but cannot be a rival.
    found += warnings.corrupt_majority(outlier_fraction if diagnosis.share < 0.5 else 0)
    if diagnosis.rival_share and not diagnosis.tied:
        found.append(f"About {diagnosis.rival_share:.0%} of the rows agree on a second solution.")
    if not diagnosis.searched and diagnosis.explained < TIGHT_SHARE:
        found.append(warnings.UNSEARCHED)
    if diagnosis.explained < _LOOSE:
        found.append(warnings.loose(diagnosis.explained))
    return found

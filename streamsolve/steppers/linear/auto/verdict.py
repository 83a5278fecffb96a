"""From a fit's diagnosis to what the user is told."""

import numpy as np

from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.auto.fit import SampleFit
from streamsolve.steppers.linear.auto.search import CLEAR_MAJORITY

NO_USABLE_ROWS = Claim(
    Outcome.UNRELIABLE, "No row is usable: each is all zero, or holds NaN or infinity."
)
_LEAST_EXPLAINED = 0.2
_LITTLE_EXPLAINED = 0.5
_MOST_BLUR = 0.25


def is_close_vote(fit: SampleFit) -> bool:
    """Whether a sample from other rows might well have chosen another x."""
    return fit.share < CLEAR_MAJORITY or fit.tied or fit.diagnosis.explained < _LITTLE_EXPLAINED


def claim_for(problem: Problem, fit: SampleFit, success: str) -> Claim:
    diagnosis = fit.diagnosis
    if fit.tied:
        return Claim(Outcome.UNRELIABLE, warnings.RIVAL)
    if diagnosis.explained < _LEAST_EXPLAINED:
        return Claim(Outcome.UNRELIABLE, warnings.no_signal(diagnosis.explained))
    # With few rows an unknown, a fit can bend far towards corrupt rows and still look tight.
    pliable = fit.share < 0.9 and diagnosis.rows_per_unknown < 4
    if diagnosis.blur > (_MOST_BLUR / 5 if pliable else _MOST_BLUR):
        return Claim(Outcome.UNRELIABLE, warnings.blurred(diagnosis.blur))
    if len(diagnosis.contested):
        return Claim(Outcome.UNRELIABLE, warnings.contested(problem, diagnosis.contested))
    return Claim(Outcome.SOLVED, success)


def warnings_for(problem: Problem, fit: SampleFit, outlier_fraction: float) -> list[str]:
    diagnosis = fit.diagnosis
    found = warnings.undetermined(problem, fit.whitening.undetermined)
    found += warnings.few_rows(problem, diagnosis.few_rows)
    if diagnosis.lone_rows:
        found.append(warnings.unchecked_rows(diagnosis.lone_rows))
    if np.isfinite(outlier_fraction):
        found += warnings.corrupt_majority(outlier_fraction)
    if fit.rival_share and not fit.tied:
        found.append(f"About {fit.rival_share:.0%} of the rows agree on a second solution.")
    if _LEAST_EXPLAINED <= diagnosis.explained < _LITTLE_EXPLAINED:
        found.append(
            f"x explains only {diagnosis.explained:.0%} of the variation in b, so corruption "
            "cannot be told from noise. Go by stderr."
        )
    return found

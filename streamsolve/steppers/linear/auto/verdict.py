"""From a diagnosis to what the user is told."""

from streamsolve.steppers.base import Claim, Outcome
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.linear.warnings import TIGHT_SHARE as TIGHT_SHARE
from streamsolve.steppers.linear.warnings import claim_for as claim_for
from streamsolve.steppers.linear.warnings import warnings_for as warnings_for
from streamsolve.steppers.robust.verdict import CLEAR_MAJORITY as CLEAR_MAJORITY

NO_USABLE_ROWS = Claim(Outcome.UNRELIABLE, warnings.NO_USABLE_ROWS)
ILL_POSED_ERROR = 0.1
"""Of x. With standard errors this large, a penalty may be worth its bias."""
NARROW_STEPS = 15
"""A fit that explains less may lie between two solutions. Where no search can be afforded, so many
steps of an S-estimator tip it towards one of them."""

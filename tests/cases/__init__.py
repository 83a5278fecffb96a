"""The conformance suite's cases. A method with no case of its own name gets the plain one."""

from streamsolve.steppers.table import METHODS
from tests.cases import linear, phase
from tests.cases.case import Case

CASES = {name: Case(name) for name in METHODS} | linear.CASES | phase.CASES

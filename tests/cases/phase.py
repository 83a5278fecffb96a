"""Every phase method in both forms, on systems that take four blocks a pass."""

from functools import partial

from tests.cases.case import Case
from tests.steppers.phase.systems import signal


def _system(**options):
    problem = signal(7000, 4, noise=1e-3, **options)
    return problem.A, problem.y


def _both_forms(method, system, batch=1):
    return {
        method: Case(method, {"batch": batch}, system, max_rows=18_000),
        f"{method}-full": Case(method, {"batch": "full"}, system, max_rows=56_000),
    }


_corrupt = partial(_system, bad=0.1)

CASES = {
    "phase": Case("phase", system=_corrupt, max_rows=30_000),
    **_both_forms("median-twf", _corrupt),
    **_both_forms("median-rwf", _corrupt),
    **_both_forms("tanh-wfl", _system),
    **_both_forms("tanh-wfq", _system, batch=7),
    **_both_forms("huber-half", partial(_corrupt, nonzeros=2), batch=200),
    **_both_forms("single-index", partial(_system, nonzeros=2), batch=200),
    **_both_forms("rtanh-wfl", _system),
}

"""The table of reasons for stopping, and the small parts beside it."""

import numpy as np
import pytest

from streamsolve.steppers.robust.leverage import mallows_weight
from streamsolve.steppers.robust.usable import is_usable, weight_unit
from streamsolve.steppers.robust.verdict import Evidence, Reason, reason_for

ONE = np.array([1])


@pytest.mark.parametrize(
    ("evidence", "reason"),
    [
        (Evidence(), Reason.SOLVED),
        (Evidence(share=0, tied=True), Reason.NO_USABLE_ROWS),
        (Evidence(settled=False), Reason.STILL_MOVING),
        (Evidence(tied=True), Reason.RIVAL),
        (Evidence(share=0.3), Reason.SOLVED),
        (Evidence(share=0.55, searched=False), Reason.NO_MAJORITY),
        (Evidence(rows_per_unknown=2), Reason.SOLVED),
        (Evidence(rows_per_unknown=2, explained=0.8), Reason.TOO_FEW_ROWS),
        (Evidence(contested=ONE, contested_share=0.01), Reason.SOLVED),
        (Evidence(contested=ONE, contested_share=0.2), Reason.CONTESTED),
    ],
)
def test_the_reason_follows_from_the_evidence(evidence, reason):
    assert reason_for(evidence, unknowns=20) is reason


def test_a_far_row_fades():
    weights = mallows_weight(np.array([0, 20, 40, np.inf]), 20.0)
    np.testing.assert_allclose(weights, [1, 1, 0.25, 0])


def test_usable_rows_and_the_unit_of_their_weights():
    lengths, b = np.array([1, 0, np.nan, 1e300, 1, 1]), np.array([1, 1, 1, 1, np.inf, 1])
    assert is_usable(lengths, b, np.arange(6) < 5).tolist() == [True] + [False] * 5
    assert (weight_unit(np.array([0, 0, 0, 2.0])), weight_unit(None)) == (2, 1)

"""The column to blame for a corrupt row."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from streamsolve.steppers.robust.suspect import RHS, suspects, usual_range

NAN = np.nan
CLEAN = np.array([[1, 5, 0], [1, 30, 9], [1, 12, 0.0]])
CASES = [
    ([1, 20, 3], 7, RHS),
    ([1, 35, 3], 7, RHS),
    ([1, 9999, 3], 7, 1),
    ([1, 99, -200], 7, 2),
    ([1, 9999, NAN], 7, 2),
    ([1, 9999, 3], NAN, RHS),
    ([1, np.inf, 3], NAN, 1),
    ([2, 20, 0], 7, 0),
]


@pytest.mark.parametrize("form", [np.array, csr_array, lambda A: A + 0j])
def test_a_missing_value_comes_first_and_then_the_farthest(form):
    A, b, expected = map(np.array, zip(*CASES, strict=True))
    usual = usual_range(form(CLEAN[2:]), usual_range(form(CLEAN[:2])))
    assert usual.tolist() == [[1, 5, 0], [1, 30, 9]]
    assert suspects(form(A), b, usual).tolist() == expected.tolist()


def test_with_no_clean_rows_only_a_missing_value_is_blamed():
    found = suspects(np.array([[1, 9999, 3], [1, NAN, 3]]), np.ones(2), usual_range(CLEAN[:0]))
    assert found.tolist() == [RHS, 1]

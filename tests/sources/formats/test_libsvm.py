"""LIBSVM's text, as sparse rows."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import streamsolve as ss
from tests.sources.writers import assert_holds, rows_of, warnings_of


@pytest.fixture
def saved(tmp_path):
    def save(text, name="s.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize("zero_based", [True, False])
def test_what_scikit_learn_writes(zero_based, tmp_path):
    A = (sparse.random_array((200, 30), density=0.1, rng=0) * 64).toarray().round() / 8
    b, path = np.arange(200.0), tmp_path / "train"
    dump_svmlight_file(A, b, str(path), zero_based=zero_based, comment="run 7", query_id=[3] * 200)
    assert_holds(path, A, b)
    with ss.open(path) as source:
        assert source.shape.sparse


def test_signs_comments_and_a_row_of_zeros(saved):
    path = saved("+1 3:2e1 1:.5 # a note\r\n\r\n-1\r\n2.5\t2:-1 \r\n4 1:1\n")
    assert_holds(path, [[0.5, 0, 20], [0, 0, 0], [0, -1, 0], [1, 0, 0]], [1, -1, 2.5, 4])


@pytest.mark.parametrize("line", ["5 1:2 2:", "5 1:2 2", "x 1:2", "5 1:2 1:3", "1:2 2:3", "5 -1:2"])
def test_a_garbled_line_is_one_corrupt_row(line, saved):
    path = saved(f"1 1:1\n{line}\n2 2:1\n3 1:1\n")
    A, b = rows_of(path)
    assert np.isnan(b[1]) and np.delete(A, 1, axis=0).tolist() == [[1, 0], [0, 1], [1, 0]]
    assert "row 1" in warnings_of(path)


def test_files_and_new_rows_share_their_numbering(saved):
    first, second = saved("2 0:1\n3 1:1\n" * 9, "a.svm"), saved("3 1:1\n5 2:1\n" * 9, "b.svm")
    result = ss.solve([first, second])
    np.testing.assert_allclose(result.x, [2, 3, 5])
    np.testing.assert_allclose(result.predict(saved("0 1:2\n")), [6])


def test_a_feature_past_the_limit(saved):
    with pytest.raises(ss.StreamsolveError, match="limit is 10,000,000"):
        ss.open(saved("1 1:1 99999999999:2\n"))

"""A few rows of text in memory."""

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.sources.formats.text.batch import read_batch

NAN = np.nan


@pytest.mark.parametrize(
    ("data", "header", "rows"),
    [
        (b"1,2.5", None, [[1, 2.5]]),
        (b"512, 123.456\r\n", None, [[512, 123.456]]),
        (b"1,\t2\n", None, [[1, 2]]),
        (b"p;y\n1,200;2\n", ["p", "y"], [[1.2, 2]]),
        (b"1,200\t2,5\n", None, [[1.2, 2.5]]),
        (b"1,200\t2.5\n", None, [[1200, 2.5]]),
        (b"# note\n 1  2\n\n3 4\n", None, [[1, 2], [3, 4]]),
        (b"unavailable,unknown\n,\n1\n", None, [[NAN, NAN], [NAN, NAN], [1, NAN]]),
        ('"p, °C",y\n1,2\n'.encode("utf-16"), ["p, °C", "y"], [[1, 2]]),
        (b"sep=|\np|y\n", ["p", "y"], np.empty((0, 2))),
        (b"", None, np.empty((0, 2))),
    ],
)
def test_batches(data, header, rows):
    batch = read_batch(data)
    assert batch.header == header
    np.testing.assert_array_equal(batch.numbers([0, 1]), rows)


def test_text_and_garbled_cells():
    batch = read_batch(b"time,2,y\n\n10:00,NA,1\n10:01,1_0,2\n", wanted=["Y"])
    assert batch.text(0) == ["10:00", "10:01"] and batch.lines == [3, 4]
    np.testing.assert_array_equal(batch.numbers([1, 2]), [[np.nan, 1], [np.nan, 2]])


def test_the_callers_own_words_make_no_header():
    assert read_batch(b"off,ERR\n1,2\n", values=["off", "err"]).header is None


def test_a_comma_that_nothing_explains_is_refused():
    with pytest.raises(ss.StreamsolveError, match=r"may mean 1200 or 1\.2"):
        read_batch(b"1,200\t3\n").numbers([0, 1])

import gzip
import io

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from streamsolve import StreamsolveError
from streamsolve.service.ingest import bodies
from streamsolve.service.ingest.batch import Layout
from tests.service.running import npy

ROWS = np.array([[1, 2.5, 3], [4, 5, -6]])


def parse(body, n, content_type=""):
    return bodies.parse(body, Layout(n), content_type)


@pytest.mark.parametrize(
    "body",
    [
        b'{"A": [[1, 2.5], [4, 5]], "b": [3, -6]}',
        b'\n{\n "b": [3, -6],\n "A": [[1, 2.5], [4, 5]]\n}\n',
        b'{"a": [1, 2.5], "b": 3}\r\n\n{"A": [4, 5], "b": -6}',
        b'[{"a": [1, 2.5], "b": 3}, {"a": [4, 5], "b": -6}]',
        b"[1, 2.5, 3]\n[4, 5, -6]\n",
        b"[[1, 2.5, 3], [4, 5, -6]]",
        b"1,2.5,3\n4,5,-6",
        b'\xef\xbb\xbfheat,"flow, in",b\r\n1, 2.5, 3\r\n\r\n"4",5,-6e0\r\n',
        b"1;2,5;3\n4;5;-6\n",
        "1\t2.5\t3\n4\t5\t-6\n".encode("utf-16"),
        b" 1   2.5 3 \n4 5 -6\n",
        npy(ROWS),
        npy(np.asfortranarray(ROWS)),
        npy(ROWS.astype(">f4")),
        b'[["1", "2.5", 3], [4, 5, " -6"]]',
        gzip.compress(npy(ROWS)),
        gzip.compress(b"1,2.5,3\n") + gzip.compress(b"4,5,-6\n"),
    ],
    ids=range(17),
)
def test_every_spelling_gives_the_same_rows(body):
    assert np.array_equal(parse(body, 2).rows, ROWS)


@pytest.mark.parametrize(
    "body",
    [
        b"1,,3",
        b"1,NA,3",
        b"1,nan,3",
        b"[1, null, 3]",
        b"[1, NaN, 3]",
        b"1,unavailable,3",
        b'[1, "unknown", 3]',
    ],
)
def test_a_missing_value_is_not_a_number(body):
    assert np.array_equal(parse(body, 2).rows, [[1, np.nan, 3]], equal_nan=True)


def test_a_payload_may_carry_its_offset():
    lines = b'{"a": [1, 2], "b": 3, "offset": 7}\n{"a": [1, 2], "b": 3, "offset": 8}'
    assert parse(lines, 2).offset == 7


def pickled():
    np.save(file := io.BytesIO(), np.array([[1, 2, None]]), allow_pickle=True)
    return file.getvalue()


FAULTS = {
    "Row 1 of A has 1 values": b'{"A": [[1, 2], [4]], "b": [3, 6]}',
    "Row 1 is incomplete": b'{"A": [[1, 2], [4, 5]], "b": [3]}',
    "Row 1: 'five' is not a number": b'{"A": [[1, 2], [4, "five"]], "b": [3, 6]}',
    "Row 0: True is not a number": b"[1, true, 3]",
    r"Row 0: \[3\] is not a number": b'{"A": [[1, 2]], "b": [[3]]}',
    "Row 0 has the keys": b'{"X": [[1, 2]], "y": [3]}',
    "Row 1 has 2 values, not 3": b"[1, 2, 3]\n[4, 5]",
    "at or after row 1": b"[1, 2, 3]\n[4, 5,",
    "Row 1 holds a number that is too large": b"[[1, 2, 3], [1, 2, 1%s]]" % (b"0" * 400),
    "nested too deeply": b"[" * 100_000,
    "Row 1: offset must": b'{"a": [1, 2], "b": 3, "offset": 7}{"a": [1, 2], "b": 3, "offset": 7}',
    r"Row 1 \(line 3\) has 4 values": b"p,q,b\n1,2,3\n1,2,3,4\n",
    r"Row 0 \(line 1\): 'x' is not": b"1,x,3\n1,2,3\n",
    r"Row 1 \(line 2\): 'p' is not": b"1,2,3\np,q,b\n",
    "'1_0' is not": b"1_0,2,3",
    "Row 0 holds no numbers": b"p,q,b\n",
    "may mean 1200 or 1.2": b"1,200\t2\t3\n",
    "gzip data are damaged": gzip.compress(b"1,2,3\n")[:-3],
    "is empty": b" \n",
    "UTF-8": b"\x80\x04\x95",
    "Row 0 has 2 values": npy(ROWS[:, :2]),
    "end in row 1": npy(ROWS)[:-8],
    "header is damaged": npy(ROWS)[:20],
    "not numbers": pickled(),
    "shape": npy(np.zeros((2, 2, 3))),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_row(fault):
    with pytest.raises(StreamsolveError, match=fault):
        parse(FAULTS[fault], 2)


def test_a_foreign_type_is_refused():
    with pytest.raises(StreamsolveError, match="multipart/form-data"):
        parse(b"1,2,3", 2, "multipart/form-data; boundary=x")


@given(
    st.sampled_from([npy(ROWS), b'{"A": [[1, 2], [4, 5]], "b": [3, 6]}', b"p,q,b\n1,2,3\n"]),
    st.integers(0, 140),
    st.binary(max_size=4),
)
@example(b"[[1, 2, 3], {}]", 0, b"[")
def test_a_garbled_batch_is_read_or_refused_on_one_line(body, at, noise):
    at %= len(body)
    try:
        assert parse(body[:at] + noise + body[at + len(noise) :], 2).rows.shape[1] == 3
    except StreamsolveError as error:
        assert "\n" not in str(error)

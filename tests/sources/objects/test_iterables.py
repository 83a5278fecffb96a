import sqlite3
import threading

import numpy as np
import pytest
from scipy import sparse

import streamsolve as ss
from tests.helpers import in_blocks, planted

SYSTEM = planted(3000, 4, noise=0.01)


@pytest.mark.parametrize("method", ["auto", "quantile-rk"])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_batching_changes_no_bit(method, layout):
    A, b = layout(SYSTEM.A), SYSTEM.b
    feeds = [in_blocks(A, b, size) for size in (7, 999, 3000)]
    if layout is np.asarray:
        feeds += [zip(A, b, strict=True), zip(A.tolist(), b.tolist(), strict=True)]
    assert len({ss.solve(feed, method=method, memory="100kB").x.tobytes() for feed in feeds}) == 1


def test_a_generator_may_reuse_its_buffers_and_give_empty_blocks():
    def reusing():
        A, b = np.empty((100, 4)), np.empty(100)
        for A[:], b[:] in in_blocks(SYSTEM.A, SYSTEM.b, 100):
            yield A[:0], b[:0]
            yield A, b

    assert np.array_equal(ss.solve(reusing()).x, ss.solve(in_blocks(SYSTEM.A, SYSTEM.b)).x)


def test_a_database_cursor_stays_on_its_thread():
    database = sqlite3.connect(":memory:")
    database.execute("create table readings (a, b)")
    database.executemany("insert into readings values (?, ?)", [(a, 2 * a) for a in range(1, 900)])
    assert ss.solve(database.execute("select * from readings")).x == pytest.approx([2])
    database.close()


def test_a_row_limit_takes_no_more_rows_than_it_must():
    rows = zip(SYSTEM.A, SYSTEM.b, strict=True)
    assert ss.solve(rows, max_rows=1234).rows_read == 1234
    assert np.array_equal(next(rows)[0], SYSTEM.A[1234])


def test_a_time_limit_holds_when_the_feed_goes_silent():
    release = threading.Event()

    def silent():
        yield SYSTEM.A, SYSTEM.b
        release.wait(60)

    result = ss.solve(silent(), max_time=1)
    release.set()
    assert (result.status, "time limit" in result.message) == ("incomplete", True)
    assert SYSTEM.error(result.x) < 0.01


def test_outliers_need_a_stream_that_can_be_made_again():
    system = planted()
    again = ss.solve(lambda: in_blocks(system.A, system.b), intercept=True)
    assert np.array_equal(again.outliers(), np.flatnonzero(system.bad))
    with pytest.raises(ss.StreamsolveError, match="generator function"):
        ss.solve(in_blocks(system.A, system.b)).outliers()


@pytest.mark.parametrize(
    ("items", "words"),
    [
        ([], "no rows"),
        ([1.0], "expected a pair"),
        ([(["a"], 1)], "numbers"),
        ([([1, 2], 1), ([1, 2, 3], 1)], "row 1 .* 3 columns"),
        ([(np.ones((3, 2)), np.ones(4))], "shape"),
        ([([1, 2], 1), ([1j, 2], 1)], "complex"),
        ([([[1, 2], [3]], [1, 2])], "unusable"),
    ],
)
def test_bad_items_are_named(items, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(iter(items))

"""Predictions from a finished job."""

import json

import pytest

import streamsolve as ss
from streamsolve.results.export import as_json
from streamsolve.service.jobs.predicting import predict
from streamsolve.service.jobs.schemas import JobDetail
from tests.engine.test_predicting import table


@pytest.fixture(scope="module")
def job():
    result = ss.solve(ss.open(table(100, 0), categories="site", missing=-200), intercept=True)
    return JobDetail(id="1", state="done", request={"source": "t.csv"}, result=as_json(result))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ({"q": 1, "site": "west", "p": 3, "note": "x"}, [10]),
        ([{"q": 1, "site": "east", "p": "3"}, {"q": -200, "site": "east", "p": 3}], [12, None]),
        ([[3, "north", 1], [None, "north", 1], [3, "south", 1]], [17, None, None]),
    ],
)
def test_rows_by_name_or_in_order(job, rows, expected):
    answer = predict(job, json.dumps(rows).encode())
    assert answer.b == pytest.approx(expected)
    assert ("south" in str(rows)) == ("south" in str(answer.warnings))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ('"t.csv"', "no rows"),
        ('["t.csv"]', "no rows"),
        ("[]", "no rows"),
        ("p,q", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ('{"p": 1, "site": "east"}', "no column named 'q'"),
        ('{"p": "many", "q": 1, "site": "east"}', "p must hold numbers"),
        ('{"p": [1], "q": 1, "site": "east"}', "Each value"),
        ("[[1, 2], [1]]", "not an array"),
        (json.dumps([{str(k): 1} for k in range(400)]), "limit of 100,000"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_bodies(job, body, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        predict(job, body.encode())


def test_a_job_without_a_result(job):
    with pytest.raises(ss.StreamsolveError, match="is failed"):
        predict(job.model_copy(update={"state": "failed", "result": None}), b"{}")


def test_an_interval(job):
    answer = predict(job, b'[[3, "north", 1], [null, "north", 1]]', 0.9)
    assert answer.low[0] < answer.b[0] < answer.high[0] and answer.low[1] is answer.high[1] is None

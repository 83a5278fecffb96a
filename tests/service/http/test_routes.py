import gzip
import json
import socket
import time
from itertools import cycle

import numpy as np
import pytest
from hypothesis import given
from prometheus_client.parser import text_string_to_metric_families

import streamsolve as ss
from streamsolve.service.limits import MAX_BODY_BYTES, MAX_COLUMNS
from tests.helpers import planted
from tests.live.test_online import intensities
from tests.service.ingest.test_named_bodies import DAMAGE, SPELLINGS, damaged
from tests.service.running import npy

pytestmark = pytest.mark.process

SYSTEM = planted(600, 3, noise=0.01)
ROWS = np.c_[SYSTEM.A, SYSTEM.b]


def lines(rows, spell):
    return "".join(f"{spell(row)}\n" for row in rows.tolist())


FORMS = {
    "application/json": json.dumps({"A": SYSTEM.A.tolist(), "b": SYSTEM.b.tolist()}),
    "application/x-ndjson": lines(ROWS, lambda row: json.dumps({"a": row[:-1], "b": row[-1]})),
    "text/csv": lines(ROWS, lambda row: ",".join(map(str, row))),
    "application/octet-stream": npy(ROWS),
}


@pytest.mark.parametrize("kind", FORMS)
def test_every_form_gives_the_bits_of_online(service, name, kind):
    online = ss.Online(3, half_life=500, seed=4)
    flags = online.update(SYSTEM.A, SYSTEM.b)
    service.create(name, n=3, half_life=500, seed=4)
    path = f"/v1/streams/{name}/rows"
    answer = service.http.post(path, content=FORMS[kind], headers={"content-type": kind}).json()
    assert (answer["rows"], answer["outliers"]) == (600, np.flatnonzero(flags).tolist())
    stream = service.stream(name)
    assert (stream["x"], stream["scale"]) == (online.x.tolist(), online.scale)
    assert stream["recent_outliers"] == answer["outliers"][-100:]


def test_a_stream_is_created_listed_and_deleted(service, name):
    path, body = f"/v1/streams/{name}", {"n": 3, "method": "auto", "half_life": None}
    assert [service.http.put(path, json=body).status_code for _ in range(2)] == [201, 200]
    clash = service.http.put(path, json={"n": 4})
    assert clash.status_code == 409 and "n 3, not 4" in clash.text
    waiting = service.stream(name)
    assert (waiting["x"], waiting["status"], waiting["rows"]) == (None, "waiting", 0)
    assert name in [stream["name"] for stream in service.http.get("/v1/streams").json()["streams"]]
    service.send(name, npy(ROWS))
    assert service.http.delete(path).status_code == 204
    gone = service.http.get(path), service.http.delete(path), service.send(name, npy(ROWS))
    assert [answer.status_code for answer in gone] == [404] * 3
    assert service.create(name, n=4)["rows"] == 0


def test_a_stream_takes_another_method_with_its_settings(service, name):
    online = ss.Online(3, ss.QuantileRK(window=50))
    online.update(SYSTEM.A, SYSTEM.b)
    service.create(name, n=3, method="quantile-rk", settings={"window": 50})
    service.send(name, npy(ROWS))
    assert service.stream(name)["x"] == online.x.tolist()


def test_a_phase_stream_takes_complex_rows_beside_real_intensities(service, name):
    A, y, _ = intensities(3000, 4, is_complex=True)
    online = ss.Online(4, "median-rwf")
    online.update(A, y)
    service.create(name, n=4, method="median-rwf")
    service.send(name, npy(A, y)).raise_for_status()
    assert [complex(*pair) for pair in service.stream(name)["x"]] == online.x.tolist()


def test_offsets_make_a_retry_safe(service, name):
    flags = ss.Online(3).update(SYSTEM.A, SYSTEM.b)
    service.create(name, n=3)
    first = service.send(name, npy(ROWS[:300]), offset=0).json()
    assert service.send(name, npy(ROWS[:300]), offset=0).json() == first | {"skipped": 300}
    gap = service.send(name, npy(ROWS[301:]), offset=301)
    assert (gap.status_code, gap.json()["rows"]) == (409, 300)
    assert service.send(name, npy(ROWS[200:]), offset=200).json() == {
        "rows": 600,
        "outliers": np.flatnonzero(flags[200:]).tolist(),
        "offset": 200,
        "skipped": 100,
    }


def test_a_malformed_batch_changes_nothing(service, name):
    service.create(name, n=3)
    service.send(name, npy(ROWS))
    before = service.stream(name)
    answer = service.send(name, "1,2,3,4\n1,2,3,4\n1,oops,3,4\n")
    assert answer.status_code == 422
    assert answer.json() == {"detail": "Row 2 (line 3): 'oops' is not a number."}
    assert "complex" in service.send(name, npy(ROWS * 1j)).json()["detail"]
    assert service.stream(name) == before


def test_a_body_that_is_cut_off_changes_nothing(service, name):
    service.create(name, n=3)
    head = f"POST /v1/streams/{name}/rows HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n"
    with socket.create_connection(("127.0.0.1", service.port)) as connection:
        connection.sendall(head.encode() + b"1,2,3,4\n")
    assert service.send(name, "1,2,3,4").json()["rows"] == 1


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ({}, "lacks 'n'"),
        ({"n": 0}, "'n' cannot be 0"),
        ({"n": True}, "'n' cannot be True"),
        ({"n": MAX_COLUMNS + 1}, str(MAX_COLUMNS)),
        ({"n": 2, "half_life": -1}, "half_life"),
        ({"n": 2, "halflife": 9}, "no field 'halflife'"),
        ({"n": 2, "method": "magic"}, "quantile-rk"),
        ({"n": 2, "method": "quantile-rk", "settings": {"quantile": 7}}, "quantile=7"),
        ([2], "JSON object"),
        ({"columns": ["a"]}, "lacks 'rhs'"),
        ({"columns": ["a", "a"], "rhs": "b"}, "named twice"),
        ({"columns": ["a"], "rhs": "a"}, "cannot also be"),
        ({"n": 2, "time": "at"}, "in place of 'n'"),
        ({"n": 2, "topic": "tele/#/SENSOR"}, "last level"),
        ({"n": 2, "hold": 5}, "in place of 'n'"),
        ({"n": 2, "topic": "plug", "by": "topic"}, "with +"),
        ({"columns": ["a"], "rhs": "b", "by": "a"}, "names the device"),
        ({"n": 2, "topic": "#"}, "the service's own"),
    ],
)
def test_bad_settings_are_named(service, body, word):
    answer = service.http.put("/v1/streams/refused", json=body)
    assert answer.status_code == 422 and word in answer.json()["detail"]
    assert service.http.get("/v1/streams/refused").status_code == 404


@pytest.mark.parametrize("bad_name", ["a b", "<b>", ".hidden", "a%0A", "a+", "x" * 65])
def test_bad_names_are_refused(service, bad_name):
    assert service.http.put(f"/v1/streams/{bad_name}", json={"n": 2}).status_code == 422


def test_a_large_body_is_refused_before_it_is_sent(service, name):
    service.create(name, n=3)
    head = (
        f"POST /v1/streams/{name}/rows HTTP/1.1\r\nHost: localhost\r\n"
        f"Content-Length: {MAX_BODY_BYTES + 1}\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", service.port), timeout=30) as connection:
        connection.sendall(head.encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_large_body_of_unstated_length_is_refused(service, name):
    service.create(name, n=3)
    pieces = (b" " * 1_000_000 for _ in range(MAX_BODY_BYTES // 1_000_000 + 1))
    answer = service.send(name, pieces)
    assert answer.status_code == 413 and "32MB" in answer.text


def test_metrics_count_the_rows(service, name):
    service.create(name, n=3)
    service.send(name, npy(ROWS))
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    ours = {s.name: s.value for f in families for s in f.samples if s.labels == {"stream": name}}
    assert ours["streamsolve_rows_total"] == 600
    assert ours["streamsolve_scale"] == service.stream(name)["scale"]


def test_names_stay_text_in_the_metrics_and_silence_shows(service, name):
    def samples():
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        ours = (s for f in families for s in f.samples if s.labels.pop("stream", None) == name)
        return {(s.name.removeprefix("streamsolve_"), *s.labels.values()): s.value for s in ours}

    field = 'a"} 1\n\\b'
    service.create(name, columns=[field], rhs="b")
    assert (samples()["status", "waiting"], samples()["last_row_timestamp_seconds",]) == (1, 0)
    rows = [{field: i if i < 50 else None, "b": 2 * i} for i in range(70)]
    service.send(name, json.dumps(rows))
    found = samples()
    assert (found["status", "waiting"], found["status", "holding"]) == (0, 1)
    assert found["missing_values_total", field] == found["missing_rows_total",] == 20
    assert found["last_row_timestamp_seconds",] == pytest.approx(time.time(), abs=60)


def test_a_named_stream_predicts_and_lists_its_outliers(service, name):
    def post(leaf, body, **headers):
        return service.http.post(f"/v1/streams/{name}/{leaf}", content=body, headers=headers)

    service.create(name, columns=["p", "q", "r"], rhs="b", missing=[-200])
    assert post("predict", "1,2,3").json() == {"b": [None], "low": [None], "high": [None]}
    text = lines(ROWS, lambda row: "m p={},q={},r={},b={}".format(*row)) + "m p=1,q=1,r=1,b=-200"
    receipt = post("rows", gzip.compress(text.encode()), **{"content-encoding": "gzip"}).json()
    assert receipt["missing"] == [600]
    listed = service.http.get(f"/v1/streams/{name}/outliers").json()["outliers"]
    assert [it["row"] for it in listed] == receipt["outliers"][:-1]
    row, before = listed[-1]["row"], service.stream(name)
    assert listed[-1]["measured"] == SYSTEM.b[row]
    assert listed[-1]["predicted"] == pytest.approx(SYSTEM.A[row] @ SYSTEM.x, abs=0.01)
    band = post("predict", "r,q,p\n1,0,0\n1,0,-200").json()
    assert band["b"] == [before["x"][2], None] and service.stream(name) == before
    assert band["high"][0] - band["low"][0] == pytest.approx(2 * 1.96 * 0.01, rel=0.2)
    assert post("rows", "1,2,3,4", **{"content-encoding": "br"}).status_code == 415


@given(damage=DAMAGE)
def test_no_damaged_body_gives_a_server_error(service, damage):
    path = "/v1/streams/damaged"
    service.create("damaged", columns=["meter.load", "on"], rhs="heat", time="at", missing="err")
    for leaf, text in zip(cycle(["rows", "rows", "predict"]), SPELLINGS.values()):
        answer = service.http.post(f"{path}/{leaf}", content=damaged(text.encode(), damage))
        assert answer.status_code in (200, 422), answer.text
    for leaf in ("readings", "outliers"):
        service.http.get(f"{path}/{leaf}").raise_for_status()

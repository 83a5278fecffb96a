"""Writing as InfluxDB's clients do."""

import gzip

import pytest

from tests.service.fleets import PLUG, loads

pytestmark = pytest.mark.process

NOON = 1_772_366_400


def lines(unit):
    return "".join(
        f"cpu idle=9\nplug current={amps},power={watts} {round((NOON + 60 * at) * unit)}\n"
        for at, (amps, watts) in enumerate(loads(20))
    )


@pytest.mark.parametrize(
    ("route", "unit"),
    [
        ("/api/v2/write?org=home&precision=ms&bucket={}/autogen", 1000),
        ("/write?precision=n&db={}", 10**9),
        ("/write?precision=u&db={}", 10**6),
        ("/write?precision=m&db={}", 1 / 60),
    ],
    ids=range(4),
)
def test_the_bucket_is_the_stream(service, name, route, unit):
    service.create(name, **PLUG)
    body, zipped = gzip.compress(lines(unit).encode()), {"content-encoding": "gzip"}
    for _ in range(2):
        answer = service.http.post(route.format(name), content=body, headers=zipped)
        assert (answer.status_code, answer.content) == (204, b"")
    stream = service.stream(name)
    assert (stream["rows"], stream["last_reading"]["time"]) == (20, "2026-03-01T12:19:00Z")


def test_a_refusal_is_where_the_clients_look_for_it(service, name):
    service.create(name, **PLUG)
    for query, body, status, words in (
        ("db=nowhere", lines(1), 404, "no stream"),
        ("", lines(1), 422, "query lacks 'db'"),
        (f"db={name}", "1,230", 422, "not line protocol"),
        (f"db={name}&precision=days", lines(1), 422, "precision"),
    ):
        answer = service.http.post(f"/write?{query}", content=body)
        assert answer.status_code == status and words in answer.json()["error"]
        assert answer.json()["message"] == answer.json()["detail"]


def test_the_token_may_come_as_the_clients_send_it(guarded, name):
    def status(**login):
        with guarded.client() as client:
            del client.headers["authorization"]
            return client.post(f"/write?db={name}", content=lines(1), **login).status_code

    guarded.create(name, **PLUG)
    for secret, expected in (("wrong", 401), (guarded.token, 204)):
        assert status(headers={"authorization": f"Token {secret}"}) == expected
        assert status(auth=("telegraf", secret)) == expected
    assert status() == status(headers={"authorization": "Basic ="}) == 401


def test_head_goes_with_get(service):
    for path in ("/healthz", "/", "/v1/streams", "/ping", "/v1/streams/nowhere"):
        head, get = service.http.head(path), service.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")

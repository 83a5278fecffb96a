import os

import httpx
import pytest

from tests.helpers import assert_refused, run_cli


@pytest.mark.process
@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "http://other.example"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"host": "rebound.example", "origin": "http://rebound.example"},
        {"host": "127.0.0.1.rebound.example"},
    ],
    ids=str,
)
def test_another_origin_can_neither_write_nor_read(service, headers):
    service.create("guarded", n=1)
    path = "/v1/streams/guarded"
    for method, url in (
        ("POST", f"{path}/rows"),
        ("DELETE", path),
        ("GET", path),
        ("OPTIONS", path),
    ):
        answer = service.http.request(method, url, content="1,2", headers=headers)
        assert answer.status_code == 403 and "access-control-allow-origin" not in answer.headers
    assert service.stream("guarded")["rows"] == 0


@pytest.mark.process
def test_the_service_s_own_origin_is_served(service):
    for host in (f"localhost:{service.port}", f"[::1]:{service.port}"):
        headers = {"host": host, "origin": f"http://{host}"}
        assert service.http.get("/v1/streams", headers=headers).status_code == 200


@pytest.mark.process
def test_a_token_guards_all_but_the_page_and_the_health_check(guarded):
    paths = [*guarded.http.get("/openapi.json").json()["paths"], "/openapi.json", "/elsewhere"]
    with httpx.Client(base_url=guarded.url, trust_env=False, verify=False) as stranger:
        for given in ("", "Bearer wrong", f"Basic {guarded.token}", "Bearer é".encode()):
            for method in ("GET", "PUT", "POST", "DELETE"):
                for path in paths:
                    answer = stranger.request(method, path, headers={"authorization": given})
                    is_open = method == "GET" and path in ("/", "/healthz")
                    assert answer.status_code == (200 if is_open else 401)
    assert guarded.http.get("/metrics", headers={"host": "plant.example"}).status_code == 200


@pytest.mark.process
@pytest.mark.parametrize(
    ("options", "word"),
    [
        (("--host", "0.0.0.0"), "STREAMSOLVE_TOKEN"),
        (("--data", "absent"), "not a folder"),
        (("--mqtt", "localhost:port"), "HOST:PORT"),
    ],
)
def test_an_unsafe_or_mistaken_start_is_refused(tmp_path, options, word):
    environment = os.environ | {"STREAMSOLVE_TOKEN": ""}
    process = run_cli("serve", "--state", tmp_path / "state", *options, env=environment)
    assert_refused(process, word)
    assert not (tmp_path / "state").exists()

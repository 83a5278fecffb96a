"""Files on a real web server, on loopback, that drops connections when told to."""

import base64
import stat
import threading
import traceback
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import zarr

import streamsolve as ss
from streamsolve.engine.state import RunState
from tests.cli.in_process import run
from tests.helpers import assert_refused, planted, run_cli, save_zarr
from tests.sources.writers import WRITERS, assert_holds

pytestmark = pytest.mark.process

SYSTEM = planted(4000, 4)
A, b = SYSTEM.A, SYSTEM.b
OPTIONS = {"method": "quantile-rk", "memory": "150kB"}


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        server, file = self.server, Path(self.translate_path(self.path))
        server.asked[self.path] += 1
        fault = server.fault(self.path, server.asked[self.path])
        if fault == "drop":
            return
        if isinstance(fault, str) and fault.startswith("/"):
            self.send_response(302)
            self.send_header("Location", fault)
            self.end_headers()
            return
        if server.login and self.headers.get("Authorization") != server.login:
            fault = 401
        if isinstance(fault, int) or not file.is_file():
            self.send_error(fault or server.not_found)
            return
        body, wanted = file.read_bytes(), server.ranges and self.headers.get("Range")
        if wanted:
            first, last = wanted.removeprefix("bytes=").split("-")
            body = body[int(first) : int(last) + 1] if first else body[-int(last) :]
        self.send_response(206 if wanted else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.files.remote.PAUSES", (0.001,) * 4)
    monkeypatch.setattr(ThreadingHTTPServer, "request_queue_size", 128)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.asked, server.ranges, server.fault = Counter(), True, lambda path, attempt: None
        server.not_found, server.login = 404, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    "name",
    ["zarr2", "zarr3", "zarr-csr", "zarr-zip", "hdf5", "npy", "parquet", "csv-gzip", "netcdf3"],
)
def test_formats_at_a_url(name, server, tmp_path):
    urls = {
        key: f"{server.url}/{path.name}"
        for key, path in WRITERS[name](tmp_path, A[:200], b[:200]).items()
    }
    with ss.open(**urls) as source:
        recipe = dict(source.provenance.recipe)
    assert_holds(recipe.pop("source"), A[:200], b[:200], **recipe)


@pytest.mark.parametrize("ranges", [True, False])
def test_shards_with_or_without_ranges(ranges, server, tmp_path):
    save_zarr(tmp_path / "store", A, b, chunks=(500, 4), shards=(2000, 4))
    server.ranges = ranges
    assert_holds(f"{server.url}/store", A, b)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_other_names_are_given_or_consolidated(server, tmp_path):
    root = zarr.open_group(tmp_path / "s.zarr", mode="w")
    root.create_array("run/design", data=A)
    root.create_array("run/signal", data=b)
    assert_holds(f"{server.url}/s.zarr", A, b, matrix="run/design", rhs="run/signal")
    zarr.consolidate_metadata(root.store)
    assert_holds(f"{server.url}/s.zarr", A, b)


@pytest.mark.parametrize("fault", ["drop", "cut", 503])
@pytest.mark.parametrize("name", ["s.zarr", "s.csv"])
def test_a_passing_fault_changes_nothing(fault, name, server, tmp_path):
    save_zarr(tmp_path / "s.zarr", A, b, chunks=(250, 4))
    WRITERS["csv"](tmp_path, A, b)
    server.fault = lambda path, attempt: fault if attempt <= 2 else None
    result = ss.solve(f"{server.url}/{name}", **OPTIONS)
    assert result.status == "converged" and not result.warnings
    assert result.x.tobytes() == ss.solve(tmp_path / name, **OPTIONS).x.tobytes()


@pytest.mark.parametrize("fault", ["drop", 500])
def test_a_lasting_failure_leaves_a_good_checkpoint(fault, server, tmp_path):
    store, checkpoint = save_zarr(tmp_path / "s.zarr", A, b, chunks=(250, 4)), tmp_path / "run.ckpt"

    def fail(_):
        server.fault = lambda path, attempt: fault

    with pytest.raises(ss.StreamsolveError, match=r"Cannot fetch .*s.zarr/./c/.* in 5 attempts"):
        ss.solve(f"{server.url}/s.zarr", checkpoint=checkpoint, callback=fail, **OPTIONS)
    assert RunState.load(checkpoint).rows_read > 0
    server.fault = lambda path, attempt: None
    assert ss.resume(checkpoint).x.tobytes() == ss.solve(store, **OPTIONS).x.tobytes()


def test_absent_chunks_are_counted_as_they_are_met(server, tmp_path):
    store = save_zarr(tmp_path / "s.zarr", A, b, chunks=(250, 4))
    for chunk in ("3", "7"):
        (store / "A" / "c" / chunk / "0").unlink()
    (warning,) = [w for w in ss.solve(f"{server.url}/s.zarr").warnings if "server" in w]
    assert "2 chunks, such as A/c/3/0" in warning


def test_a_refusal_is_not_retried_and_shows_no_token(server):
    server.fault = lambda path, attempt: 403
    with pytest.raises(ss.StreamsolveError, match="HTTP status 403") as raised:
        ss.open(f"{server.url}/s.csv?token=sesame")
    assert "sesame" not in str(raised.value) and server.asked.total() == 1


@pytest.mark.parametrize("name", ["typo.csv", "typo.zarr"])
def test_a_mistyped_url(name, server):
    with pytest.raises(ss.StreamsolveError, match="Check the URL"):
        ss.open(f"{server.url}/{name}")


def test_the_command_ends_with_one_line(server, tmp_path):
    save_zarr(tmp_path / "s.zarr", A, np.asarray(b), chunks=(250, 4))
    server.fault = lambda path, attempt: 403 if "/c/" in path else None
    process = run_cli("solve", f"{server.url}/s.zarr")
    assert_refused(process, "403")
    assert len(process.stderr.splitlines()) == 1


SIGNED = "?sig=a%2Fb%2bc%3D%7E&se=2030-01-01T00%3A00Z&tilde=~"


@pytest.mark.parametrize("name", ["s.zarr", "store", "store/", "s.csv", "table", "a%3Ab%20c.csv"])
@pytest.mark.parametrize("not_found", [403, 404])
def test_a_signature_reaches_the_server_as_written(name, not_found, server, tmp_path):
    for store in ("s.zarr", "store"):
        save_zarr(tmp_path / store, A, b, chunks=(1000, 4), shards=(2000, 4))
    for copy in ("table", "a:b c.csv"):
        (tmp_path / copy).write_bytes(WRITERS["csv"](tmp_path, A, b)["source"].read_bytes())
    server.not_found = not_found
    server.fault = lambda path, attempt: (
        None if path.startswith(f"/{name}") and path.endswith(SIGNED) else 403
    )
    assert_holds(f"{server.url}/{name}{SIGNED}", A, b)


def test_a_redirect_keeps_its_signature_and_a_bare_space_is_encoded(server, tmp_path):
    WRITERS["csv"](tmp_path, A, b)
    answers = {"/my%20100%25.csv": f"/s.csv{SIGNED}", f"/s.csv{SIGNED}": None}
    server.fault = lambda path, attempt: answers.get(path, 403)
    assert_holds(f"{server.url}/my 100%.csv", A, b)


def test_403_is_an_absent_chunk_until_the_token_expires(server, tmp_path):
    store = save_zarr(tmp_path / "s.zarr", A, b, chunks=(250, 4))
    (store / "A" / "c" / "3" / "0").unlink()
    server.not_found, url = 403, f"{server.url}/s.zarr{SIGNED}"
    assert "1 chunks, such as A/c/3/0" in " ".join(ss.solve(url).warnings)
    with ss.open(url) as source:
        server.fault = lambda path, attempt: 403
        with pytest.raises(ss.StreamsolveError, match="HTTP status 403"):
            ss.solve(source)
    with pytest.raises(ss.StreamsolveError, match=r"its token or password.*403"):
        ss.open(url)


@pytest.mark.parametrize("name", ["s.zarr", "s.csv"])
def test_a_checkpoint_with_a_password_is_its_owners_alone(name, server, tmp_path):
    save_zarr(tmp_path / "s.zarr", A, b, chunks=(250, 4))
    WRITERS["csv"](tmp_path, A, b)
    server.login = "Basic " + base64.b64encode(b"ada:sesame@1").decode()
    url, checkpoint = server.url.replace("//", "//ada:sesame%401@"), tmp_path / "run.ckpt"
    runs = [
        run("solve", f"{url}/{name}", "--checkpoint", checkpoint, "--max-rows", 100, "--json"),
        run("inspect", checkpoint),
        run("inspect", f"{url}/{name}"),
        run("resume", checkpoint, "--max-rows", "none", "--json"),
        run("solve", f"{url}/{name}", "--follow"),
        run("solve", f"{url}/{name}", "--rhs", f"{url}/absent.npy"),
        run("solve", f"{url}/{name}", "--checkpoint", checkpoint, "--intercept"),
    ]
    assert stat.S_IMODE(checkpoint.stat().st_mode) == 0o600
    server.login = "another"
    runs.append(run("resume", checkpoint))
    assert [it.returncode for it in runs] == [3, 0, 0, 0, 2, 2, 2, 2]
    assert "sesame" not in "".join(it.stdout + it.stderr for it in runs)


@pytest.mark.parametrize("fault", ["drop", "cut", 403, 500])
@pytest.mark.parametrize("name", ["s.zarr", "s.csv"])
@pytest.mark.parametrize("password", ["sesame", "ses/sesame"])
def test_no_traceback_shows_credentials(fault, name, password, server, tmp_path):
    save_zarr(tmp_path / "s.zarr", A, b)
    WRITERS["csv"](tmp_path, A, b)
    server.fault = lambda path, attempt: fault
    url = f"{server.url.replace('//', f'//ada:{password}@')}/{name}?token=sesame"
    with pytest.raises(ss.StreamsolveError) as raised:
        ss.open(url)
    assert "sesame" not in "".join(traceback.format_exception(raised.value))

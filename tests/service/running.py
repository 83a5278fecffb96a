"""A real service and a real broker, each in a process of its own, on loopback."""

import getpass
import io
import os
import re
import shutil
import signal
import socket
import subprocess
import time

import httpx
import numpy as np
import pytest

from tests.helpers import command


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def program(*names):
    """Where it is installed. CI must have it; elsewhere its tests are skipped."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"])
    if found := next(filter(None, (shutil.which(name, path=path) for name in names)), None):
        return found
    give_up = pytest.fail if os.environ.get("STREAMSOLVE_TEST_EVERYTHING") else pytest.skip
    return give_up(f"{names[0]} is not installed (apt-get install {names[0]})")


def npy(*columns):
    file = io.BytesIO()
    np.save(file, np.column_stack(columns) if len(columns) > 1 else columns[0])
    return file.getvalue()


class Service:
    def __init__(self, folder, *options, token=None):
        self.state, self.data, self.log = folder / "state", folder / "data", folder / "log"
        self.data.mkdir(parents=True, exist_ok=True)
        self.options, self.token, self.port = options, token, 0

    def start(self):
        """Again on the same port, after a stop."""
        arguments = "--state", self.state, "--data", self.data, "--port", self.port, *self.options
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                command("serve", *arguments),
                stderr=log,
                env=os.environ | {"STREAMSOLVE_TOKEN": self.token or ""},
            )
        self.url = wait_for(self._address, 180)
        self.port = int(self.url.rpartition(":")[2])
        self.http = self.client()
        assert self.http.get("/healthz").json() == {"status": "ok"}
        return self

    def _address(self):
        assert self.process.poll() is None, self.log.read_text()
        found = re.search(r"Serving on (\S+)\n", self.log.read_text())
        return found and found[1]

    def client(self):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        # Plain HTTP needs no certificates, which are slow to load.
        return httpx.Client(
            base_url=self.url, headers=headers, timeout=120, trust_env=False, verify=False
        )

    def stop(self, number=signal.SIGTERM):
        self.http.close()
        self.process.send_signal(number)
        return self.process.wait(60)

    def kill(self):
        self.stop(signal.SIGKILL)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()

    def create(self, name, **settings):
        return self.http.put(f"/v1/streams/{name}", json=settings).raise_for_status().json()

    def send(self, name, body, **query):
        return self.http.post(f"/v1/streams/{name}/rows", content=body, params=query)

    def stream(self, name):
        return self.http.get(f"/v1/streams/{name}").raise_for_status().json()

    def submit(self, source, **request):
        answer = self.http.post("/v1/jobs", json={"source": source, **request})
        assert answer.status_code == 202, answer.text
        return answer.json()["id"]

    def job(self, job_id):
        return self.http.get(f"/v1/jobs/{job_id}").raise_for_status().json()

    def ended(self, job_id):
        wait_for(lambda: self.job(job_id)["state"] not in ("queued", "running"), 180)
        return self.job(job_id)


def certificate(folder):
    """For 127.0.0.1, signed by a CA of its own. Returns the CA's file and Mosquitto's settings."""

    def make(name, *options):
        key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"
        files = "-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"
        words = program("openssl"), "req", "-x509", *key, *files, *options
        subprocess.run(words, cwd=folder, check=True, capture_output=True)

    make("ca")
    make("broker", "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    return folder / "ca.pem", [f"certfile {folder}/broker.pem", f"keyfile {folder}/broker.key"]


class Broker:
    def __init__(self, folder, *settings):
        self.port, self._settings = free_port(), folder / "mosquitto.conf"
        # Run by root, it would become a user who cannot read the test's files.
        lines = f"user {getpass.getuser()}", f"listener {self.port} 127.0.0.1", *settings
        self._settings.write_text("\n".join([*lines, "allow_anonymous true\n"]))
        self._program = program("mosquitto")

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.process = subprocess.Popen(
            [self._program, "-c", self._settings], stderr=subprocess.DEVNULL
        )
        wait_for(self._listens)
        return self

    def _listens(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.kill()
        self.process.wait()

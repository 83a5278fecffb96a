"""Killing the service again and again under load. The benchmarks run this at full length."""

import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import httpx
import numpy as np

import streamsolve as ss
from tests.helpers import planted
from tests.service.running import npy, wait_for

_SYSTEM = planted(50_000, 20, noise=0.01)
_ROWS = np.c_[_SYSTEM.A, _SYSTEM.b]
_MOST_SECONDS = 900
# Two of the clients send the same rows to one stream, as a client and its standby would.
_CLIENTS = ("steady", "forgetful", "shared", "shared")
_HALF_LIVES = {"steady": None, "forgetful": 5000, "shared": None}


def rows_between(start, stop):
    return _ROWS.take(np.arange(start, stop), axis=0, mode="wrap")


def survive_kills(service, kills):
    """Asserts that no row is lost or counted twice, and returns how many were acknowledged."""
    acknowledged, done = [0] * len(_CLIENTS), Event()
    deadline = time.monotonic() + _MOST_SECONDS

    def feed(client):
        rng, path = np.random.default_rng(client), f"/v1/streams/{_CLIENTS[client]}/rows"
        with service.client() as http:
            while not done.is_set():
                start = acknowledged[client]
                # Small batches go to the journal, and large ones straight to a snapshot.
                stop = start + int(rng.choice([1, 30, 500, 8000]))
                answer = None
                while answer is None:
                    assert time.monotonic() < deadline and not failed.is_set()
                    try:
                        body = npy(rows_between(start, stop))
                        answer = http.post(path, content=body, params={"offset": start})
                    except httpx.TransportError:
                        time.sleep(0.05)
                # A lost row would show as a gap.
                assert answer.status_code == 200, answer.text
                acknowledged[client] = stop

    for name, half_life in _HALF_LIVES.items():
        service.create(name, n=20, half_life=half_life)
    pauses, failed = np.random.default_rng(0).uniform(0, 0.15, kills), Event()
    with ThreadPoolExecutor(len(_CLIENTS)) as pool:
        feeds = [pool.submit(feed, client) for client in range(len(_CLIENTS))]
        try:
            for pause in pauses:
                before = sum(acknowledged)
                wait_for(lambda: sum(acknowledged) > before, 180)  # noqa: B023
                time.sleep(pause)
                service.kill()
                service.start()
        except BaseException:
            failed.set()
            raise
        finally:
            done.set()
        for finished in feeds:
            finished.result()

    total = 0
    for name, half_life in _HALF_LIVES.items():
        rows = max(count for count, it in zip(acknowledged, _CLIENTS, strict=True) if it == name)
        online, stream = ss.Online(20, half_life=half_life), service.stream(name)
        for start in range(0, rows, 50_000):
            block = rows_between(start, min(start + 50_000, rows))
            online.update(block[:, :-1], block[:, -1])
        assert (stream["rows"], stream["x"]) == (rows, online.x.tolist())
        total += rows
    return total

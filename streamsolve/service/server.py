"""Starting and stopping all the parts of the service."""

import gc
import logging
import os
import signal
import socket
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import uvicorn

from streamsolve._errors import StreamsolveError, explained
from streamsolve.live.online import Online
from streamsolve.saving.lock import locked
from streamsolve.service.http.guard import is_loopback
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.http.routes import make_app
from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.mqtt.bridge import Bridge
from streamsolve.service.mqtt.broker import Broker
from streamsolve.service.store import Store
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_SECONDS_TO_DRAIN = 10


def serve(
    state: Path, data: Path | None, host: str, port: int, mqtt: str | None, mqtt_ca: Path | None
) -> None:
    """Run until Ctrl-C or SIGTERM."""
    token, broker = _checked_token(host), None if mqtt is None else Broker.at(mqtt, mqtt_ca)
    if mqtt is None and mqtt_ca is not None:
        raise StreamsolveError("--mqtt-ca is for a broker. Add --mqtt mqtts://HOST:PORT.")
    if data is not None and not data.is_dir():
        raise StreamsolveError(f"--data {data} is not a folder. Check the path.")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    checkpoints = state.resolve() / "jobs"
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(host, port))
        with explained(f"Cannot use {state} for the service's state"):
            state.mkdir(mode=0o700, parents=True, exist_ok=True)
            checkpoints.mkdir(exist_ok=True)
        stack.enter_context(locked(state / "service.db"))
        store = stack.enter_context(closing(Store(state / "service.db")))
        _load_kernels()
        streams = stack.enter_context(closing(Streams(store)))
        jobs = stack.enter_context(closing(Jobs(store, checkpoints, data and data.resolve())))
        metrics = Metrics(streams, jobs)
        if broker is None:
            attach = _warn_of_no_broker
            for stream in streams.all():
                attach(stream)
        else:
            attach = stack.enter_context(closing(Bridge(broker, store, streams, metrics))).attach
        server = uvicorn.Server(
            uvicorn.Config(
                make_app(streams, jobs, metrics, token, attach),
                lifespan="off",
                ws="none",
                log_level="warning",
                server_header=False,
                timeout_graceful_shutdown=_SECONDS_TO_DRAIN,
            )
        )
        # uvicorn raises the signal again once it has stopped, which would skip the rest.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(server, "should_exit", True))
        with explained(f"Cannot listen on {host}:{port}", "Choose another --port."):
            listener.listen()
        shown = f"[{host}]" if ":" in host else host
        print(f"Serving on http://{shown}:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
        server.run([listener])


def _warn_of_no_broker(stream: Stream) -> None:
    if topic := stream.settings.topic:
        stream.notify("broker", f"Nothing can come on {topic}: start the service with --mqtt.")


def _checked_token(host: str) -> str | None:
    token = os.environ.get("STREAMSOLVE_TOKEN", "").strip() or None
    if token is None and not is_loopback(host):
        raise StreamsolveError(
            f"--host {host} can be reached from other machines. Set STREAMSOLVE_TOKEN to a long "
            "secret, which clients must then send."
        )
    if token is not None and not (token.isascii() and token.isprintable()):
        raise StreamsolveError("STREAMSOLVE_TOKEN must be printable ASCII, to fit in a header.")
    return token


def _bind(host: str, port: int) -> socket.socket:
    with explained(f"Cannot listen on {host}:{port}", "Choose another --host or --port."):
        # Only for a socket that names its protocol does asyncio turn off Nagle's 40 ms delay.
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
    return listener


def _load_kernels() -> None:
    """Compiling or loading them holds up every thread, so it is done before any request."""
    rows = np.random.default_rng(0).standard_normal((20, 2))
    online = Online(2)
    online.update(rows, rows.sum(axis=1))
    _ = online.stderr
    # Numba's objects never die, and each full collection would go through them all.
    gc.collect()
    gc.freeze()

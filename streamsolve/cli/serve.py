"""The command `serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamsolve._errors import require


def serve(
    state: Annotated[Path, Option(metavar="DIR", help="Where streams and jobs are kept.")],
    data: Annotated[
        Path | None, Option(metavar="DIR", help="The only folder that jobs may read.")
    ] = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Any but loopback needs STREAMSOLVE_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 takes a free one.")] = 8000,
    mqtt: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Also take rows from this broker. For TLS, begin with mqtts://.",
        ),
    ] = None,
    mqtt_ca: Annotated[
        Path | None, Option(metavar="FILE", help="The broker's CA, in place of the system's.")
    ] = None,
) -> None:
    """Serve live streams, background jobs and a dashboard."""
    for module in ("fastapi", "uvicorn", "prometheus_client", "paho.mqtt"):
        require(module, "service", "streamsolve serve")
    from streamsolve.service import server

    server.serve(state, data, host, port, mqtt, mqtt_ca)

"""What the service refuses, and with which status."""

from http import HTTPStatus

from streamsolve._errors import StreamsolveError

MAX_BODY_BYTES = 32_000_000
"""After unzipping too."""
MAX_BATCH_VALUES = 32_000_000
MAX_READINGS = 1_000_000
"""In one batch of JSON objects or line protocol, or of rows to predict."""
MAX_NESTING = 32
MAX_SETTINGS_BYTES = 100_000
MAX_COLUMNS = 1000
MAX_STREAMS = 1000
MAX_DEVICE_NAME = 256
MAX_TOPIC_LEVELS = 200
"""Mosquitto hangs up on a client that asks for many more."""
MAX_STREAMS_BYTES = 2_000_000_000
"""For the solvers of all streams together."""
MAX_OPEN_JOBS = 32
MAX_FINISHED_JOBS = 200
MAX_JOB_MEMORY = 8_000_000_000

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$"
"""Safe as it stands in a URL, an MQTT topic and a metric's label."""


class Refusal(StreamsolveError):
    """Any other `StreamsolveError` is answered with 422."""

    def __init__(self, status: HTTPStatus, message: str, **facts: object) -> None:
        super().__init__(message)
        self.status, self.facts = status, facts


class StorageFailure(Refusal):
    """Nothing was wrong with the request, and it may be sent again."""

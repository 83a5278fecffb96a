"""/metrics, in Prometheus's format."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.jobs.schemas import JobState
from streamsolve.service.streams import views
from streamsolve.service.streams.ledger import Standing
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream
from streamsolve.steppers.online.base import Condition

_COUNTER, _GAUGE = CounterMetricFamily, GaugeMetricFamily
_OF_EACH_STREAM: list[tuple[Any, str, str, Callable[[Standing], float]]] = [
    (_COUNTER, "rows", "Durable rows.", lambda it: it.rows),
    (_COUNTER, "outlier_rows", "Readings that were wrong.", lambda it: it.memory.outlier_rows),
    (_COUNTER, "missing_rows", "Readings that lacked a value.", lambda it: it.memory.missing_rows),
    (_GAUGE, "scale", "The clean rows' noise level.", lambda it: it.diagnosis.scale),
    (_GAUGE, "outlier_fraction", "Of recent rows.", lambda it: it.diagnosis.outlier_fraction),
    (_GAUGE, "holding", "1 while x is held.", lambda it: it.diagnosis.condition == "holding"),
    # With 0 for none, an alert on silence also fires for a sensor that was never heard.
    (_GAUGE, "last_row_timestamp_seconds", "When it came.", lambda it: it.memory.received or 0),
]
_OF_FLEETS_TOO: list[tuple[Any, str, str, Callable[[Stream], float]]] = [
    (_COUNTER, "repeated_rows", "Rows skipped as already held.", lambda it: it.repeats),
    (_COUNTER, "passed_over", "Readings for others.", lambda it: it.standing.memory.passed_over),
    (_GAUGE, "notices", "Warnings about how rows reach it.", lambda it: len(it.notices)),
]


class Metrics(Collector):
    def __init__(self, streams: Streams, jobs: Jobs) -> None:
        self._streams, self._jobs = streams, jobs
        self.registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self.batch_seconds = Histogram(
            "streamsolve_batch_seconds",
            "To take a batch, or a group of messages.",
            registry=registry,
        )
        self.refusals = Counter(
            "streamsolve_refusals", "Requests and messages refused.", ["via"], registry=registry
        )
        self.mqtt_connected = Gauge(
            "streamsolve_mqtt_connected", "1 while subscribed to the broker.", registry=registry
        )
        self.mqtt_losses = Counter(
            "streamsolve_mqtt_losses", "Times that rows may have been lost.", registry=registry
        )
        self.mqtt_qos = Gauge(
            "streamsolve_mqtt_qos",
            "The least QoS granted. At 0, rows can be lost.",
            registry=registry,
        )

    def collect(self) -> Iterator[Metric]:
        listed = self._streams.all()
        # A fleet's rows are counted under its devices.
        streams = [stream for stream in listed if stream.settings.by is None]
        for kind, name, meaning, read in _OF_EACH_STREAM:
            yield _family(kind, name, meaning, {it.name: read(it.standing) for it in streams})
        for kind, name, meaning, count in _OF_FLEETS_TOO:
            yield _family(kind, name, meaning, {it.name: count(it) for it in listed})
        status = GaugeMetricFamily(
            "streamsolve_status", "1 for the stream's status, else 0.", labels=["stream", "status"]
        )
        gaps = CounterMetricFamily(
            "streamsolve_missing_values",
            "How often a field had no value.",
            labels=["stream", "field"],
        )
        for stream in streams:
            standing = stream.standing
            for it in Condition:
                status.add_metric([stream.name, it.value], standing.diagnosis.condition is it)
            for field, missed in views.missing_values(stream.settings, standing).items():
                gaps.add_metric([stream.name, field], missed)
        jobs = GaugeMetricFamily("streamsolve_jobs", "Jobs by state.", labels=["state"])
        states = [job.state for job in self._jobs.all()]
        for state in JobState:
            jobs.add_metric([state.value], states.count(state))
        yield from (status, gaps, jobs)


def _family(kind: Any, name: str, meaning: str, values: dict[str, float]) -> Any:
    family = kind(f"streamsolve_{name}", meaning, labels=["stream"])
    for stream, value in values.items():
        family.add_metric([stream], float(value))
    return family

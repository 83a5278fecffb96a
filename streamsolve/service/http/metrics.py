"""/metrics, in Prometheus's format."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.jobs.schemas import JobState
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream
from streamsolve.steppers.online.base import Condition

_COUNTER, _GAUGE = CounterMetricFamily, GaugeMetricFamily
_OF_EACH_STREAM: list[tuple[Any, str, str, Callable[[Stream], float | None]]] = [
    (_COUNTER, "rows", "Durable rows.", lambda it: it.view.rows),
    (_COUNTER, "outlier_rows", "Readings that were wrong.", lambda it: it.view.outlier_rows),
    (_COUNTER, "missing_rows", "Readings that lacked a value.", lambda it: it.view.missing_rows),
    (_COUNTER, "repeated_rows", "Rows skipped as already held.", lambda it: it.repeats),
    (_GAUGE, "scale", "The clean rows' noise level.", lambda it: it.view.scale),
    (_GAUGE, "outlier_fraction", "The recent flagged share.", lambda it: it.view.outlier_fraction),
    (_GAUGE, "holding", "1 while x is held.", lambda it: it.view.status == Condition.HOLDING),
    # With 0 for none, an alert on silence also fires for a sensor that was never heard.
    (_GAUGE, "last_row_timestamp_seconds", "When the last row came.", lambda it: it.received or 0),
]


class Metrics(Collector):
    def __init__(self, streams: Streams, jobs: Jobs) -> None:
        self._streams, self._jobs = streams, jobs
        self.registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self.batch_seconds = Histogram(
            "streamsolve_batch_seconds", "To parse, solve and store a batch.", registry=registry
        )
        self.refusals = Counter(
            "streamsolve_refusals", "Requests and messages refused.", ["via"], registry=registry
        )
        self.mqtt_connected = Gauge(
            "streamsolve_mqtt_connected", "1 while subscribed to the broker.", registry=registry
        )
        self.mqtt_qos = Gauge(
            "streamsolve_mqtt_qos",
            "The least QoS granted. At 0, rows can be lost.",
            registry=registry,
        )

    def collect(self) -> Iterator[Metric]:
        streams = self._streams.all()
        for kind, name, meaning, read in _OF_EACH_STREAM:
            family = kind(f"streamsolve_{name}", meaning, labels=["stream"])
            for stream in streams:
                value = read(stream)
                family.add_metric([stream.name], math.nan if value is None else float(value))
            yield family
        status = GaugeMetricFamily(
            "streamsolve_status", "1 for the stream's status, else 0.", labels=["stream", "status"]
        )
        gaps = CounterMetricFamily(
            "streamsolve_missing_values",
            "How often a field had no value.",
            labels=["stream", "field"],
        )
        for view in (stream.view for stream in streams):
            for condition in Condition:
                status.add_metric([view.name, condition.value], view.status == condition)
            for field, count in view.missing_values.items():
                gaps.add_metric([view.name, field], count)
        jobs = GaugeMetricFamily("streamsolve_jobs", "Jobs by state.", labels=["state"])
        states = [job.state for job in self._jobs.all()]
        for state in JobState:
            jobs.add_metric([state.value], states.count(state))
        yield from (status, gaps, jobs)

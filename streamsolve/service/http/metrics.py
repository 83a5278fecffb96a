"""/metrics, in Prometheus's format."""

import math
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.jobs.schemas import JobState
from streamsolve.service.streams.registry import Streams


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

    def collect(self) -> Iterator[Metric]:
        rows = CounterMetricFamily("streamsolve_rows", "Durable rows.", labels=["stream"])
        scale, share, holding = (
            GaugeMetricFamily(f"streamsolve_{name}", meaning, labels=["stream"])
            for name, meaning in (
                ("scale", "The clean rows' noise level."),
                ("outlier_fraction", "The share of recent rows judged corrupt."),
                ("holding", "1 while x is held through a fault."),
            )
        )
        for view in (stream.view for stream in self._streams.all()):
            for family, value in (
                (rows, view.rows),
                (scale, view.scale),
                (share, view.outlier_fraction),
                (holding, view.status == "holding"),
            ):
                family.add_metric([view.name], math.nan if value is None else float(value))
        jobs = GaugeMetricFamily("streamsolve_jobs", "Jobs by state.", labels=["state"])
        states = [job.state for job in self._jobs.all()]
        for state in JobState:
            jobs.add_metric([state.value], states.count(state))
        yield from (rows, scale, share, holding, jobs)

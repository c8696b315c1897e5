"""The Prometheus metrics at /metrics. Counters and gauges are read at each scrape, at no cost to the hot path."""

from collections.abc import Callable, Iterator, Mapping

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

MetricReader = Callable[[], float | Mapping[tuple[str, ...], float]]
"""A function that returns a metric's value, or a value for each tuple of labels. The web server's thread calls it."""

_DEFINITIONS = {
    "inputs_total": ("Messages and readings, by what became of them", "site", "unit", "fate", "cause"),
    "devices": ("Devices being tracked", "site"),
    "lag_seconds": ("How far the last finished tick is behind the clock", "site"),
    "load": ("Seconds of work for a second of input",),
    "overload_level": ("The overload level of this process, where 0 is full effort",),
    "outputs_total": ("Positions, events and models made or passed on",),
    "dropped_total": ("What was dropped outside the stages", "cause"),
    "mqtt_messages_total": ("Messages taken from the broker", "site"),
    "waiting_messages": ("Messages taken from the broker and not yet handed on",),
    "kafka_bytes_total": ("Bytes that Kafka has taken", "topic"),
    "kafka_lag_records": ("Records in Kafka that are still to be read", "topic", "partition"),
    "partitions": ("Partitions that this worker has",),
    "checkpoints_total": ("Checkpoints of a partition that Kafka has taken",),
    "influx_up": ("Whether InfluxDB took the last write",),
    "influx_spool_bytes": ("Points that wait on disk",),
    "influx_points_total": ("Points, by what became of them", "fate"),
}
"""The help text and then the label names of each metric. A name that ends in `_total` is a counter."""
_LATENCY_BUCKETS_S = (0.8, 0.9, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0, 120.0)


class Metrics(Collector):
    """The Prometheus registry of one process. Each component registers functions that read its own metrics."""

    def __init__(self) -> None:
        self._readers: dict[str, MetricReader] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.latency = Histogram(
            "aisleway_latency_seconds",
            "From a tick's time until this process handed its positions on",
            buckets=_LATENCY_BUCKETS_S,
            registry=self._registry,
        )

    def watch(self, name: str, read: MetricReader) -> None:
        """Register the function that reads a metric. `name` is a key of `_DEFINITIONS`, without `aisleway_`."""
        self._readers[name] = read

    def watch_sites(self, read: Callable[[], Mapping[str, tuple[int, Mapping[str, int]]]]) -> None:
        """Register `devices` and `inputs_total`. `read` returns each site's number of devices and its tally."""
        self.watch("devices", lambda: {(site,): devices for site, (devices, _) in read().items()})
        self.watch(
            "inputs_total",
            lambda: {(site, *key.split("/", 2)): n for site, (_, tally) in read().items() for key, n in tally.items()},
        )

    def collect(self) -> Iterator[Metric]:
        for name, read in list(self._readers.items()):
            help_text, *labels = _DEFINITIONS[name]
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"aisleway_{name}", help_text, labels=labels)
            values = read()
            for label_values, value in values.items() if isinstance(values, Mapping) else [((), values)]:
                family.add_metric(label_values, value)
            yield family

    async def handle_request(self, _: web.Request) -> web.Response:
        """Answer an HTTP request for /metrics, in Prometheus's text format."""
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": content_type})

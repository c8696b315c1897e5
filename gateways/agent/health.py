"""Serves the agent's /healthz and /metrics.

It uses the standard library's HTTP server, since aiohttp would add a fifth to the agent's memory.
"""

import json
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aisleway.net.passwords import AccessDeniedError, MetricsLogin

MetricSources = Mapping[str, tuple[str, Callable[[], float]]]
"""Metrics by name, each with its help text and a function that reads its current value."""

_JSON = {"Content-Type": "application/json"}
_TEXT = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}


class _MetricsCollector(Collector):
    """A Prometheus collector of the agent's metrics. A name that ends in `_total` is a counter, any other a gauge."""

    def __init__(self, metrics: MetricSources) -> None:
        self._metrics = metrics

    def collect(self) -> Iterator[Metric]:
        for name, (help_text, read) in self._metrics.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield kind(f"aisleway_gateway_{name}", help_text, value=read())


@contextmanager
def serving_health(
    listener: socket.socket, health: Callable[[], str], metrics: MetricSources, login: MetricsLogin
) -> Iterator[None]:
    """Serve /healthz and /metrics on a listening socket, from a background thread, while the context is open.

    /healthz answers 200 when `health` returns "ready", and 503 otherwise. `login` guards only /metrics.
    """
    registry = CollectorRegistry()
    registry.register(_MetricsCollector(metrics))
    ProcessCollector(registry=registry)

    class Handler(BaseHTTPRequestHandler):
        """Answers GET requests for /healthz and /metrics."""

        timeout = 2

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/healthz":
                state = health()
                self._respond(200 if state == "ready" else 503, json.dumps({"health": state}).encode(), _JSON)
            elif path == "/metrics":
                try:
                    login.check(self.client_address[0], self.headers.get("Authorization", ""))
                except AccessDeniedError as denied:
                    self._respond(denied.status, denied.text.encode(), _TEXT | denied.headers)
                else:
                    self._respond(200, generate_latest(registry), _TEXT)
            else:
                self.send_error(404)

        def log_message(self, *_: object) -> None:
            """Log nothing, since a line for each scrape would wear the SD card."""

        def _respond(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("", 0), Handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = listener
        threading.Thread(target=server.serve_forever, name="health", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()

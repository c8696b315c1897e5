"""/healthz and /metrics, on the standard library's server: aiohttp would add a fifth to the agent's memory."""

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

Figures = Mapping[str, tuple[str, Callable[[], float]]]
"""By name: what it means, and how to read it."""

_JSON = {"Content-Type": "application/json"}
_TEXT = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}


class _Figures(Collector):
    def __init__(self, figures: Figures) -> None:
        self._figures = figures

    def collect(self) -> Iterator[Metric]:
        for name, (meaning, read) in self._figures.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield kind(f"aisleway_gateway_{name}", meaning, value=read())


@contextmanager
def serving_health(
    listener: socket.socket, health: Callable[[], str], figures: Figures, login: MetricsLogin
) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_Figures(figures))
    ProcessCollector(registry=registry)

    class Handler(BaseHTTPRequestHandler):
        timeout = 2

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/healthz":
                word = health()
                self._answer(200 if word == "ready" else 503, json.dumps({"health": word}).encode(), _JSON)
            elif path == "/metrics":
                try:
                    login.check(self.client_address[0], self.headers.get("Authorization", ""))
                except AccessDeniedError as refusal:
                    self._answer(refusal.status, refusal.text.encode(), _TEXT | refusal.headers)
                else:
                    self._answer(200, generate_latest(registry), _TEXT)
            else:
                self.send_error(404)

        def log_message(self, *_: object) -> None:
            """A line for each scrape would wear the SD card."""

        def _answer(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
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

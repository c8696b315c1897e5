"""What a cluster's processes have in common: connecting to Kafka, /healthz and /metrics, and exiting on any failure."""

import asyncio
import logging
import os
import sys
import threading
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, NoReturn

from aiohttp import web
from aiokafka.errors import KafkaError

from aisleway.errors import InputError
from aisleway.net.credentials import without_passwords
from aisleway.net.passwords import METRICS_VARIABLE, read_server_password
from aisleway.net.ports import authority, listen, reachable_at
from dashboards.monitoring import monitoring_app
from dashboards.web import WebServer
from streams.cluster.kafka_address import KafkaAddress
from streams.cluster.layout import TopicLayout, check_cluster_name, open_layout
from streams.cluster.producer import Producer
from streams.monitoring.metrics import Metrics
from streams.monitoring.watched_thread import WatchedThread

log = logging.getLogger(__name__)

_WATCH_EVERY_S = 0.05


@dataclass(frozen=True)
class ProcessOptions:
    """The settings that all processes share: the Kafka cluster, and the port for /healthz and /metrics."""

    kafka: KafkaAddress
    cluster: str
    partitions: int | None
    host: str
    http_port: int
    or_any_port: bool


class ClusterProcess:
    """Supervises the tasks and threads of a bridge, a worker or a learner, and serves its /healthz and /metrics."""

    def __init__(self, options: ProcessOptions, stop: threading.Event) -> None:
        check_cluster_name(options.cluster)
        self.kafka = options.kafka
        self.metrics = Metrics()
        self._options, self._stop = options, stop
        self._health: Callable[[], str] | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._threads: list[WatchedThread] = []
        listener = listen(options.host, options.http_port, "/metrics", "--http-port", options.or_any_port)
        address, port = listener.getsockname()[:2]
        self._url = f"http://{authority(reachable_at(address), port)}/"
        app = monitoring_app(
            self._answer_health, self.metrics.handle_request, read_server_password(METRICS_VARIABLE), address
        )
        self._web = WatchedThread("web", WebServer(app, listener).run)

    def run(self, main: Callable[["ClusterProcess"], Coroutine[Any, Any, None]]) -> NoReturn:
        """Run `main`, and then exit the process.

        Nothing is cleaned up after a failure, since the state in Kafka allows a crash at any moment.
        """
        # These libraries log every retry during an outage, which the producer reports once.
        for library in ("aiokafka", "faust", "mode"):
            logging.getLogger(library).setLevel(logging.CRITICAL)
        self._web.start()
        self.watch_thread(self._web)
        status = 1
        try:
            asyncio.new_event_loop().run_until_complete(self._supervise(main))
            status = 0
        except InputError as error:
            print(f"Error: {without_passwords(str(error))}", file=sys.stderr)
        except KafkaError as error:
            print(f"Error: Kafka at {self.kafka} failed: {error}", file=sys.stderr)
        except BaseException:
            log.exception("an internal fault")
        sys.stderr.flush()
        # Faust's threads, and a compilation that is under way, would hold up an ordinary exit.
        os._exit(status)

    async def connect(self, with_models: bool = False) -> tuple[TopicLayout, Producer]:
        """Wait for Kafka, create any missing topics, and return their layout and a running producer."""
        options = self._options
        layout = await open_layout(options.kafka, options.cluster, options.partitions, with_models)
        producer = Producer(options.kafka, layout)
        await producer.start()
        self.start(producer.run())
        self.metrics.watch("kafka_bytes_total", lambda: {(kind,): n for kind, n in producer.sent_bytes.copy().items()})
        return layout, producer

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a supervised task. An exception in it ends the process."""
        self._tasks.append(task := asyncio.create_task(work))
        return task

    def watch_thread(self, thread: WatchedThread) -> None:
        """Supervise a thread, so that an exception in it ends the process."""
        self._threads.append(thread)

    async def serve(self, health: Callable[[], str]) -> None:
        """Report `health()` at /healthz, and wait until a stop is requested.

        Before this is called, a request to stop ends the process at once.
        """
        self._health, has_logged = health, False
        while not self._stop.is_set():
            if not has_logged and (has_logged := health() == "ready"):
                log.info("ready: /healthz and /metrics are at %s", self._url)
            await asyncio.sleep(_WATCH_EVERY_S)

    async def _supervise(self, main: Callable[["ClusterProcess"], Coroutine[Any, Any, None]]) -> None:
        task = self.start(main(self))
        while True:
            for thread in self._threads:
                thread.check()
            for other in self._tasks:
                if other.done() and not other.cancelled():
                    other.result()
            if task.done() or (self._stop.is_set() and self._health is None):
                return
            await asyncio.sleep(_WATCH_EVERY_S)

    async def _answer_health(self, _: web.Request) -> web.Response:
        state = "stopping" if self._stop.is_set() else self._health() if self._health else "starting"
        return web.json_response({"health": state}, status=200 if state == "ready" else 503)

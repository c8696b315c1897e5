"""Starts the components of `serve` in order, supervises them from the main thread, and stops them in reverse.

broker ─► connection ─► inbox ─► runner ─► sinks

The sinks are the outbox, which the connection publishes, the staff page's live state and history, and InfluxDB if it is
configured. With a data folder, the learning loop samples the runner's batches and hands it better models.
"""

import gc
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from aiohttp import web

from aisleway.ids import id_hash
from aisleway.site.records import Site
from dashboards.feed import Health
from dashboards.history.sink import HistorySink
from dashboards.history_routes import HistoryRoutes
from dashboards.live_state import LiveState
from dashboards.phone_links import PhoneLinks
from dashboards.phone_routes import PhoneRoutes
from dashboards.site_routes import SiteRoutes
from dashboards.web import make_app
from gateways.formats.routing import subscriptions
from localizers.radio_model import load_radio_model
from streams.broker.embedded import EmbeddedBroker
from streams.live.checkpoints import CheckpointFiles
from streams.live.http_push import HttpPushReceiver
from streams.live.learning.loop import LearningLoop
from streams.live.options import ServeOptions
from streams.live.phone_surveys import phone_site
from streams.live.runner import Runner
from streams.live.web_ports import WebPorts
from streams.monitoring.metrics import Metrics
from streams.monitoring.watched_thread import WatchedThread
from streams.mqtt.connection import MqttConnection
from streams.mqtt.inbox import Inbox
from streams.mqtt.outbox import Outbox, listing_of
from streams.pipeline import Pipeline
from streams.sinks.influx import HEALTH_EVERY_S, InfluxSink
from streams.sinks.interface import Sink
from streams.sinks.relays import make_relays
from streams.startup.sites import check_sites, keep_days
from streams.startup.warm_up import warm_up

log = logging.getLogger(__name__)

_WATCH_EVERY_S = 0.05
_COMPILING_AFTER_S = 3.0
"""The duration of the warm-up after which the user is told that the tracker is being compiled."""
_STUCK_S = 30.0
"""The time without progress in the runner after which the health is `stuck`."""
_CONNECTION_STOP_S = 10.0


class Service:
    """One run of `serve`, used as a context manager.

    Entering opens the ports, and `run` does the work. Leaving stops everything, with the last outputs sent and the
    state saved.
    """

    def __init__(self, sites: Sequence[Site], options: ServeOptions, sinks: Sequence[Sink] = ()) -> None:
        options.access.check(options.host, options.http_names, options.broker is None)
        check_sites(sites, options.model)
        self._sites, self._options, self._sinks = sites, options, sinks
        self._relays = make_relays(sites, options.relays)
        configured = [load_radio_model(site, options.model) for site in sites]
        self._checkpoints = CheckpointFiles(options.data) if options.data else None
        self._learning = LearningLoop(options.data, options.method, options.learning)
        self._models = [
            self._learning.add_site(site, model, options.model or site.model)
            for site, model in zip(sites, configured, strict=True)
        ]
        self._pipelines: dict[str, Pipeline] = {}
        self._resumed = True
        for site, model in zip(sites, self._models, strict=True):
            build = partial(Pipeline, site, model, options.method)
            resumed = self._checkpoints.resume(site.id, build, time.time()) if self._checkpoints else None
            self._pipelines[site.id] = resumed or build()
            self._resumed &= resumed is not None
        self._learning.attach(self._pipelines)
        self._unsurveyed = [name for name, pipeline in self._pipelines.items() if not pipeline.can_locate]
        for name in self._unsurveyed:
            log.warning("%s has no anchors and no model: nothing can be located until a survey is calibrated", name)
        self._phone_sites = [phone_site(site, site.id not in self._unsurveyed, options.data) for site in sites]
        self._warming = WatchedThread("warm-up", self._warm_up)
        self._threads: list[WatchedThread] = []
        self._embedded: EmbeddedBroker | None = None
        self._influx: InfluxSink | None = None
        self._started = self._stopping = False
        self.edited: dict[str, Site] = {}
        """The sites that were saved from the staff page. `run` then returns, so that a new service can load them."""
        self.next_options = options
        """The options for the service that replaces this one: the same, but with the ports that were really opened."""

    def __enter__(self) -> "Service":
        options = self._options
        with ExitStack() as stack:
            ports = WebPorts(options, stack)
            self.page_url, self.next_options = ports.page_url, ports.options
            inbox, outbox, live_state = Inbox(), Outbox(relays=self._relays), LiveState(site.id for site in self._sites)
            stack.callback(outbox.close)
            outbox.put([listing_of(site) for site in self._sites])
            self.connection = self._make_connection(stack, inbox, outbox)
            metrics = Metrics()
            self.history = HistorySink(self._pipelines, options.data, keep_days(self._sites))
            stack.callback(self.history.close)
            self._start_stoppable(stack, "history", self.history.run)
            sinks: list[Sink] = [outbox, live_state, self.history, *self._sinks]
            if options.influx:
                sinks.append(influx := InfluxSink(options.influx, options.data, keep_days(self._sites)))
                self._influx = influx
                self._threads.append(stack.enter_context(influx.running()))
                influx.register_metrics(metrics)
            surveys = {entry.site.id: entry.surveys.record for entry in self._phone_sites if entry.surveys}
            self.runner = Runner(self._pipelines, inbox, sinks, self._checkpoints, surveys)
            self.runner.register_metrics(metrics, outbox)

            app = make_app(self._sites, live_state, self.health, (options.host, *options.http_names), self._unsurveyed)
            pushes = HttpPushReceiver([site.id for site in self._sites], self.connection.inject)
            app.add_routes([web.get("/metrics", metrics.handle_request), *pushes.open_routes()])
            app.add_routes(HistoryRoutes(self._sites, live_state, self.history).routes())
            app.add_routes(SiteRoutes(self._sites, options.folders, self._check_servable, self._on_site_saved).routes())
            phone_links = PhoneLinks(options.data, options.fallback_key)
            for name, server in ports.servers(
                app, PhoneRoutes(self._phone_sites, phone_links, live_state, self.health, pushes.receive)
            ):
                stack.callback(self._start(name, server.run).join)
                stack.callback(server.stop)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stopping = True
        self._stack.close()
        if kind is None:
            for thread in self._threads:
                thread.check()
            if self._warming.is_alive():
                # A compilation cannot be interrupted, and an interpreter that shuts down around one can crash.
                sys.stdout.flush()
                os._exit(0)

    def run(self, stop: threading.Event, on_ready: Callable[[], None]) -> None:
        """Compile the tracker, connect to the broker, call `on_ready`, and serve until `stop` is set or a site is
        saved.

        An exception in any thread is raised here, so that a broken service ends and never looks alive.
        """
        self._warming.start()
        log_at = time.monotonic() + _COMPILING_AFTER_S
        self._supervise_until(stop, lambda: not self._warming.is_alive() or time.monotonic() > log_at)
        if self._warming.is_alive() and not stop.is_set():
            log.info("preparing the tracker: a first start compiles it, which takes a minute or two")
        if not self._supervise_until(stop, lambda: not self._warming.is_alive()):
            return
        self._warming.check()
        # numba leaves a great many objects behind, and each full collection would pause a tick to visit them.
        gc.unfreeze()
        gc.collect()
        gc.freeze()

        self._stack.callback(
            self._start("mqtt", partial(self.connection.run, self._resumed, self._checkpoints is not None)).join,
            _CONNECTION_STOP_S,
        )
        self._stack.callback(self.connection.close)
        self.runner.worked_at = time.monotonic()
        self._stack.callback(self._start("pipelines", self.runner.run).join)
        self._stack.callback(self.runner.finish)
        self._stack.callback(self.connection.stop_receiving)
        self._started = True
        if self._learning:
            self.add_thread("learning", partial(self._learning.run, self._pipelines, self.runner))
        if self._influx:
            self.add_thread("health", partial(self._write_health, self._influx))
        if self._supervise_until(stop, lambda: self.connection.subscribed or bool(self.edited)) and not self.edited:
            on_ready()
            self._supervise_until(stop, lambda: bool(self.edited))

    def add_thread(self, name: str, work: Callable[[threading.Event], None]) -> None:
        """Run `work` on a supervised thread. Its event argument asks it to stop, before the other threads do."""
        self._start_stoppable(self._stack, name, work)

    def health(self) -> Health:
        """Return the state that /healthz and the staff page report."""
        if self._stopping:
            return "stopping"
        if any(thread.failure for thread in self._threads):
            return "failed"
        if not self._started:
            return "starting"
        if time.monotonic() - self.runner.worked_at > _STUCK_S:
            return "stuck"
        return "ready" if self.connection.subscribed else "no_broker"

    def _make_connection(self, stack: ExitStack, inbox: Inbox, outbox: Outbox) -> MqttConnection:
        """Return the connection to the external broker, or start the embedded broker and return one to that."""
        options, access = self.next_options, self._options.access
        if options.broker:
            self.broker_address, alone = options.broker, len(self._sites) == 1
            filters = list(dict.fromkeys(name for site in self._sites for name in subscriptions(site.id, alone)))
            return MqttConnection(options.broker, filters, self._session_name(options.http_port), inbox, outbox)
        place = (options.host, options.mqtt_port, options.or_any_ports, options.mqtt_ws_port)
        broker = self._embedded = EmbeddedBroker(*place, access.broker_password, access.certificate_of("mqtt"))
        stack.callback(broker.stop)
        broker.start()
        self.broker_address = broker.public_address
        self.next_options = replace(options, mqtt_port=broker.public_address.port, mqtt_ws_port=broker.websocket_port)
        if broker.websocket_port:
            log.info("the broker takes WebSockets on port %d", broker.websocket_port)
        if broker.address.username:
            log.info("senders log in to the broker as %s", broker.address.username)
        # No other service uses this broker, so subscribe to every site: a misspelt site id then gets a warning.
        return MqttConnection(broker.address, subscriptions(), None, inbox, outbox)

    def _start_stoppable(self, stack: ExitStack, name: str, work: Callable[[threading.Event], None]) -> None:
        stop = threading.Event()
        stack.callback(self._start(name, partial(work, stop)).join)
        stack.callback(stop.set)

    def _check_servable(self, site: Site) -> None:
        """Raise if an edited site cannot be served. This runs before it is saved, since it would end the service."""
        Pipeline(site, load_radio_model(site, self._options.model), self._options.method)

    def _on_site_saved(self, site: Site) -> None:
        log.info("%s was saved from the page, and is being reloaded", site.id)
        self.edited[site.id] = site

    def _start(self, name: str, work: Callable[[], None]) -> WatchedThread:
        thread = WatchedThread(name, work)
        self._threads.append(thread)
        thread.start()
        return thread

    def _supervise_until(self, stop: threading.Event, condition: Callable[[], bool]) -> bool:
        """Wait for the condition while watching the threads and the broker. Return False if `stop` is set first."""
        while not stop.is_set():
            for thread in self._threads:
                thread.check()
            if condition():
                return True
            if self._embedded:
                self._embedded.keep_running()
            stop.wait(_WATCH_EVERY_S)
        return False

    def _write_health(self, influx: InfluxSink, stop: threading.Event) -> None:
        while not stop.wait(HEALTH_EVERY_S - time.time() % HEALTH_EVERY_S):
            lags = self.runner.lags()
            for site, site_metrics in self.runner.site_metrics.items():
                influx.add_health(site, round(time.time()), *site_metrics, lags.get(site, 0.0))

    def _warm_up(self) -> None:
        """Compile the kernels with the first site that can locate. Their types are the same for every site."""
        for site, model in zip(self._sites, self._models, strict=True):
            if site.id not in self._unsurveyed:
                warm_up(site, model, self._options.method)
                return

    def _session_name(self, http_port: int) -> str:
        """Return an MQTT client id that is the same after a restart, but differs between two running services.

        MQTT guarantees only ids of up to 23 letters and digits.
        """
        options = self._options
        place = options.data.resolve() if options.data else f"{options.host}:{http_port}"
        owner = "/".join((socket.gethostname(), str(place), *sorted(self._pipelines)))
        return f"aisleway{id_hash(owner):015x}"[:23]

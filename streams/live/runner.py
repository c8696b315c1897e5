"""The main loop of `serve`, which feeds the inbox through each site's pipeline and passes the outputs to the sinks."""

import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from aisleway.messages import Message, Output, Position
from aisleway.topics import parse_topic
from gateways.formats.routing import Router, format_of_topic
from streams.live.checkpoints import CheckpointFiles
from streams.live.quiet_phase import seconds_until_quiet
from streams.monitoring.metrics import Metrics
from streams.monitoring.problem_log import loggable_topic
from streams.mqtt.inbox import Inbox, InboxEntry, Watermark
from streams.mqtt.outbox import Outbox
from streams.overload.detection import OverloadDetector, TimeSpent
from streams.overload.shedding import LoadShedder
from streams.pipeline import Pipeline
from streams.sinks.interface import Sink
from streams.stages.ingest.stage import HOLD_BACK_S

log = logging.getLogger(__name__)

_SAVE_EVERY_S = 20.0
"""The interval between checkpoints.

It is shorter than the silence after which a device is gone, so a quick restart after a crash keeps the devices.
"""
_CROWD = 500
"""The number of devices from which readings are classified before their tick closes, so positions come out sooner."""
_CLASSIFY_AHEAD_S = 0.15
"""How long before a tick closes its readings may be classified. Only the tick's last watermark is this near."""
_POLL_S = 0.25
_MAX_UNROUTED_WARNINGS = 20


class SiteMetrics(NamedTuple):
    """A snapshot of one site's number of tracked devices and its tally."""

    devices: int
    tally: Counter[str]


class Runner:
    """Drives the pipelines of all sites on one thread, handles overload, and saves checkpoints.

    Other threads may read its public attributes, which are replaced and never changed in place.
    """

    def __init__(
        self,
        pipelines: Mapping[str, Pipeline],
        inbox: Inbox,
        sinks: Sequence[Sink],
        checkpoints: CheckpointFiles | None,
        listeners: Mapping[str, Callable[[Message], None]] | None = None,
        overload_detector: OverloadDetector | None = None,
    ) -> None:
        """Create a runner. `listeners` maps a site's id to a function that is also given each of its messages.

        Another thread may add and remove listeners.
        """
        self.site_metrics: dict[str, SiteMetrics] = {}
        self.unrouted_messages = 0
        """The number of messages that belonged to none of the sites that are served."""
        self.worked_at = time.monotonic()
        """The monotonic time of the last progress, by which the health check detects a stuck runner."""
        self._pipelines, self._inbox, self._sinks, self._checkpoints = pipelines, inbox, sinks, checkpoints
        self._listeners = {} if listeners is None else listeners
        self._router = Router(pipeline.site for pipeline in pipelines.values())
        self._warned_sites: set[str] = set()
        self._finishing = threading.Event()
        self._calls: deque[Callable[[], None]] = deque()
        self._metrics: Metrics | None = None
        self._outputs = 0
        self._overload, self._shedder = overload_detector or OverloadDetector(), LoadShedder()
        self._waited_s = 0.0
        self._apply_overload_level()

    def lags(self) -> dict[str, float]:
        """Return how far each site's last finished tick is behind the clock, in seconds."""
        ticks = ((site, pipeline.tick) for site, pipeline in self._pipelines.items())
        return {site: time.time() - tick + 1 for site, tick in ticks if tick}

    def register_metrics(self, metrics: Metrics, outbox: Outbox) -> None:
        self._metrics = metrics
        metrics.watch_sites(lambda: self.site_metrics)
        metrics.watch("lag_seconds", lambda: {(site,): lag_s for site, lag_s in self.lags().items()})
        metrics.watch("outputs_total", lambda: self._outputs)
        metrics.watch("waiting_messages", lambda: len(self._inbox))
        metrics.watch("load", lambda: self._overload.load)
        metrics.watch("overload_level", lambda: self._overload.level)
        metrics.watch(
            "dropped_total",
            lambda: {
                ("unknown_site",): self.unrouted_messages,
                ("outbox_full",): outbox.dropped,
                ("overload",): self._shedder.messages,
            },
        )

    def run(self) -> None:
        """Process the inbox until `finish` is called, with a checkpoint at intervals and at the end.

        After an exception nothing is saved, since a pipeline may be halfway through a tick.
        """
        saved_at = time.monotonic()
        while not self._finishing.is_set():
            began = time.monotonic()
            entries = self._inbox.drain(_POLL_S)
            self._waited_s += time.monotonic() - began
            self.process(entries)
            while self._calls:
                self._calls.popleft()()
            if self._checkpoints and _is_time_to_save(self.worked_at - saved_at) and not self._checkpoints.is_writing:
                self._save(self._checkpoints)
                saved_at = time.monotonic()
        self.process(self._inbox.drain(0))
        if self._checkpoints:
            self._save(self._checkpoints)
            self._checkpoints.wait()

    def call_soon(self, call: Callable[[], None]) -> None:
        """Have `run` call a function between two messages, where it may change a pipeline. Safe on any thread."""
        self._calls.append(call)
        self._inbox.wake()

    def publish_soon(self, site: str, output: Output) -> None:
        """Have `run` pass an output to the sinks. Safe on any thread."""
        self.call_soon(partial(self._deliver, site, [output]))

    def finish(self) -> None:
        """Make `run` process what is left in the inbox, save a checkpoint and return."""
        self._finishing.set()

    def process(self, entries: Sequence[InboxEntry]) -> None:
        """Pass each message to its site's pipeline and each marker to all pipelines, and deliver the outputs."""
        pipelines, listeners = self._pipelines, self._listeners
        for entry in entries:
            if isinstance(entry, Message):
                topic = parse_topic(entry.topic)
                site = topic.site if topic else self._router.site_of(entry)
                if site is None or (pipeline := pipelines.get(site)) is None:
                    self._count_unrouted(entry.topic, site)
                    continue
                if listeners and (listener := listeners.get(site)):
                    listener(entry)
                if self._kept_fraction < 1 and self._shedder.should_shed(entry, self._kept_fraction):
                    continue
                if outputs := pipeline.accept(entry):
                    self._deliver(site, outputs)
                    self._check_overload((site,))
            elif isinstance(entry, Watermark):
                for site, pipeline in pipelines.items():
                    if outputs := pipeline.advance(entry.t):
                        self._deliver(site, outputs)
                    elif (
                        pipeline.devices >= _CROWD and (pipeline.tick or 0) + HOLD_BACK_S - entry.t < _CLASSIFY_AHEAD_S
                    ):
                        pipeline.classify_pending()
                self._check_overload(pipelines)
            else:
                for pipeline in pipelines.values():
                    pipeline.expect_backlog(entry.t)
        self.site_metrics = {
            site: SiteMetrics(pipeline.devices, pipeline.tally) for site, pipeline in pipelines.items()
        }
        self.worked_at = time.monotonic()

    def _check_overload(self, sites: Iterable[str]) -> None:
        now = time.time()
        for site in sites:
            if tick := self._pipelines[site].tick:
                self._overload.record_tick(site, tick - 1, now)
        if self._overload.evaluate(TimeSpent(now, time.monotonic() - self._waited_s, time.process_time())):
            self._apply_overload_level()

    def _apply_overload_level(self) -> None:
        self._kept_fraction = self._overload.kept_fraction
        for pipeline in self._pipelines.values():
            pipeline.degrade(self._overload.degradation)

    def _deliver(self, site: str, outputs: list[Output]) -> None:
        for sink in self._sinks:
            sink.add(site, outputs)
        self._outputs += len(outputs)
        if self._metrics and isinstance(outputs[0], Position):
            self._metrics.latency.observe(time.time() - outputs[0].t)
        self.worked_at = time.monotonic()

    def _count_unrouted(self, topic: str, site: str | None) -> None:
        """Count a message that belongs to no served site, and warn once for each unknown site or format."""
        self.unrouted_messages += 1
        third_party = format_of_topic(topic) if site is None else None
        name = f"/{third_party.name}" if third_party else (site or "")[:200]
        if name not in self._warned_sites and name != "/status" and len(self._warned_sites) < _MAX_UNROUTED_WARNINGS:
            self._warned_sites.add(name)
            cause = "write a / in an id as %2F" if site is None else f"the sites are {', '.join(self._pipelines)}"
            if third_party:
                cause = "several sites are served, the topic names none, and the sender is an anchor of none or of two"
            strictest = max((each.site for each in self._pipelines.values()), key=lambda site: site.privacy.pseudonyms)
            log.warning("ignoring messages on topics like %r: %s", loggable_topic(strictest, topic), cause)

    def _save(self, checkpoints: CheckpointFiles) -> None:
        try:
            for sink in self._sinks:
                sink.flush()
        except OSError as error:
            log.warning("no checkpoint was saved, because outputs could not be stored: %s", error)
            return
        checkpoints.write({site: pipeline.save() for site, pipeline in self._pipelines.items()}, time.time())


def _is_time_to_save(since_s: float) -> bool:
    """Return whether a checkpoint is due, `since_s` after the last one.

    Saving holds the GIL, so it waits up to two seconds for a moment at which it delays no position.
    """
    return since_s > _SAVE_EVERY_S + (1 if seconds_until_quiet() else -1)

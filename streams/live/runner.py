"""The pipelines' thread: the inbox in, through each site's pipeline, out to the sinks."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from aisleway.messages import Message, Output, Position
from aisleway.topics import parse_topic
from gateways.formats.routing import Router, format_of
from streams.live.checkpoints import CheckpointFiles
from streams.monitoring.metrics import Metrics
from streams.monitoring.problem_log import shown_topic
from streams.mqtt.inbox import Inbox, InboxEntry, Watermark
from streams.mqtt.outbox import Outbox
from streams.overload.detection import OverloadDetector, TimeSpent
from streams.overload.shedding import LoadShedder
from streams.pipeline import Pipeline
from streams.sinks.interface import Sink
from streams.stages.ingest.stage import HOLD_BACK_S

log = logging.getLogger(__name__)

_SAVE_EVERY_S = 20.0
"""Shorter than the silence after which a device is gone, so a quick restart after a crash keeps the devices."""
_QUIET_PART_S = (0.375, 0.625)
"""Of the second after a tick closes: its positions are out, and the next tick is still far off."""
_CROWD, _AHEAD_S = 500, 0.15
"""The readings of so many devices are sorted at the last watermark before their tick closes, for earlier positions."""
_POLL_S = 0.25
_MAX_STRAY_WARNINGS = 20


class SiteMetrics(NamedTuple):
    devices: int
    tally: Counter[str]


class Runner:
    """Other threads may read its public attributes, which are replaced whole."""

    def __init__(
        self,
        pipelines: Mapping[str, Pipeline],
        inbox: Inbox,
        sinks: Sequence[Sink],
        checkpoints: CheckpointFiles | None,
        listeners: Mapping[str, Callable[[Message], None]] | None = None,
        overload_detector: OverloadDetector | None = None,
    ) -> None:
        """`listeners` has, by site, who else is shown its messages. Another thread may add and remove them."""
        self.site_metrics: dict[str, SiteMetrics] = {}
        self.unrouted_messages = 0
        """Messages whose topic names no site that is served."""
        self.worked_at = time.monotonic()
        self._pipelines, self._inbox, self._sinks, self._checkpoints = pipelines, inbox, sinks, checkpoints
        self._listeners = {} if listeners is None else listeners
        self._router = Router(pipeline.site for pipeline in pipelines.values())
        self._stray_sites: set[str] = set()
        self._finishing = threading.Event()
        self._metrics: Metrics | None = None
        self._outputs = 0
        self._governor, self._shedder = overload_detector or OverloadDetector(), LoadShedder()
        self._waited_s = 0.0
        self._ease()

    def lags(self) -> dict[str, float]:
        """How far each site's last finished tick is behind the clock, in seconds."""
        ticks = ((site, pipeline.tick) for site, pipeline in self._pipelines.items())
        return {site: time.time() - tick + 1 for site, tick in ticks if tick}

    def register_metrics(self, metrics: Metrics, outbox: Outbox) -> None:
        self._metrics = metrics
        metrics.watch_sites(lambda: self.site_metrics)
        metrics.watch("lag_seconds", lambda: {(site,): lag_s for site, lag_s in self.lags().items()})
        metrics.watch("outputs_total", lambda: self._outputs)
        metrics.watch("waiting_messages", lambda: len(self._inbox))
        metrics.watch("load", lambda: self._governor.load)
        metrics.watch("overload_level", lambda: self._governor.level)
        metrics.watch(
            "dropped_total",
            lambda: {
                ("unknown_site",): self.unrouted_messages,
                ("outbox_full",): outbox.dropped,
                ("overload",): self._shedder.messages,
            },
        )

    def run(self) -> None:
        """Until `finish`. After an exception nothing is saved, since a pipeline may be halfway through a tick."""
        saved_at = time.monotonic()
        while not self._finishing.is_set():
            began = time.monotonic()
            arrivals = self._inbox.take(_POLL_S)
            self._waited_s += time.monotonic() - began
            self.process(arrivals)
            if self._checkpoints and _is_time_to_save(self.worked_at - saved_at) and not self._checkpoints.is_writing:
                self._save(self._checkpoints)
                saved_at = time.monotonic()
        self.process(self._inbox.take(0))
        if self._checkpoints:
            self._save(self._checkpoints)
            self._checkpoints.wait()

    def finish(self) -> None:
        self._finishing.set()

    def process(self, arrivals: Sequence[InboxEntry]) -> None:
        pipelines, listeners = self._pipelines, self._listeners
        for arrival in arrivals:
            if isinstance(arrival, Message):
                topic = parse_topic(arrival.topic)
                site = topic.site if topic else self._router.site_of(arrival)
                if site is None or (pipeline := pipelines.get(site)) is None:
                    self._stray(arrival.topic, site)
                    continue
                if listeners and (listener := listeners.get(site)):
                    listener(arrival)
                if self._kept_share < 1 and self._shedder.sheds(arrival, self._kept_share):
                    continue
                if outputs := pipeline.accept(arrival):
                    self._deliver(site, outputs)
                    self._govern((site,))
            elif isinstance(arrival, Watermark):
                for site, pipeline in pipelines.items():
                    if outputs := pipeline.advance(arrival.t):
                        self._deliver(site, outputs)
                    elif pipeline.devices >= _CROWD and (pipeline.tick or 0) + HOLD_BACK_S - arrival.t < _AHEAD_S:
                        pipeline.classify_pending()
                self._govern(pipelines)
            else:
                for pipeline in pipelines.values():
                    pipeline.expect_backlog(arrival.t)
        self.site_metrics = {
            site: SiteMetrics(pipeline.devices, pipeline.tally) for site, pipeline in pipelines.items()
        }
        self.worked_at = time.monotonic()

    def _govern(self, sites: Iterable[str]) -> None:
        now = time.time()
        for site in sites:
            if tick := self._pipelines[site].tick:
                self._governor.record_tick(site, tick - 1, now)
        if self._governor.review(TimeSpent(now, time.monotonic() - self._waited_s, time.process_time())):
            self._ease()

    def _ease(self) -> None:
        self._kept_share = self._governor.kept_fraction
        for pipeline in self._pipelines.values():
            pipeline.degrade(self._governor.degradation)

    def _deliver(self, site: str, outputs: list[Output]) -> None:
        for sink in self._sinks:
            sink.add(site, outputs)
        self._outputs += len(outputs)
        if self._metrics and isinstance(outputs[0], Position):
            self._metrics.latency.observe(time.time() - outputs[0].t)
        self.worked_at = time.monotonic()

    def _stray(self, topic: str, site: str | None) -> None:
        self.unrouted_messages += 1
        foreign = format_of(topic) if site is None else None
        name = f"/{foreign.name}" if foreign else (site or "")[:200]
        if name not in self._stray_sites and name != "/status" and len(self._stray_sites) < _MAX_STRAY_WARNINGS:
            self._stray_sites.add(name)
            cause = "write a / in an id as %2F" if site is None else f"the sites are {', '.join(self._pipelines)}"
            if foreign:
                cause = "several sites are served, the topic names none, and the sender is an anchor of none or of two"
            strictest = max((each.site for each in self._pipelines.values()), key=lambda site: site.privacy.pseudonyms)
            log.warning("ignoring messages on topics like %r: %s", shown_topic(strictest, topic), cause)

    def _save(self, checkpoints: CheckpointFiles) -> None:
        try:
            for sink in self._sinks:
                sink.flush()
        except OSError as error:
            log.warning("no checkpoint was saved, because outputs could not be stored: %s", error)
            return
        checkpoints.write({site: pipeline.save() for site, pipeline in self._pipelines.items()}, time.time())


def _is_time_to_save(since_s: float) -> bool:
    """Saving holds the GIL, so it waits up to two seconds for a moment at which it delays no position."""
    is_quiet = _QUIET_PART_S[0] <= (time.time() - HOLD_BACK_S) % 1 < _QUIET_PART_S[1]
    return since_s > _SAVE_EVERY_S + (-1 if is_quiet else 1)

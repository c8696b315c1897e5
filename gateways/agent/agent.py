"""Wires the agent's parts together and runs them.

The radio runs on the event loop. The disk and the network can stall, so they are used from other threads.

radio ─► listener ─► uploader ─► broker ─► advert schedule ─► radio
                        └─► spool
"""

import asyncio
import logging
import math
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import msgspec
import paho.mqtt.client as mqtt

from aisleway.files.durable import atomic_write
from aisleway.files.spool import Spool
from aisleway.messages import Listing, Position, RangingModel, Status
from aisleway.net.broker import BrokerAddress
from aisleway.topics import topic
from gateways.agent.advert_schedule import AdvertSchedule
from gateways.agent.batches import ScanBatch
from gateways.agent.clocks import Clocks
from gateways.agent.connection import AgentConnection
from gateways.agent.health import MetricSources
from gateways.agent.listener import AdvertListener, ReadingCallback
from gateways.agent.radio import Radio
from gateways.agent.settings import AgentSettings
from gateways.agent.systemd import notify
from gateways.agent.uploader import Uploader
from gateways.agent.watchdog import SCANNING, Watchdog

log = logging.getLogger(__name__)

_STEP_S = 0.1
"""The period of the upload loop."""
_STUCK_S = 30.0
"""How long the upload loop may stall before the agent reports itself as stuck."""
_OFFLINE_TIMEOUT_S = 2.0
"""How long a stopping agent waits for the broker to acknowledge its offline status."""


class Agent:
    """A gateway that scans for adverts, publishes the readings and its own status, and advertises itself."""

    def __init__(
        self,
        settings: AgentSettings,
        broker: BrokerAddress,
        radio: Radio,
        folder: Path,
        devices: Mapping[str, bytes | None] | None = None,
        show: ReadingCallback | None = None,
    ) -> None:
        """Build the parts. `folder` holds the spool and the site's listing, and must be this agent's alone.

        `devices` lists more ids to forward, each with its identity key or None. `show` is called for each forwarded
        advert.
        """
        self._settings, self._advertises = settings, radio.can_advertise
        self._version = version("aisleway")
        clocks = self._clocks = Clocks()
        self._listener = AdvertListener(clocks, devices or {}, show)
        self._schedule = AdvertSchedule(settings, clocks)
        self._watchdog = Watchdog(settings, clocks, radio, self._listener, self._schedule)
        handlers: dict[str, Callable[[bytes], None]] = {topic(settings.site, "listing"): self._on_listing}
        if settings.mobile:
            handlers[settings.own_topic("position")] = self._on_position
        else:
            handlers[topic(settings.site, "model")] = self._on_model
        self._connection = AgentConnection(settings, broker, handlers)
        self._spool = Spool(folder / "spool", settings.spool_bytes, "readings for the broker", "jsonl")
        self._uploader = Uploader(settings, clocks, self._spool, radio.can_advertise)
        self._looped_at = clocks.steady()
        self._last_counts = (self._looped_at, 0, 0)
        """The steady time and the counts of adverts and readings at the last status, from which rates are computed."""
        self._listing_path, self._listing = folder / "listing.v1.json", b""
        with suppress(OSError, ValueError, msgspec.DecodeError):
            self._apply_listing(self._listing_path.read_bytes())

    def health(self) -> str:
        """Return the state that /healthz reports: "ready", "no_broker", "no_radio" or "stuck"."""
        if self._clocks.steady() - self._looped_at > _STUCK_S:
            return "stuck"
        if self._watchdog.state != SCANNING:
            return "no_radio"
        return "ready" if self._connection.client else "no_broker"

    def metrics(self) -> MetricSources:
        """Return the metrics that /metrics reports."""
        return {
            "adverts_total": ("Adverts heard", lambda: self._listener.adverts),
            "readings_total": ("Adverts of beacons and listed devices", lambda: self._listener.readings),
            "spool_bytes": ("Readings that wait on disk", lambda: self._spool.size),
            "dropped_batches_total": ("Batches that the spool could not keep", lambda: self._uploader.dropped),
            "scan_restarts_total": ("Restarts of the radio", lambda: self._watchdog.restarts),
            "connected": ("Whether the broker is there", lambda: self._connection.client is not None),
        }

    async def run(self, stop: threading.Event) -> None:
        """Run until `stop` is set. An error in any part is raised, so a broken agent exits rather than looks alive."""
        finish = threading.Event()
        radio = asyncio.create_task(self._watchdog.run())
        connection = asyncio.create_task(asyncio.to_thread(self._connection.run))
        uploader = asyncio.create_task(asyncio.to_thread(self._upload_loop, finish))
        notify("READY=1")
        try:
            while not stop.is_set() and not (await asyncio.wait((radio, connection, uploader), timeout=0.25))[0]:
                if self.health() != "stuck":
                    notify("WATCHDOG=1")
        finally:
            radio.cancel()
            await asyncio.wait([radio])
            finish.set()
            await asyncio.wait([uploader])
            self._connection.close()
            await asyncio.wait([connection])
            self._spool.close()
        for task in (radio, connection, uploader):
            if not task.cancelled():
                task.result()

    def _upload_loop(self, finish: threading.Event) -> None:
        """Upload batches and publish the status until `finish` is set. This runs on its own thread."""
        settings, uploader = self._settings, self._uploader
        batched_at = sent_at = reported_at = -math.inf
        reported: object = None
        while not finish.wait(_STEP_S):
            now = self._looped_at = self._clocks.steady()
            client, batch = self._connection.client, None
            if now - batched_at > settings.batch_s - _STEP_S / 2:
                batched_at, batch = now, self._collect_batch()
                if batch.readings or (client and now - sent_at > settings.heartbeat_s):
                    sent_at = now
                else:
                    batch = None
            uploader.upload(client, batch)
            if client and ((client, self._watchdog.state) != reported or now - reported_at > settings.status_s):
                reported, reported_at = (client, self._watchdog.state), now
                self._publish_status(client, online=True)
        self._finish_uploading()

    def _finish_uploading(self) -> None:
        """Upload the last batch and publish the offline status, since a clean disconnect sends no MQTT will."""
        client = self._connection.client
        self._uploader.upload(client, self._collect_batch())
        if client:
            with suppress(RuntimeError, ValueError):
                self._publish_status(client, online=False).wait_for_publish(_OFFLINE_TIMEOUT_S)
        self._uploader.close()

    def _collect_batch(self) -> ScanBatch:
        """Collect the readings since the last call into a batch, and show them to the advert schedule."""
        readings, batteries = self._listener.drain()
        self._schedule.record_neighbours(readings)
        return ScanBatch.from_readings(self._clocks, readings, batteries)

    def _publish_status(self, client: mqtt.Client, online: bool) -> mqtt.MQTTMessageInfo:
        """Publish the agent's status as a retained message."""
        before, now = self._last_counts, (self._clocks.steady(), self._listener.adverts, self._listener.readings)
        self._last_counts, span_s = now, max(now[0] - before[0], _STEP_S)
        status = Status(
            online,
            t=round(self._clocks.wall(), 3),
            version=self._version,
            radio=self._watchdog.state if online else None,
            advertises=self._settings.advertises if self._advertises else None,
            uptime_s=round(self._clocks.uptime_s),
            adverts_per_s=round((now[1] - before[1]) / span_s, 1),
            readings_per_s=round((now[2] - before[2]) / span_s, 1),
            spool_bytes=self._spool.size,
            dropped_batches=self._uploader.dropped,
            scan_restarts=self._watchdog.restarts,
        )
        return client.publish(self._settings.own_topic("status"), msgspec.json.encode(status), qos=1, retain=True)

    def _on_model(self, payload: bytes) -> None:
        self._schedule.model = msgspec.json.decode(payload, type=RangingModel)

    def _on_position(self, payload: bytes) -> None:
        self._schedule.set_position(msgspec.json.decode(payload, type=Position))

    def _on_listing(self, payload: bytes) -> None:
        """Apply a changed listing and save it, so that the agent knows the site's devices if it starts offline."""
        if payload != self._listing:
            self._apply_listing(payload)
            try:
                with atomic_write(self._listing_path, private=True) as unfinished:
                    unfinished.write_bytes(payload)
            except OSError as error:
                log.warning("the site's listing cannot be kept for the next start: %s", error)

    def _apply_listing(self, payload: bytes) -> None:
        listing = msgspec.json.decode(payload, type=Listing)
        self._listener.set_listing(listing)
        self._schedule.set_listing(listing)
        self._listing = payload

"""The agent's parts, joined. The radio has the event loop; the disk and the network, which can stall, have threads.

radio ─► listener ─► courier ─► broker ─► programme ─► radio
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
from gateways.agent.health import Figures
from gateways.agent.listener import AdvertListener, Show
from gateways.agent.radio import Radio
from gateways.agent.settings import AgentSettings
from gateways.agent.systemd import notify
from gateways.agent.uploader import Uploader
from gateways.agent.watchdog import SCANNING, Watchdog

log = logging.getLogger(__name__)

_STEP_S = 0.1
_STUCK_S = 30.0
_FAREWELL_S = 2.0


class Agent:
    def __init__(
        self,
        settings: AgentSettings,
        broker: BrokerAddress,
        radio: Radio,
        folder: Path,
        devices: Mapping[str, bytes | None] | None = None,
        show: Show | None = None,
    ) -> None:
        """`folder` is this agent's own, for the spool and the site's listing."""
        self._settings, self._advertises = settings, radio.can_advertise
        self._version = version("aisleway")
        clocks = self._clocks = Clocks()
        self._listener = AdvertListener(clocks, devices or {}, show)
        self._programme = AdvertSchedule(settings, clocks)
        self._watchdog = Watchdog(settings, clocks, radio, self._listener, self._programme)
        handlers: dict[str, Callable[[bytes], None]] = {topic(settings.site, "listing"): self._take_listing}
        if settings.mobile:
            handlers[settings.own_topic("position")] = self._take_position
        else:
            handlers[topic(settings.site, "model")] = self._take_model
        self._connection = AgentConnection(settings, broker, handlers)
        self._spool = Spool(folder / "spool", settings.spool_bytes, "readings for the broker", "jsonl")
        self._courier = Uploader(settings, clocks, self._spool, radio.can_advertise)
        self._worked_at = clocks.steady()
        self._counted = (self._worked_at, 0, 0)
        self._listing_path, self._listing = folder / "listing.v1.json", b""
        with suppress(OSError, ValueError, msgspec.DecodeError):
            self._follow(self._listing_path.read_bytes())

    def health(self) -> str:
        if self._clocks.steady() - self._worked_at > _STUCK_S:
            return "stuck"
        if self._watchdog.state != SCANNING:
            return "no_radio"
        return "ready" if self._connection.client else "no_broker"

    def figures(self) -> Figures:
        return {
            "adverts_total": ("Adverts heard", lambda: self._listener.adverts),
            "readings_total": ("Adverts of beacons and listed devices", lambda: self._listener.readings),
            "spool_bytes": ("Readings that wait on disk", lambda: self._spool.size),
            "dropped_batches_total": ("Batches that the spool could not keep", lambda: self._courier.dropped),
            "scan_restarts_total": ("Restarts of the radio", lambda: self._watchdog.restarts),
            "connected": ("Whether the broker is there", lambda: self._connection.client is not None),
        }

    async def run(self, stop: threading.Event) -> None:
        """Until `stop`. Raises what any part raises, so that a broken agent ends rather than looks alive."""
        finish = threading.Event()
        radio = asyncio.create_task(self._watchdog.run())
        connection = asyncio.create_task(asyncio.to_thread(self._connection.run))
        courier = asyncio.create_task(asyncio.to_thread(self._deliver, finish))
        notify("READY=1")
        try:
            while not stop.is_set() and not (await asyncio.wait((radio, connection, courier), timeout=0.25))[0]:
                if self.health() != "stuck":
                    notify("WATCHDOG=1")
        finally:
            radio.cancel()
            await asyncio.wait([radio])
            finish.set()
            await asyncio.wait([courier])
            self._connection.close()
            await asyncio.wait([connection])
            self._spool.close()
        for task in (radio, connection, courier):
            if not task.cancelled():
                task.result()

    def _deliver(self, finish: threading.Event) -> None:
        settings, courier = self._settings, self._courier
        batched_at = sent_at = told_at = -math.inf
        told: object = None
        while not finish.wait(_STEP_S):
            now = self._worked_at = self._clocks.steady()
            client, batch = self._connection.client, None
            if now - batched_at > settings.batch_s - _STEP_S / 2:
                batched_at, batch = now, self._batch()
                if batch.readings or (client and now - sent_at > settings.heartbeat_s):
                    sent_at = now
                else:
                    batch = None
            courier.upload(client, batch)
            if client and ((client, self._watchdog.state) != told or now - told_at > settings.status_s):
                told, told_at = (client, self._watchdog.state), now
                self._tell(client, online=True)
        self._say_farewell()

    def _say_farewell(self) -> None:
        """A clean disconnection sends no will."""
        client = self._connection.client
        self._courier.upload(client, self._batch())
        if client:
            with suppress(RuntimeError, ValueError):
                self._tell(client, online=False).wait_for_publish(_FAREWELL_S)
        self._courier.close()

    def _batch(self) -> ScanBatch:
        readings, batteries = self._listener.take()
        self._programme.note(readings)
        return ScanBatch.close(self._clocks, readings, batteries)

    def _tell(self, client: mqtt.Client, online: bool) -> mqtt.MQTTMessageInfo:
        before, now = self._counted, (self._clocks.steady(), self._listener.adverts, self._listener.readings)
        self._counted, span_s = now, max(now[0] - before[0], _STEP_S)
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
            dropped_batches=self._courier.dropped,
            scan_restarts=self._watchdog.restarts,
        )
        return client.publish(self._settings.own_topic("status"), msgspec.json.encode(status), qos=1, retain=True)

    def _take_model(self, payload: bytes) -> None:
        self._programme.model = msgspec.json.decode(payload, type=RangingModel)

    def _take_position(self, payload: bytes) -> None:
        self._programme.locate(msgspec.json.decode(payload, type=Position))

    def _take_listing(self, payload: bytes) -> None:
        """It is kept, so that an agent which starts while the broker is away still knows the site's devices."""
        if payload != self._listing:
            self._follow(payload)
            try:
                with atomic_write(self._listing_path, private=True) as unfinished:
                    unfinished.write_bytes(payload)
            except OSError as error:
                log.warning("the site's listing cannot be kept for the next start: %s", error)

    def _follow(self, payload: bytes) -> None:
        listing = msgspec.json.decode(payload, type=Listing)
        self._listener.follow(listing)
        self._programme.follow(listing)
        self._listing = payload

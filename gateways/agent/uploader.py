"""Delivers batches of readings to the broker, by way of the spool on disk when the broker does not answer."""

import logging
import math
from collections import deque
from dataclasses import dataclass

import msgspec
import paho.mqtt.client as mqtt

from aisleway.files.spool import Segment, Spool
from gateways.agent.batches import ScanBatch
from gateways.agent.clocks import Clocks
from gateways.agent.settings import AgentSettings

log = logging.getLogger(__name__)

_IN_FLIGHT, _IN_FLIGHT_FROM_SPOOL = 32, 16
"""The limits on unacknowledged batches. At the first, live ones are spooled. At the second, draining pauses."""
_WARNING_EVERY_S = 600.0
_BATCH = msgspec.json.Decoder(ScanBatch)


@dataclass
class _InFlightBatch:
    """A batch that has been published and is not yet acknowledged."""

    batch: ScanBatch
    delivery: mqtt.MQTTMessageInfo
    at: float
    """The steady time at which the batch was published."""
    line: bytes | None = None
    """The batch's line in the spool if it was read from there, or None for a live batch."""
    on_disk: bool = False


class Uploader:
    """Publishes batches, and spools those that the broker does not acknowledge in time. Not thread-safe.

    Soon after it is made, a batch is either acknowledged or in the spool. While the broker answers, nothing is written
    to disk. Live batches go first, and the spool drains alongside them.
    """

    def __init__(self, settings: AgentSettings, clocks: Clocks, spool: Spool, advertises: bool) -> None:
        self._settings, self._clocks, self._spool, self._advertises = settings, clocks, spool, advertises
        self._client: mqtt.Client | None = None
        self._in_flight: list[_InFlightBatch] = []
        self._segment: Segment | None = None
        self._lines: deque[bytes] = deque()
        """The lines of the spool segment being drained that have not been sent yet."""
        self._lost = 0
        self._unsynced_since = math.inf
        self._quiet_until = -math.inf

    @property
    def dropped(self) -> int:
        """The number of batches that were lost to a full spool, a full disk or a power cut."""
        return self._lost + self._spool.dropped

    def upload(self, client: mqtt.Client | None, batch: ScanBatch | None) -> None:
        """Publish or spool a new batch, spool the overdue ones, and go on draining the spool.

        Call it often, even with no new batch. `client` is the current connection, or None while there is none.
        """
        now = self._clocks.steady()
        self._in_flight = [sent for sent in self._in_flight if sent.delivery.rc or not sent.delivery.is_published()]
        if client is not self._client:
            self._requeue_in_flight()
            self._client = client
        if batch and client and len(self._in_flight) < _IN_FLIGHT:
            self._send(client, batch)
        elif batch:
            self._store(batch)
        overdue = [sent for sent in self._in_flight if now - sent.at > self._settings.overdue_s]
        for sent in overdue:
            if not sent.on_disk:
                sent.on_disk = True
                self._store(sent.batch)
        try:
            if client and not overdue:
                self._drain(client)
            if now - self._unsynced_since > self._settings.sync_s:
                self._unsynced_since = math.inf
                self._spool.sync()
        except OSError as error:
            self._warn(error)

    def close(self) -> None:
        """Write every unacknowledged batch to the spool, and sync it."""
        self.upload(None, None)
        try:
            self._spool.sync()
        except OSError as error:
            self._warn(error)

    def _requeue_in_flight(self) -> None:
        """Requeue or spool the batches in flight, since their connection is gone and they will not be acknowledged."""
        self._lines.extendleft(sent.line for sent in reversed(self._in_flight) if sent.line)
        for sent in self._in_flight:
            if not sent.on_disk:
                self._store(sent.batch)
        self._in_flight = []

    def _send(self, client: mqtt.Client, batch: ScanBatch, line: bytes | None = None) -> None:
        payload = batch.payload(self._settings, self._clocks, self._advertises)
        delivery = client.publish(self._settings.own_topic("scan"), payload, qos=1)
        self._in_flight.append(_InFlightBatch(batch, delivery, self._clocks.steady(), line, on_disk=line is not None))

    def _store(self, batch: ScanBatch) -> None:
        """Append a batch to the spool, unless it has no readings. A disk error counts it as lost."""
        if not batch.readings:
            return
        try:
            self._spool.append(msgspec.json.encode(batch))
            self._unsynced_since = min(self._unsynced_since, self._clocks.steady())
        except OSError as error:
            self._lost += 1
            self._warn(error)

    def _drain(self, client: mqtt.Client) -> None:
        """Send lines from the spool's oldest segment, and remove the segment once all of them are acknowledged."""
        if not self._lines and not any(sent.line for sent in self._in_flight):
            done, self._segment = self._segment, None
            if done:
                self._spool.remove(done)
            self._segment = self._spool.oldest()
            if self._segment:
                self._lines.extend(self._segment.path.read_bytes().splitlines())
        while self._lines and len(self._in_flight) < _IN_FLIGHT_FROM_SPOOL:
            line = self._lines.popleft()
            try:
                self._send(client, _BATCH.decode(line), line)
            except (msgspec.DecodeError, UnicodeDecodeError):
                self._lost += 1

    def _warn(self, error: OSError) -> None:
        """Log that the spool has failed, at most once in `_WARNING_EVERY_S`."""
        if self._clocks.steady() > self._quiet_until:
            self._quiet_until = self._clocks.steady() + _WARNING_EVERY_S
            log.warning("the spool cannot be used, so readings are lost while the broker is away: %s", error)

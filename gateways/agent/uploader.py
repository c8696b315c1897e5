"""Gets each batch to the broker. While the broker answers, the disk is never touched.

Soon after it is made, a batch is acknowledged or in the spool. Live batches go first, and the spool drains beside them.
"""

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
_WARNING_EVERY_S = 600.0
_BATCH = msgspec.json.Decoder(ScanBatch)


@dataclass
class _Sent:
    batch: ScanBatch
    receipt: mqtt.MQTTMessageInfo
    at: float
    line: bytes | None = None
    """Given where it came from the spool."""
    on_disk: bool = False


class Uploader:
    """For one thread."""

    def __init__(self, settings: AgentSettings, clocks: Clocks, spool: Spool, advertises: bool) -> None:
        self._settings, self._clocks, self._spool, self._advertises = settings, clocks, spool, advertises
        self._client: mqtt.Client | None = None
        self._sent: list[_Sent] = []
        self._segment: Segment | None = None
        self._lines: deque[bytes] = deque()
        """Those of `_segment` that are still to be sent."""
        self._lost = 0
        self._unsynced_since = math.inf
        self._quiet_until = -math.inf

    @property
    def dropped(self) -> int:
        """Batches that a full spool, a full disk or a power cut has cost."""
        return self._lost + self._spool.dropped

    def upload(self, client: mqtt.Client | None, batch: ScanBatch | None) -> None:
        """Call it often, with the connection of the moment and with each new batch."""
        now = self._clocks.steady()
        self._sent = [sent for sent in self._sent if sent.receipt.rc or not sent.receipt.is_published()]
        if client is not self._client:
            self._recall()
            self._client = client
        if batch and client and len(self._sent) < _IN_FLIGHT:
            self._send(client, batch)
        elif batch:
            self._store(batch)
        overdue = [sent for sent in self._sent if now - sent.at > self._settings.overdue_s]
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
        """What the broker has not acknowledged goes to disk."""
        self.upload(None, None)
        try:
            self._spool.sync()
        except OSError as error:
            self._warn(error)

    def _recall(self) -> None:
        """No more acknowledgements will come."""
        self._lines.extendleft(sent.line for sent in reversed(self._sent) if sent.line)
        for sent in self._sent:
            if not sent.on_disk:
                self._store(sent.batch)
        self._sent = []

    def _send(self, client: mqtt.Client, batch: ScanBatch, line: bytes | None = None) -> None:
        payload = batch.payload(self._settings, self._clocks, self._advertises)
        receipt = client.publish(self._settings.own_topic("scan"), payload, qos=1)
        self._sent.append(_Sent(batch, receipt, self._clocks.steady(), line, on_disk=line is not None))

    def _store(self, batch: ScanBatch) -> None:
        if not batch.readings:
            return
        try:
            self._spool.append(msgspec.json.encode(batch))
            self._unsynced_since = min(self._unsynced_since, self._clocks.steady())
        except OSError as error:
            self._lost += 1
            self._warn(error)

    def _drain(self, client: mqtt.Client) -> None:
        if not self._lines and not any(sent.line for sent in self._sent):
            done, self._segment = self._segment, None
            if done:
                self._spool.remove(done)
            self._segment = self._spool.oldest()
            if self._segment:
                self._lines.extend(self._segment.path.read_bytes().splitlines())
        while self._lines and len(self._sent) < _IN_FLIGHT_FROM_SPOOL:
            line = self._lines.popleft()
            try:
                self._send(client, _BATCH.decode(line), line)
            except (msgspec.DecodeError, UnicodeDecodeError):
                self._lost += 1

    def _warn(self, error: OSError) -> None:
        if self._clocks.steady() > self._quiet_until:
            self._quiet_until = self._clocks.steady() + _WARNING_EVERY_S
            log.warning("the spool cannot be used, so readings are lost while the broker is away: %s", error)

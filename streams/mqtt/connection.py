"""The link to the broker: one thread that owns the MQTT client, and the only clock that the pipelines see.

Messages and watermarks are stamped under one lock, so no message can turn up behind a watermark. There are no
watermarks while the broker is away, so time stands still until what it has queued can be read.
"""

import logging
import math
import select
import socket
import ssl
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import paho.mqtt.client as mqtt
from paho.mqtt.reasoncodes import ReasonCode

from aisleway.errors import InputError
from aisleway.messages import Message
from aisleway.net.broker import BrokerAddress, make_client
from aisleway.topics import ROOT
from gateways.formats.espresense import without_keys
from streams.mqtt.acknowledgements import PendingAcks
from streams.mqtt.framing import BatchPublisher, BufferedSocket
from streams.mqtt.inbox import Inbox, Resumed, Watermark
from streams.mqtt.outbox import Outbox
from streams.stages.ingest.stage import HOLD_BACK_S

log = logging.getLogger(__name__)

_MARK_EVERY_S = 0.125
"""It divides a second, so one watermark in eight falls on the very moment at which a tick closes."""
_BEHIND_S = 1.0
"""If the socket has not been seen idle for this long, messages are taken to have waited."""
_IDLE_S = 0.001
"""A shorter wait may be only the broker's pause for an acknowledgement."""
_IN_FLIGHT = 1000
_GATHER_S = 0.002
"""A broker acknowledges publications one by one, and waking for each would cost more than sending it did."""
_HURRY_S = 0.003
"""After this much silence from a broker that may be waiting for acknowledgements, the inbox's reader is woken."""
_KEEPALIVE_S = 10
_RETRY_S = (0.25, 2.0)
"""The first pause between attempts, and the longest."""
_FAREWELL_S = 3.0
"""At the end, the broker has this long to take the last outputs."""


class MqttConnection:
    """With a `session` name the broker queues messages while the link is away.

    A message is acknowledged as it enters the inbox, or with `receipts` once they say that it is stored.
    """

    def __init__(
        self,
        address: BrokerAddress,
        filters: Sequence[str],
        session: str | None,
        inbox: Inbox,
        outbox: Outbox,
        pending_acks: PendingAcks | None = None,
    ) -> None:
        self.address = address
        self.subscribed = False
        self._filters, self._session = filters, session
        self._inbox, self._outbox, self._receipts = inbox, outbox, pending_acks
        self._hurried = False
        self._accepted = self._has_subscribed = False
        self._refusal: str | None = None
        self._idle_at = self._next_mark = 0.0
        self._intake = threading.Lock()
        self._taking = True
        self._closing = threading.Event()
        self._give_up_at = math.inf

        client = self._client = make_client(address, session, manual_ack=True)
        self._dispatch = BatchPublisher(client, _IN_FLIGHT)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message

    @property
    def has_sent_all(self) -> bool:
        """Whether the broker has acknowledged all that was put in the outbox."""
        return not (self._outbox.waiting or self._dispatch.in_flight)

    def run(self, resumes: bool = False, keeps_session: bool = False) -> None:
        """Until `close`. Unless it `resumes`, what the broker queued for an earlier run is discarded.

        Raises InputError if the broker refuses before it has ever accepted: waiting would not mend that.
        """
        pause_s, told = _RETRY_S[0], None
        while not self._closing.is_set():
            try:
                if not resumes:
                    self._end_session()
                    resumes = True
                self._client.connect(self.address.host, self.address.port, _KEEPALIVE_S)
                self._exchange()
                cause = self._refusal or "the connection was closed"
            except OSError as error:
                cause = error.strerror or str(error)
                if isinstance(error, ssl.SSLCertVerificationError):
                    self._refusal = cause
            was_subscribed, self.subscribed, self._accepted = self.subscribed, False, False
            if self._refusal and not self._has_subscribed:
                raise InputError(f"cannot use the broker at {self.address}: {self._refusal}")
            if self._closing.is_set():
                break
            if was_subscribed:
                log.warning("lost the broker at %s; trying again", self.address)
                pause_s, told = _RETRY_S[0], None
            elif cause != told:
                log.warning("waiting for the broker at %s: %s", self.address, cause)
                told = cause
            self._refusal = None
            self._closing.wait(pause_s)
            pause_s = min(2 * pause_s, _RETRY_S[1])
        if unsent := self._dispatch.in_flight + len(self._outbox.waiting):
            log.warning("the broker at %s did not take the last %d outputs", self.address, unsent)
        if self._has_subscribed and not keeps_session:
            with suppress(OSError):
                self._end_session()

    def inject(self, topic: str, payload: bytes) -> bool:
        """From any thread: a message that came by another way than the broker. False if it cannot be taken now."""
        with self._intake:
            if taken := self._taking and self.subscribed and not self._inbox.is_full:
                self._inbox.add(Message(topic, payload, time.time()))
            return taken

    def stop_receiving(self) -> None:
        """Once this returns, nothing more enters the inbox. What still comes is left to the broker, unacknowledged."""
        with self._intake:
            self._taking = False

    def close(self) -> None:
        """Make `run` send what is left and return."""
        self._give_up_at = time.monotonic() + _FAREWELL_S
        self._closing.set()
        self._outbox.wake()

    def _end_session(self) -> None:
        """MQTT 3.1.1 ends a session only by a clean connection under its name."""
        if self._session is not None:
            client = make_client(self.address, self._session, clean=True)
            client.connect(self.address.host, self.address.port)
            client.loop(_FAREWELL_S)
            client.disconnect()

    def _exchange(self) -> None:
        """Read, write and keep time until the connection ends."""
        client, wire, bell = self._client, self._dispatch.wire, self._outbox.wakeup_socket
        self._idle_at, has_input = time.time(), False
        while client.socket() is not None:
            if self._refusal or (self._closing.is_set() and self._is_done()):
                client.disconnect()
                client.loop_write()
                return
            listening = not self._inbox.is_full
            buffered = listening and (wire.has_packets or wire.has_decrypted)
            if self._dispatch.in_flight and not (buffered or has_input):
                time.sleep(_GATHER_S)
            before = time.time()
            wait_s = 0.0 if buffered else _mark_after(before) - before
            held_up = self._receipts is not None and self._receipts.is_blocking_broker(before)
            if held_up and not self._hurried:
                wait_s = min(wait_s, _HURRY_S)
            sources: list[socket.socket | BufferedSocket] = [bell, wire] if listening else [bell]
            readable, _, _ = select.select(
                sources, [wire] if client.want_write() or wire.has_unsent else [], [], wait_s
            )
            has_input = (buffered or wire in readable) and (wire.has_packets or wire.fill())
            if held_up:
                if not (readable or buffered or self._hurried):
                    self._hurried = True
                    self._inbox.wake()
            elif listening and (not has_input or time.time() - before > _IDLE_S) and before - self._idle_at < _BEHIND_S:
                self._idle_at = before
            if bell in readable:
                bell.recv(4096)
            if has_input:
                self._read()
            if self._accepted:
                self._send()
            if client.want_write():
                client.loop_write()
            wire.flush()
            if not self._next_mark - _MARK_EVERY_S <= time.time() < self._next_mark:
                client.loop_misc()
                self._mark_time(listening and client.socket() is not None)

    def _is_done(self) -> bool:
        owes = self._receipts is not None and self._receipts.has_due
        return (self.has_sent_all and not owes) or time.monotonic() > self._give_up_at

    def _read(self) -> None:
        client, wire = self._client, self._dispatch.wire
        while wire.has_packets and client.socket() is not None and not self._inbox.is_full:
            client.loop_read()

    def _send(self) -> None:
        if self.subscribed:
            self._dispatch.publish(self._outbox.waiting)
        if self._receipts is not None:
            for mid, qos in self._receipts.take_due(time.time()):
                self._client.ack(mid, qos)

    def _mark_time(self, listening: bool) -> None:
        now = time.time()
        if now < self._next_mark - 2 * _BEHIND_S:
            step_s = self._next_mark - now
            log.warning("this machine's clock went back by %.0f s; positions pause until it has caught up", step_s)
            self._idle_at = now
        self._next_mark = _mark_after(now)
        if self._receipts is not None and self._receipts.is_blocking_broker(now):
            return
        with self._intake:
            if self._taking and listening and self.subscribed:
                self._inbox.mark(Watermark(self._stamp()))

    def _stamp(self) -> float:
        """The time, after a warning to the pipelines if the link was stopped, held up or outrun."""
        now = time.time()
        if now - self._idle_at >= _BEHIND_S:
            self._expect_backlog(now)
        return now

    def _expect_backlog(self, now: float) -> None:
        self._idle_at = now
        self._inbox.mark(Resumed(now))

    def _on_connect(self, client: mqtt.Client, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            self._refusal = f"it refused the connection ({str(reason).lower()})"
            return
        self._accepted = True
        if self._receipts is not None:
            self._receipts.reconnect()
        self._expect_backlog(time.time())
        client.subscribe([(topic_filter, 1) for topic_filter in self._filters])
        self._outbox.waiting.extend(self._outbox.retained.copy().values())

    def _on_subscribe(self, _client: object, _data: object, _id: int, reasons: list[ReasonCode], _: object) -> None:
        refused = [name for name, reason in zip(self._filters, reasons, strict=False) if reason.is_failure]
        if needed := [name for name in refused if name.startswith(f"{ROOT}/")]:
            self._refusal = f"it refused the subscription to {needed[0]}"
            return
        if refused and not self._has_subscribed:
            log.warning("the broker refuses %s, so other makers' senders are not heard there", ", ".join(refused))
        if self._has_subscribed:
            log.info("the broker at %s is back", self.address)
        self.subscribed = self._has_subscribed = True

    def _on_message(self, client: mqtt.Client, _data: object, message: mqtt.MQTTMessage) -> None:
        with self._intake:
            if not self._taking:
                return
            arrival = self._stamp()
            if self._receipts is None or self._receipts.add(message):
                self._inbox.add(without_keys(Message(message.topic, bytes(message.payload), arrival, message.retain)))
        if self._receipts is None:
            client.ack(message.mid, message.qos)
        elif self._receipts.may_be_full:
            self._hurried = False


def _mark_after(t: float) -> float:
    return (math.floor((t - HOLD_BACK_S) / _MARK_EVERY_S) + 1) * _MARK_EVERY_S + HOLD_BACK_S

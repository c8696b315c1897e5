"""The connection to the MQTT broker: one thread that owns the client, and is the only clock that the stages see.

Messages and watermarks get their timestamps under one lock, so no message can turn up behind a later watermark. There
are no watermarks while the broker is unreachable, so the stages' time stands still until the broker's queue can be
read.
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

_WATERMARK_EVERY_S = 0.125
"""The interval between watermarks. It divides a second, so one in eight falls exactly when a tick closes."""
_BEHIND_S = 1.0
"""The time without an idle socket after which incoming messages are treated as a backlog."""
_IDLE_S = 0.001
"""The shortest wait for input that counts as idle. A shorter one may be the broker's pause for an acknowledgement."""
_MAX_IN_FLIGHT = 1000
"""The most publications that may be sent and not yet acknowledged by the broker."""
_ACK_BATCHING_S = 0.002
"""The pause that lets the broker's acknowledgements pile up, so that they are read together.

They come one by one, and waking for each would cost more than sending the publication did.
"""
_WAKE_READER_AFTER_S = 0.003
"""The silence after which the inbox's reader is woken, if the broker may be waiting for acknowledgements."""
_KEEPALIVE_S = 10
_RETRY_S = (0.25, 2.0)
"""The first and the longest pause between attempts to connect."""
_CLOSE_TIMEOUT_S = 3.0
"""The time that the broker gets to acknowledge the last outputs when the connection is closed."""


class MqttConnection:
    """Moves messages from the broker into an inbox and from an outbox to the broker, and reconnects when needed.

    With a `session` name, the broker queues messages while the client is disconnected. A message is acknowledged as it
    enters the inbox or, if `pending_acks` is given, once that says the message is stored.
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
        """Whether the client is connected and the broker has confirmed its subscriptions."""
        self._filters, self._session = filters, session
        self._inbox, self._outbox, self._pending_acks = inbox, outbox, pending_acks
        self._has_woken_reader = False
        self._accepted = self._has_subscribed = False
        self._refusal: str | None = None
        self._idle_at = self._next_watermark = 0.0
        self._inbox_lock = threading.Lock()
        self._receiving = True
        self._closing = threading.Event()
        self._give_up_at = math.inf

        client = self._client = make_client(address, session, manual_ack=True)
        self._publisher = BatchPublisher(client, _MAX_IN_FLIGHT)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message

    @property
    def has_sent_all(self) -> bool:
        """Whether the broker has acknowledged everything that was put in the outbox."""
        return not (self._outbox.waiting or self._publisher.in_flight)

    def run(self, resumes: bool = False, keeps_session: bool = False) -> None:
        """Connect, and exchange messages on the calling thread until `close` is called.

        Unless `resumes` is set, what the broker queued for an earlier run is discarded. With `keeps_session`, the
        broker goes on queueing after this run. Raises InputError if the broker refuses the client before any
        subscription has succeeded, since retrying would not help.
        """
        pause_s, logged_cause = _RETRY_S[0], None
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
                pause_s, logged_cause = _RETRY_S[0], None
            elif cause != logged_cause:
                log.warning("waiting for the broker at %s: %s", self.address, cause)
                logged_cause = cause
            self._refusal = None
            self._closing.wait(pause_s)
            pause_s = min(2 * pause_s, _RETRY_S[1])
        if unsent := self._publisher.in_flight + len(self._outbox.waiting):
            log.warning("the broker at %s did not acknowledge the last %d outputs", self.address, unsent)
        if self._has_subscribed and not keeps_session:
            with suppress(OSError):
                self._end_session()

    def inject(self, topic: str, payload: bytes) -> bool:
        """Add a message that did not come through the broker to the inbox. Any thread may call this.

        Returns False if the inbox is full, the broker is not connected, or receiving has stopped.
        """
        with self._inbox_lock:
            if is_accepted := self._receiving and self.subscribed and not self._inbox.is_full:
                self._inbox.add(Message(topic, payload, time.time()))
            return is_accepted

    def stop_receiving(self) -> None:
        """Stop adding messages to the inbox. Any that still come are not acknowledged, so the broker keeps them."""
        with self._inbox_lock:
            self._receiving = False

    def close(self) -> None:
        """Make `run` send what is left and return."""
        self._give_up_at = time.monotonic() + _CLOSE_TIMEOUT_S
        self._closing.set()
        self._outbox.wake()

    def _end_session(self) -> None:
        """Make the broker discard the session. In MQTT 3.1.1 that takes a clean connection under its name."""
        if self._session is not None:
            client = make_client(self.address, self._session, clean=True)
            client.connect(self.address.host, self.address.port)
            client.loop(_CLOSE_TIMEOUT_S)
            client.disconnect()

    def _exchange(self) -> None:
        """Read, write and add watermarks until the connection ends."""
        client, stream, wakeup = self._client, self._publisher.buffered_socket, self._outbox.wakeup_socket
        self._idle_at, has_input = time.time(), False
        while client.socket() is not None:
            if self._refusal or (self._closing.is_set() and self._is_done()):
                client.disconnect()
                client.loop_write()
                return
            listening = not self._inbox.is_full
            buffered = listening and (stream.has_packets or stream.has_decrypted)
            if self._publisher.in_flight and not (buffered or has_input):
                time.sleep(_ACK_BATCHING_S)
            before = time.time()
            wait_s = 0.0 if buffered else _next_watermark_time(before) - before
            is_broker_blocked = self._pending_acks is not None and self._pending_acks.is_blocking_broker(before)
            if is_broker_blocked and not self._has_woken_reader:
                wait_s = min(wait_s, _WAKE_READER_AFTER_S)
            sources: list[socket.socket | BufferedSocket] = [wakeup, stream] if listening else [wakeup]
            readable, _, _ = select.select(
                sources, [stream] if client.want_write() or stream.has_unsent else [], [], wait_s
            )
            has_input = (buffered or stream in readable) and (stream.has_packets or stream.fill())
            if is_broker_blocked:
                if not (readable or buffered or self._has_woken_reader):
                    self._has_woken_reader = True
                    self._inbox.wake()
            elif listening and (not has_input or time.time() - before > _IDLE_S) and before - self._idle_at < _BEHIND_S:
                self._idle_at = before
            if wakeup in readable:
                wakeup.recv(4096)
            if has_input:
                self._read()
            if self._accepted:
                self._send()
            if client.want_write():
                client.loop_write()
            stream.flush()
            if not self._next_watermark - _WATERMARK_EVERY_S <= time.time() < self._next_watermark:
                client.loop_misc()
                self._add_watermark(listening and client.socket() is not None)

    def _is_done(self) -> bool:
        has_due_acks = self._pending_acks is not None and self._pending_acks.has_due
        return (self.has_sent_all and not has_due_acks) or time.monotonic() > self._give_up_at

    def _read(self) -> None:
        client, stream = self._client, self._publisher.buffered_socket
        while stream.has_packets and client.socket() is not None and not self._inbox.is_full:
            client.loop_read()

    def _send(self) -> None:
        if self.subscribed:
            self._publisher.publish(self._outbox.waiting)
        if self._pending_acks is not None:
            for mid, qos in self._pending_acks.pop_due(time.time()):
                self._client.ack(mid, qos)

    def _add_watermark(self, listening: bool) -> None:
        """Schedule the next watermark, and add one to the inbox unless earlier messages may still be in the broker."""
        now = time.time()
        if now < self._next_watermark - 2 * _BEHIND_S:
            step_s = self._next_watermark - now
            log.warning("this machine's clock went back by %.0f s; positions pause until it has caught up", step_s)
            self._idle_at = now
        self._next_watermark = _next_watermark_time(now)
        if self._pending_acks is not None and self._pending_acks.is_blocking_broker(now):
            return
        with self._inbox_lock:
            if self._receiving and listening and self.subscribed:
                self._inbox.add_marker(Watermark(self._stamp()))

    def _stamp(self) -> float:
        """Return the current time, first announcing a backlog if this thread was paused, blocked or too slow."""
        now = time.time()
        if now - self._idle_at >= _BEHIND_S:
            self._expect_backlog(now)
        return now

    def _expect_backlog(self, now: float) -> None:
        self._idle_at = now
        self._inbox.add_marker(Resumed(now))

    def _on_connect(self, client: mqtt.Client, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            self._refusal = f"it refused the connection ({str(reason).lower()})"
            return
        self._accepted = True
        if self._pending_acks is not None:
            self._pending_acks.on_reconnect()
        self._expect_backlog(time.time())
        client.subscribe([(topic_filter, 1) for topic_filter in self._filters])
        self._outbox.waiting.extend(self._outbox.retained.copy().values())

    def _on_subscribe(self, _client: object, _data: object, _id: int, reasons: list[ReasonCode], _: object) -> None:
        refused = [name for name, reason in zip(self._filters, reasons, strict=False) if reason.is_failure]
        if needed := [name for name in refused if name.startswith(f"{ROOT}/")]:
            self._refusal = f"it refused the subscription to {needed[0]}"
            return
        if refused and not self._has_subscribed:
            log.warning(
                "the broker refuses %s, so third-party senders on those topics are not received", ", ".join(refused)
            )
        if self._has_subscribed:
            log.info("the broker at %s is back", self.address)
        self.subscribed = self._has_subscribed = True

    def _on_message(self, client: mqtt.Client, _data: object, message: mqtt.MQTTMessage) -> None:
        with self._inbox_lock:
            if not self._receiving:
                return
            arrival = self._stamp()
            if self._pending_acks is None or self._pending_acks.add(message):
                self._inbox.add(without_keys(Message(message.topic, bytes(message.payload), arrival, message.retain)))
        if self._pending_acks is None:
            client.ack(message.mid, message.qos)
        elif self._pending_acks.may_be_full:
            self._has_woken_reader = False


def _next_watermark_time(t: float) -> float:
    """Return the first time after `t` at which a watermark is due."""
    return (math.floor((t - HOLD_BACK_S) / _WATERMARK_EVERY_S) + 1) * _WATERMARK_EVERY_S + HOLD_BACK_S

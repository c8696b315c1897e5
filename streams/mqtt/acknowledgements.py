"""Delays MQTT acknowledgements until their messages are stored elsewhere, and then releases them in order.

A broker limits how many unacknowledged messages it sends (its in-flight window), and does not say what the limit is.
While that window may be full, a quiet socket does not mean that nothing has been published.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

_REFILL_S = 0.1
"""The time that a broker needs to send more messages after an acknowledgement."""


class _PendingAck(NamedTuple):
    """One acknowledgement that has not been sent yet."""

    message_number: int
    """The number of messages received, up to and including this one. It is due once that many are stored."""
    mid: int
    qos: int
    digest: int
    """A hash of the topic and payload, by which a redelivery is recognised."""


class PendingAcks:
    """Holds the acknowledgements that the broker is still owed, in order of arrival.

    It belongs to the connection's thread, and is not thread-safe except for `stored` and `may_be_full`.
    """

    def __init__(self) -> None:
        self.stored = 0
        """The number of the inbox's messages that are safely stored. Its reader raises this, then wakes the outbox."""
        self._received = self._max_pending = 0
        self._pending: deque[_PendingAck] = deque()
        self._expected_again: Counter[int] = Counter()
        """The digests of messages that were unacknowledged when a connection broke, which the broker will resend."""
        self._full_at = -math.inf

    @property
    def may_be_full(self) -> bool:
        """Whether the broker's in-flight window may be full: as many acknowledgements are pending as ever were."""
        return len(self._pending) >= self._max_pending > 0

    @property
    def has_due(self) -> bool:
        """Whether the oldest pending acknowledgement can be sent, because its message is stored."""
        return bool(self._pending) and self._pending[0].message_number <= self.stored

    def is_blocking_broker(self, now: float) -> bool:
        """Return whether the broker may be holding messages back, because its window is full or was a moment ago."""
        return self.may_be_full or 0 <= now - self._full_at < _REFILL_S

    def add(self, message: MQTTMessage) -> bool:
        """Register an incoming message, and return whether it is new.

        A redelivery of a message that was received before the connection broke is not new, and only needs its
        acknowledgement.
        """
        digest = hash((message.topic, bytes(message.payload)))
        is_new = not (message.dup and self._expected_again[digest])
        if is_new:
            self._received += 1
        else:
            self._expected_again[digest] -= 1
        if message.qos:
            self._pending.append(_PendingAck(self._received, message.mid, message.qos, digest))
            self._max_pending = max(self._max_pending, len(self._pending))
        return is_new

    def pop_due(self, now: float) -> Iterator[tuple[int, int]]:
        """Remove the acknowledgements whose messages are stored, and yield the packet id and QoS of each."""
        if self.may_be_full:
            self._full_at = now
        while self.has_due:
            ack = self._pending.popleft()
            yield ack.mid, ack.qos

    def on_reconnect(self) -> None:
        """Drop the pending acknowledgements after a reconnection, and expect the broker to resend their messages."""
        self._expected_again = +self._expected_again + Counter(ack.digest for ack in self._pending)
        self._pending.clear()

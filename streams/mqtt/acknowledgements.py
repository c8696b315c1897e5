"""Acknowledgements that wait until a message is safe elsewhere, and then go out in order.

A broker sends only so many messages ahead of their acknowledgements, and does not say how many. While that window may
be full, a quiet socket does not mean that nothing has been published.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

_REFILL_S = 0.1
"""The time that a broker needs to answer an acknowledgement with more messages."""


class _PendingAck(NamedTuple):
    due_at: int
    """The count of stored messages that includes this one."""
    mid: int
    qos: int
    fingerprint: int


class PendingAcks:
    """For the link's thread, but for `stored` and `may_be_full`."""

    def __init__(self) -> None:
        self.stored = 0
        """How many of the inbox's messages are safe. Its reader raises this, and rings the outbox."""
        self._taken = self._most = 0
        self._owed: deque[_PendingAck] = deque()
        self._carried: Counter[int] = Counter()
        self._full_at = -math.inf

    @property
    def may_be_full(self) -> bool:
        return len(self._owed) >= self._most > 0

    @property
    def has_due(self) -> bool:
        return bool(self._owed) and self._owed[0].due_at <= self.stored

    def is_blocking_broker(self, now: float) -> bool:
        return self.may_be_full or 0 <= now - self._full_at < _REFILL_S

    def add(self, message: MQTTMessage) -> bool:
        """False for a message that was taken before the connection broke, and only needs its acknowledgement."""
        fingerprint = hash((message.topic, bytes(message.payload)))
        is_new = not (message.dup and self._carried[fingerprint])
        if is_new:
            self._taken += 1
        else:
            self._carried[fingerprint] -= 1
        if message.qos:
            self._owed.append(_PendingAck(self._taken, message.mid, message.qos, fingerprint))
            self._most = max(self._most, len(self._owed))
        return is_new

    def take_due(self, now: float) -> Iterator[tuple[int, int]]:
        """The id and QoS of each message to acknowledge."""
        if self.may_be_full:
            self._full_at = now
        while self.has_due:
            receipt = self._owed.popleft()
            yield receipt.mid, receipt.qos

    def reconnect(self) -> None:
        """The broker will send again what is owed."""
        self._carried = +self._carried + Counter(receipt.fingerprint for receipt in self._owed)
        self._owed.clear()

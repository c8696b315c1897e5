"""Publishes MQTT messages at QoS 1 and at scheduled times, with a bounded backlog of unacknowledged ones."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import paho.mqtt.client as mqtt
from paho.mqtt.reasoncodes import ReasonCode

from aisleway.errors import InputError
from aisleway.net.broker import BrokerAddress, connect, make_client

log = logging.getLogger(__name__)

_MAX_BACKLOG = 10_000
"""The most messages that may be unacknowledged. It is well below the 65,535 message ids that MQTT has."""
_IN_FLIGHT = 20
"""The most unacknowledged messages on the wire at once, which is as many as Mosquitto allows by default."""
_POLL_S = 0.1
_DRAIN_TIMEOUT_S = 60.0
"""How long the final drain waits for a broker that acknowledges nothing before it gives up."""
_STOPPED_DRAIN_TIMEOUT_S = 2.0
"""The shorter timeout of the final drain once a stop has been requested."""


class Publisher:
    """Publishes messages at given times, and counts the broker's acknowledgements.

    No message is dropped. While the broker is unreachable, messages queue up, and a full queue blocks the caller.
    """

    def __init__(self, client: mqtt.Client, stop: threading.Event) -> None:
        self._client, self._stop = client, stop
        self._progress = threading.Condition()
        self.published = 0
        self.acknowledged = 0
        client.on_publish = lambda *_: self._count_acknowledgement()

    def publish_at(self, due: float, topic: str, payload: bytes) -> bool:
        """Publish a message once the wall clock reaches `due`, and return False if `stop` is set first.

        Raises ValueError if MQTT forbids the topic.
        """
        while (early_s := due - time.time()) > 0 and not self._stop.is_set():
            self._stop.wait(min(early_s, 1.0))
        with self._progress:
            while self.published - self.acknowledged >= _MAX_BACKLOG and not self._stop.is_set():
                self._progress.wait(_POLL_S)
        if self._stop.is_set():
            return False
        self._client.publish(topic, payload, qos=1)
        self.published += 1
        return True

    def drain(self) -> int:
        """Wait until every message is acknowledged or the broker times out, and return how many are unacknowledged."""
        with self._progress:
            silent_since = time.monotonic()
            while self.acknowledged < self.published:
                if self._progress.wait(_POLL_S):
                    silent_since = time.monotonic()
                timeout_s = _STOPPED_DRAIN_TIMEOUT_S if self._stop.is_set() else _DRAIN_TIMEOUT_S
                if time.monotonic() - silent_since > timeout_s:
                    break
            return self.published - self.acknowledged

    def _count_acknowledgement(self) -> None:
        with self._progress:
            self.acknowledged += 1
            self._progress.notify()


def warn_of_outages(client: mqtt.Client, address: BrokerAddress) -> None:
    """Make a client log a warning whenever it loses its connection unexpectedly."""

    def on_disconnect(_client: object, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            log.warning("lost the broker at %s; trying again", address)

    client.on_disconnect = on_disconnect


@contextmanager
def publishing(address: BrokerAddress, stop: threading.Event) -> Iterator[Publisher]:
    """Connect to a broker, yield a publisher, and on exit wait until every message is acknowledged.

    Messages that stay unacknowledged raise InputError, or only log a warning if `stop` is set.
    """
    client = make_client(address)
    client.max_inflight_messages_set(_IN_FLIGHT)
    publisher = Publisher(client, stop)
    connect(client, address)
    warn_of_outages(client, address)
    try:
        yield publisher
        if missing := publisher.drain():
            cause = f"the broker at {address} did not acknowledge the last {missing} messages"
            if not stop.is_set():
                raise InputError(cause)
            log.warning(cause)
    finally:
        client.disconnect()
        client.loop_stop()

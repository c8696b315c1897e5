"""Publishing at QoS 1 and at a given pace, with a bounded backlog."""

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
"""Well below the 65,535 message ids that MQTT has."""
_IN_FLIGHT = 20
"""As many as Mosquitto allows by default."""
_POLL_S = 0.1
_PATIENCE_S = 60.0
"""At the end, a broker that acknowledges nothing for this long is given up on."""
_PATIENCE_WHEN_STOPPED_S = 2.0


class Publisher:
    """While the broker is away, messages wait, and then the caller does. None is dropped."""

    def __init__(self, client: mqtt.Client, stop: threading.Event) -> None:
        self._client, self._stop = client, stop
        self._progress = threading.Condition()
        self.published = 0
        self.acknowledged = 0
        client.on_publish = lambda *_: self._count_acknowledgement()

    def publish_at(self, due: float, topic: str, payload: bytes) -> bool:
        """Publish once the wall clock reads `due`. False if stopped first; ValueError if MQTT forbids the topic."""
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
        """Wait until the broker has everything, or has long been silent. Returns how many messages it lacks."""
        with self._progress:
            silent_since = time.monotonic()
            while self.acknowledged < self.published:
                if self._progress.wait(_POLL_S):
                    silent_since = time.monotonic()
                if time.monotonic() - silent_since > (_PATIENCE_WHEN_STOPPED_S if self._stop.is_set() else _PATIENCE_S):
                    break
            return self.published - self.acknowledged

    def _count_acknowledgement(self) -> None:
        with self._progress:
            self.acknowledged += 1
            self._progress.notify()


def warn_of_outages(client: mqtt.Client, address: BrokerAddress) -> None:
    def on_disconnect(_client: object, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            log.warning("lost the broker at %s; trying again", address)

    client.on_disconnect = on_disconnect


@contextmanager
def publishing(address: BrokerAddress, stop: threading.Event) -> Iterator[Publisher]:
    """A connected publisher. Leaving waits for the broker to have everything."""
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

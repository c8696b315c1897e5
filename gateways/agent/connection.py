"""Keeps the agent connected to the MQTT broker.

Each connection gets a new paho client. A reused one would resend the lost connection's messages unchanged. Their `t`
would not be the moment of sending, and the server would conclude that the agent's clock is wrong.
"""

import logging
import threading
from collections.abc import Callable, Mapping

import msgspec
import paho.mqtt.client as mqtt

from aisleway.errors import InputError
from aisleway.ids import id_hash
from aisleway.messages import Status
from aisleway.net.broker import BrokerAddress, connect, make_client
from gateways.agent.backoff import Backoff
from gateways.agent.settings import AgentSettings

log = logging.getLogger(__name__)

_KEEPALIVE_S = 15
_STABLE_AFTER_S = 5.0
"""How long a connection must last to reset the back-off. Two agents with one id keep disconnecting each other."""


class AgentConnection:
    """The agent's MQTT connection, which reconnects with back-off and passes incoming messages to handlers."""

    def __init__(
        self, settings: AgentSettings, address: BrokerAddress, handlers: Mapping[str, Callable[[bytes], None]]
    ) -> None:
        """Prepare to connect. `handlers` gives a callback for each subscribed topic, which runs on paho's thread."""
        self.client: mqtt.Client | None = None
        """The connected client, or None while the broker is unreachable."""
        self._settings, self._address, self._handlers = settings, address, handlers
        self._closing, self._ended = threading.Event(), threading.Event()
        self._unreadable: set[str] = set()
        """The topics on which an unreadable message has been logged, so that each is logged only once."""
        make_client(address)  # A bad certificate file is an error at the start, not a reason to try again.

    def run(self) -> None:
        """Connect, and reconnect after each failure, until `close` is called. This blocks its thread."""
        backoff, logged_cause = Backoff(*self._settings.retry_s), None
        while not self._closing.is_set():
            client = self._new_client()
            try:
                connect(client, self._address, tuple(self._handlers), _KEEPALIVE_S)
            except InputError as error:
                if error.cause != logged_cause:
                    log.warning("%s; readings wait on disk", logged_cause := error.cause)
            else:
                log.info("connected to %s as %s", self._address, self._settings.id)
                self.client, logged_cause = client, None
                if not (self._closing.is_set() or self._ended.wait(_STABLE_AFTER_S)):
                    backoff.reset()
                    self._ended.wait()
                self.client = None
                client.disconnect()
                client.loop_stop()
                if not self._closing.is_set():
                    log.warning("lost the broker at %s, or another agent has this one's id", self._address)
            self._closing.wait(backoff.pause_s())

    def close(self) -> None:
        """Ask `run` to disconnect and return. Any thread may call this."""
        self._closing.set()
        self._ended.set()

    def _new_client(self) -> mqtt.Client:
        """Make a client whose MQTT will marks the agent as offline."""
        status = self._settings.own_topic("status")
        # With a fixed client id, the broker ends a dead connection and sends its will before the new one says "online".
        client = make_client(self._address, f"aisleway{id_hash(status):015x}"[:23], clean=True)
        client.will_set(status, msgspec.json.encode(Status(online=False)), qos=1, retain=True)
        client.max_inflight_messages_set(0)
        ended = self._ended = threading.Event()
        client.on_disconnect = lambda *_: ended.set()
        client.on_message = self._on_message
        return client

    def _on_message(self, _client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        if not message.payload or (handle := self._handlers.get(message.topic)) is None:
            return
        try:
            handle(bytes(message.payload))
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            if message.topic not in self._unreadable:
                self._unreadable.add(message.topic)
                log.warning("a message on %s cannot be read: %s", message.topic, error)

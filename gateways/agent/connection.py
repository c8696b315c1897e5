"""The agent's connection to the broker, made again and again.

Each gets a new client. paho would send a lost connection's messages again as they were, with a `t` that is no longer
the moment of sending, and the server would take the agent's clock for wrong.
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
_LASTING_S = 5.0
"""A connection that ends sooner does not reset the back-off: two agents with one id throw each other out."""


class AgentConnection:
    def __init__(
        self, settings: AgentSettings, address: BrokerAddress, handlers: Mapping[str, Callable[[bytes], None]]
    ) -> None:
        """`handlers` are by topic. They run on paho's thread."""
        self.client: mqtt.Client | None = None
        """None while the broker is away."""
        self._settings, self._address, self._handlers = settings, address, handlers
        self._closing, self._ended = threading.Event(), threading.Event()
        self._unreadable: set[str] = set()
        make_client(address)  # A bad certificate file is an error at the start, not a reason to try again.

    def run(self) -> None:
        """Until `close`."""
        backoff, told = Backoff(*self._settings.retry_s), None
        while not self._closing.is_set():
            client = self._new_client()
            try:
                connect(client, self._address, tuple(self._handlers), _KEEPALIVE_S)
            except InputError as error:
                if error.cause != told:
                    log.warning("%s; readings wait on disk", told := error.cause)
            else:
                log.info("connected to %s as %s", self._address, self._settings.id)
                self.client, told = client, None
                if not (self._closing.is_set() or self._ended.wait(_LASTING_S)):
                    backoff.reset()
                    self._ended.wait()
                self.client = None
                client.disconnect()
                client.loop_stop()
                if not self._closing.is_set():
                    log.warning("lost the broker at %s, or another agent has this one's id", self._address)
            self._closing.wait(backoff.pause_s())

    def close(self) -> None:
        self._closing.set()
        self._ended.set()

    def _new_client(self) -> mqtt.Client:
        status = self._settings.own_topic("status")
        # Under one name, the broker ends a dead connection and sends its will before the new one says "online".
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

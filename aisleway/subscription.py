"""The live subscriber of the Python API: positions and events from an MQTT broker, as typed records.

paho's network thread decodes each message into a bounded buffer, and the caller's thread takes them out. So a slow
caller costs old messages, but never memory or the connection.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import msgspec
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from aisleway.errors import InputError
from aisleway.messages import Event, Position
from aisleway.net.broker import BrokerAddress, connect, make_client, parse_broker_url
from aisleway.payloads import decode_json
from aisleway.topics import parse_topic, topic_filter

log = logging.getLogger(__name__)

_DECODERS: Mapping[str, msgspec.json.Decoder[Any]] = {
    "position": msgspec.json.Decoder(Position),
    "event": msgspec.json.Decoder(Event),
}
"""The decoder for each kind of topic that can be subscribed to."""
_SUBSCRIBE_TIMEOUT_S = 10.0
_WARN_EVERY_S = 60.0
"""The shortest time between two warnings of the same kind."""


class SiteMessage(NamedTuple):
    """A position or an event, with the id of the site that it is from."""

    site: str
    message: Position | Event


class _Buffer:
    """A bounded first-in, first-out queue that drops positions before events when it is full. Thread-safe.

    A device's next position replaces a lost one within a second, but an event is not repeated.
    """

    def __init__(self, capacity: int) -> None:
        self.dropped = 0
        self._capacity = capacity
        self._positions: deque[tuple[int, SiteMessage]] = deque()
        self._events: deque[tuple[int, SiteMessage]] = deque()
        self._sequence = 0
        """The number of the latest message. It keeps the order of arrival across the two queues."""
        self._is_closed = False
        self._changed = threading.Condition()

    def put(self, item: SiteMessage) -> bool:
        """Add a message. Return False if one had to be dropped."""
        with self._changed:
            self._sequence += 1
            (self._events if isinstance(item.message, Event) else self._positions).append((self._sequence, item))
            self._changed.notify()
            if len(self._positions) + len(self._events) <= self._capacity:
                return True
            (self._positions or self._events).popleft()
            self.dropped += 1
            return False

    def get(self, timeout_s: float | None) -> SiteMessage | None:
        """Remove and return the oldest message. Return None after the timeout, or when closed and empty."""
        with self._changed:
            self._changed.wait_for(lambda: self._positions or self._events or self._is_closed, timeout_s)
            queues = [queue for queue in (self._positions, self._events) if queue]
            return min(queues, key=lambda queue: queue[0][0]).popleft()[1] if queues else None

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()


class Subscription:
    """An open connection to a broker, and an iterator over its positions and events. `subscribe` makes one.

    It reconnects by itself until it is closed, which leaving a `with` block does. Any thread may call its methods.
    """

    def __init__(
        self, address: BrokerAddress, site: str | None, kinds: list[str], session: str | None, max_pending: int
    ) -> None:
        self.skipped = 0
        """The number of messages that were skipped because they could not be decoded."""
        self.is_connected = False
        """Whether the broker is connected and has accepted the subscription."""
        self._address, self._site, self._kinds = address, site, kinds
        self._buffer = _Buffer(max_pending)
        self._answered = threading.Event()
        """Set once the broker has accepted or refused the first subscription."""
        self._is_closed = False
        self._warned_at: dict[str, float] = {}
        client = self._client = make_client(address, session)
        client.on_message = self._on_message  # A session's queued messages come right after the login.
        connect(client, address)
        try:
            client.on_subscribe, client.on_disconnect = self._on_subscribe, self._on_disconnect
            client.on_connect = self._on_reconnect
            self._subscribe()
            if not self._answered.wait(_SUBSCRIBE_TIMEOUT_S):
                raise InputError(f"the broker at {address} did not answer the subscription")
            if not self.is_connected:
                raise InputError(f"the broker at {address} refused the subscription; check what this user may read")
        except BaseException:
            self.close()
            raise

    @property
    def dropped(self) -> int:
        """The number of messages that were dropped because more than `max_pending` were waiting."""
        return self._buffer.dropped

    def receive(self, timeout_s: float | None = None) -> SiteMessage | None:
        """Wait for the next message. Return None if none comes in time, or if it is closed and none is left."""
        return self._buffer.get(timeout_s)

    def close(self) -> None:
        """Disconnect. A loop over the subscription yields the messages that have already arrived, and then ends."""
        if not self._is_closed:
            self._is_closed = True
            self._client.disconnect()
            self._client.loop_stop()
            self.is_connected = False
            self._buffer.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> SiteMessage:
        if (item := self.receive()) is None:
            raise StopIteration
        return item

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _subscribe(self) -> None:
        self._client.subscribe([(f"{topic_filter(self._site, kind)}/+", 1) for kind in self._kinds])

    def _on_reconnect(self, _client: Client, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            self._warn("the broker at %s refused: %s; trying again", self._address, reason)
        else:
            self._subscribe()

    def _on_subscribe(self, _client: Client, _data: object, _mid: int, reasons: list[ReasonCode], _: object) -> None:
        self.is_connected = not any(reason.is_failure for reason in reasons)
        if not self._answered.is_set():
            self._answered.set()
        elif self.is_connected:
            log.info("subscribed again to the broker at %s", self._address)
        else:
            self._warn("the broker at %s refused the subscription after a reconnection", self._address)

    def _on_disconnect(self, *_: object) -> None:
        self.is_connected = False
        if not self._is_closed:
            self._warn("lost the connection to the broker at %s; reconnecting", self._address)

    def _on_message(self, _client: Client, _data: object, received: MQTTMessage) -> None:
        try:
            topic = parse_topic(received.topic)
            # A session keeps the subscriptions of its earlier runs, which may have asked for something else.
            if topic is None or topic.kind not in self._kinds or self._site not in (None, topic.site):
                return
            message = decode_json(_DECODERS[topic.kind], bytes(received.payload))
        except ValueError as error:
            self.skipped += 1
            self._warn("skipped a message that is no position or event (%d so far): %s", self.skipped, error)
            return
        if not self._buffer.put(SiteMessage(topic.site, message)):
            self._warn("messages come faster than they are read, so the oldest are dropped (%d so far)", self.dropped)

    def _warn(self, text: str, *arguments: object) -> None:
        """Log a warning, unless one with the same text was logged within `_WARN_EVERY_S`."""
        if (now := time.monotonic()) - self._warned_at.get(text, -math.inf) >= _WARN_EVERY_S:
            self._warned_at[text] = now
            log.warning(text, *arguments)


def subscribe(
    url: str,
    site: str | None = None,
    *,
    positions: bool = True,
    events: bool = True,
    session: str | None = None,
    max_pending: int = 100_000,
) -> Subscription:
    """Connect to an MQTT broker, and subscribe to the positions and events of one site, or of every site.

    `url` is as the commands' `--mqtt` takes it, and `site` is a site's id. With a `session` name, which is the MQTT
    client id, the broker queues messages while the subscriber is away. At most `max_pending` messages wait to be
    read. Beyond that the oldest position is dropped, or the oldest event if no position waits.

    Raises InputError if the broker cannot be reached, or refuses the login or the subscription.
    """
    kinds = [kind for kind, is_wanted in (("position", positions), ("event", events)) if is_wanted]
    if not kinds:
        raise InputError("there is nothing to subscribe to, since both `positions` and `events` are off")
    if max_pending < 1:
        raise InputError(f"max_pending is {max_pending}, and must be at least 1")
    if site is not None and not (site := site.strip().lower()):
        raise InputError("the site's id is empty; give None for every site")
    if session == "":
        raise InputError("the session's name is empty; give None for no session")
    return Subscription(parse_broker_url(url), site, kinds, session, max_pending)

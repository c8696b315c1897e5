"""Records a broker's messages to a file. The file is flushed every half second, so it can be read at any moment."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import paho.mqtt.client as mqtt

from aisleway.errors import InputError, os_cause
from aisleway.files.recordings import open_recording, recording_line
from aisleway.messages import Message
from aisleway.net.broker import BrokerAddress, connect, make_client
from gateways.formats.espresense import without_keys
from gateways.publisher import warn_of_outages

_FLUSH_S = 0.5
_MAX_WAITING = 100_000
"""The most messages that are queued between the network and the disk. The broker has to hold any more."""


def record_messages(
    address: BrokerAddress,
    filters: Sequence[str],
    path: Path,
    stop: threading.Event,
    seconds: float | None = None,
    on_ready: Callable[[], None] = lambda: None,
) -> int:
    """Record the messages that match `filters` until `stop` is set or `seconds` have passed, and return their count.

    The file is opened only once the broker is connected, and then `on_ready` is called. ESPresense's identity keys are
    replaced by hashes.
    """
    for topic_filter in filters:
        _check_filter(topic_filter)
    waiting: queue.Queue[Message] = queue.Queue(_MAX_WAITING)
    closing = threading.Event()

    def on_message(_client: object, _data: object, received: mqtt.MQTTMessage) -> None:
        message = Message(received.topic, bytes(received.payload), round(time.time(), 3), bool(received.retain))
        while True:
            try:
                return waiting.put(message, timeout=_FLUSH_S)
            except queue.Full:
                if closing.is_set():
                    return None

    def disconnect() -> None:
        closing.set()
        client.disconnect()
        client.loop_stop()

    client = make_client(address)
    client.on_message = on_message
    connect(client, address, tuple(filters))
    warn_of_outages(client, address)
    deadline = time.monotonic() + (float("inf") if seconds is None else seconds)
    count = 0
    try:
        with open_recording(path) as file:
            on_ready()
            while not closing.is_set():
                if stop.wait(max(0.0, min(_FLUSH_S, deadline - time.monotonic()))) or time.monotonic() >= deadline:
                    disconnect()
                if lines := [recording_line(without_keys(waiting.get())) for _ in range(waiting.qsize())]:
                    file.write(b"".join(lines))
                    file.flush()
                    count += len(lines)
    except OSError as error:
        raise InputError(f"cannot be written after {count} messages: {os_cause(error)}", path) from None
    finally:
        disconnect()
    return count


def _check_filter(topic_filter: str) -> None:
    """Raise InputError unless the text is a valid MQTT topic filter."""
    levels = topic_filter.split("/")
    misplaced = "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if not topic_filter or misplaced:
        raise InputError(f"{topic_filter!r} is not a topic filter: + stands for one whole level, and # for the rest")

"""From a broker into a recording that can be read at any moment, up to its last half second."""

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
"""Messages between the network and the disk. Beyond that the broker has to hold them."""


def record_messages(
    address: BrokerAddress,
    filters: Sequence[str],
    path: Path,
    stop: threading.Event,
    seconds: float | None = None,
    on_ready: Callable[[], None] = lambda: None,
) -> int:
    """Record until `stop` or for so many seconds, and return the count. The file is touched only once connected."""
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

    def hang_up() -> None:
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
                    hang_up()
                if lines := [recording_line(without_keys(waiting.get())) for _ in range(waiting.qsize())]:
                    file.write(b"".join(lines))
                    file.flush()
                    count += len(lines)
    except OSError as error:
        raise InputError(f"cannot be written after {count} messages: {os_cause(error)}", path) from None
    finally:
        hang_up()
    return count


def _check_filter(topic_filter: str) -> None:
    levels = topic_filter.split("/")
    misplaced = "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if not topic_filter or misplaced:
        raise InputError(f"{topic_filter!r} is not a topic filter: + stands for one whole level, and # for the rest")

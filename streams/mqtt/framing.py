"""Many MQTT packets for one system call, under a paho client. All that reaches into paho's insides is here.

paho spends four system calls and some 100 µs on a publication at QoS 1, which is more than it costs to locate a device,
and each call hands the GIL to the pipelines. So publications and their acknowledgements (MQTT 3.1.1, sections 3.3 and
3.4) go past it. It keeps the rest: logging in, TLS, subscribing, pings and the messages that come in.
"""

import socket
import ssl
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import paho.mqtt.client as mqtt

from streams.mqtt.outbox import Publication

_PUBLISH_AT_QOS_1, _AGAIN = 0x32, 0x08
_PUBACK = 0x40
_PACKET_IDS = 65_535
_CHUNK_BYTES = 256 << 10
_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_TWO_BYTES = struct.Struct("!H").pack


class BufferedSocket:
    """What paho takes for its socket. Only `fill` and `flush` touch the real one."""

    def __init__(self, stream: socket.socket, on_puback: Callable[[int], object]) -> None:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fileno, self.setblocking = stream.fileno, stream.setblocking
        self._stream, self._on_puback = stream, on_puback
        self._unsplit, self._for_paho, self._unsent = bytearray(), bytearray(), bytearray()
        self._has_ended = False

    @property
    def has_packets(self) -> bool:
        """paho has something to read, if only that the connection has ended."""
        return bool(self._for_paho) or self._has_ended

    @property
    def has_decrypted(self) -> bool:
        """`fill` has something to take that `select` cannot see."""
        return isinstance(self._stream, ssl.SSLSocket) and self._stream.pending() > 0

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def fill(self) -> bool:
        """Take what has come. Returns whether any of it is for paho, or may be."""
        try:
            data = self._stream.recv(_CHUNK_BYTES)
        except _NOT_NOW:
            return False
        except OSError:
            data = b""
        self._has_ended |= not data
        self._unsplit += data
        self._split()
        return self.has_packets or bool(self._unsplit)

    def flush(self) -> None:
        try:
            while self._unsent:
                del self._unsent[: self._stream.send(self._unsent[:_CHUNK_BYTES])]
        except _NOT_NOW:
            pass
        except OSError:
            self._has_ended = True
            self._unsent.clear()

    def recv(self, most: int) -> bytes:
        if not self.has_packets:
            raise BlockingIOError
        data = bytes(self._for_paho[:most])
        del self._for_paho[:most]
        return data

    def send(self, packets: bytes) -> int:
        """It takes them whole, so paho's packets and ours never mix."""
        self._unsent += packets
        return len(packets)

    def close(self) -> None:
        self.flush()
        with suppress(OSError):
            self._stream.close()

    def _split(self) -> None:
        data, start = self._unsplit, 0
        while (end := _end_of_packet(data, start)) <= len(data):
            if data[start] == _PUBACK and end - start == 4:
                self._on_puback(data[start + 2] << 8 | data[start + 3])
            else:
                self._for_paho += data[start:end]
            start = end
        del data[:start]


class BatchPublisher:
    """Gives a client a `BufferedSocket` at each connection, and publishes over it. The client itself must publish nothing."""

    def __init__(self, client: mqtt.Client, window: int) -> None:
        self.wire: BufferedSocket
        self.in_flight = 0
        """Publications that were taken and are not yet acknowledged. Another thread may read it."""
        self._window = window
        self._unacknowledged: dict[int, bytes] = {}
        self._last_id = 0
        self._is_new_wire = False
        paho: Any = client
        self._create_socket, paho._create_socket = paho._create_socket, self._create_wire
        # With this set, paho writes only when `loop_write` is called.
        client.on_socket_register_write = lambda *_: None

    def publish(self, waiting: deque[Publication]) -> None:
        """As many as the window allows. Not while a subscription is unanswered, since it holds a packet id too."""
        unacknowledged, send = self._unacknowledged, self.wire.send
        if self._is_new_wire:
            self._is_new_wire = False
            for packet in unacknowledged.values():
                send(bytes([packet[0] | _AGAIN]) + packet[1:])
        while waiting and self.in_flight < self._window:
            self._last_id = packet_id = self._last_id % _PACKET_IDS + 1
            if packet_id not in unacknowledged:
                self.in_flight += 1
                unacknowledged[packet_id] = packet = publish_packet(packet_id, *waiting.popleft())
                send(packet)

    def _create_wire(self) -> BufferedSocket:
        self.wire, self._is_new_wire = BufferedSocket(self._create_socket(), self._note_puback), True
        return self.wire

    def _note_puback(self, packet_id: int) -> None:
        if self._unacknowledged.pop(packet_id, None):
            self.in_flight -= 1


def publish_packet(packet_id: int, topic: str, payload: bytes, retain: bool) -> bytes:
    name = topic.encode()
    head, length = [_PUBLISH_AT_QOS_1 | retain], 4 + len(name) + len(payload)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return b"".join((bytes(head), _TWO_BYTES(len(name)), name, _TWO_BYTES(packet_id), payload))


def _end_of_packet(data: bytearray, start: int) -> int:
    """Past the end of the data if the packet is not whole. A length that never ends is cut off, for paho to refuse."""
    length = 0
    for place in range(start + 1, start + 6):
        if place >= len(data):
            return place + 1
        length |= (data[place] & 0x7F) << 7 * (place - start - 1)
        if data[place] < 0x80 and place < start + 5:
            return place + 1 + length
    return start + 6

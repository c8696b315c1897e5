"""Sends and receives many MQTT packets per system call, underneath a paho client.

paho spends four system calls and some 100 µs on a publication at QoS 1, about what it costs to locate a device,
and each call hands the GIL to the pipelines. So publications and their acknowledgements (MQTT 3.1.1, sections 3.3 and
3.4) bypass it. paho still handles logging in, TLS, subscribing, pings and incoming messages. All use of paho's private
attributes is in this file.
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

_PUBLISH_AT_QOS_1, _DUP_FLAG = 0x32, 0x08
_PUBACK = 0x40
_PACKET_IDS = 65_535
_IO_BYTES = 256 << 10
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_TWO_BYTES = struct.Struct("!H").pack


class BufferedSocket:
    """A stand-in for paho's socket that buffers both directions, so that only `fill` and `flush` do I/O.

    Incoming PUBACK packets never reach paho: their packet ids go to `on_puback`.
    """

    def __init__(self, stream: socket.socket, on_puback: Callable[[int], object]) -> None:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fileno, self.setblocking = stream.fileno, stream.setblocking
        self._stream, self._on_puback = stream, on_puback
        self._unsplit, self._for_paho, self._unsent = bytearray(), bytearray(), bytearray()
        self._has_ended = False

    @property
    def has_packets(self) -> bool:
        """Whether paho has something to read: whole packets, or the end of the connection."""
        return bool(self._for_paho) or self._has_ended

    @property
    def has_decrypted(self) -> bool:
        """Whether the TLS layer holds decrypted bytes, which `fill` can read but `select` cannot see."""
        return isinstance(self._stream, ssl.SSLSocket) and self._stream.pending() > 0

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def fill(self) -> bool:
        """Read from the real socket. Return whether paho has something to read, or a packet is partly received."""
        try:
            data = self._stream.recv(_IO_BYTES)
        except _WOULD_BLOCK:
            return False
        except OSError:
            data = b""
        self._has_ended |= not data
        self._unsplit += data
        self._split()
        return self.has_packets or bool(self._unsplit)

    def flush(self) -> None:
        """Write as much of the buffered output as the real socket accepts without blocking."""
        try:
            while self._unsent:
                del self._unsent[: self._stream.send(self._unsent[:_IO_BYTES])]
        except _WOULD_BLOCK:
            pass
        except OSError:
            self._has_ended = True
            self._unsent.clear()

    def recv(self, max_bytes: int) -> bytes:
        """Return buffered input as a non-blocking socket would: empty at the end, BlockingIOError if there is none."""
        if not self.has_packets:
            raise BlockingIOError
        data = bytes(self._for_paho[:max_bytes])
        del self._for_paho[:max_bytes]
        return data

    def send(self, packets: bytes) -> int:
        """Buffer the packets for `flush`. All bytes are accepted, so paho's packets and ours never interleave."""
        self._unsent += packets
        return len(packets)

    def close(self) -> None:
        self.flush()
        with suppress(OSError):
            self._stream.close()

    def _split(self) -> None:
        """Pass each whole packet of the input to `on_puback` or to paho, and keep the incomplete rest."""
        data, start = self._unsplit, 0
        while (end := _end_of_packet(data, start)) <= len(data):
            if data[start] == _PUBACK and end - start == 4:
                self._on_puback(data[start + 2] << 8 | data[start + 3])
            else:
                self._for_paho += data[start:end]
            start = end
        del data[:start]


class BatchPublisher:
    """Publishes at QoS 1 in batches, over a `BufferedSocket` that it gives the client at each connection.

    At most `window` publications are unacknowledged at a time. The client itself must publish nothing.
    """

    def __init__(self, client: mqtt.Client, window: int) -> None:
        self.buffered_socket: BufferedSocket
        """The socket of the current connection. It is unset until the client first connects."""
        self.in_flight = 0
        """The number of publications that are sent and not yet acknowledged. Another thread may read it."""
        self._window = window
        self._unacknowledged: dict[int, bytes] = {}
        self._last_id = 0
        self._is_new_socket = False
        paho: Any = client
        self._create_socket, paho._create_socket = paho._create_socket, self._create_buffered_socket
        # With this set, paho writes only when `loop_write` is called.
        client.on_socket_register_write = lambda *_: None

    def publish(self, waiting: deque[Publication]) -> None:
        """Move publications from `waiting` to the socket while the window has room.

        On a new connection, the unacknowledged ones are resent first. Do not call this while a subscription is
        unanswered, since that holds a packet id too.
        """
        unacknowledged, send = self._unacknowledged, self.buffered_socket.send
        if self._is_new_socket:
            self._is_new_socket = False
            for packet in unacknowledged.values():
                send(bytes([packet[0] | _DUP_FLAG]) + packet[1:])
        while waiting and self.in_flight < self._window:
            self._last_id = packet_id = self._last_id % _PACKET_IDS + 1
            if packet_id not in unacknowledged:
                self.in_flight += 1
                unacknowledged[packet_id] = packet = publish_packet(packet_id, *waiting.popleft())
                send(packet)

    def _create_buffered_socket(self) -> BufferedSocket:
        self.buffered_socket, self._is_new_socket = BufferedSocket(self._create_socket(), self._on_puback), True
        return self.buffered_socket

    def _on_puback(self, packet_id: int) -> None:
        if self._unacknowledged.pop(packet_id, None):
            self.in_flight -= 1


def publish_packet(packet_id: int, topic: str, payload: bytes, retain: bool) -> bytes:
    """Return the bytes of an MQTT 3.1.1 PUBLISH packet at QoS 1."""
    name = topic.encode()
    head, length = [_PUBLISH_AT_QOS_1 | retain], 4 + len(name) + len(payload)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return b"".join((bytes(head), _TWO_BYTES(len(name)), name, _TWO_BYTES(packet_id), payload))


def _end_of_packet(data: bytearray, start: int) -> int:
    """Return the index after the packet that begins at `start`. It exceeds `len(data)` if the packet is incomplete.

    A length field of more than four bytes is malformed. The packet is cut off there, for paho to refuse.
    """
    length = 0
    for index in range(start + 1, start + 6):
        if index >= len(data):
            return index + 1
        length |= (data[index] & 0x7F) << 7 * (index - start - 1)
        if data[index] < 0x80 and index < start + 5:
            return index + 1 + length
    return start + 6

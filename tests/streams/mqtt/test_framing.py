"""The hand-written MQTT framing, checked against the bytes that the standard gives."""

import socket
from collections import deque

import pytest

from aisleway.net.broker import BrokerAddress, make_client
from streams.mqtt.framing import BatchPublisher, BufferedSocket, publish_packet
from testbed.servers import LOOPBACK, wait_until


@pytest.fixture
def listener():
    with socket.create_server((LOOPBACK, 0)) as server:
        server.settimeout(60)
        yield server


def test_a_publication_is_framed_as_the_standard_shows():
    assert publish_packet(10, "a/b", b"hi", True) == bytes([0x33, 9, 0, 3, 0x61, 0x2F, 0x62, 0, 10]) + b"hi"
    for length, field in ((127, b"\x7f"), (128, b"\x80\x01"), (16_383, b"\xff\x7f"), (16_384, b"\x80\x80\x01")):
        assert publish_packet(258, "é", bytes(length - 6), False).startswith(b"\x32" + field + b"\0\2\xc3\xa9\1\2")


@pytest.mark.parametrize("piece", [1, 3, 1000])
def test_acknowledgements_are_taken_out_however_the_stream_is_cut(listener, piece):
    message, ping = publish_packet(7, "a", b"\x40\x02\x00\x09" * 50, False), b"\xd0\x00"
    stream, acknowledged = b"\x40\x02\x01\x02" + message + b"\x40\x02\x00\x03" + ping, []
    with socket.create_connection(listener.getsockname()) as ours, listener.accept()[0] as theirs:
        buffered = BufferedSocket(ours, acknowledged.append)
        for start in range(0, len(stream), piece):
            theirs.sendall(stream[start : start + piece])
            buffered.fill()
        assert (acknowledged, buffered.recv(1000)) == ([258, 3], message + ping)
        with pytest.raises(BlockingIOError):
            buffered.recv(1)
        theirs.close()
        buffered.fill()
        assert buffered.recv(1) == b""


def test_the_window_holds_and_what_was_not_acknowledged_is_sent_again_on_the_next_connection(listener):
    client = make_client(BrokerAddress(*listener.getsockname()))
    publisher, waiting = (
        BatchPublisher(client, window=2),
        deque(("t", name, False) for name in (b"a", b"b", b"c", b"d")),
    )

    def connect_and_publish():
        client.connect(*listener.getsockname())
        publisher.publish(waiting)
        publisher.buffered_socket.flush()
        broker = listener.accept()[0]
        return broker, broker.recv(16, socket.MSG_WAITALL)

    broker, first = connect_and_publish()
    with broker:
        broker.sendall(b"\x40\x02\x00\x01" * 2)
        wait_until(lambda: publisher.buffered_socket.fill() or publisher.in_flight == 1, "the acknowledgement")
    broker, second = connect_and_publish()
    broker.close()
    assert first == b"\x32\6\0\1t\0\1a" + b"\x32\6\0\1t\0\2b"
    assert second == b"\x3a\6\0\1t\0\2b" + b"\x32\6\0\1t\0\3c"
    assert (publisher.in_flight, len(waiting)) == (2, 1)

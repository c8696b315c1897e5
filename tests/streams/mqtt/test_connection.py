"""The MQTT connection against a real Mosquitto: backlogs, outages, sessions and TLS."""

import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest

from aisleway.messages import Message, Position
from aisleway.net.broker import parse_broker_url
from streams.monitoring.watched_thread import WatchedThread
from streams.mqtt.connection import MqttConnection
from streams.mqtt.inbox import Inbox, Resumed, Watermark
from streams.mqtt.outbox import Outbox
from testbed.servers import LOOPBACK, Mosquitto, find_program, skipping_if_missing, wait_until

TOPIC = "aisleway/room/scan/phone"


@contextmanager
def connected(server, inbox, resumes=False, keeps_session=False, tls=False):
    outbox = Outbox()
    connection = MqttConnection(replace(parse_broker_url(server.url), tls=tls), [TOPIC], "connection", inbox, outbox)
    thread = WatchedThread("connection", lambda: connection.run(resumes, keeps_session))
    thread.start()
    try:
        wait_until(lambda: connection.subscribed or thread.check(), "the subscription")
        yield connection, outbox
    finally:
        connection.close()
        thread.join(60)
        outbox.close()
    thread.check()


def take_until(inbox, payload):
    taken = []
    while not any(isinstance(entry, Message) and entry.payload == payload for entry in taken):
        taken += inbox.drain(1)
    return taken


def payloads(entries):
    return [entry.payload for entry in entries if isinstance(entry, Message)]


def test_a_full_inbox_leaves_messages_in_the_broker_and_announces_them_as_a_backlog(mosquitto, join):
    inbox, peer = Inbox(max_entries=50), join(mosquitto.url)
    sent = [b"%d" % number for number in range(300)]
    with connected(mosquitto, inbox):
        for payload in sent:
            peer.publish(TOPIC, payload)
        wait_until(lambda: inbox.is_full, "a full inbox")
        full_at = time.time()
        wait_until(lambda: time.time() > full_at + 1.2, "the connection to be behind")
        assert len(inbox) <= 52
        taken = inbox.drain(0)
        rest = take_until(inbox, sent[-1])
    assert payloads(taken + rest) == sent
    assert isinstance(rest[0], Resumed)
    stamps = [entry.arrival if isinstance(entry, Message) else entry.t for entry in taken + rest]
    assert stamps == sorted(stamps)


def test_time_stands_still_and_outputs_wait_while_the_broker_is_away(mosquitto, join):
    inbox, peer = Inbox(), join(mosquitto.url, "peer")
    with connected(mosquitto, inbox) as (connection, outbox):
        mosquitto.stop()
        wait_until(lambda: not connection.subscribed, "the loss")
        inbox.drain(0)
        outbox.add("room", [Position(7.0, "phone", "1", 1, 2, 3)])
        assert inbox.drain(0.5) == []
        mosquitto.start()
        wait_until(lambda: len(inbox) > 1, "time to go on")
        markers = inbox.drain(0)
        assert isinstance(markers[0], Resumed)
        assert isinstance(markers[-1], Watermark | Resumed)
        assert wait_until(lambda: peer.payloads("aisleway/room/position/phone"), "the output")[0]["t"] == 7


@pytest.mark.parametrize(
    ("keeps_session", "resumes", "expected"),
    [(True, True, [b"1", b"2"]), (True, False, [b"2"]), (False, True, [b"2"])],
)
def test_what_came_between_two_runs_is_read_only_by_one_that_resumes(mosquitto, join, keeps_session, resumes, expected):
    peer = join(mosquitto.url)
    with connected(mosquitto, Inbox(), keeps_session=keeps_session):
        pass
    peer.client.publish(TOPIC, b"1", qos=1).wait_for_publish(60)
    inbox = Inbox()
    with connected(mosquitto, inbox, resumes=resumes):
        peer.publish(TOPIC, b"2")
        assert payloads(take_until(inbox, b"2")) == expected


def test_a_burst_of_several_windows_arrives_whole_and_in_order(mosquitto, join):
    peer, count = join(mosquitto.url), 2500
    with connected(mosquitto, Inbox()) as (connection, outbox):
        outbox.add("room", [Position(t, "phone", "1", 1, 2, 3) for t in range(count)])
        wait_until(lambda: connection.has_sent_all and len(peer.received) >= count, "the positions")
    assert [position["t"] for position in peer.payloads("aisleway/room/position/phone")] == list(range(count))


@pytest.mark.server
def test_messages_larger_than_any_buffer_go_out_and_come_in_over_tls(tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=broker -addext subjectAltName=IP:{LOOPBACK}"
    settings = ("allow_anonymous true", f"certfile {certificate}", f"keyfile {key}")
    monkeypatch.setenv("AISLEWAY_MQTT_CA", str(certificate))
    inbox, sent = Inbox(), [bytes([number]) * (3 << 20) for number in range(4)] + [b"last"]
    with skipping_if_missing():
        subprocess.run([find_program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
        with (
            Mosquitto(tmp_path / "broker", settings=settings) as broker,
            connected(broker, inbox, tls=True) as (_, outbox),
        ):
            outbox.put([(TOPIC, payload, False) for payload in sent])
            assert payloads(take_until(inbox, b"last")) == sent

"""`aisleway serve` as a process, with real brokers."""

import math
import re
import signal
import socket
import threading
import time
from contextlib import contextmanager

import pytest

from aisleway.net.broker import parse_broker_url
from aisleway.site.folder import save_site
from testbed.processes import health
from testbed.servers import LOOPBACK, Mosquitto, free_port, is_listening, skipping_if_missing, wait_until
from tests.streams.live.room import room, scan

ANY_PORTS = ("--http-port", 0, "--mqtt-port", 0)
POSITION = "aisleway/room/position/phone"


@pytest.fixture
def site(tmp_path):
    save_site(room(), tmp_path / "room")
    return tmp_path / "room"


@contextmanager
def repeating(send):
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.25):
            send()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def phone(peer):
    return repeating(lambda: peer.publish("aisleway/room/scan/phone", scan(time.time())))


def position_after(peer, t, topic=POSITION):
    return wait_until(lambda: [p for p in peer.payloads(topic) if p["t"] > t], f"a position on {topic}")[-1]


def test_the_embedded_broker_serves_two_sites_through_bad_and_large_messages(site, tmp_path, launch, join):
    save_site(room("hall"), tmp_path / "hall")
    serve = launch("serve", site, tmp_path / "hall", *ANY_PORTS).wait_until_ready()
    assert health(serve.page_url) == (200, "ready")
    assert serve.page_url.startswith("http://127.0.0.1:")
    peer = join(serve.broker_url)

    def send():
        peer.publish("aisleway/room/scan/broken", b"{not json")
        peer.publish("aisleway/elsewhere/scan/phone", scan(time.time()))
        mixed = scan(time.time(), 2, 2)
        mixed["readings"].insert(1, {"id": "sw", "rssi": "loud"})
        peer.publish("aisleway/room/scan/phone", mixed)
        peer.publish("aisleway/hall/scan/phone", scan(time.time(), 10, 10) | {"padding": "x" * 200_000})

    with repeating(send):
        since = time.time() + 2
        in_room, in_hall = position_after(peer, since), position_after(peer, since, "aisleway/hall/position/phone")
    assert math.dist((in_room["x"], in_room["y"]), (2, 2)) < 3.5
    assert math.dist((in_hall["x"], in_hall["y"]), (10, 10)) < 3.5
    assert in_room["zone"] == "West"

    assert serve.end(signal.SIGINT) == 0
    assert not is_listening(parse_broker_url(serve.broker_url).port)
    assert 1 <= serve.output.count("aisleway/room/scan/broken") <= 3
    assert serve.output.count("aisleway/elsewhere/scan/phone") == 1
    assert "Traceback" not in serve.output
    assert "lost the broker" not in serve.output


def test_the_embedded_broker_dies_with_a_killed_parent(site, launch):
    serve = launch("serve", site, *ANY_PORTS).wait_until_ready()
    port = parse_broker_url(serve.broker_url).port
    assert is_listening(port)
    serve.process.kill()
    wait_until(lambda: not is_listening(port), "the broker to end", 30)


def test_it_waits_for_the_broker_and_loses_no_second_to_an_outage_a_freeze_or_a_restart(site, mosquitto, launch, join):
    mosquitto.stop()
    port = free_port()
    command = ("serve", site, "--mqtt", mosquitto.url, "--http-port", port, "--data", "data")
    serve = launch(*command)
    serve.wait_for("waiting for the broker")
    assert health(f"http://{LOOPBACK}:{port}/") == (503, "no_broker")
    mosquitto.start()
    serve.wait_until_ready()
    peer = join(mosquitto.url, "peer")
    with phone(peer):
        position_after(peer, 0)
        mosquitto.stop()
        wait_until(lambda: health(serve.page_url) == (503, "no_broker"), "the loss")
        mosquitto.start()
        position_after(peer, time.time())
        assert health(serve.page_url) == (200, "ready")

        # The freeze outlasts the time for which a silent device is still tracked, so late readings would leave a gap.
        serve.send(signal.SIGSTOP)
        thaw = time.time() + 8
        wait_until(lambda: time.time() > thaw, "a backlog")
        serve.send(signal.SIGCONT)
        position_after(peer, thaw)

        assert serve.end() == 0
        again = launch(*command).wait_until_ready()
        position_after(peer, time.time())
    assert re.search("room: resuming .* devices: 1", again.output)
    seconds = {int(position["t"]) for position in peer.payloads(POSITION)}
    assert seconds == set(range(min(seconds), max(seconds) + 1))
    assert peer.payloads("aisleway/room/event/gone") == []


def test_a_broker_that_refuses_is_an_error_that_does_not_show_the_password(site, tmp_path, launch):
    with skipping_if_missing(), Mosquitto(tmp_path / "broker", settings=["allow_anonymous false"]) as broker:
        serve = launch("serve", site, "--mqtt", broker.url.replace("//", "//me:hunter2@"), "--http-port", 0)
        assert serve.process.wait(240) == 1
    assert f"Error: cannot use the broker at {broker.url}: it refused the connection (not authorized)" in serve.output
    assert "hunter2" not in serve.output


def test_a_signal_during_the_first_compilation_ends_it_cleanly(site, tmp_path, launch):
    http_port, mqtt_port = free_port(), free_port()
    ports = ("--http-port", http_port, "--mqtt-port", mqtt_port)
    serve = launch("serve", site, *ports, environment={"NUMBA_CACHE_DIR": str(tmp_path / "empty")})
    serve.wait_for("a first start compiles")
    assert health(f"http://{LOOPBACK}:{http_port}/") == (503, "starting")
    assert serve.end() == 0
    assert "Traceback" not in serve.output
    assert not is_listening(mqtt_port)


def test_a_port_in_use_is_one_line(site, launch):
    with socket.create_server((LOOPBACK, 0)) as other:
        serve = launch("serve", site, "--http-port", 0, "--mqtt-port", other.getsockname()[1])
        assert serve.process.wait(120) == 1
    assert re.fullmatch(r"Error: cannot open port \d+ for the embedded broker: it is in use; .*\n", serve.output)

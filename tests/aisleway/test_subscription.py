"""The live subscriber, against a real broker."""

import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from aisleway import Event, InputError, Position, subscribe
from testbed.servers import LOOPBACK, Mosquitto, find_program, free_port, skipping_if_missing, wait_until

WAIT_S = 20


def send_position(peer, t, site="shop", **more):
    payload = {"t": t, "device": "a/b", "floor": "1", "x": 2, "y": 3, "accuracy": 4}
    peer.publish(f"aisleway/{site}/position/a%2Fb", payload | more)


def send_event(peer, t, site="shop"):
    peer.publish(f"aisleway/{site}/event/gone", {"id": f"gone/{t}", "t": t, "kind": "gone"})


def next_times(subscription, count):
    return [subscription.receive(WAIT_S).message.t for _ in range(count)]


@pytest.fixture
def peer(mosquitto, join):
    return join(mosquitto.url)


def test_every_sites_messages_come_typed_and_in_order(mosquitto, peer):
    with subscribe(mosquitto.url) as subscription:
        send_position(peer, 1, a_later_field=True)
        send_event(peer, 2, "mall")
        send_position(peer, 3, zone="Dairy")
        assert [subscription.receive(WAIT_S) for _ in range(3)] == [
            ("shop", Position(1, "a/b", "1", 2, 3, 4)),
            ("mall", Event("gone/2", 2, "gone")),
            ("shop", Position(3, "a/b", "1", 2, 3, 4, "Dairy")),
        ]
        assert subscription.receive(0.05) is None


@pytest.mark.parametrize(
    ("wanted", "times"), [({"site": "Mall"}, [3, 4]), ({"positions": False}, [2, 4]), ({"events": False}, [1, 3])]
)
def test_only_the_site_and_the_kinds_that_were_asked_for_come(mosquitto, peer, wanted, times):
    with subscribe(mosquitto.url, **wanted) as subscription:
        for t, site in ((1, "shop"), (3, "mall")):
            send_position(peer, t, site)
            send_event(peer, t + 1, site)
        assert next_times(subscription, 2) == times


def test_payloads_that_cannot_be_decoded_are_skipped_with_one_warning(mosquitto, peer, caplog):
    peer.client.on_message = None  # The peer would try to decode them too.
    with subscribe(mosquitto.url) as subscription:
        for payload in (b"", b"\xff", b"[]", b'{"t": 1}'):
            peer.publish("aisleway/shop/position/a", payload)
        send_position(peer, 5)
        assert (next_times(subscription, 1), subscription.skipped) == ([5], 4)
    assert caplog.text.count("skipped a message") == 1


def test_a_slow_reader_loses_the_oldest_positions_before_any_event(mosquitto, peer, caplog):
    with subscribe(mosquitto.url, max_pending=3) as subscription:
        send_event(peer, 0)
        for t in range(1, 10):
            send_position(peer, t)
        wait_until(lambda: subscription.dropped == 7, "the drops", WAIT_S)
        assert next_times(subscription, 3) == [0, 8, 9]
        for t in range(5):
            send_event(peer, t)
        wait_until(lambda: subscription.dropped == 9, "the drops", WAIT_S)
    assert [message.t for _, message in subscription] == [2, 3, 4]
    assert caplog.text.count("the oldest are dropped") == 1


def test_it_subscribes_again_after_the_broker_restarts(mosquitto, join, caplog):
    with subscribe(mosquitto.url) as subscription:
        mosquitto.stop()
        wait_until(lambda: not subscription.is_connected, "the loss", WAIT_S)
        mosquitto.start()
        wait_until(lambda: subscription.is_connected, "the reconnection", WAIT_S)
        send_position(join(mosquitto.url), 1)
        assert next_times(subscription, 1) == [1]
    assert "lost the connection" in caplog.text


def test_a_login_that_is_refused_later_is_warned_of_and_tried_again(mosquitto, caplog):
    with subscribe(mosquitto.url) as subscription:
        mosquitto.stop()
        with Mosquitto(mosquitto.folder, mosquitto.port, ["allow_anonymous false"]):
            wait_until(lambda: "refused: Not authorized" in caplog.text, "the refusal", WAIT_S)
        mosquitto.start()
        wait_until(lambda: subscription.is_connected, "the reconnection", WAIT_S)


def test_a_session_gets_what_it_missed_of_what_it_asks_for_this_time(mosquitto, peer):
    subscribe(mosquitto.url, session="till").close()
    send_event(peer, 1, "mall")
    send_position(peer, 2)
    send_event(peer, 3)
    wait_until(lambda: len(peer.received) == 3, "the broker to have them", WAIT_S)
    with subscribe(mosquitto.url, "shop", positions=False, session="till") as subscription:
        assert next_times(subscription, 1) == [3]


def test_closing_from_another_thread_ends_the_loop_quietly(mosquitto, caplog):
    threads = set(threading.enumerate())
    with subscribe(mosquitto.url) as subscription:
        (closer := threading.Timer(0.1, subscription.close)).start()
        assert list(subscription) == []
        closer.join()
    assert set(threading.enumerate()) <= threads
    assert not caplog.records


def test_a_broker_that_is_not_there_is_named():
    with pytest.raises(InputError, match=f"cannot reach the broker at mqtt://{LOOPBACK}"):
        subscribe(f"{LOOPBACK}:{free_port()}")


@pytest.mark.server
def test_the_password_comes_from_its_variable_and_a_wrong_one_is_an_error(tmp_path, monkeypatch):
    with skipping_if_missing():
        command = [find_program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "anna", "right"]
    subprocess.run(command, check=True)
    with Mosquitto(tmp_path / "broker", settings=[f"password_file {tmp_path / 'users'}"]) as broker:
        url = broker.url.replace("//", "//anna@")
        monkeypatch.setenv("AISLEWAY_MQTT_PASSWORD", "right")
        subscribe(url).close()
        monkeypatch.setenv("AISLEWAY_MQTT_PASSWORD", "wrong")
        with pytest.raises(InputError, match="refused: Not authorized"):
            subscribe(url)


def refuse_the_subscription(server):
    """Act as a broker that accepts the login and refuses both filters, which Mosquitto's ACL file never does."""
    with server.accept()[0] as connection:
        connection.recv(1000)
        connection.sendall(b"\x20\x02\x00\x00")  # CONNACK
        packet_id = connection.recv(1000)[2:4]
        connection.sendall(b"\x90\x04" + packet_id + b"\x80\x80")  # SUBACK
        return connection.recv(1000)


def test_a_refused_subscription_is_an_error_and_leaves_no_connection():
    with socket.create_server((LOOPBACK, 0)) as server, ThreadPoolExecutor() as pool:
        last_packet = pool.submit(refuse_the_subscription, server)
        with pytest.raises(InputError, match="refused the subscription"):
            subscribe(f"{LOOPBACK}:{server.getsockname()[1]}").close()
        assert last_packet.result(WAIT_S) == b"\xe0\x00"  # DISCONNECT


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"positions": False, "events": False}, "nothing to subscribe to"),
        ({"max_pending": 0}, "at least 1"),
        ({"site": " "}, "id is empty"),
        ({"session": ""}, "name is empty"),
    ],
)
def test_a_bad_argument_is_refused_before_connecting(wrong, cause):
    with pytest.raises(InputError, match=cause):
        subscribe(f"{LOOPBACK}:{free_port()}", **wrong)

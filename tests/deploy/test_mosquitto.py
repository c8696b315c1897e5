"""Runs the configuration in deploy/mosquitto on a real Mosquitto. Only its paths and ports are changed."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import paho.mqtt.client as mqtt
import pytest

from aisleway.errors import InputError
from aisleway.net.broker import connect, make_client, parse_broker_url
from gateways.formats.routing import subscriptions
from testbed.servers import LOOPBACK, Server, find_program, free_port, skipping_if_missing, wait_until

CONFIG = Path(__file__).resolve().parents[2] / "deploy/mosquitto"
USERS = ("door", "other", "viewer", "shared-sensor-logger", "shared-ingics")
OWN_TOPICS = (
    *(f"aisleway/shop/{kind}/{{}}" for kind in ("scan", "imu", "steps", "status", "sensor-logger")),
    *("espresense/devices/cart/{}", "espresense/rooms/{}/status", "home/{}/BTtoMQTT/C1A2B3C4D5E6", "home/{}/LWT"),
    *("/gw/{}/status", "ruuvi/{}/C1:A2:B3:C4:D5:E6", "ruuvi/{}/gw_status"),
)
SHARED_TOPICS = {
    "shared-sensor-logger": ("sensor-logger", "aisleway/shop/sensor-logger"),
    "shared-ingics": ("ingics", "ingics/door", "aisleway/shop/ingics"),
}
FOR_A_SENDER = tuple(f"aisleway/shop/{end}" for end in ("position/door", "model", "listing"))
RESULTS = (
    *(f"aisleway/shop/{end}" for end in ("position/door", "position/other", "event/enter", "occupancy", "totals")),
    *(f"aisleway/shop/{end}" for end in ("fleet", "learning", "omlox/other", "home-assistant/other")),
    "homeassistant/device_tracker/other/config",
)


class Deployed(Server):
    """A Mosquitto that is started by the deployment's own script, with a login for each of `USERS`."""

    def command(self):
        self.websocket_port = free_port()
        shutil.copytree(CONFIG, self.folder / "config")
        (self.folder / "data").mkdir()
        for name in ("mosquitto.conf", "start.sh"):
            text = (CONFIG / name).read_text().replace("/mosquitto/", f"{self.folder}/")
            for given, port in ((1883, self.port), (9001, self.websocket_port)):
                text = text.replace(f"listener {given}", f"listener {port} {LOOPBACK}")
            (self.folder / "config" / name).write_text(text)
        # Started by root, Mosquitto would switch to a user who cannot enter the test's folder. Its WebSocket
        # listener ignores the bind address unless it is restricted to IPv4.
        (self.folder / "config/local/test.conf").write_text("user root\nsocket_domain ipv4\n")
        (passwords := self.folder / "data/passwords").touch()
        for user in USERS:
            subprocess.run([find_program("mosquitto_passwd"), "-b", passwords, user, f"{user}-key"], check=True)
        path = f"PATH={Path(find_program('mosquitto')).parent}{os.pathsep}{os.environ['PATH']}"
        return ["env", path, "MQTT_PASSWORD=aisleway-key", "sh", str(self.folder / "config/start.sh")]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with skipping_if_missing(), Deployed(tmp_path_factory.mktemp("broker")) as server:
        yield server


@pytest.fixture
def log_in(broker):
    def log_in(user, *filters, session=None):
        address = parse_broker_url(f"mqtt://{user}:{user}-key@{LOOPBACK}:{broker.port}")
        client = make_client(address, session)
        client.received = []
        client.on_message = lambda _, __, message: client.received.append(message.topic)
        connect(client, address, filters)
        stack.callback(client.loop_stop)
        stack.callback(client.disconnect)
        return client

    with ExitStack() as stack:
        yield log_in


def publish(client, topics):
    """Publish to each topic, and wait until the broker has acknowledged them all."""
    for sent in [client.publish(topic, b"{}", qos=1) for topic in topics]:
        sent.wait_for_publish(60)


def received_until(subscriber, publisher, last):
    """Publish to the topic `last`, wait for it to arrive, and return the topics that were received before it."""
    publish(publisher, [last])
    wait_until(lambda: last in subscriber.received, "the last message")
    return subscriber.received[:-1]


@pytest.mark.parametrize("login", ["", "door:wrong@", "aisleway:aisleway@"])
def test_nobody_gets_in_without_a_password(broker, login):
    address = parse_broker_url(f"mqtt://{login}{LOOPBACK}:{broker.port}")
    with pytest.raises(InputError, match="refused"):
        connect(make_client(address), address)


def test_a_sender_reaches_serve_on_every_topic_of_its_own_and_on_no_other(log_in):
    service, door = log_in("aisleway", "#"), log_in("door")
    shared = [topic for topics in SHARED_TOPICS.values() for topic in topics]
    own, others = ([topic.format(name) for topic in OWN_TOPICS] for name in ("door", "other"))
    publish(door, [*others, *shared, *RESULTS, *FOR_A_SENDER, *own])
    publish(log_in("viewer"), [*own, *RESULTS])
    for user, topics in SHARED_TOPICS.items():
        publish(log_in(user), [*others, *topics])
    assert received_until(service, door, "aisleway/last/scan/door") == [*own, *shared]
    unused = [f for f in subscriptions("shop") if not any(mqtt.topic_matches_sub(f, t) for t in (*own, *shared))]
    assert unused == [], "a format that the ACL does not cover"


def test_a_sender_reads_only_its_own_position_and_a_viewer_only_results(log_in):
    door, viewer, service = log_in("door", "#"), log_in("viewer", "#"), log_in("aisleway")
    publish(log_in("other"), [topic.format("other") for topic in OWN_TOPICS])
    publish(service, dict.fromkeys((*FOR_A_SENDER, *RESULTS)))
    assert received_until(door, service, "aisleway/last/position/door") == list(FOR_A_SENDER)
    wait_until(lambda: "aisleway/last/position/door" in viewer.received, "the results")
    assert set(viewer.received[:-1]) == {*RESULTS, *FOR_A_SENDER}


def test_sensor_logger_gets_through_over_websockets(broker, log_in):
    service = log_in("aisleway", *subscriptions("shop"))
    phone = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, transport="websockets")
    phone.username_pw_set("door", "door-key")
    phone.connect(LOOPBACK, broker.websocket_port)
    phone.loop_start()
    publish(phone, ["aisleway/shop/sensor-logger/other"])
    assert received_until(service, phone, "aisleway/shop/sensor-logger/door") == []
    phone.disconnect()
    phone.loop_stop()


def test_more_than_a_thousand_messages_wait_for_a_service_that_is_away(log_in):
    away = log_in("aisleway", "aisleway/queued/#", session="service")
    away.disconnect()
    away.loop_stop()
    publish(log_in("door"), ["aisleway/queued/scan/door"] * 3000)
    back = log_in("aisleway", session="service")
    wait_until(lambda: len(back.received) == 3000, "the queue", 60)

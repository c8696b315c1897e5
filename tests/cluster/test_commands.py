"""What the bridge and the worker refuse, and how a bridge reads a backlog through Mosquitto's default window."""

import json
import time

import pytest

from aisleway.errors import InputError
from aisleway.site.folder import save_site
from streams.cluster.kafka_address import parse_kafka_address
from testbed.servers import LOOPBACK, Mosquitto, skipping_if_missing, wait_until
from tests.cluster.office_run import LOGIN
from tests.cluster.rig import Rig
from tests.streams.live.room import room, scan

pytestmark = pytest.mark.cluster


@pytest.fixture
def site(tmp_path):
    save_site(room(), tmp_path / "room")
    return tmp_path / "room"


@pytest.mark.parametrize("address", ["", "http://host:9092", "host:port", "host:99999", "a:1,,b:2", "host/topic"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="must look like host:9092"):
        parse_kafka_address(address)


def test_an_address_shows_no_password():
    address = parse_kafka_address("kafkas://me:secret@one,two:9093")
    assert (str(address), address.password) == ("kafkas://one:9092,two:9093", "secret")
    assert "secret" not in repr(address)


def test_a_wrong_password_is_an_error(kafka, mosquitto, site, tmp_path):
    environment = {"AISLEWAY_KAFKA_PASSWORD": "mistyped", "AISLEWAY_KAFKA_CA": str(kafka.certificate)}
    address = f"kafkas://{LOGIN[0]}@{LOOPBACK}:{kafka.secure_port}"
    with Rig(tmp_path, "refused", [site], address, environment=environment) as rig:
        bridge = rig.bridge(mosquitto)
        assert bridge.process.wait(30) == 1
        assert "Invalid username or password" in bridge.output
        assert "mistyped" not in bridge.output


def test_another_number_of_shards_or_partitions_is_an_error(kafka, mosquitto, site, tmp_path):
    with Rig(tmp_path, "fixed", [site], kafka.url) as rig:
        bridge = rig.bridge(mosquitto, "--shards", 3)
        assert bridge.url
        assert bridge.end() == 0
        refused = {
            "room has 3 shards, not 2": rig.bridge(mosquitto, "--shards", 2),
            "has 4 partitions, not 5": rig.bridge(mosquitto, "--partitions", 5),
        }
        for cause, bridge in refused.items():
            assert bridge.process.wait(60) == 1
            assert cause in bridge.output


def test_a_backlog_keeps_its_time_through_a_broker_that_sends_twenty_at_once(kafka, site, join, tmp_path):
    settings = ("allow_anonymous true", "max_inflight_messages 20")
    with (
        skipping_if_missing(),
        Mosquitto(tmp_path / "broker", settings=settings) as broker,
        Rig(tmp_path, "narrow", [site], kafka.url) as rig,
    ):
        bridge, peer, sent = rig.bridge(broker), join(broker.url), []
        assert bridge.url
        wait_until(lambda: bridge.metric("lag_seconds"), "a tick")
        assert bridge.end() == 0

        def send_some():
            for number in range(20):
                sent.append(time.time())
                peer.publish(f"aisleway/room/scan/phone-{number}", scan(sent[-1]))
            return len(sent) >= 1000

        wait_until(send_some, "the backlog")
        bridge = rig.bridge(broker, "--record", tmp_path / "arrivals.jsonl")
        wait_until(lambda: bridge.metric("mqtt_messages_total") == len(sent), "the drain")
        assert bridge.end() == 0
    arrivals = [json.loads(line)["tst"] for line in (tmp_path / "arrivals.jsonl").read_text().splitlines()]
    assert arrivals == pytest.approx(sent, abs=0.01, rel=0)

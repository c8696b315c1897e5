"""Tests whole agents, with Bumble's host stack on a virtual radio, against a real Mosquitto."""

import json
import time

import pytest
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner

from aisleway.ids import advert_key
from gateways.adverts.frames import DevicePosition, RangingParameters
from gateways.agent.bleak_radio import BleakRadio
from testbed.servers import wait_until
from tests.gateways.agent.rig import PHONE_ADVERT, TAG, TAG_ADVERT, TAG_MAC, heard_ids, payloads, readings


def line(alpha):
    return {"alpha": alpha, "beta": -3.0}


def test_two_agents_hear_each_other_and_a_tag_and_decode_each_others_parameters(virtual_radio, client, start_agent):
    anchors = {"old": line(-0.125), "new": line(-0.25), "pillar": line(-0.5), "far": line(-1)}
    client.publish("aisleway/test/model", json.dumps({"t": 1, "global": line(-2), "anchors": anchors}), 1, True)
    client.publish("aisleway/test/listing", json.dumps({"anchors": {"pillar": [TAG.id]}}), 1, True)
    virtual_radio.tag(TAG_MAC, TAG_ADVERT)
    virtual_radio.tag("41:00:00:00:00:01", PHONE_ADVERT)
    old, new = (
        start_agent("old", virtual_radio.station().radio),
        start_agent("new", virtual_radio.station(bluetooth_5=True).radio),
    )

    for sender, receiver, own_alpha in ((old, new, -0.125), (new, old, -0.25)):
        key, name = sender.settings.key, receiver.settings.id
        expected = {
            RangingParameters(key, -59, "own", key, own_alpha, -3),
            RangingParameters(key, -59, "behalf", advert_key("test", "pillar"), -0.5, -3),
            RangingParameters(key, -59, "global", 0, -2, -3),
        }
        wait_until(lambda e=expected, h=receiver: e <= set(h.frames), "the three frames")
        assert {frame for frame in receiver.frames if isinstance(frame, RangingParameters)} == expected
        wait_until(lambda n=name: len(heard_ids(client, n)) > 1, "readings")
        assert heard_ids(client, name) == {TAG.id, sender.settings.advertises}
        scan = payloads(client, "scan", name)[-1]
        assert (scan["gateway"], scan["advertises"]) == (True, receiver.settings.advertises)
    reading = next(reading for reading in readings(client, "old") if reading["id"] == TAG.id)
    assert reading | {"t": 0} == {"id": TAG.id, "rssi": -50, "tx": -61, "mac": TAG_MAC, "t": 0}
    assert old.health() == "ready"


def test_a_mobile_agent_scans_as_a_device_and_advertises_its_position(virtual_radio, client, start_agent):
    door, cart = (
        start_agent("door", virtual_radio.station().radio),
        start_agent("cart", virtual_radio.station().radio, mobile=True),
    )
    position = {"t": 1, "device": "cart", "floor": "1", "x": 12.5, "y": 3.25, "accuracy": 2.5}
    client.publish("aisleway/test/position/cart", json.dumps(position), 1, True)
    frame = DevicePosition(cart.settings.key, -59, 12.5, 3.25, 2.5, advert_key("test", "1") & 0xFFFF)
    wait_until(lambda: frame in door.frames and door.settings.advertises in heard_ids(client, "cart"), "both to hear")
    scan = payloads(client, "scan", "cart")[-1]
    assert "gateway" not in scan
    assert scan["advertises"] == frame.id


@pytest.mark.parametrize("fault", ["stops scanning", "hangs up"])
def test_every_unchanged_advert_is_forwarded_and_a_radio_that_fails_is_restarted(
    virtual_radio, client, start_agent, fault, monkeypatch
):
    monkeypatch.setattr("gateways.agent.bumble_radio._COMMAND_S", 1.0)
    monkeypatch.setattr("gateways.agent.bumble_radio._STOP_S", 0.2)
    station = virtual_radio.station()
    agent = start_agent("door", station.radio, silence_s=1.0)
    wait_until(lambda: station.le_scan_enable, "the scan")

    async def burst():
        if scanning := station.le_scan_enable:
            for _ in range(200):
                station.report("c1:00:00:00:00:02", -70, TAG_ADVERT)
        return scanning

    async def fail():
        station.le_scan_enable = False
        if fault == "hangs up":
            station.hci_sink.transport.close()

    wait_until(lambda: virtual_radio.run(burst()), "the scan")
    wait_until(lambda: len(readings(client, "door")) == 200, "every advert")
    assert not station.filter_duplicates
    virtual_radio.run(fail())
    virtual_radio.tag(TAG_MAC, TAG_ADVERT)
    wait_until(lambda: readings(client, "door")[-1]["mac"] == TAG_MAC, "the scan to be restarted")
    assert agent.metrics()["scan_restarts_total"][1]() >= 1


def test_bleak_listens_and_claims_no_advert(client, start_agent):
    class System(BaseBleakScanner):
        """Stands in for BlueZ."""

        def __init__(self, callback, services, _mode, *, bluez, **_):
            super().__init__(callback, services)
            asked.append((self, bluez))

        async def start(self):
            eddystone = {"0000feaa-0000-1000-8000-00805f9b34fb": bytes.fromhex("00ee" + "01" * 10 + "02" * 6)}
            adverts = [({76: PHONE_ADVERT[7:]}, {}), ({76: TAG_ADVERT[7:]}, {}), ({}, eddystone)]
            for number, (maker, service) in enumerate(adverts):
                advert, mac = AdvertisementData(None, maker, service, [], None, -66, ()), f"C1:00:00:00:00:0{number}"
                self.call_detection_callbacks(self.create_or_update_device(mac, mac, None, None, advert), advert)

        async def stop(self):
            pass

    asked = []
    start_agent("laptop", BleakRadio("hci1", System))
    wait_until(lambda: len(readings(client, "laptop")) == 2, "readings")
    assert heard_ids(client, "laptop") == {TAG.id, f"{'01' * 10}:{'02' * 6}"}
    assert "advertises" not in payloads(client, "scan", "laptop")[0]
    assert asked[0][1] == {"filters": {"DuplicateData": True}, "adapter": "hci1"}
    assert not asked[0][0].seen_devices


def test_a_retained_will_is_replaced_by_online_on_each_reconnect(virtual_radio, client, start_agent):
    agent = start_agent("door", virtual_radio.station().radio)

    def status_changes():
        statuses = [status["online"] for status in payloads(client, "status", "door")]
        return [online for i, online in enumerate(statuses) if i == 0 or online != statuses[i - 1]]

    for cuts in range(3):
        wait_until(
            lambda n=cuts: status_changes() == [True] + [False, True] * n and agent.health() == "ready", "online"
        )
        if cuts < 2:
            agent._connection.client.socket().shutdown(2)
    client.subscribe("aisleway/test/status/door")
    status = json.loads(wait_until(lambda: [m for m in client.received if m.retain], "the retained status")[0].payload)
    assert status["online"]
    assert abs(status["t"] - time.time()) < 60
    assert {"version", "uptime_s", "adverts_per_s", "readings_per_s", "spool_bytes"} <= status.keys()
